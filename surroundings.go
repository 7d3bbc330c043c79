package caddysaml

import (
	"errors"
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/gate/header"
	"github.com/caddysaml/caddy-saml/internal/gate/sites"
	"github.com/caddysaml/caddy-saml/internal/gate/stream"
)

// surroundings is what the app has learned of Caddy's servers and routes.
type surroundings struct {
	// These are filled in as the handlers are provisioned.
	directives    []*directive
	hooked        []*caddyhttp.Server
	guardedErrors []*caddyhttp.HTTPErrorConfig
	// enclosing has, for each directive, the modules that it stands in.
	enclosing []caddy.Module

	// The rest is set by bindSites.
	sites []*sites.Site
	// identityHeaders holds every header in which any site names the user.
	identityHeaders header.Names
}

// hook prepares the server and the error routes around a `saml` handler that is being provisioned, each once.
func (a *App) hook(ctx caddy.Context, d *directive) error {
	d.server, _ = ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	if d.server != nil && !slices.Contains(a.hooked, d.server) {
		a.hooked = append(a.hooked, d.server)
		d.server.RegisterConnContext(stream.WithConn)
	}
	for _, routes := range sites.ErrorRoutesAround(ctx) {
		if slices.Contains(a.guardedErrors, routes.Config) {
			continue
		}
		guard := errorGuard{app: a, server: routes.Server}
		guard.keepCredentials = routes.Server == nil && routes.HaveOurHandler()
		guarded, err := routes.Guard(ctx, guard)
		if err != nil {
			return err
		}
		if guarded {
			a.guardedErrors = append(a.guardedErrors, routes.Config)
		}
	}
	return nil
}

// bindSites tells the directives what stands around them. Only now is all of that provisioned.
func (a *App) bindSites() error {
	a.sites = sites.Read(a.http)
	places := sites.Bind(a.sites)
	a.identityHeaders = gate.BuiltIn.With(sites.IdentityHeaders(a.sites)...)
	var jwtHeaders header.Names
	for _, d := range a.directives {
		place, seen := places[d.Directive]
		if !seen {
			place = sites.Unseen
			for _, site := range a.sites {
				site.ServerHasUnseen = site.ServerHasUnseen || site.Server == d.server
			}
			a.identityHeaders = a.identityHeaders.With(d.OwnHeaders()...)
		}
		d.place = place
		if name := d.Forwarding.JWTHeader; name != "" {
			jwtHeaders = jwtHeaders.With(name)
		}
	}
	for _, d := range a.directives {
		d.Strip = d.Strip.With(a.identityHeaders.Spelled()...)
	}
	if err := sites.HideJWT(a.sites, jwtHeaders); err != nil {
		a.log.Warn(err.Error())
	}
	for _, site := range a.sites {
		a.refuser.Pages.Avoid(site.Delimiters()...)
		if err := a.checkErrorGuard(site); err != nil {
			return err
		}
	}
	return nil
}

// checkErrorGuard fails, or warns, if a protected site has error routes that hook could not guard.
func (a *App) checkErrorGuard(site *sites.Site) error {
	if len(site.Errors) == 0 || slices.Contains(a.guardedErrors, site.Server.Errors) {
		return nil
	}
	const remedy = "put the handlers of each of the server's error routes in a `subroute`"
	for _, node := range site.Nodes {
		switch {
		case node.Kind != sites.Gate:
		case node.Invoked: // Caddy provisions named routes last, which only JSON written by hand can meet
			a.log.Warn("a client's own identity headers can reach the error routes of a site " +
				"whose `saml` handler is in a named route; " + remedy)
		default:
			return errors.New("this version of Caddy provisions error routes before we can guard them; " + remedy)
		}
	}
	return nil
}

// errorGuard runs before error routes, which a request can reach without having met a directive.
type errorGuard struct {
	app *App
	// server is nil for the error routes of a subroute that holds a directive.
	server *caddyhttp.Server
	// keepCredentials is true if one of our handlers stands in those, and will need them.
	keepCredentials bool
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
		site := sites.Find(a.sites, g.server, r)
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
	header.Strip(r, a.identityHeaders, nil)
	if !keepCredentials {
		origin, _ := a.setup.Origins.ForHost(r.Host)
		new(caller.Credentials).Read(r.Header, a.setup.Cookies, origin, true)
	}
	return next.ServeHTTP(w, r)
}
