package forward

import (
	"cmp"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func pageSection(t testing.TB, heading string) string {
	t.Helper()
	page := testenv.ReadFile(t, testenv.Path(t, "docs/forward-auth.md"))
	_, section, _ := strings.Cut(page, "\n## "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n## ")
	return section
}

// recipeOption returns the last group of pattern's first match under a heading of the forward-auth page.
func recipeOption(t testing.TB, heading, pattern string) string {
	t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(pageSection(t, heading))
	if match == nil {
		t.Fatalf("the recipe under %q has no %s", heading, pattern)
	}
	return match[len(match)-1]
}

// forwardRecipe returns the first code block under a heading of the forward-auth page.
// changes holds old and new text in turn, and each old text must be there.
func forwardRecipe(t testing.TB, heading string, changes ...string) string {
	t.Helper()
	blocks := strings.Split(pageSection(t, heading), "```")
	if len(blocks) < 3 {
		t.Fatalf("the page has no recipe under %q", heading)
	}
	_, recipe, _ := strings.Cut(blocks[1], "\n")
	for i := 0; i < len(changes); i += 2 {
		if !strings.Contains(recipe, changes[i]) {
			t.Fatalf("the recipe under %q has no %q", heading, changes[i])
		}
	}
	return strings.NewReplacer(changes...).Replace(recipe)
}

// forwardSite is the page's verifier and an upstream, for a proxy to be started on port.
type forwardSite struct {
	idp          *testidp.IdP
	verifier     *programs.Node
	port, origin string
	// The addresses that stand for the page's ports 9091, 9092 and 9000.
	endpoints, verify, upstream string
}

const forwardHost = "app.example.test"

func newForwardSite(t testing.TB, ssoURL string) *forwardSite {
	s := &forwardSite{
		idp:      testidp.New("https://idp.example.test", ssoURL),
		verifier: programs.NewNode(t),
		port:     testenv.FreePort(t),
		upstream: programs.StartUpstream(t),
	}
	s.origin = "https://" + forwardHost + ":" + s.port
	s.endpoints = s.verifier.Addr()
	s.verify = "127.0.0.1:" + testenv.FreePort(t)
	return s
}

// start runs the page's verifier with changes, and with sites in place of its own unless that is "".
func (s *forwardSite) start(t testing.TB, sites string, changes ...string) {
	metadata := testenv.WriteFile(t, filepath.Join(s.verifier.Dir, "idp.xml"), s.idp.MetadataXML())
	changes = append(changes,
		"url https://app.example.com", "console\nurl "+s.origin,
		"https://idp.example.com/metadata.xml", metadata)
	recipe := forwardRecipe(t, "The verifier", changes...)
	global, own, _ := strings.Cut(strings.TrimPrefix(recipe, "{\n"), "\n}\n")
	ports := strings.NewReplacer(
		":9091 {", ":PORT {\nlog",
		":9092 {", strings.TrimPrefix(s.verify, "127.0.0.1")+" {\nlog")
	s.verifier.Configure(global, ports.Replace(cmp.Or(sites, own)))
	s.verifier.Start()
}

func startForwardSite(t testing.TB, ssoURL string) *forwardSite {
	s := newForwardSite(t, ssoURL)
	s.start(t, "")
	return s
}

// serveModel runs a stand-in for a proxy on the site's port.
func (s *forwardSite) serveModel(t testing.TB, model http.Handler) {
	listener, err := net.Listen("tcp", "127.0.0.1:"+s.port)
	testenv.Must(t, err)
	server := &httptest.Server{Listener: listener, Config: &http.Server{Handler: model}}
	server.Start()
	t.Cleanup(server.Close)
}

func proxyTo(addr string) http.Handler {
	return httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: addr})
}

// relay gives the client the verifier's refusal, or a server error if there was no answer.
func relay(w http.ResponseWriter, answer testclient.Reply) {
	maps.Copy(w.Header(), answer.Header)
	w.WriteHeader(cmp.Or(answer.Status, http.StatusInternalServerError))
	_, _ = w.Write([]byte(answer.Body))
}

func (s *forwardSite) client() *testclient.Client { return testclient.New("127.0.0.1:" + s.port) }
