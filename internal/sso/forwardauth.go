package sso

import (
	"net/http"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/gate/forwardauth"
	"github.com/caddysaml/caddy-saml/internal/gate/pass"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/web"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

// ForwardAuth is one call of another proxy, which asks whether a client's request may pass a directive.
type ForwardAuth struct {
	w http.ResponseWriter
	// call is the proxy's own request.
	call      *http.Request
	proxy     forwardauth.Proxy
	directive *gate.Directive
	refuser   *Refuser
	// mode is as in forwardauth.ModeHeader.
	mode string
	// connections is nil before Read.
	connections *connection.Snapshot
}

// NewForwardAuth must see the call before any header is stripped.
func NewForwardAuth(
	w http.ResponseWriter, call *http.Request, proxy forwardauth.Proxy, directive *gate.Directive, refuser *Refuser,
) *ForwardAuth {
	return &ForwardAuth{w: w, call: call, proxy: proxy, directive: directive, refuser: refuser, mode: proxy.Mode(call)}
}

// wantsStatus reports whether the proxy reads only the status, and asks again for the page.
func (f *ForwardAuth) wantsStatus() bool { return f.mode == "status" }

// WantsPage reports whether the proxy has refused the request already, and relays whatever it gets.
func (f *ForwardAuth) WantsPage() bool { return f.mode == "page" }

// Refuse answers with a refusal of r. It logs nothing for a call that wants only the status.
func (f *ForwardAuth) Refuse(r *http.Request, refused *refusal.Error) error {
	if !f.wantsStatus() {
		if f.connections != nil {
			explainStrayResponse(r, f.connections, refused)
		}
		return f.refuser.Refuse(f.w, r, Failure{Error: refused})
	}
	f.w.Header().Set(errorHeader, string(refused.Shown()))
	if refused.Code.Status() == http.StatusUnauthorized {
		f.w.WriteHeader(http.StatusUnauthorized)
	} else {
		f.w.WriteHeader(http.StatusForbidden)
	}
	return nil
}

// Read returns the client's request, or nil if it has answered: the call is faulty, or about one of our endpoints.
func (f *ForwardAuth) Read(router *Router, connections *connection.Snapshot) (*http.Request, error) {
	f.connections = connections
	r, err := f.proxy.Request(f.w, f.call)
	if err != nil {
		return nil, f.Refuse(f.call, refusal.From(err))
	}
	if endpoint, ok := router.Find(r, r.Host, connections); ok {
		return nil, f.serveEndpoint(router, r, endpoint)
	}
	if refused := forwardauth.Unremovable(f.call, f.directive.Strip); refused != nil {
		return nil, f.Refuse(r, refused)
	}
	return r, nil
}

// serveEndpoint answers for one of our endpoints, in a way that makes the proxy relay the answer.
func (f *ForwardAuth) serveEndpoint(router *Router, r *http.Request, endpoint Endpoint) error {
	if r.URL.Query().Has("code") {
		exchange.SkipLog(f.call)
	}
	if f.wantsStatus() {
		f.w.WriteHeader(http.StatusUnauthorized)
		return nil
	}
	if r.Method == http.MethodPost && len(f.connections.AdoptedAt(r.URL.Path)) > 0 {
		bodiless := refusal.New(refusal.MalformedResponse,
			"the IdP's post came as a forward-auth call, which has no body").
			Fix("Have the proxy send " + r.URL.Path + " to saml_endpoints, as it does " + router.links.Prefix + "/.")
		return f.Refuse(r, bodiless)
	}
	return forwardauth.Stopping(f.w, func(w http.ResponseWriter) error { return router.Serve(w, r, endpoint, r.Host) })
}

// TurnAway answers for the client. refused is nil if the call wants the page for a request that has since been allowed.
func (f *ForwardAuth) TurnAway(router *Router, r *http.Request, met *pass.Request, refused *pass.Refused) error {
	switch {
	case refused == nil && f.proxy.Kind == forwardauth.IngressNginxSignIn: // as after Back
		origin, ours := router.links.Origins.ForHost(r.Host)
		if !ours {
			return f.Refuse(r, refusal.Host(r.Host))
		}
		pages.Redirect(f.w, http.StatusSeeOther, web.Link{Origin: origin, Rest: r.RequestURI}.String())
		return nil
	case refused == nil:
		return f.Refuse(r, refusal.New(refusal.Busy, "the request was refused a moment ago, and is allowed now").
			Fix("None, unless it recurs: then nginx sends a 401 or 403 of its own to this error_page."))
	case f.proxy.Kind == forwardauth.IngressNginx && exchange.IsNavigation(r): // only a 401 leads on to our page
		f.w.WriteHeader(http.StatusUnauthorized)
		return nil
	case f.wantsStatus():
		return f.Refuse(r, refused.Denial.Error)
	}
	return forwardauth.Stopping(f.w, func(w http.ResponseWriter) error { return router.TurnAway(w, r, met, refused) })
}

// Allow answers with the directive's headers, and with the client's Cookie and Authorization less our credentials.
func (f *ForwardAuth) Allow() {
	header := f.w.Header()
	for name, values := range f.call.Header {
		if f.directive.Strip.Has(name) || name == "Authorization" {
			header[name] = values
		}
	}
	if cookies := f.call.Header["Cookie"]; len(cookies) > 0 {
		header.Set("Cookie", strings.Join(cookies, "; "))
	}
	f.proxy.Remove(header, f.directive.Strip)
	header.Set("Cache-Control", "no-store")
	exchange.Answer(f.w, http.StatusOK, nil, f.directive.Forwarding.JWTHeader)
}
