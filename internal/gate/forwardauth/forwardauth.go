// Package forwardauth reads the calls with which another proxy asks whether a request may pass.
package forwardauth

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/gate/header"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
)

// The headers of a call.
const (
	HostHeader   = "X-Forwarded-Host"
	URIHeader    = "X-Forwarded-Uri"
	MethodHeader = "X-Forwarded-Method"

	// ModeHeader is for nginx, whose auth_request relays no answer and takes only 2xx, 401 and 403.
	// It first asks for the "status" and, if that refuses, asks again for the "page" to relay.
	ModeHeader = "Saml-Verify"
)

// Unremovable refuses what could reach the upstream as one of names
// although the proxy replaces those by name: another spelling, or a trailer.
func Unremovable(call *http.Request, names header.Names) *refusal.Error {
	const remedy = "None: the client must leave it out."
	// One announced trailer opens the way for all, announced or not.
	if len(call.Trailer) > 0 {
		return refusal.New(refusal.BadRequest, "the request announces trailers").
			Fix(remedy).
			Tell("Send the request without trailers.")
	}
	for name := range call.Header {
		if names.Has(name) && !names.Spells(name) {
			return refusal.New(refusal.BadRequest, "the header %q is another spelling of an identity header", name).
				Fix(remedy)
		}
	}
	return nil
}

// IsTrusted reports whether r comes from one of the server's trusted_proxies.
func IsTrusted(r *http.Request) bool {
	trusted, _ := caddyhttp.GetVar(r.Context(), caddyhttp.TrustedProxyVarKey).(bool)
	return trusted
}

// Request rebuilds the client's request, with placeholders that describe it.
func (p Proxy) Request(w http.ResponseWriter, call *http.Request) (*http.Request, error) {
	if !IsTrusted(call) {
		return nil, refusal.New(refusal.UntrustedProxy, "the caller %s is not in trusted_proxies", call.RemoteAddr)
	}
	d, err := p.read(call)
	if err != nil {
		return nil, err
	}
	u, err := url.ParseRequestURI(d.target)
	if err != nil || !strings.HasPrefix(d.target, "/") {
		return nil, refusal.New(refusal.BadRequest, "the call does not give the client's path and query")
	}
	r := call.WithContext(call.Context())
	r.Method = d.method
	r.Host = d.host
	r.URL = u
	r.RequestURI = d.target
	r.Body = http.NoBody
	r.ContentLength = 0
	r.Trailer = nil

	outer := exchange.Replacer(call)
	repl := caddy.NewReplacer()
	r = caddyhttp.PrepareRequest(r, repl, w, call.Context().Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server))
	repl.Map(func(name string) (any, bool) { // such as those of `map`
		if strings.HasPrefix(name, gate.Placeholders) {
			return nil, false
		}
		return outer.Get(name)
	})
	return r, nil
}

// Stopping gives an answer that is for the client. The proxy would take any 2xx as permission, so that becomes 401.
func Stopping(w http.ResponseWriter, answer func(http.ResponseWriter) error) error {
	stopper := &neverAllow{ResponseWriter: w}
	err := answer(stopper)
	if err == nil {
		stopper.WriteHeader(http.StatusUnauthorized)
	}
	return err
}

type neverAllow struct {
	http.ResponseWriter
	written bool
}

func (w *neverAllow) WriteHeader(status int) {
	if status < http.StatusMultipleChoices {
		status = http.StatusUnauthorized
	}
	if !w.written {
		w.written = true
		w.ResponseWriter.WriteHeader(status)
	}
}

func (w *neverAllow) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w *neverAllow) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusUnauthorized)
	return w.ResponseWriter.Write(p)
}
