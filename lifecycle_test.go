package caddysaml

import (
	"encoding/json"
	"errors"
	"io/fs"
	"maps"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"
	"weak"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func init() {
	caddy.RegisterModule(new(bystander))
	caddy.RegisterModule(new(tap))
	httpcaddyfile.RegisterHandlerDirective("tap", func(httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
		return new(tap), nil
	})
}

// bystander is an app whose Start calls onBystanderStart, and so holds a load open or has it refused.
type bystander struct{ ctx caddy.Context }

var onBystanderStart func(caddy.Context) error

func (*bystander) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "bystander", New: func() caddy.Module { return new(bystander) }}
}

func (b *bystander) Provision(ctx caddy.Context) error {
	b.ctx = ctx
	return nil
}

func (b *bystander) Start() error { return onBystanderStart(b.ctx) }

func (*bystander) Stop() error { return nil }

// tap is a handler that shows each request to onTap.
type tap struct{}

var onTap atomic.Pointer[func(*http.Request)]

func (*tap) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.tap", New: func() caddy.Module { return new(tap) }}
}

func (*tap) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	(*onTap.Load())(r)
	return next.ServeHTTP(w, r)
}

var errRefused = errors.New("refused by the test")

// earlyRequest is a request that reaches a configuration's listener while Caddy is still loading it.
type earlyRequest struct {
	config  config
	browser *testclient.Client
	// afterStart says whether the saml app has started when the request arrives.
	afterStart bool
	// outcome is what the rest of the load comes to: nil, or errRefused.
	outcome error
}

// sendEarly returns the reply to e. Apps start in random order, so it has loads refused until the order fits.
func (r *rig) sendEarly(e earlyRequest) testclient.Reply {
	r.t.Helper()
	arrived := make(chan struct{}, 1)
	onTap.Store(new(func(*http.Request) {
		select {
		case arrived <- struct{}{}:
		default:
		}
	}))
	replies := make(chan testclient.Reply, 1)
	sent := false
	onBystanderStart = func(ctx caddy.Context) error {
		pending, err := appOf(ctx)
		if err != nil {
			return err
		}
		address := "127.0.0.1:" + r.nextPort
		if started := pending.release != nil; started != e.afterStart || !isListening(address) {
			return errRefused
		}
		early := &testclient.Client{Addr: address, Header: e.browser.Header, Jar: e.browser.Jar}
		go func() { replies <- early.Fetch(appURL + "/") }()
		<-arrived
		sent = true
		return e.outcome
	}
	e.config.site = "route {\ntap\nsaml\n}"
	for range 500 {
		err := caddy.Load(r.withBystander(e.config), true)
		if !sent || e.outcome != nil {
			fails(r.t, err, errRefused.Error())
		} else {
			testenv.Must(r.t, err)
			r.port.Store(new(r.nextPort))
		}
		if sent {
			return <-replies
		}
	}
	r.t.Fatal("the apps never started in the order that was asked for")
	return testclient.Reply{}
}

func (r *rig) withBystander(c config) []byte {
	adapted, err := adapt(r.caddyfile(c))
	testenv.Must(r.t, err)
	parsed := decode[caddy.Config](r.t, string(adapted))
	parsed.AppsRaw["bystander"] = json.RawMessage("{}")
	encoded, err := json.Marshal(parsed)
	testenv.Must(r.t, err)
	return encoded
}

func isListening(address string) bool {
	conn, err := net.Dial("tcp", address)
	if err == nil {
		conn.Close()
	}
	return err == nil
}

// storedFiles returns the contents of the store's file and of Caddy's storage under saml, by path.
func (r *rig) storedFiles() map[string]string {
	files := map[string]string{}
	read := func(path string, d fs.DirEntry, err error) error {
		if err != nil || d.IsDir() {
			return err
		}
		data, err := os.ReadFile(path)
		files[path] = string(data)
		return err
	}
	for _, root := range []string{"sessions.db", "storage/saml"} {
		testenv.Must(r.t, filepath.WalkDir(filepath.Join(r.dir, root), read))
	}
	return files
}

// awaitCachedMetadata waits for the one write that a configuration makes with no request.
func (r *rig) awaitCachedMetadata() {
	testenv.Eventually(r.t, "the metadata to be kept", func() bool {
		kept, _ := filepath.Glob(filepath.Join(r.dir, "storage/saml/v1/metadata/*"))
		return len(kept) == 1 && len(filepath.Base(kept[0])) >= 32 // a temporary file has a short name
	})
}

func TestRefusedLoadChangesNothingThatIsStored(t *testing.T) {
	const otherIdP = "connection corp {\nidp_metadata DIR/other.xml\naccept_idp urn:other "
	for name, global := range map[string]string{
		"new people":     otherIdP + "new_people\n}",
		"same people":    otherIdP + "same_people\n}",
		"lower lifetime": "session {\nlifetime 10m\nmax_lifetime 10m\n}",
	} {
		t.Run(name, func(t *testing.T) {
			r := start(t, config{})
			r.write("other.xml", testidp.New("urn:other", "https://other.example.net/sso").MetadataXML())
			b := r.signedIn(as("ada"))
			events := r.stream(b, appURL+"/events")
			r.awaitCachedMetadata()
			before := r.storedFiles()
			advance(time.Hour)

			changed := config{global: global}
			for _, afterStart := range []bool{false, true} {
				early := earlyRequest{config: changed, browser: b, afterStart: afterStart, outcome: errRefused}
				r.Sees(r.sendEarly(early), "X-User", "ada")
			}
			adapted, err := adapt(r.caddyfile(changed))
			testenv.Must(t, err)
			testenv.Must(t, caddy.Validate(new(decode[caddy.Config](t, string(adapted)))))
			testenv.Equal(t, "the files are as they were", maps.Equal(r.storedFiles(), before), true)
			testenv.Equal(t, "the stream has ended", closed(events)(), false)
			r.load(config{})
			r.Sees(b.Fetch(appURL+"/"), "X-User", "ada")

			r.load(changed)
			testenv.Equal(t, "the accepted load has changed a file", !maps.Equal(r.storedFiles(), before), true)
		})
	}
}

