// Package caddysaml puts SAML single sign-on in front of apps that have none.
//
// It is what Caddy sees: the modules, their options, and the wiring of the parts in internal.
// A request runs one way: strip, find the session, decide, forward (session.go, headers.go).
// So does a login: limit, verify, map, store, redirect (acs.go).
package caddysaml

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/admin"
	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/console"
	"github.com/caddysaml/caddy-saml/internal/gate/appcookie"
	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/gate/pass"
	"github.com/caddysaml/caddy-saml/internal/gate/sites"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/keys/peers"
	"github.com/caddysaml/caddy-saml/internal/keys/secret"
	"github.com/caddysaml/caddy-saml/internal/keys/token"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal/option"
	"github.com/caddysaml/caddy-saml/internal/review"
	"github.com/caddysaml/caddy-saml/internal/sso"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/folder"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

func init() {
	modules := []caddy.Module{
		new(App), Handler{}, Endpoints{}, Verify{}, Matcher{}, FileStore{}, RedisStore{}, adminAPI{},
	}
	for _, module := range modules {
		caddy.RegisterModule(module)
	}
}

// now is the clock. Tests replace it.
var now = time.Now

// App builds what all `saml` handlers share, and owns its lifetime.
type App struct {
	Config

	// How many `saml` and `saml_verify` directives the Caddyfile has in named routes. The adapter
	// sets it, so that loading can warn of one that Caddy has dropped. Leave it out of your own JSON.
	NamedRouteDirectives int `json:"named_route_directives,omitempty"`

	setup       *setup
	log         *zap.Logger
	refuser     *sso.Refuser
	storage     keys.Storage
	storeModule storeModule
	// pairs is empty if the key pair is the generated one.
	pairs []keys.Pair
	http  *caddyhttp.App

	surroundings sites.Surroundings

	// matchers grows as the `saml` request matchers are provisioned. A pass carries the answer for each.
	matchers [][]access.Requirement

	lifecycle
	parts
}

// parts are what serves requests. Provision sets connections, and open the others.
// They may be used once ready has returned nil.
type parts struct {
	connections *connection.Registry
	db          *people.DB
	// peers is nil unless the store is shared.
	peers   *peers.Peers
	callers *caller.Finder
	passes  *pass.Cache
	binder  *appcookie.Binder
	router  *sso.Router
	admin   *admin.API
}

// CaddyModule implements caddy.Module.
func (*App) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "saml", New: func() caddy.Module { return new(App) }}
}

// Provision checks the configuration and its files. It fetches nothing and leaves the store closed.
func (a *App) Provision(ctx caddy.Context) (err error) {
	a.decided = make(chan struct{})
	a.readSites = sync.OnceValue(a.bindSites)
	if err := sites.CheckCaddy(ctx); err != nil {
		return err
	}
	a.storage = ctx.Storage()
	a.log = ctx.Logger()

	a.setup, err = a.resolve(connection.Sources{Cache: a.storage, Log: a.log, Now: now})
	if err != nil {
		return err
	}
	if err := a.readPagesAndKeys(); err != nil {
		return err
	}
	a.refuser.Audit = audit.Log{Logger: a.log.Named("audit")}
	a.connections, err = connection.NewRegistry(ctx, a.setup.configured, connectionsInForce(), now)
	if err != nil {
		return err
	}
	a.storeModule, err = a.loadStore(ctx)
	if err != nil {
		return err
	}
	if err := newGauges().Register(ctx.GetMetricsRegistry()); err != nil {
		return err
	}

	// This comes last: unless a handler has asked for this app, it provisions them all.
	a.http, err = httpAppOf(ctx)
	if err != nil {
		return err
	}
	routes := review.Routes{HTTP: a.http, InNamedRoutes: a.NamedRouteDirectives, Enclosing: a.surroundings.Enclosing}
	options := review.Options{Links: a.setup.Links, Connections: a.setup.configured, Pairs: a.pairs, Now: now()}
	found, _ := review.Load(routes, options) // each handler reports its own error
	for _, warning := range found.Warnings {
		a.log.Warn(warning)
	}
	return nil
}

// httpAppOf returns Caddy's HTTP app, or an empty one if there is none.
func httpAppOf(ctx caddy.Context) (*caddyhttp.App, error) {
	app, err := ctx.AppIfConfigured("http")
	if errors.Is(err, caddy.ErrNotConfigured) {
		return new(caddyhttp.App), nil
	}
	if err != nil {
		return nil, err
	}
	return app.(*caddyhttp.App), nil
}

// readPagesAndKeys sets a.refuser and a.pairs, from the files that the configuration names. It needs a.setup.
func (a *App) readPagesAndKeys() error {
	templates, err := pages.Load(a.Templates, a.setup.Prefix)
	if err != nil {
		return option.Within("templates", err)
	}
	a.refuser = &sso.Refuser{Origins: a.setup.Origins, TakesTokens: a.Console != nil, Pages: templates}
	for i, config := range a.KeyPairs {
		pair, err := secret.Pair(config.Certificate, config.Key)
		if err != nil {
			return option.Bad("key_pair", "pair %d: %w", i+1, err)
		}
		a.pairs = append(a.pairs, pair)
	}
	return nil
}

