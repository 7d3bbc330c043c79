package caddysaml

import (
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddysaml/caddy-saml/internal/gate/forwardauth"
	"github.com/caddysaml/caddy-saml/internal/gate/sites"
	"github.com/caddysaml/caddy-saml/internal/refusal/option"
	"github.com/caddysaml/caddy-saml/internal/sso"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
)

// Handler lets a request through if its user may pass the route, and tells the
// upstream who they are. It also serves the SAML endpoints of its site.
type Handler struct {
	// The requests to protect. Default: all. The others still lose any identity
	// headers, which a matcher on the enclosing route would not ensure.
	MatchRaw caddyhttp.RawMatcherSets `json:"match,omitempty" caddy:"namespace=http.matchers"`

	Route

	directive *directive
}

// CaddyModule implements caddy.Module.
func (Handler) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.saml", New: func() caddy.Module { return new(Handler) }}
}

// Provision implements caddy.Provisioner.
func (h *Handler) Provision(ctx caddy.Context) (err error) {
	h.directive, err = h.provision(ctx)
	if err != nil {
		return err
	}
	a := h.directive.app
	guardFor := func(routes sites.ErrorRoutes) caddyhttp.MiddlewareHandler { return newErrorGuard(a, routes) }
	if err := a.surroundings.Hook(ctx, h.directive.Placed, guardFor); err != nil {
		return err
	}
	if h.MatchRaw == nil {
		return nil
	}
	modules, err := ctx.LoadModule(h, "MatchRaw")
	if err != nil {
		return err
	}
	var sets caddyhttp.MatcherSets
	if err := sets.FromInterface(modules); err != nil {
		return err
	}
	h.directive.Matcher = sites.NewMatcher(sets)
	return nil
}

// Describe tells the module's own checks what h is.
func (h *Handler) Describe() sites.Ours {
	return h.directive.describe(sites.Gate, &h.Route, h.MatchRaw)
}

// ServeHTTP implements caddyhttp.MiddlewareHandler. It answers a request for one of our own endpoints, such as
// the ACS. Any other request it decides, and then hands on to the app or turns away.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	a := h.directive.app
	if a.ready() != nil {
		return a.refuseUnready(w, r)
	}
	connections := a.snapshotFor(r)
	if endpoint, ok := a.router.Find(r, r.Host, connections); ok {
		return a.router.Serve(w, r, endpoint, r.Host)
	}
	q, refused := h.directive.meet(w, r, connections)
	// The app's logout link ends our session too, even for a person who may no longer enter the app.
	if q.takeLogout() && (refused == nil || exchange.WantsPage(r)) {
		var askApp func(http.ResponseWriter) error // stays nil if the app must not see the request
		if refused == nil {
			askApp = func(w http.ResponseWriter) error { return q.serve(w, r, next) }
		}
		return a.router.AppLogout(w, r, &q.Request, askApp)
	}
	if refused != nil {
		return a.router.TurnAway(w, r, &q.Request, refused)
	}
	return q.serve(w, r, next)
}

// Endpoints serves the SAML endpoints and protects nothing. It is for a
// login-only host, or a site where `saml` sits inside `handle`.
type Endpoints struct {
	app *App
}

// CaddyModule implements caddy.Module.
func (Endpoints) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.saml_endpoints", New: func() caddy.Module { return new(Endpoints) }}
}

// Provision implements caddy.Provisioner.
func (h *Endpoints) Provision(ctx caddy.Context) (err error) {
	sites.HideTokens(ctx)
	h.app, err = appOf(ctx)
	return err
}

// Describe tells the module's own checks what h is.
func (*Endpoints) Describe() sites.Ours { return sites.Ours{Kind: sites.Endpoints} }

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Endpoints) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	a := h.app
	if a.ready() != nil {
		return a.refuseUnready(w, r)
	}
	host := r.Host
	if _, ours := a.setup.Origins.ForHost(host); !ours && forwardauth.IsTrusted(r) {
		host = r.Header.Get(forwardauth.HostHeader)
	}
	endpoint, ok := a.router.Find(r, host, a.keepSnapshot(r))
	// A forward-auth call may use a path of its own under the prefix.
	if !ok || !endpoint.Exists() && r.Header.Get(forwardauth.URIHeader) != "" {
		return next.ServeHTTP(w, r)
	}
	return a.router.Serve(w, r, endpoint, host)
}

// Verify answers the forward-auth calls of another proxy. A 200 carries the
// headers for the upstream; any other answer is for the client.
type Verify struct {
	Route

	// A proxy that does not send X-Forwarded-Host, -Uri and -Method: `envoy`, `ingress_nginx`,
	// or `ingress_nginx_signin` for the address that its `auth-signin` names.
	Proxy string `json:"proxy,omitempty"`

	// Envoy's `path_prefix`.
	ProxyPrefix string `json:"proxy_prefix,omitempty"`

	directive *directive
}

// CaddyModule implements caddy.Module.
func (Verify) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.saml_verify", New: func() caddy.Module { return new(Verify) }}
}

// Provision implements caddy.Provisioner.
func (h *Verify) Provision(ctx caddy.Context) (err error) {
	if err := h.checkVerifiable(); err != nil {
		return err
	}
	h.directive, err = h.provision(ctx)
	return err
}

func (h *Verify) proxy() forwardauth.Proxy {
	return forwardauth.Proxy{Kind: h.Proxy, Prefix: h.ProxyPrefix}
}

func (h *Verify) checkVerifiable() error {
	const why = "forward auth never sees the app's answer; put `saml` itself in front of the app, " +
		"or set the app's logout address to /saml/logout"
	switch {
	case len(h.PublicFiles) > 0:
		return option.Bad("public_files", "forward auth cannot tell what the other proxy would answer with; "+
			"have that proxy serve the files without asking, or put `saml` itself in front of the app")
	case len(h.AppCookies) > 0:
		return option.Bad("app_cookies", why)
	case len(h.AppLogout) > 0:
		return option.Bad("app_logout", why)
	}
	return option.Within("proxy", h.proxy().Check())
}

// Describe tells the module's own checks what h is.
func (h *Verify) Describe() sites.Ours { return h.directive.describe(sites.Verify, &h.Route, nil) }

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Verify) ServeHTTP(w http.ResponseWriter, call *http.Request, _ caddyhttp.Handler) error {
	d := h.directive
	a := d.app
	answer := sso.NewForwardAuth(w, call, h.proxy(), d.Directive, a.refuser)
	if a.ready() != nil {
		return answer.Refuse(call, a.unready())
	}
	connections := a.snapshotFor(call)
	r, err := answer.Read(a.router, connections)
	if r == nil { // the call has been answered
		return err
	}
	q, refused := d.meet(w, r, connections)
	if refused != nil || answer.WantsPage() {
		return answer.TurnAway(a.router, r, &q.Request, refused)
	}
	answer.Allow()
	exchange.Replacer(call).Map(q.placeholder)
	return nil
}

var (
	_ caddy.Provisioner           = (*Handler)(nil)
	_ caddyhttp.MiddlewareHandler = (*Handler)(nil)
	_ caddyhttp.MiddlewareHandler = (*Verify)(nil)
)
