package directives

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/crypto/bcrypt"

	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

const (
	// Requests go to origin, so that a login passes through every endpoint: the ACS and `join` are on hub.
	hub    = "https://login.test"
	origin = "https://app.test"
	user   = "alice@example.com"
	forged = "forged"
)

// server is one Caddy with many sites. All have the same hosts, and each has a loopback address
// of its own. So a whole login meets one site's directives, and twins get identical requests.
type server struct {
	*programs.Node
	app *app
	idp *testidp.IdP
	// fpm and connections may be set before start.
	fpm, connections string
	sites            []site
}

type site struct {
	*server
	addr, text string
}

func newServer(t *testing.T) *server {
	return &server{
		Node: programs.NewNode(t),
		app:  startApp(t),
		idp:  testidp.New("https://idp.test/entity", "https://idp.test/sso"),
	}
}

func (s *server) add(text string) site {
	n := len(s.sites)
	s.sites = append(s.sites, site{server: s, addr: fmt.Sprintf("127.1.%d.%d:%s", n/250, n%250+1, s.Port), text: text})
	return s.sites[n]
}

func (s *server) start() {
	s.T.Helper()
	hash, err := bcrypt.GenerateFromPassword([]byte(basicPassword), bcrypt.MinCost)
	testenv.Must(s.T, err)
	auth := serve(s.T, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Licence", "paid")
	}))
	text := namedRoutes
	for _, site := range s.sites {
		host, _, _ := strings.Cut(site.addr, ":")
		text += "http://app.test:PORT, http://login.test:PORT {\nbind " + host + "\n" + site.text + "\n}\n"
	}
	text = strings.NewReplacer("UPSTREAM", s.app.addr, "AUTH", auth, "WWW",
		s.writeFiles(), "HASH", string(hash), "FPM", s.fpm).
		Replace(strings.ReplaceAll(text, "PROXY", proxy))

	key := testidp.OtherKey()
	s.write("sp.crt", key.CertPEM())
	s.write("sp.key", key.KeyPEM())
	s.write("idp.xml", s.idp.MetadataXML())
	s.Configure(`persist_config off
	saml {
		url `+hub+`
		origins `+origin+`
		key_pair DIR/sp.crt DIR/sp.key
		connection corp {
			idp_metadata DIR/idp.xml
			organizations acme
			email_domains example.com
			map groups
		}
		`+s.connections+`
	}`, text)
	s.Start()
}

func (s *server) write(name string, data []byte) {
	testenv.WriteFile(s.T, filepath.Join(s.Dir, name), data)
}

// writeFiles returns the folder that WWW stands for. It holds the same files under /app.
func (s *server) writeFiles() string {
	script, err := os.ReadFile("testdata/describe.php")
	testenv.Must(s.T, err)
	for _, name := range []string{"index.php", "private/script.php"} {
		s.write("www/"+name, []byte(strings.ReplaceAll(string(script), "UPSTREAM", s.app.addr)))
	}
	for _, name := range []string{"index.html", "private/file.txt", "private/" + secret} {
		s.write("www/"+name, []byte(secret+" at "+name+strings.Repeat(" ", padding)))
	}
	s.write("www/errors/page.html", []byte(`the file for {{placeholder "http.error.status_code"}}`))
	testenv.Must(s.T, os.Symlink(".", filepath.Join(s.Dir, "www/app")))
	return filepath.Join(s.Dir, "www")
}

// client sends header with every request, as names and values in turn.
func (s site) client(header ...string) *testclient.Client {
	c := testclient.New(s.addr)
	c.Header.Set("User-Agent", "Mozilla/5.0")
	for i := 0; i < len(header); i += 2 {
		c.Header.Set(header[i], header[i+1])
	}
	return c
}

// signIn takes c through a login as a browser would, from a protected path and back to it.
func (s site) signIn(t *testing.T, c *testclient.Client, path string) {
	t.Helper()
	link := origin + path
	request, err := c.Open(link, "Sec-Fetch-Mode", "navigate", "Sec-Fetch-Dest", "document").ToIdP()
	if err != nil {
		t.Fatalf("no login begins at %s: %v", path, err)
	}
	response := s.idp.Answer(request, time.Now()).With("groups", "acme:tester")
	if reply := c.Deliver(response, request.RelayState); reply.URL != link || reply.Code() != "" {
		t.Fatalf("the login at %s ends on %s", path, reply)
	}
}

// A probe is a request, and an outcome is what came of it.
type probe struct{ method, path, body string }

type outcome struct {
	testclient.Reply
	arrivals []arrival
}

func get(path string) probe { return probe{method: http.MethodGet, path: path} }

func (p probe) String() string { return p.method + " " + p.path }

var probesSent atomic.Int64

// send sends p with a cookie of the app's, and with every identity header forged.
func (s site) send(c *testclient.Client, p probe) outcome {
	id := strconv.FormatInt(probesSent.Add(1), 10)
	header := []string{probeHeader, id, "Cookie", "theme=dark", "Accept-Encoding", "gzip", "Accept-Language", "de"}
	for _, name := range identityHeaders {
		header = append(header, name, forged)
	}
	reply := c.Do(p.method, origin+p.path, strings.NewReader(p.body), header...)
	return outcome{Reply: unzipped(reply), arrivals: s.app.take(id)}
}
