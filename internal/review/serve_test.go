package review_test

import (
	"encoding/json"
	"fmt"
	"log"
	"net"
	"net/http"
	"net/http/fcgi"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// fixtures has the addresses of the apps APP, OTHER and FPM, which speaks FastCGI, and the folder WWW.
// KEY is a file with a key pair, and OLD_KEY one whose certificate is about to expire.
var fixtures = map[string]string{}

// siteFiles are those in WWW.
var siteFiles = []string{"index.php", "index.html", "api.php", "skin/site.css", "admin/index.html"}

func TestMain(m *testing.M) {
	if err := runWithFixtures(m); err != nil {
		log.Fatal(err)
	}
}

func runWithFixtures(m *testing.M) error {
	echo := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, r.Header.Get("X-User"), r.Header.Get("Remote-User"))
	})
	for _, name := range []string{"APP", "OTHER"} {
		server := httptest.NewServer(echo)
		defer server.Close()
		fixtures[name] = server.Listener.Addr().String()
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	defer listener.Close()
	go func() { _ = fcgi.Serve(listener, echo) }() // it ends with the listener
	fixtures["FPM"] = listener.Addr().String()

	dir, err := os.MkdirTemp("", "review")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if err := writeFixtures(dir); err != nil {
		return err
	}
	m.Run()
	return nil
}

// writeFixtures puts the files in dir, and their paths in fixtures.
func writeFixtures(dir string) error {
	fixtures["WWW"] = filepath.Join(dir, "www")
	fixtures["KEY"] = filepath.Join(dir, "key.pem")
	fixtures["OLD_KEY"] = filepath.Join(dir, "old.pem")
	key, err := testidp.SPKey().PEM()
	if err != nil {
		return err
	}
	old := testidp.OtherKey().Reissue(time.Now().AddDate(-1, 0, 0), time.Now().AddDate(0, 0, 10))
	files := map[string][]byte{
		fixtures["KEY"]:     key,
		fixtures["OLD_KEY"]: slices.Concat(old.CertPEM(), old.KeyPEM()),
	}
	for _, name := range siteFiles {
		files[filepath.Join(fixtures["WWW"], name)] = []byte(name)
	}
	for path, data := range files {
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			return err
		}
		if err := os.WriteFile(path, data, 0o600); err != nil {
			return err
		}
	}
	return nil
}

// running is a configuration that Caddy is serving.
type running struct {
	// addresses has the loopback address that stands in for each port of the configuration.
	addresses map[string]string
	// identityHeader is Remote-User if the configuration names that, and otherwise X-User.
	identityHeader string
}

// serve loads config until the test ends. It first changes config's servers to speak plain HTTP on loopback.
func serve(t *testing.T, config *caddy.Config) running {
	t.Helper()
	r := running{addresses: map[string]string{}, identityHeader: "X-User"}
	if strings.Contains(string(config.AppsRaw["http"]), "Remote-User") {
		r.identityHeader = "Remote-User"
	}
	var app caddyhttp.App
	testenv.Must(t, json.Unmarshal(config.AppsRaw["http"], &app))
	for _, server := range app.Servers {
		address := "127.0.0.1:" + testenv.FreePort(t)
		_, port, err := net.SplitHostPort(server.Listen[0])
		testenv.Must(t, err)
		r.addresses[port] = address
		server.Listen = []string{address}
		server.Protocols = []string{"h1"}
		server.AutoHTTPS = &caddyhttp.AutoHTTPSConfig{Disabled: true}
		server.TLSConnPolicies = nil
	}

	// Making a key would take most of a test's time.
	key := fixtures["KEY"]
	var saml map[string]json.RawMessage
	testenv.Must(t, json.Unmarshal(config.AppsRaw["saml"], &saml))
	saml["key_pairs"] = caddyconfig.JSON([]map[string]string{{"certificate": key, "key": key}}, nil)

	config.AppsRaw = caddy.ModuleMap{"http": caddyconfig.JSON(&app, nil), "saml": caddyconfig.JSON(saml, nil)}
	testenv.Must(t, caddy.Load(caddyconfig.JSON(config, nil), true))
	t.Cleanup(func() {
		testclient.Transport.CloseIdleConnections()
		testenv.Must(t, caddy.Stop())
	})
	return r
}

// client returns a client for the server of address, or nil if nothing listens on its port.
func (r running) client(t *testing.T, address string) *testclient.Client {
	u, err := url.Parse(address)
	testenv.Must(t, err)
	port := u.Port()
	if port == "" {
		port = map[string]string{"http": "80", "https": "443"}[u.Scheme]
	}
	if r.addresses[port] == "" {
		return nil
	}
	return testclient.New(r.addresses[port])
}

// signsIn reports whether a login that begins at address ends with a session.
func (r running) signsIn(t *testing.T, address string) bool {
	c := r.client(t, address)
	if c == nil {
		return false
	}
	reply := c.Login(idp, address, time.Now(), nil)
	return reply.Status == http.StatusOK && strings.Contains(c.Cookie(address), "saml=")
}

// exposure is what a stranger gets at a URL, from the least to the most.
type exposure int

const (
	// absent is for a port on which nothing listens.
	absent exposure = iota
	closed
	open
	// forgeable is open, and the app got an identity header that the stranger sent.
	forgeable
)

func (e exposure) String() string { return [...]string{"absent", "closed", "open", "forgeable"}[e] }

// exposureOf sends a stranger's GET and POST, and returns the most that either gets.
func (r running) exposureOf(t *testing.T, address string) exposure {
	c := r.client(t, address)
	if c == nil {
		return absent
	}
	const forged = "forged-admin"
	c.Header.Set(r.identityHeader, forged)
	most := closed
	for _, reply := range []testclient.Reply{c.Fetch(address), c.Post(address, url.Values{"a": {"b"}})} {
		switch {
		case reply.Status == 0:
			if !strings.Contains(reply.Body, "EOF") && !strings.Contains(reply.Body, "reset") { // as after `abort`
				t.Fatalf("the request failed: %s", reply)
			}
		case strings.Contains(reply.Body, forged):
			most = forgeable
		case reply.Status < 400 && reply.Code() == "" && !strings.Contains(reply.Location(), "/login"):
			most = max(most, open)
		}
	}
	return most
}

var (
	originInText = regexp.MustCompile(`https?://[\w.*:]+\w`)
	pathInText   = regexp.MustCompile(`\s(/[\w/.*-]*|\*\.\w+)`)
)

// urlsFor returns the URLs at which a stranger tries the sites of some Caddyfiles:
// each path that they name, each file, and paths that look like our endpoints.
func urlsFor(caddyfiles ...string) (urls []string) {
	text := strings.Join(caddyfiles, "\n")
	paths := []string{"/", "/x", "/x/", "/index.php?page=payroll", "/SAML/x", "/x/..%2fsaml/login"}
	for _, file := range siteFiles {
		paths = append(paths, "/"+file)
	}
	for _, match := range pathInText.FindAllStringSubmatch(text, -1) {
		path := "/" + strings.TrimPrefix(strings.ReplaceAll(match[1], "*", "x"), "/")
		if !strings.HasPrefix(path, "/saml/") {
			paths = append(paths, path)
		}
	}
	for _, origin := range originInText.FindAllString(text, -1) {
		for _, path := range paths {
			urls = append(urls, strings.ReplaceAll(origin, "*", "x")+path)
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(urls)))
}