// open gets the keys and the store, and builds the parts. Where there is no key pair or no store, it makes one,
// so that a load fails if that cannot be done. It replaces neither, and any later configuration would make its like.
func (a *App) open() error {
	pairs, err := keys.OrGenerated(context.Background(), a.pairs, a.storage, now())
	if err != nil {
		return folder.ExplainStorage(err, keys.FolderOf(a.storage), caddy.AppDataDir())
	}
	ring, err := keys.NewRing(pairs)
	if err != nil {
		return err
	}
	s, err := acquireStore(a.storeModule)
	if err != nil {
		return err
	}
	a.build(ring, s)
	own := a.parts // standAside replaces them
	a.release = sync.OnceValue(func() error {
		own.callers.Close()
		own.passes.Close()
		_, err := openStores.Delete(a.storeModule.identity())
		return err
	})
	return nil
}

// build makes the parts. It reads no record and starts no loop, as Caddy may yet refuse the configuration.
func (a *App) build(ring *keys.Ring, s store.Store) {
	auditLog := a.refuser.Audit
	issuer := token.NewIssuer(a.setup.Hub.String(), ring)
	consoleConfig := a.consoleConfig()
	cacheSize := orZero(a.Session).cacheSize(a.log)
	callersShare := cacheSize / 8

	a.db = people.NewDB(s, a.recordOptions())
	if _, isShared := a.storeModule.(*RedisStore); isShared {
		a.peers = peers.New(s, ring)
	}
	a.binder = appcookie.NewBinder(ring)
	a.callers = caller.NewFinder(a.db, callersShare)
	a.passes = pass.NewCache(pass.Config{
		Connections: a.connections,
		Callers:     a.callers,
		Issuer:      issuer,
		Matchers:    a.matchers,
		Log:         a.log,
	}, cacheSize-callersShare)
	acs := &acs{console: consoleConfig, audit: auditLog, log: a.log}
	a.router = sso.NewRouter(sso.Parts{
		Links:           a.setup.Links,
		Sessions:        a.setup.Sessions,
		CookieNames:     a.setup.Cookies,
		ListConnections: a.ListConnections,
		AppCookies:      a.setup.AppCookies,
		Console:         consoleConfig,
		Ring:            ring,
		Peers:           a.peers,
		Issuer:          issuer,
		DB:              a.db,
		Callers:         a.callers,
		Refuser:         a.refuser,
		Log:             a.log,
		Now:             now,
		ACS:             acs.serve,
	})
	a.admin = &admin.API{
		Links:       a.setup.Links,
		Connections: a.connections,
		Ring:        ring,
		Peers:       a.peers,
		Store:       s,
		DB:          a.db,
		Audit:       auditLog,
		Log:         a.log,
		Now:         now,
	}
}

// consoleConfig returns nil if the console is off.
func (a *App) consoleConfig() *console.Config {
	if a.Console == nil {
		return nil
	}
	return &console.Config{
		Now:    now,
		Pages:  a.refuser.Pages,
		Audit:  a.refuser.Audit.Logger,
		Prefix: a.setup.Prefix,
		Limits: a.setup.ConsoleLimits,
	}
}

// recordOptions sets no limit on tokens and invitations while the console is off, so the ones on record stay.
func (a *App) recordOptions() people.Options {
	_, isShared := a.storeModule.(*RedisStore)
	options := people.Options{
		Now:         now,
		IdleTimeout: a.setup.Sessions.IdleTimeout,
		Shared:      isShared,
		Limits:      people.Limits{Session: a.setup.Sessions.MaxLifetime},
		Audit:       a.refuser.Audit.Logger,
	}
	if a.Console != nil {
		options.Limits.Token = a.setup.ConsoleLimits.MaxToken
		options.Limits.Invitation = a.setup.ConsoleLimits.Invitation
	}
	return options
}

// snapshotFor returns the connections as they were when r first met one of our handlers or matchers.
// If this is the first, it returns the current ones and stores nothing: begin or keepSnapshot must do that.
func (a *App) snapshotFor(r *http.Request) *connection.Snapshot {
	switch kept := caddyhttp.GetVar(r.Context(), requestVar).(type) {
	case *request:
		return kept.Connections
	case *connection.Snapshot:
		return kept
	}
	return a.connections.Snapshot()
}

// keepSnapshot is snapshotFor for a matcher or `saml_endpoints`, which make no request of ours.
// It stores the snapshot under requestVar, where begin later replaces it with the request.
func (a *App) keepSnapshot(r *http.Request) *connection.Snapshot {
	snapshot := a.snapshotFor(r)
	if requestOf(r) == nil {
		caddyhttp.SetVar(r.Context(), requestVar, snapshot)
	}
	return snapshot
}

// appOf returns the app for a handler or matcher.
func appOf(ctx caddy.Context) (*App, error) {
	app, err := ctx.AppIfConfigured("saml")
	if errors.Is(err, caddy.ErrNotConfigured) {
		return nil, errors.New("the saml app is not configured; " +
			"add the `saml` global option, with a url and a connection")
	}
	if err != nil {
		return nil, err
	}
	return app.(*App), nil
}

var (
	_ caddy.App          = (*App)(nil)
	_ caddy.Provisioner  = (*App)(nil)
	_ caddy.CleanerUpper = (*App)(nil)
)
