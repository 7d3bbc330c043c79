package caddysaml

import (
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/gate/appcookie"
	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/gate/header"
	"github.com/caddysaml/caddy-saml/internal/gate/pass"
	"github.com/caddysaml/caddy-saml/internal/gate/sites"
	"github.com/caddysaml/caddy-saml/internal/gate/stream"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
)

// request is what the directives share about one request.
type request struct {
	pass.Ask
	app *App
	// pass is nil while the request has no identity.
	pass *pass.Pass
	// decided is true once a directive has applied, and waiting while its denial waits for the next.
	decided, waiting bool
	// private is whether the answer must be kept from shared caches.
	private bool
	// leaving is true once the app's logout link has been noticed.
	leaving bool
	// cookies is nil without app_cookies.
	cookies *appcookie.Jar
}

// String keeps credentials out of the placeholder that Caddy has for every variable.
func (*request) String() string { return "" }

const requestVar = "saml.request"

// requestOf returns nil before the first directive.
func requestOf(r *http.Request) *request {
	q, _ := caddyhttp.GetVar(r.Context(), requestVar).(*request)
	return q
}

// meet takes a request through one directive: strip, find the session, decide, forward.
// Unless it is refused, r is then as the app may see it.
func (d *directive) meet(w http.ResponseWriter, r *http.Request) (*request, *pass.Refused) {
	a, place := d.app, d.app.places[d.Directive]
	// The scope comes first, as it may read a header that is about to go.
	step, err := d.Meet(place.Paths(r), &sites.Facts{Request: r, Match: d.match})
	q := requestOf(r)
	if q == nil {
		q = a.begin(w, r, place)
	}
	q.strip(r, d.Strip)
	if err != nil {
		return q, pass.Refuse(err)
	}
	if q.Steps = append(q.Steps, step); !step.Applies && !q.waiting {
		return q, nil
	}
	q.Host, q.At = r.Host, now()
	q.Origin, _ = a.setup.Origins.ForHost(r.Host)
	p, refused := a.passes.Decide(r.Context(), &q.Ask)
	if err := q.forward(r, p); err != nil {
		return q, pass.Refuse(err)
	}
	if q.decided, q.waiting = true, refused != nil && refused.Wait; q.waiting {
		return q, nil
	}
	return q, refused
}

// begin takes the credentials out of r.
func (a *App) begin(w http.ResponseWriter, r *http.Request, place sites.Place) *request {
	q := &request{app: a}
	q.Origin, _ = a.setup.Origins.ForHost(r.Host)
	q.Credentials.Read(r.Header, a.setup.Cookies, q.Origin, true)
	caddyhttp.SetVar(r.Context(), requestVar, q)
	exchange.Replacer(r).Map(q.placeholder)
	if place.Includes {
		q.Credentials.Lend(w, r)
	}
	return q
}

// serve hands on a request that was let through, and ends it if its permission ends first.
func (q *request) serve(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if !q.waiting && q.app.setup.AppCookies {
		w = q.bindCookies(w, r)
	}
	if q.pass == nil {
		return next.ServeHTTP(w, r)
	}
	if q.private {
		q.Credentials.Includer.Protect()
	}
	w, open := stream.Watch(w, r, q.app.passes.Open(q.pass, passesInForce, now))
	defer open.Release()
	return next.ServeHTTP(exchange.PrivateIf(w, &q.private), r)
}

// takeLogout reports, once, that a browser asks for the app's own logout link.
func (q *request) takeLogout() bool {
	if q.leaving || q.waiting || q.Credentials.Token != "" || q.Origin.Host == "" {
		return false
	}
	q.leaving = slices.ContainsFunc(q.Steps, func(s gate.Step) bool { return s.IsLogout })
	return q.leaving
}

// bindCookies keeps from the app those of its cookies that are another user's, and returns the writer that binds new ones.
func (q *request) bindCookies(w http.ResponseWriter, r *http.Request) http.ResponseWriter {
	a := q.app
	var patterns []string
	for _, s := range q.Steps {
		patterns = append(patterns, s.AppCookies...)
	}
	if patterns == nil {
		return w
	}
	if q.cookies == nil {
		q.cookies = &appcookie.Jar{Origin: q.Origin, Prefix: a.setup.Cookies.AppPrefix(q.Origin), Companions: q.Credentials.Companions, Passing: !exchange.WantsPage(r)}
		w = exchange.EditLast(w, func(h http.Header) {
			if q.cookies.Touches(h) {
				a.binder.Bind(h, q.cookies, exchange.SentURL(r).EscapedPath())
			}
		})
	}
	// On an open path the app is told of no user, but its session is still somebody's. In doubt it is nobody's.
	if q.cookies.Patterns, q.cookies.Owner = patterns, ""; q.pass != nil {
		q.cookies.Owner = q.Credentials.Epoch() + " " + q.pass.Subject()
	} else if found, _ := a.callers.Find(r.Context(), &q.Credentials, q.Origin, now()); found != nil {
		q.cookies.Owner = q.Credentials.Epoch() + " " + found.Principals[0].Subject
	}
	a.binder.Withhold(r.Header, q.cookies)
	return w
}

// errorGuard runs before a server's `handle_errors`, which a request can reach without meeting a directive.
type errorGuard struct {
	app    *App
	server *caddyhttp.Server
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (g errorGuard) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	a := g.app
	if q := requestOf(r); q != nil {
		return q.serve(w, r, next)
	}
	if a.ready() != nil {
		return a.refuseUnready(w, r)
	}
	site := sites.Guarded(a.sites, g.server, r)
	if site == nil {
		return next.ServeHTTP(w, r)
	}
	// No directive could run, and the error routes may hand any path to the app.
	if status := sites.Unrouted(r); status != 0 {
		w.WriteHeader(status)
		return nil
	}
	origin, _ := a.setup.Origins.ForHost(r.Host)
	names := gate.BuiltIn.With(site.HeaderNames()...)
	header.Strip(r, names, nil)
	if !slices.ContainsFunc(site.Errors, func(n *sites.Node) bool { return n.Kind != "" }) {
		new(caller.Credentials).Read(r.Header, a.setup.Cookies, origin, true)
	}
	return next.ServeHTTP(w, r)
}
