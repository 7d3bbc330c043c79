package caddysaml

import (
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/gate/header"
	"github.com/caddysaml/caddy-saml/internal/gate/sites"
)

// errorGuard runs before error routes, which a request can reach without having met a directive.
type errorGuard struct {
	app *App
	// server is nil for the error routes of a subroute that holds a directive.
	server *caddyhttp.Server
	// keepCredentials is true if one of our handlers stands in those, and will need them.
	keepCredentials bool
}

func newErrorGuard(a *App, routes sites.ErrorRoutes) caddyhttp.MiddlewareHandler {
	return errorGuard{app: a, server: routes.Server, keepCredentials: routes.Server == nil && routes.HaveOurHandler()}
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (g errorGuard) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	a := g.app
	if q := requestOf(r); q != nil {
		// Only the file was opened, and error routes often lead to a script.
		if q.pass == nil && slices.ContainsFunc(q.Steps, func(s gate.Step) bool { return s.IsPublicFile }) {
			w.WriteHeader(sites.ErrorStatus(r))
			return nil
		}
		return q.serve(w, r, next)
	}
	if a.ready() != nil {
		return a.refuseUnready(w, r)
	}
	keepCredentials := g.keepCredentials
	if g.server != nil {
		site := sites.Find(a.surroundings.Sites, g.server, r)
		if site == nil || !slices.ContainsFunc(site.Nodes, site.MayBeGate) {
			return next.ServeHTTP(w, r)
		}
		// No directive could run, and the error routes may hand any path to the app.
		if status := sites.Unrouted(r); status != 0 {
			w.WriteHeader(status)
			return nil
		}
		keepCredentials = slices.ContainsFunc(site.Errors, (*sites.Node).IsOurs)
	}
	header.Strip(r, a.surroundings.IdentityHeaders, nil)
	if !keepCredentials {
		origin, _ := a.setup.Origins.ForHost(r.Host)
		const removeFromHeaders = true
		new(caller.Credentials).Read(r.Header, a.setup.Cookies, origin, removeFromHeaders)
	}
	return next.ServeHTTP(w, r)
}
