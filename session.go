package caddysaml

import (
	"net/http"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/gate/appcookie"
	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/gate/pass"
	"github.com/caddysaml/caddy-saml/internal/gate/sites"
	"github.com/caddysaml/caddy-saml/internal/gate/stream"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/web"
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
	// mayMeetCache is true if the site has a handler of another module. announced is true while
	// the answer's headers say `private` for the sake of such a handler.
	mayMeetCache, announced bool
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
func (d *directive) meet(w http.ResponseWriter, r *http.Request, connections *connection.Snapshot) (*request, *pass.Refused) {
	a := d.app
	// The scope comes first, as it may read a header that is about to go.
	paths := d.place.Paths(r)
	facts := &sites.Facts{Request: r, Paths: paths, Place: d.place, Matcher: d.matcher, FileSystems: d.fileSystems}
	step, err := d.Meet(paths, facts)
	q := requestOf(r)
	if q == nil {
		q = a.begin(w, r, d.place)
		q.Connections = connections
	}
	q.strip(r, d.Strip)
	if err != nil {
		return q, pass.Refuse(err)
	}
	q.Steps = append(q.Steps, step)
	if !step.Applies && !q.waiting {
		return q, nil
	}
	q.Host, q.At = r.Host, now()
	q.Origin, _ = a.setup.Origins.ForHost(r.Host)
	p, refused := a.passes.Decide(r.Context(), &q.Ask)
	if err := q.forward(r, p); err != nil {
		return q, pass.Refuse(err)
	}
	q.decided = true
	q.waiting = refused != nil && refused.Wait
	if refused == nil || q.waiting {
		return q, nil
	}
	if refused.Denial.Code == refusal.LoginRequired {
		q.explainPublic(r, refused.Denial.Error)
	}
	return q, refused
}

// explainPublic says why a path that fits a public pattern needs a login. It adds that to the refusal's
// log line, and logs it by itself for a browser, which is led to the login and not refused.
func (q *request) explainPublic(r *http.Request, loginRequired *refusal.Error) {
	for _, step := range q.Steps {
		if step.WhyNotPublic == "" {
			continue
		}
		loginRequired.Detail += "; " + step.WhyNotPublic
		if exchange.IsNavigation(r) {
			q.app.log.Info("a path that fits a public pattern needs a login",
				zap.String("detail", step.WhyNotPublic),
				zap.String("host", audit.Clip(r.Host)),
				zap.String("path", audit.Clip(exchange.SentURL(r).Path)))
		}
		return
	}
}

// queryAt returns the query for the request's caller, on that origin and at that time.
func (q *request) queryAt(origin web.Origin, at time.Time) *caller.Query {
	return &caller.Query{Credentials: q.Credentials, Origin: origin, Connections: q.Connections, At: at}
}

// begin takes the credentials out of r.
func (a *App) begin(w http.ResponseWriter, r *http.Request, place sites.Place) *request {
	q := &request{app: a, mayMeetCache: place.HasForeign}
	q.Origin, _ = a.setup.Origins.ForHost(r.Host)
	q.Credentials.Read(r.Header, a.setup.Cookies, q.Origin, true)
	caddyhttp.SetVar(r.Context(), requestVar, q)
	exchange.Replacer(r).Map(q.placeholder)
	if place.HasTemplates {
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
	return next.ServeHTTP(q.keepFromCaches(w), r)
}

// keepFromCaches returns the writer for an answer that no shared cache may keep if it is private when it leaves.
func (q *request) keepFromCaches(w http.ResponseWriter) http.ResponseWriter {
	if !q.mayMeetCache {
		return exchange.PrivateIf(w, &q.private)
	}
	// A cache after us sees the answer before we do, so it has to be told now. A later directive can take that back.
	if q.private != q.announced {
		exchange.AnnouncePrivate(w.Header(), q.private)
		q.announced = q.private
	}
	return exchange.PrivateAtEveryStepIf(w, &q.private)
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
		q.cookies = &appcookie.Jar{Origin: q.Origin, Prefix: a.setup.Cookies.AppPrefix(q.Origin), Companions: q.Credentials.Companions, IsBackground: !exchange.WantsPage(r)}
		w = exchange.EditLast(w, func(h http.Header) {
			if q.cookies.Touches(h) {
				a.binder.Bind(h, q.cookies, exchange.SentURL(r).EscapedPath())
			}
		})
	}
	// On an open path the app is told of no user, but its session is still somebody's. In doubt it is nobody's.
	if q.cookies.Patterns, q.cookies.Owner = patterns, ""; q.pass != nil {
		q.cookies.Owner = q.Credentials.Epoch() + " " + q.pass.Subject()
	} else if found, _ := a.callers.Find(r.Context(), q.queryAt(q.Origin, now())); found != nil {
		q.cookies.Owner = q.Credentials.Epoch() + " " + found.Principals[0].Subject
	}
	a.binder.Withhold(r.Header, q.cookies)
	return w
}
