// Package caddysaml puts SAML single sign-on in front of apps that have none.
//
// It is what Caddy sees: the modules, their options, and the wiring of the parts in internal.
// A request runs one way: strip, find the session, decide, forward (session.go, headers.go).
// So does a login: limit, verify, map, store, redirect (acs.go).
package caddysaml

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/admin"
	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/audit/metrics"
	"github.com/caddysaml/caddy-saml/internal/console"
	"github.com/caddysaml/caddy-saml/internal/gate/appcookie"
	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/gate/pass"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/keys/peers"
	"github.com/caddysaml/caddy-saml/internal/keys/secret"
	"github.com/caddysaml/caddy-saml/internal/keys/token"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/refusal/option"
	"github.com/caddysaml/caddy-saml/internal/review"
	"github.com/caddysaml/caddy-saml/internal/sso"
	"github.com/caddysaml/caddy-saml/internal/sso/throttle"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

func init() {
	for _, module := range []caddy.Module{new(App), Handler{}, Endpoints{}, Verify{}, Matcher{}, FileStore{}, RedisStore{}, adminAPI{}} {
		caddy.RegisterModule(module)
	}
}

// now is the clock. Tests replace it.
var now = time.Now

// App builds what all `saml` handlers share, and owns its lifetime.
type App struct {
	Config

	setup       *sso.Setup
	log         *zap.Logger
	refuser     *sso.Refuser
	storage     keys.Storage
	storeModule storeModule
	pairs       []keys.Pair
	http        *caddyhttp.App

	surroundings

	// These are filled in as the handlers are provisioned. A pass carries the answer for each of matchers.
	directives int
	matchers   [][]access.Requirement

	// The rest is set by open.
	opening sync.Once
	openErr error
	callers *caller.Finder
	passes  *pass.Cache
	binder  *appcookie.Binder
	router  *sso.Router
	admin   *admin.API

	stop       context.CancelFunc
	background sync.WaitGroup
}

// CaddyModule implements caddy.Module.
func (*App) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "saml", New: func() caddy.Module { return new(App) }}
}

// Provision checks the configuration and its files. It fetches nothing and leaves the store closed.
func (a *App) Provision(ctx caddy.Context) (err error) {
	if err := a.prepare(); err != nil {
		return err
	}
	if err := a.setup.ReadSCIMTokens(); err != nil {
		return err
	}
	a.storage, a.log = ctx.Storage(), ctx.Logger()
	a.refuser.Audit = audit.Log{Logger: a.log.Named("audit")}
	shared := throttle.New()
	for _, name := range a.setup.Names() {
		c := a.setup.Connections[name]
		if err := c.OpenSource(ctx, a.storage, a.log); err != nil {
			return option.Within("connection "+name, err)
		}
		c.Queue = shared.NewQueue()
	}
	if a.storeModule, err = a.loadStore(ctx); err != nil {
		return err
	}
	gauges := &metrics.Gauges{Health: a.health, Count: func(ctx context.Context) (int, error) { return a.admin.Records.Sessions.Count(ctx) }}
	if err := gauges.Register(ctx.GetMetricsRegistry()); err != nil {
		return err
	}
	// This comes last: unless a handler has asked for this app, it provisions them all.
	a.http = new(caddyhttp.App)
	if http, err := ctx.AppIfConfigured("http"); err == nil {
		a.http = http.(*caddyhttp.App)
	} else if !errors.Is(err, caddy.ErrNotConfigured) {
		return err
	}
	found, _ := review.Load(a.http, a.setup, a.pairs) // each handler reports its own error
	for _, warning := range found.Warnings {
		a.log.Warn(warning)
	}
	return nil
}

// prepare does the part of Provision that the commands need too.
func (a *App) prepare() (err error) {
	if a.setup, err = a.check(); err != nil {
		return err
	}
	a.refuser = &sso.Refuser{Setup: a.setup}
	if a.refuser.Pages, err = pages.Load(a.Templates, a.setup.Prefix); err != nil {
		return option.Within("templates", err)
	}
	for i, config := range a.KeyPairs {
		pair, err := secret.Pair(config.Certificate, config.Key)
		if err != nil {
			return option.Bad("key_pair", "pair %d: %w", i+1, err)
		}
		a.pairs = append(a.pairs, pair)
	}
	return nil
}

// Start implements caddy.App.
func (a *App) Start() error { return a.ready() }

// ready opens the app once. Apps start in no fixed order, so a request may come before Start.
func (a *App) ready() error {
	a.opening.Do(func() { a.openErr = a.open() })
	return a.openErr
}

// refuseUnready answers a request that ready has failed.
func (a *App) refuseUnready(w http.ResponseWriter, r *http.Request) error {
	return a.refuser.Refuse(w, r, sso.Failure{Error: a.unready()})
}

func (a *App) unready() *refusal.Error { return refusal.New(refusal.StoreUnavailable, "%v", a.openErr) }

func (a *App) health(ctx context.Context) metrics.Health {
	if err := a.ready(); err != nil {
		return metrics.Health{StoreError: err.Error()}
	}
	return a.admin.Health(ctx)
}

