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

// request is our state for one HTTP request, which all the directives that it meets share. It is kept among
// Caddy's variables for that request. By convention it is called q, and the *http.Request is r.
type request struct {
	pass.Request
	app *App
	// pass is nil while the request has no identity.
	pass *pass.Pass
	// hasVerdict is true once a directive has applied. From then on, the `saml` matcher goes by pass.
	hasVerdict bool
	// denialDeferred is true while a denial is held back, because the next directive may lift it by naming a scope.
	denialDeferred bool
	// private is whether the answer must be kept from shared caches.
	private bool
	// mayMeetCache is true if the site has a handler of another module, which may be a cache.
	mayMeetCache bool
	// announcedPrivate is true while the answer's Cache-Control says `private` in advance, for such a handler.
	announcedPrivate bool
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
// It writes no answer. The request that it returns is never nil, and has no pass if r goes on without an identity.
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
	if !step.Applies && !q.denialDeferred {
		return q, nil
	}

	// A handler between two directives can change the host.
	if q.Host != r.Host {
		q.Host = r.Host
		q.Origin, _ = a.setup.Origins.ForHost(r.Host)
	}
	q.At = now()
	// This is where the session is found: in the cache of passes, or else in the store.
	p, refused := a.passes.Decide(r.Context(), &q.Request)
	if err := q.setPass(r, p); err != nil {
		return q, pass.Refuse(err)
	}
	q.hasVerdict = true
	q.denialDeferred = refused != nil && refused.Wait
	if refused == nil || q.denialDeferred {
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
	const removeFromHeaders = true
	q.Credentials.Read(r.Header, a.setup.Cookies, q.Origin, removeFromHeaders)
	caddyhttp.SetVar(r.Context(), requestVar, q)
	exchange.Replacer(r).Map(q.placeholder)
	if place.HasTemplates { // the requests that httpInclude makes will need the credentials that r has just lost
		q.Credentials.Lend(w, r)
	}
	return q
}

// serve hands on a request that was let through, and ends it if its permission ends first.
// It may change r's cookies and context, and the answer's cookies and caching headers.
func (q *request) serve(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if !q.denialDeferred && q.app.setup.AppCookies {
		w = q.bindCookies(w, r)
	}
	if q.pass == nil {
		return next.ServeHTTP(w, r)
	}
	if q.private {
		// If a template's httpInclude made this request, the page around it becomes private too.
		q.Credentials.Includer.Protect()
	}
	permission := q.app.passes.Open(q.pass, passesInForce, now)
	w, watched := stream.Watch(w, r, permission)
	defer watched.Release()
	return next.ServeHTTP(q.keepFromCaches(w), r)
}

// keepFromCaches returns a writer that marks the answer `Cache-Control: private` if q.private is true by the time
// the answer is written. A later directive can still change q.private. It may also change w's headers at once.
func (q *request) keepFromCaches(w http.ResponseWriter) http.ResponseWriter {
	if !q.mayMeetCache {
		return exchange.PrivateIf(w, &q.private)
	}
	// A cache after us sees the answer before we do, so it has to be told now. A later directive can take that back.
	if q.private != q.announcedPrivate {
		exchange.AnnouncePrivate(w.Header(), q.private)
		q.announcedPrivate = q.private
	}
	return exchange.PrivateAtEveryStepIf(w, &q.private)
}

// takeLogout reports whether a browser asks for the app's own logout link. It notes a yes in q, and says no from
// then on, so that only one of the request's directives handles the logout.
func (q *request) takeLogout() bool {
	if q.logoutTaken || q.denialDeferred || q.Credentials.Token != "" || q.Origin.Host == "" {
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
