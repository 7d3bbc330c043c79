// Package caddysaml puts SAML single sign-on in front of apps that have none.
//
// It is what Caddy sees: the modules, their options, and the wiring of the parts in internal.
// A request runs one way: strip, find the session, decide, forward (session.go, headers.go).
// So does a login: limit, verify, map, store, redirect (acs.go).
package caddysaml

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/admin"
	"github.com/caddysaml/caddy-saml/internal/audit"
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

	// How many `saml` and `saml_verify` directives the Caddyfile has in named routes. The adapter
	// sets it, so that loading can warn of one that Caddy has dropped. Leave it out of your own JSON.
	NamedRouteDirectives int `json:"named_route_directives,omitempty"`

	setup       *sso.Setup
	log         *zap.Logger
	refuser     *sso.Refuser
	storage     keys.Storage
	storeModule storeModule
	pairs       []keys.Pair
	http        *caddyhttp.App

	surroundings

	// matchers grows as the `saml` request matchers are provisioned. A pass carries the answer for each.
	matchers [][]access.Requirement

	lifecycle
	parts
}

// parts are what serves requests. They are set by open, and may be used once ready has returned nil.
type parts struct {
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
	if err := a.prepare(); err != nil {
		return err
	}
	if err := a.setup.ReadSCIMTokens(); err != nil {
		return err
	}
	a.storage, a.log = ctx.Storage(), ctx.Logger()
	a.refuser.Audit = audit.Log{Logger: a.log.Named("audit")}
	for _, name := range a.setup.Names() {
		c := a.setup.Connections[name]
		if err := c.OpenSource(ctx, a.storage, a.log); err != nil {
			return option.Within("connection "+name, err)
		}
	}
	if a.storeModule, err = a.loadStore(ctx); err != nil {
		return err
	}
	if err := newGauges().Register(ctx.GetMetricsRegistry()); err != nil {
		return err
	}
	// This comes last: unless a handler has asked for this app, it provisions them all.
	a.http = new(caddyhttp.App)
	if http, err := ctx.AppIfConfigured("http"); err == nil {
		a.http = http.(*caddyhttp.App)
	} else if !errors.Is(err, caddy.ErrNotConfigured) {
		return err
	}
	routes := review.Routes{HTTP: a.http, InNamedRoutes: a.NamedRouteDirectives, Enclosing: a.enclosing}
	found, _ := review.Load(routes, a.setup, a.pairs) // each handler reports its own error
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

// open gets the keys and the store, and builds the parts. Where there is no key pair or no store, it makes one,
// so that a load fails if that cannot be done. It replaces neither, and any later configuration would make its like.
func (a *App) open() error {
	pairs, err := keys.OrGenerated(context.Background(), a.pairs, a.storage, now())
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
	setup, trail := a.setup, a.refuser.Audit
	p := sso.Parts{Ring: ring, Issuer: token.NewIssuer(setup.Hub.String(), ring), Records: people.In(s, a.recordOptions()), Refuser: a.refuser, Log: a.log}
	cache := orZero(a.Session).cacheSize(a.log)
	p.Callers = caller.NewFinder(setup.Directory, p.Records.Views, p.Records.Activity, cache/8)
	if a.Console != nil {
		p.Console = console.New(console.Config{
			Directory: setup.Directory, Records: p.Records, Now: now, Pages: a.refuser.Pages, Audit: trail.Logger, Prefix: setup.Prefix, Limits: setup.ConsoleLimits,
		})
	}
	if _, shared := a.storeModule.(*RedisStore); shared {
		p.Peers = peers.New(s, ring)
	}
	p.ACS = (&acs{setup, ring, p.Peers, p.Records.Logins, p.Records.Bindings, p.Console, trail, a.log}).serve
	a.callers = p.Callers
	a.binder = appcookie.NewBinder(ring)
	a.router = sso.NewRouter(setup, p)
	a.passes = pass.NewCache(setup.Directory, p.Callers, p.Issuer, a.matchers, a.log, cache-cache/8)
	a.admin = &admin.API{Setup: setup, Ring: ring, Peers: p.Peers, Store: s, Records: p.Records, Audit: trail, Log: a.log}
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
