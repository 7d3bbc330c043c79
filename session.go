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
	pass.Request
	app *App
	// pass is nil while the request has no identity.
	pass *pass.Pass
	// decided is true once a directive has applied.
	decided bool
	// waiting is true while a denial is held back, because the next directive may lift it by naming a scope.
	waiting bool
	// private is whether the answer must be kept from shared caches.
	private bool
	// mayMeetCache is true if the site has a handler of another module. announced is true while
	// the answer's headers say `private` for the sake of such a handler.
	mayMeetCache, announced bool
	// logoutTaken is true once the app's logout link has been noticed.
	logoutTaken bool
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
// It changes r's headers: unless the request is refused, r is then as the app may see it.
func (d *directive) meet(
	w http.ResponseWriter, r *http.Request, connections *connection.Snapshot,
) (*request, *pass.Refused) {
	a := d.app
	// The directive is matched first, as its scope may read a header that is about to be stripped.
	step, err := d.StepFor(r)

	q := requestOf(r)
	if q == nil {
		q = a.begin(w, r, d.Place, connections)
	}
	q.strip(r, d.Strip)
	if err != nil {
		return q, pass.Refuse(err)
	}
	q.Steps = append(q.Steps, step)
	if !step.Applies && !q.waiting {
		return q, nil
	}

	// A handler between two directives can change the host.
	if q.Host != r.Host {
		q.Host = r.Host
		q.Origin, _ = a.setup.Origins.ForHost(r.Host)
	}
	q.At = now()
	granted, refused := a.passes.Decide(r.Context(), &q.Request)
	if err := q.forward(r, granted); err != nil {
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

// begin runs at a request's first directive. It takes our cookies and token out of r, so that the app never
// sees them, and gives r the placeholders that describe its user.
func (a *App) begin(
	w http.ResponseWriter, r *http.Request, place sites.Place, connections *connection.Snapshot,
) *request {
	q := &request{app: a, mayMeetCache: place.HasForeign}
	q.Connections = connections
	q.Host = r.Host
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
	w, watched := stream.Watch(w, r, q.app.passes.Open(q.pass, passesInForce, now))
	defer watched.Release()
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
	if q.logoutTaken || q.waiting || q.Credentials.Token != "" || q.Origin.Host == "" {
		return false
	}
	q.logoutTaken = slices.ContainsFunc(q.Steps, func(s gate.Step) bool { return s.IsLogout })
	return q.logoutTaken
}

// bindCookies takes out of r those of the app's cookies that are another user's.
// It returns the writer that binds new ones to this user.
func (q *request) bindCookies(w http.ResponseWriter, r *http.Request) http.ResponseWriter {
	a := q.app
	var patterns []string
	for _, step := range q.Steps {
		patterns = append(patterns, step.AppCookies...)
	}
	if patterns == nil {
		return w
	}
	if q.cookies == nil {
		q.cookies = &appcookie.Jar{
			Origin:       q.Origin,
			Prefix:       a.setup.Cookies.AppPrefix(q.Origin),
			Companions:   q.Credentials.Companions,
			IsBackground: !exchange.WantsPage(r),
		}
		w = exchange.EditLast(w, func(h http.Header) {
			if q.cookies.Touches(h) {
				a.binder.Bind(h, q.cookies, exchange.SentURL(r).EscapedPath())
			}
		})
	}
	q.cookies.Patterns = patterns
	q.cookies.Owner = q.cookieOwner(r)
	a.binder.Withhold(r.Header, q.cookies)
	return w
}

// cookieOwner names the user whose app cookies may go on. It returns "" for nobody, and in doubt.
func (q *request) cookieOwner(r *http.Request) string {
	if q.pass != nil {
		return q.Credentials.Epoch() + " " + q.pass.Subject()
	}
	// On an open path the app is told of no user, but its session is still somebody's.
	found, _ := q.app.callers.Find(r.Context(), q.queryAt(q.Origin, now()))
	if found == nil {
		return ""
	}
	return q.Credentials.Epoch() + " " + found.Principals[0].Subject
}
