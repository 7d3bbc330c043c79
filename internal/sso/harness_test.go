package sso_test

import (
	"bytes"
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/gate/pass"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/keys/token"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/sso"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/boltstore"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

// These tests serve the flows over HTTP without Caddy, on a file store and a clock that they move.
// A small gate stands in for the directive, and echoes each request that it lets through.

const (
	appURL    = "https://app.example.com"
	wikiURL   = "https://wiki.example.com"
	logoutURL = appURL + "/saml/logout"
	corpACS   = appURL + "/saml/corp/acs"

	secureCookie = "__Host-saml"
	loginInfix   = "-login-"
)

// config is what tests vary.
type config struct {
	// links has appURL as its URL. Its origins are, by default, wikiURL and https://*.apps.example.com.
	links    sso.LinkOptions
	sessions sso.SessionOptions
	// connections all get the test IdP. Without any there is one called corp, with the options in corp.
	connections []connection.Spec
	corp        connection.Spec
	orgs        map[string]grant.Org

	listConnections bool
	console         bool
	// policy guards each path that policies does not have. The path /org takes its organization from the query.
	policy   access.Policy
	policies map[string]access.Policy
}

// rig is a server, its store and its IdP.
type rig struct {
	expect.Checks
	t      *testing.T
	idp    *testidp.IdP
	server *httptest.Server
	site   atomic.Pointer[site]

	storePath string
	store     store.Store
	// elapsed is how far the clock is ahead.
	elapsed atomic.Int64
	logs    bytes.Buffer
	logMu   sync.Mutex
}

// newRig serves nothing until load.
func newRig(t *testing.T) *rig {
	r := &rig{
		t:         t,
		idp:       testidp.New("https://idp.example.net", "https://idp.example.net/sso"),
		storePath: filepath.Join(t.TempDir(), "sessions.db"),
	}
	r.Checks = expect.Checks{T: t, Log: r.log}
	r.openStore()
	r.server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if err := r.site.Load().serve(w, req); err != nil {
			t.Errorf("%s: %v", req.URL.Path, err)
		}
	}))
	r.server.Config.MaxHeaderBytes = 16 << 10 // as in Caddy
	r.server.Start()
	t.Cleanup(func() {
		r.server.Close()
		r.store.Close()
	})
	return r
}

func start(t *testing.T, c config) *rig {
	r := newRig(t)
	r.load(c)
	return r
}

func (r *rig) now() time.Time { return time.Now().Add(time.Duration(r.elapsed.Load())) }

func (r *rig) advance(d time.Duration) { r.elapsed.Add(int64(d)) }

func (r *rig) openStore() {
	opened, err := boltstore.Open(r.storePath, boltstore.Options{Now: r.now})
	testenv.Must(r.t, err)
	r.store = opened
}

// restart is load on a store that has been closed and opened again.
func (r *rig) restart(c config) {
	testenv.Must(r.t, r.store.Close())
	r.openStore()
	r.load(c)
}

// load puts a configuration in force, with new caches.
func (r *rig) load(c config) {
	r.t.Helper()
	c.links.URL = appURL
	if c.links.Origins == nil {
		c.links.Origins = []string{wikiURL, "https://*.apps.example.com"}
	}
	links, err := sso.NewLinks(c.links)
	testenv.Must(r.t, err)
	sessions, err := c.sessions.WithDefaults()
	testenv.Must(r.t, err)
	ring, err := keys.NewRing([]keys.Pair{testidp.SPKey()})
	testenv.Must(r.t, err)
	templates, err := pages.Load("", links.Prefix)
	testenv.Must(r.t, err)

	log := r.newLogger()
	auditLog := audit.Log{Logger: log.Named("audit")}
	limits := people.Limits{Session: sessions.MaxLifetime}
	db := people.NewDB(r.store, people.Options{Now: r.now, Limits: limits, Audit: auditLog.Logger})
	issuer := token.NewIssuer(appURL, ring)
	callers := caller.NewFinder(db, 1<<20)
	r.t.Cleanup(callers.Close)

	s := &site{config: c, links: links, connections: r.snapshot(c, links), now: r.now}
	s.records = db.Records(s.connections)
	testenv.Must(r.t, s.records.Upkeep.Settle(r.t.Context()))
	s.passes = pass.NewCache(pass.Config{Callers: callers, Issuer: issuer, Log: log}, 1<<20)
	r.t.Cleanup(s.passes.Close)
	s.router = sso.NewRouter(sso.Parts{
		Links:           links,
		Sessions:        sessions,
		CookieNames:     caller.NewCookies(links.Hub),
		ListConnections: c.listConnections,
		Ring:            ring,
		Issuer:          issuer,
		DB:              db,
		Callers:         callers,
		Refuser: &sso.Refuser{
			Origins:     links.Origins,
			TakesTokens: c.console,
			Pages:       templates,
			Audit:       auditLog,
		},
		Log: log,
		Now: r.now,
		ACS: acs,
	})
	r.site.Store(s)
}

