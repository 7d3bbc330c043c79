package caddysaml

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	_ "github.com/caddyserver/caddy/v2/modules/standard"

	"github.com/caddysaml/caddy-saml/internal/admin"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// These tests run real Caddy in this process, on a clock that they can move.
// They cannot run in parallel: a process has one running configuration.

const (
	day = 24 * time.Hour

	appURL       = "https://app.example.com"
	secureCookie = "__Host-saml"
	loginInfix   = "-login-"
	wikiURL      = "https://wiki.example.com"
)

var clockOffset atomic.Int64

func TestMain(m *testing.M) {
	now = func() time.Time { return time.Now().Add(time.Duration(clockOffset.Load())) }
	home, err := os.MkdirTemp("", "caddy-saml")
	if err != nil {
		panic(err)
	}
	os.Setenv("XDG_DATA_HOME", home)
	os.Setenv("XDG_CONFIG_HOME", home)
	code := m.Run()
	os.RemoveAll(home)
	os.Exit(code)
}

func advance(d time.Duration) { clockOffset.Add(int64(d)) }

// config is the parts of a Caddyfile that tests vary. In each, IDP stands for
// the test IdP's metadata, DIR for the rig's folder, and UPSTREAM for the echoing app.
type config struct {
	// global goes in the saml option. Unless it has a connection,
	// one called corp is added, with the options in connection.
	global, connection string
	// site holds the directives before reverse_proxy. Default: saml.
	site string
	// servers goes in Caddy's servers option.
	servers string
}

type rig struct {
	expect.Checks
	t        testing.TB
	dir      string
	addr     string
	idp      *testidp.IdP
	upstream *httptest.Server
	// port is that of the running configuration, and nextPort that of the one being loaded.
	port     atomic.Pointer[string]
	nextPort string
	// gracePeriod is Caddy's grace_period. Default: 1s.
	gracePeriod string
	// hits counts the requests that reached the upstream.
	hits atomic.Int64
}

func newRig(t testing.TB) *rig {
	r := &rig{t: t, dir: t.TempDir(), idp: testidp.New("https://idp.example.net", "https://idp.example.net/sso")}
	r.Checks = expect.Checks{T: t, Log: r.log}
	front, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Must(t, err)
	r.addr = front.Addr().String()
	go r.relay(front)
	r.upstream = httptest.NewServer(http.HandlerFunc(r.echo))
	pem, err := testidp.SPKey().PEM()
	testenv.Must(t, err)
	r.write("sp.pem", pem)
	t.Cleanup(func() {
		r.stop()
		front.Close()
		r.upstream.CloseClientConnections()
		r.upstream.Close()
		clockOffset.Store(0)
	})
	return r
}

// relay gives clients one address while each configuration has a port of its own. On
// a shared port, a connection made just after a reload can reach the listener that is closing.
func (r *rig) relay(front net.Listener) {
	pipe := func(to, from net.Conn) {
		_, _ = io.Copy(to, from)
		to.Close()
	}
	for {
		client, err := front.Accept()
		if err != nil {
			return
		}
		server, err := net.Dial("tcp", "127.0.0.1:"+*r.port.Load())
		if err != nil {
			client.Close()
			continue
		}
		go pipe(client, server)
		go pipe(server, client)
	}
}

func start(t testing.TB, c config) *rig {
	r := newRig(t)
	r.load(c)
	return r
}

func (r *rig) echo(w http.ResponseWriter, request *http.Request) {
	r.hits.Add(1)
	if strings.HasSuffix(request.URL.Path, "/events") {
		w.Header().Set("Content-Type", "text/event-stream")
		fmt.Fprint(w, "data: open\n\n")
		w.(http.Flusher).Flush()
		<-request.Context().Done()
		return
	}
	_, _ = io.Copy(io.Discard, request.Body)
	_ = json.NewEncoder(w).Encode(programs.Echo{
		URI:     request.RequestURI,
		Header:  request.Header,
		Trailer: request.Trailer,
	})
}

func (r *rig) write(name string, data []byte) string {
	return testenv.WriteFile(r.t, filepath.Join(r.dir, name), data)
}

func (r *rig) caddyfile(c config) string {
	global := c.global
	if !strings.Contains("\n"+global, "\nconnection ") {
		global += "\nconnection corp {\nidp_metadata IDP\n" + c.connection + "\n}"
	}
	defaults := map[string]string{
		"url ":      appURL,
		"origins ":  wikiURL + " https://*.apps.example.com",
		"store ":    "file DIR/sessions.db",
		"key_pair ": "DIR/sp.pem DIR/sp.pem",
	}
	for option, line := range defaults {
		if !strings.Contains("\n"+global, "\n"+option) {
			global += "\n" + option + line
		}
	}
	global = strings.ReplaceAll(global, "key_pair generated", "")
	r.nextPort = unusedPort(r.t)
	text := fmt.Sprintf(`{
	admin off
	persist_config off
	grace_period %s
	storage file_system DIR/storage
	log {
		output file DIR/caddy.log {
			roll_disabled
		}
		format json
	}
	servers {
		%s
	}
	saml {
		%s
	}
}
http://:%s {
	bind 127.0.0.1
	%s
	reverse_proxy UPSTREAM
}`, cmp.Or(r.gracePeriod, "1s"), cmp.Or(c.servers, "protocols h1"), global, r.nextPort, cmp.Or(c.site, "saml"))
	metadata := r.write("idp.xml", r.idp.MetadataXML())
	upstream := r.upstream.Listener.Addr().String()
	return strings.NewReplacer("IDP", metadata, "DIR", r.dir, "UPSTREAM", upstream).Replace(text)
}