func (a *App) open() error {
	ctx, stop := context.WithCancel(context.Background())
	a.stop = stop
	if err := a.bindSites(); err != nil {
		return err
	}
	pairs, err := keys.OrGenerated(ctx, a.pairs, a.storage, now())
	if err != nil {
		return err
	}
	ring, err := keys.NewRing(pairs)
	if err != nil {
		return err
	}
	s, err := acquireStore(a.storeModule)
	if err != nil {
		return err
	}
	a.build(ctx, ring, s)
	running.add(a)
	return nil
}

// build makes the parts, and starts their loops, which last until ctx ends.
func (a *App) build(ctx context.Context, ring *keys.Ring, s store.Store) {
	setup, trail := a.setup, a.refuser.Audit
	p := sso.Parts{Ring: ring, Issuer: token.NewIssuer(setup.Hub.String(), ring), Records: people.In(s, a.recordOptions()), Refuser: a.refuser, Log: a.log}
	cache := cmp.Or(orZero(a.Session).CacheSize, 48<<20)
	p.Callers = caller.NewFinder(setup.Directory, p.Records.Views, p.Records.Activity, cache/8)
	if a.Console != nil {
		p.Console = console.New(console.Config{
			Directory: setup.Directory, Records: p.Records, Now: now, Pages: a.refuser.Pages, Audit: trail.Logger, Prefix: setup.Prefix, Limits: setup.ConsoleLimits,
		})
	}
	if _, shared := a.storeModule.(*RedisStore); shared {
		p.Peers = peers.New(p.Records.Nodes, ring)
		a.background.Go(func() { p.Peers.Run(ctx, now, a.log) })
	}
	p.ACS = (&acs{setup, ring, p.Peers, p.Records.Logins, p.Records.Bindings, p.Console, trail, a.log}).serve
	a.callers, a.binder, a.router = p.Callers, appcookie.NewBinder(ring), sso.NewRouter(setup, p)
	a.passes = pass.NewCache(setup.Directory, p.Callers, p.Issuer, a.matchers, a.log, cache-cache/8)
	a.admin = &admin.API{Setup: setup, Ring: ring, Peers: p.Peers, Store: s, Records: p.Records, Audit: trail, Log: a.log}

	for _, c := range setup.Connections {
		a.background.Go(func() { c.Source.Run(ctx) })
	}
	unsettled := func(err error) { a.log.Error("readying the store's records", zap.Error(err)) }
	if p.Peers == nil { // a file is migrated before the first request; Redis may be out of reach for now
		_ = p.Records.Upkeep.Settle(ctx) // Run tries again, and tells
	}
	a.background.Go(func() { p.Records.Upkeep.Run(ctx, unsettled) })
	if setup.IdleTimeout > 0 {
		failed := func(err error) { a.log.Error("recording activity for idle_timeout", zap.Error(err)) }
		a.background.Go(func() { p.Records.Activity.Run(ctx, failed) })
	}
}

func (a *App) recordOptions() people.Options {
	o := people.Options{Now: now, IdleTimeout: a.setup.IdleTimeout, Limits: people.Limits{Session: a.setup.MaxLifetime}, Audit: a.refuser.Audit.Logger}
	if limits := a.setup.ConsoleLimits; a.Console != nil {
		o.Limits.Token, o.Limits.Invitation = limits.MaxToken, limits.Invitation
	}
	for _, c := range a.setup.Connections {
		o.Connections = append(o.Connections, c.Stored(a.Console != nil, c.IdP()))
	}
	return o
}

// Stop implements caddy.App. The work is in Cleanup, which comes after the HTTP servers have stopped.
func (*App) Stop() error { return nil }

// Cleanup implements caddy.CleanerUpper. It also follows a failed Provision or Start.
func (a *App) Cleanup() error {
	a.opening.Do(func() { a.openErr = errors.New("the configuration has been unloaded") })
	if a.stop != nil {
		a.stop()
	}
	if !running.remove(a) {
		return nil
	}
	a.background.Wait()
	a.callers.Close()
	a.passes.Close()
	_, err := openStores.Delete(a.storeModule.identity())
	return err
}

// running tells a request that outlives its configuration which one is in force.
var running appStack

type appStack struct {
	mu     sync.Mutex
	apps   []*App
	newest atomic.Pointer[App]
}

func (s *appStack) add(a *App) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.apps = append(s.apps, a)
	s.newest.Store(a)
}

func (s *appStack) remove(a *App) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	i := slices.Index(s.apps, a)
	if i < 0 {
		return false
	}
	s.apps = slices.Delete(s.apps, i, i+1)
	if len(s.apps) == 0 {
		s.newest.Store(nil)
	} else {
		s.newest.Store(s.apps[len(s.apps)-1])
	}
	return true
}

// appOf returns the app for a handler or matcher.
func appOf(ctx caddy.Context) (*App, error) {
	app, err := ctx.AppIfConfigured("saml")
	if errors.Is(err, caddy.ErrNotConfigured) {
		return nil, errors.New("the saml app is not configured; add the `saml` global option, with a url and a connection")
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