// snapshot builds the connections of c.
func (r *rig) snapshot(c config, links *sso.Links) *connection.Snapshot {
	r.t.Helper()
	metadata, err := idp.Parse(r.idp.MetadataXML(), idp.Options{})
	testenv.Must(r.t, err)
	if len(c.connections) == 0 {
		c.corp.Name = "corp"
		c.corp.Organizations = []string{"*"}
		c.connections = []connection.Spec{c.corp}
	}
	snapshot := connection.NewSnapshot(&grant.Catalog{Orgs: c.orgs}, c.console)
	for _, spec := range c.connections {
		spec.IdP.Metadata = metadata
		built, err := connection.Build(spec, connection.Environment{Layout: links.Layout, IsReserved: sso.IsReserved})
		testenv.Must(r.t, err)
		snapshot, err = snapshot.With(built)
		testenv.Must(r.t, err)
	}
	return snapshot
}

// acs takes a response through the protocol's steps. The root's ACS adds what a login means for access.
func acs(response *sso.Response) error {
	if err := response.Verify(); err != nil {
		return err
	}
	if response.IsRestart() {
		return response.Restart()
	}
	login, err := response.Map()
	if err != nil {
		return err
	}
	accepted, err := response.Accept(login)
	if err != nil {
		return err
	}
	if err := response.RecordFormat(); err != nil {
		return err
	}
	return response.HandOff(accepted.Code)
}

// site is one configuration at work.
type site struct {
	config      config
	links       *sso.Links
	connections *connection.Snapshot
	records     people.Records
	passes      *pass.Cache
	router      *sso.Router
	now         func() time.Time
}

func (s *site) serve(w http.ResponseWriter, r *http.Request) error {
	if endpoint, ok := s.router.Find(r, r.Host, s.connections); ok {
		return s.router.Serve(w, r, endpoint, r.Host)
	}
	met := &pass.Request{Host: r.Host, Steps: []gate.Step{s.step(r)}}
	met.Connections = s.connections
	met.At = s.now()
	met.Origin, _ = s.links.Origins.ForHost(r.Host)
	met.Credentials.Read(r.Header, caller.NewCookies(s.links.Hub), met.Origin, true)
	granted, refused := s.passes.Decide(r.Context(), met)
	if refused != nil {
		return s.router.TurnAway(w, r, met, refused)
	}
	for _, field := range granted.Fields {
		r.Header.Set(field.Name, field.Value)
	}
	return json.NewEncoder(w).Encode(programs.Echo{URI: r.RequestURI, Header: r.Header})
}

// step is the directive as r meets it.
func (s *site) step(r *http.Request) gate.Step {
	directive := &gate.Directive{
		Policy:     s.config.policy,
		Forwarding: gate.Forwarding{Headers: true, JWTHeader: gate.JWTHeader},
	}
	for i, path := range slices.Sorted(maps.Keys(s.config.policies)) {
		if path == r.URL.Path {
			directive.ID = i + 1
			directive.Policy = s.config.policies[path]
		}
	}
	step := gate.Step{Directive: directive, Applies: true}
	if r.URL.Path == "/org" {
		directive.Org = "{query.org}"
		step.Scope.Org = r.URL.Query().Get("org")
	}
	return step
}

func inOrg(org string) string { return appURL + "/org?org=" + org }

// newLogger writes lines of JSON, as Caddy's log does.
func (r *rig) newLogger() *zap.Logger {
	encoder := zapcore.NewJSONEncoder(zap.NewProductionEncoderConfig())
	return zap.New(zapcore.NewCore(encoder, zapcore.AddSync(r), zap.InfoLevel)).Named("saml")
}

// Write adds to the log.
func (r *rig) Write(line []byte) (int, error) {
	r.logMu.Lock()
	defer r.logMu.Unlock()
	return r.logs.Write(line)
}