func unusedPort(t testing.TB) string {
	free, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Must(t, err)
	defer free.Close()
	_, port, _ := net.SplitHostPort(free.Addr().String())
	return port
}

func adapt(caddyfile string) ([]byte, error) {
	adapter := caddyconfig.GetAdapter("caddyfile")
	adapted, _, err := adapter.Adapt([]byte(caddyfile), map[string]any{"filename": "Caddyfile"})
	return adapted, err
}

func (r *rig) tryLoad(c config) error {
	adapted, err := adapt(r.caddyfile(c))
	if err != nil {
		return err
	}
	defer testclient.Transport.CloseIdleConnections() // or they would stay with the old configuration
	err = caddy.Load(adapted, true)
	if err == nil {
		currentApp() // a first load would take effect a moment after it returns
		r.port.Store(new(r.nextPort))
	}
	return err
}

func (r *rig) load(c config) {
	r.t.Helper()
	testenv.Must(r.t, r.tryLoad(c))
}

func (r *rig) stop() {
	testclient.Transport.CloseIdleConnections()
	testenv.Must(r.t, caddy.Stop())
}

func (r *rig) browser() *testclient.Client { return testclient.New(r.addr) }

// edit changes a response before it is signed.
type edit = func(*testidp.Response)

// as makes the response one for user, with these groups.
func as(user string, groups ...string) edit {
	return func(response *testidp.Response) {
		response.NameID = testidp.NameID{Value: user, Format: testidp.Persistent}
		response.Attributes = []testidp.Attribute{{Name: "groups", Values: groups}}
	}
}

func with(name string, values ...string) edit {
	return func(response *testidp.Response) { response.With(name, values...) }
}

func apply(response *testidp.Response, edits []edit) *testidp.Response {
	for _, e := range edits {
		e(response)
	}
	return response
}

// login opens address in b and signs in.
func (r *rig) login(b *testclient.Client, address string, edits ...edit) testclient.Reply {
	return b.Login(r.idp, address, now(), func(response *testidp.Response) { apply(response, edits) })
}

// signedIn returns a new browser that has signed in.
func (r *rig) signedIn(edits ...edit) *testclient.Client {
	r.t.Helper()
	b := r.browser()
	if reply := r.login(b, appURL+"/saml/login?return_to=/saml/whoami", edits...); reply.Status != http.StatusOK {
		r.t.Fatalf("login failed: %s\n%s", reply, r.LastRefusal())
	}
	return b
}

// unsolicited describes a login that the IdP begins at a connection.
func (r *rig) unsolicited(connection string, edits ...edit) *testidp.Response {
	base := appURL + "/saml/" + connection
	return apply(r.idp.Response(base+"/metadata", base+"/acs", now()), edits)
}

// tile returns a new browser that has signed in from the IdP.
func (r *rig) tile(connection string, edits ...edit) *testclient.Client {
	r.t.Helper()
	b := r.browser()
	r.Status(b.Deliver(r.unsolicited(connection, edits...), "/saml/whoami"), http.StatusOK)
	return b
}

func (r *rig) request(b *testclient.Client, address string) *testidp.Received {
	r.t.Helper()
	request, err := b.Start(address)
	testenv.Must(r.t, err)
	return request
}

func (r *rig) log() string {
	data, _ := os.ReadFile(filepath.Join(r.dir, "caddy.log"))
	return string(data)
}

// admin calls the admin API.
func (r *rig) admin(method, uri, body string) (*httptest.ResponseRecorder, error) {
	w := httptest.NewRecorder()
	return w, serveAdmin(w, httptest.NewRequest(method, uri, strings.NewReader(body)))
}

func (r *rig) revoke(query string) admin.Revoked {
	r.t.Helper()
	w, err := r.admin(http.MethodDelete, "/saml/sessions?"+query, "")
	testenv.Must(r.t, err)
	return decode[admin.Revoked](r.t, w.Body.String())
}

// stream opens an event stream. The channel closes when it ends.
func (r *rig) stream(b *testclient.Client, address string) <-chan struct{} {
	r.t.Helper()
	ended := make(chan struct{})
	before := r.hits.Load()
	go func() {
		defer close(ended)
		b.Fetch(address)
	}()
	testenv.Eventually(r.t, "the stream to open", func() bool { return r.hits.Load() > before })
	return ended
}

func closed(ch <-chan struct{}) func() bool {
	return func() bool {
		select {
		case <-ch:
			return true
		default:
			return false
		}
	}
}

func contains(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%.6000s", part, text[max(0, strings.Index(text, "<main")):])
		}
	}
}

func lacks(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if strings.Contains(text, part) {
			t.Errorf("%.80q is in:\n%.6000s", part, text[max(0, strings.Index(text, "<main")):])
		}
	}
}

func decode[T any](t testing.TB, text string) (v T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &v); err != nil {
		t.Fatalf("%v in %.500s", err, text)
	}
	return v
}

func form(pairs ...string) url.Values {
	values := url.Values{}
	for i := 0; i < len(pairs); i += 2 {
		values.Add(pairs[i], pairs[i+1])
	}
	return values
}
