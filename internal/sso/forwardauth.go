package sso

import (
	"net/http"
	"strings"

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
	w         http.ResponseWriter
	call      *http.Request
	proxy     forwardauth.Proxy
	directive *gate.Directive
	refuser   *Refuser
	// mode is as in forwardauth.ModeHeader.
	mode string
}

// NewForwardAuth must see the call before any header is stripped.
func NewForwardAuth(w http.ResponseWriter, call *http.Request, proxy forwardauth.Proxy, d *gate.Directive, rf *Refuser) *ForwardAuth {
	return &ForwardAuth{w, call, proxy, d, rf, proxy.Mode(call)}
}

// Refuse logs nothing for a call that wants only the status, since the call for the page follows.
func (f *ForwardAuth) Refuse(r *http.Request, stop *refusal.Error) error {
	if f.mode != "status" {
		return f.refuser.Refuse(f.w, r, Failure{Error: stop})
	}
	f.w.Header().Set(errorHeader, string(stop.Shown()))
	if stop.Code.Status() == http.StatusUnauthorized {
		f.w.WriteHeader(http.StatusUnauthorized)
	} else {
		f.w.WriteHeader(http.StatusForbidden)
	}
	return nil
}

// Read returns the client's request, or nil if it has answered: the call is faulty, or about one of our endpoints.
func (f *ForwardAuth) Read(rt *Router) (*http.Request, error) {
	r, err := f.proxy.Request(f.w, f.call)
	if err != nil {
		return nil, f.Refuse(f.call, refusal.From(err))
	}
	if e, ok := rt.Find(r, r.Host); ok {
		return nil, f.serve(rt, r, e)
	}
	if stop := forwardauth.Unremovable(f.call, f.directive.Strip); stop != nil {
		return nil, f.Refuse(r, stop)
	}
	return r, nil
}

func (f *ForwardAuth) serve(rt *Router, r *http.Request, e Endpoint) error {
	if r.URL.Query().Has("code") {
		exchange.SkipLog(f.call)
	}
	switch {
	case f.mode == "status":
		f.w.WriteHeader(http.StatusUnauthorized)
		return nil
	case r.Method == http.MethodPost && rt.setup.adopted[r.URL.Path] != nil:
		return f.Refuse(r, refusal.New(refusal.MalformedResponse, "the IdP's post came as a forward-auth call, which has no body").
			Fix("Have the proxy send "+r.URL.Path+" to saml_endpoints, as it does "+rt.setup.Prefix+"/."))
	}
	return forwardauth.Stopping(f.w, func(w http.ResponseWriter) error { return rt.Serve(w, r, e, r.Host) })
}

// WantsPage reports whether the proxy has refused the request already, and relays whatever it gets.
func (f *ForwardAuth) WantsPage() bool { return f.mode == "page" }

// TurnAway answers for the client. refused is nil if the call wants the page for a request that is now allowed.
func (f *ForwardAuth) TurnAway(rt *Router, r *http.Request, q *pass.Ask, refused *pass.Refused) error {
	switch {
	case refused == nil && f.proxy.Kind == forwardauth.IngressNginxSignIn: // as after Back
		origin, ours := rt.setup.Origins.ForHost(r.Host)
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
	case f.mode == "status":
		return f.Refuse(r, refused.Denial.Error)
	}
	return forwardauth.Stopping(f.w, func(w http.ResponseWriter) error { return rt.TurnAway(w, r, q, refused) })
}

// Allow answers with the directive's headers, and with the client's Cookie and Authorization less our credentials.
func (f *ForwardAuth) Allow() {
	h, d := f.w.Header(), f.directive
	for name, values := range f.call.Header {
		if d.Strip.Has(name) || name == "Authorization" {
			h[name] = values
		}
	}
	if cookies := f.call.Header["Cookie"]; len(cookies) > 0 {
		h.Set("Cookie", strings.Join(cookies, "; "))
	}
	f.proxy.Remove(h, d.Strip)
	h.Set("Cache-Control", "no-store")
	exchange.Answer(f.w, http.StatusOK, nil, d.Forwarding.JWTHeader)
}