func TestRequestWaitsForItsConfiguration(t *testing.T) {
	for _, afterStart := range []bool{false, true} {
		r := start(t, config{})
		b := r.signedIn(as("ada"))
		shorter := config{global: "session {\nlifetime 10m\nmax_lifetime 10m\n}"}
		r.stop()

		// With no earlier configuration, nothing stands in for a refused one, and no Stop announces an accepted one.
		early := earlyRequest{browser: b, afterStart: afterStart, outcome: errRefused}
		r.Refused(r.sendEarly(early), refusal.StoreUnavailable)
		r.Sees(r.sendEarly(earlyRequest{browser: b, afterStart: afterStart}), "X-User", "ada")

		advance(time.Hour)
		r.Refused(r.sendEarly(earlyRequest{config: shorter, browser: b, afterStart: afterStart}), refusal.LoginRequired)
		r.stop()
		clockOffset.Store(0)
	}
}

func TestRefusedFirstLoadMigratesNothing(t *testing.T) {
	r := newRig(t)
	stored, err := os.ReadFile("testdata/format1/sessions.db")
	testenv.Must(t, err)
	path := r.write("sessions.db", stored)
	isUnchanged := func() bool {
		data, err := os.ReadFile(path)
		testenv.Must(t, err)
		return string(data) == string(stored)
	}
	r.sendEarly(earlyRequest{browser: r.browser(), afterStart: true, outcome: errRefused})
	testenv.Equal(t, "the file is as it was", isUnchanged(), true)

	adapted, err := adapt(r.caddyfile(config{}))
	testenv.Must(t, err)
	testenv.Must(t, caddy.Load(adapted, true))
	testenv.Eventually(t, "the migration, which no request asks for", func() bool { return !isUnchanged() })
}

func TestAdminCallsSeeNoGap(t *testing.T) {
	r := start(t, config{})
	r.signedIn(as("ada"))
	stop := make(chan struct{})
	result := make(chan error)
	go func() {
		var err error
		for err == nil && !closed(stop)() {
			_, err = r.admin(http.MethodGet, "/saml/sessions?connection=corp", "")
		}
		result <- err
	}()
	onBystanderStart = func(caddy.Context) error { return errRefused }
	for range 15 {
		fails(t, caddy.Load(r.withBystander(config{}), true), errRefused.Error())
		r.load(config{})
	}
	close(stop)
	testenv.Must(t, <-result)
}

func TestReloadThatRemovesTheApp(t *testing.T) {
	r := start(t, config{})
	b := r.signedIn(as("ada"))
	events := r.stream(b, appURL+"/events")

	testenv.Must(t, caddy.Load([]byte(`{"admin": {"disabled": true, "config": {"persist": false}}}`), true))
	_, err := r.admin(http.MethodGet, "/saml/connections", "")
	fails(t, err, "no saml app")
	testenv.Eventually(t, "the stream to end", closed(events))

	r.load(config{})
	r.Sees(b.Fetch(appURL+"/"), "X-User", "ada")
}

func TestStreamsKeepNoEarlierCache(t *testing.T) {
	// Each of isKept reports whether one cached value is still in memory.
	var isKept []func() bool
	noted := make(chan func() bool, 2)
	onTap.Store(new(func(r *http.Request) {
		if !strings.HasSuffix(r.URL.Path, "/cached") {
			return
		}
		q := requestOf(r)
		found, _ := q.app.callers.Find(r.Context(), q.queryAt(q.Origin, now()))
		noted <- isAlive(q.pass)
		noted <- isAlive(found)
	}))
	c := config{site: "route {\nsaml\ntap\n}"}
	r := newRig(t)
	r.gracePeriod = "1h"
	r.load(c)
	watcher := r.signedIn(as("ada"))
	visitor := r.signedIn(as("bob"))
	var streams []<-chan struct{}
	for range 6 {
		r.load(c)
		streams = append(streams, r.stream(watcher, appURL+"/events"))
		r.Reached(visitor.Fetch(appURL + "/cached"))
		isKept = append(isKept, <-noted, <-noted)
	}

	earlier := isKept[:len(isKept)-2]
	current := isKept[len(isKept)-2:]
	for _, kept := range earlier {
		testenv.Eventually(t, "an earlier cache to be freed", func() bool {
			runtime.GC()
			return !kept()
		})
	}
	for _, kept := range current {
		testenv.Equal(t, "the current cache is kept", kept(), true)
	}
	for _, events := range streams {
		testenv.Equal(t, "a stream has ended", closed(events)(), false)
	}
	r.revoke("connection=corp")
	for _, events := range streams {
		testenv.Eventually(t, "a stream to end", closed(events))
	}
}

// isAlive returns a function that reports whether the garbage collector has yet to free p.
func isAlive[T any](p *T) func() bool {
	pointer := weak.Make(p)
	return func() bool { return pointer.Value() != nil }
}
