// Package recipe runs the text of a section of the manual.
package recipe

import (
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// The addresses that the manual gives for the IdP's metadata and for php-fpm.
const (
	Metadata = "https://idp.example.com/metadata.xml"
	FPM      = "unix//run/php/php8.2-fpm.sock"
)

// Recipe is one section of a page, with its addresses and paths moved to where a test may have them.
type Recipe struct {
	*programs.Node
	// URL takes the place of the site's address.
	URL string

	text string
	idp  *testidp.IdP
}

// New reads the section of page that has this heading. Its Caddyfile must have a site for host.
func New(t testing.TB, page, heading, host string) *Recipe {
	t.Helper()
	testenv.Slow(t)
	_, text, found := strings.Cut(testenv.ReadFile(t, testenv.Path(t, page)), "\n## "+heading+"\n")
	if !found {
		t.Fatalf("%s has no section %s", page, heading)
	}
	text, _, _ = strings.Cut(text, "\n## ")
	n := programs.NewNode(t)
	r := &Recipe{Node: n, URL: "http://localhost:" + n.Port, text: text}
	r.Replace("https://"+host, r.URL)
	r.Replace("\n"+host+" {", "\n"+r.URL+" {")
	return r
}

// Replace changes text that the recipe must have.
func (r *Recipe) Replace(from, to string) {
	r.T.Helper()
	if !strings.Contains(r.text, from) {
		r.T.Fatalf("the recipe lacks %q", from)
	}
	r.text = strings.ReplaceAll(r.text, from, to)
}

// Relocate gives the recipe a new, empty folder in place of one of the system's, and returns it.
func (r *Recipe) Relocate(folder string) string {
	r.T.Helper()
	moved := filepath.Join(r.Dir, "root", folder)
	testenv.Must(r.T, os.MkdirAll(moved, 0o700))
	r.Replace(folder, moved)
	return moved
}

// BlockAfter returns the first code block that follows the given words.
func (r *Recipe) BlockAfter(words string) string {
	r.T.Helper()
	return r.find(regexp.QuoteMeta(words) + ".*?```\\w+\n(.*?)```")
}

// find returns what pattern captures in the recipe.
func (r *Recipe) find(pattern string) string {
	r.T.Helper()
	match := regexp.MustCompile("(?s)" + pattern).FindStringSubmatch(r.text)
	if match == nil {
		r.T.Fatalf("the recipe has nothing that matches %q", pattern)
	}
	return match[1]
}

// WriteCaddyfile writes the recipe's Caddyfile, for an IdP whose metadata is at this URL or path.
func (r *Recipe) WriteCaddyfile(metadata string) {
	r.T.Helper()
	r.Replace(Metadata, metadata)
	r.configure()
}

// Reconfigure has the running node load the Caddyfile again, with what has been replaced in it since.
func (r *Recipe) Reconfigure() {
	r.T.Helper()
	r.configure()
	r.Reload()
}

func (r *Recipe) configure() {
	r.T.Helper()
	global, site, _ := strings.Cut(r.find("```caddyfile\n{(.*?)```"), "\n}\n")
	// The site is imported, since Configure would replace the PORT in GIT_HTTP_EXPORT_ALL.
	r.Configure(global, "import "+testenv.WriteFile(r.T, filepath.Join(r.Dir, "site"), []byte(site)))
}

// Serve runs the Caddyfile with an IdP that the test plays itself.
func (r *Recipe) Serve() {
	r.T.Helper()
	r.idp = testidp.New("https://idp.test/entity", "https://idp.test/sso")
	r.WriteCaddyfile(testenv.WriteFile(r.T, filepath.Join(r.Dir, "idp.xml"), r.idp.MetadataXML()))
	r.Start()
}

// SignIn returns a client that has signed in at the IdP of Serve.
func (r *Recipe) SignIn(user string, groups ...string) *testclient.Client {
	r.T.Helper()
	describe := func(response *testidp.Response) {
		response.NameID = testidp.NameID{Value: user, Format: testidp.Persistent}
		response.With("groups", groups...)
	}
	c := testclient.New(r.Addr())
	reply := c.Login(r.idp, r.URL+"/saml/login?return_to=/saml/whoami", time.Now(), describe)
	expect.Status(r.T, reply, http.StatusOK)
	return c
}
