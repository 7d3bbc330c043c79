package caddysaml

import (
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/gate/sites"
	"github.com/caddysaml/caddy-saml/internal/gate/stream"
)

// surroundings is what the app has learned of Caddy's servers and routes.
type surroundings struct {
	hooked []*caddyhttp.Server
	sites  []*sites.Site
	places map[*gate.Directive]sites.Place
}

// hook prepares the server that a handler is being provisioned for, once.
func (a *App) hook(ctx caddy.Context) {
	if server, ok := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server); ok && !slices.Contains(a.hooked, server) {
		a.hooked = append(a.hooked, server)
		server.RegisterConnContext(stream.WithConn)
		sites.GuardErrors(server, errorGuard{a, server})
	}
}

// bindSites tells the directives what stands around them. Only now is all of that provisioned.
func (a *App) bindSites() error {
	a.sites = sites.Read(a.http)
	a.places = sites.Bind(a.sites)
	if err := sites.HideJWT(a.sites); err != nil {
		a.log.Warn(err.Error())
	}
	for _, site := range a.sites {
		a.refuser.Pages.Avoid(site.Delimiters()...)
	}
	return nil
}
