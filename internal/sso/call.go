package sso

import (
	"net/http"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/console"
	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/web"
	"github.com/caddysaml/caddy-saml/internal/web/budget"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

// Call is a request that we answer ourselves: one for an endpoint of ours, or one that a route has stopped.
type Call struct {
	W http.ResponseWriter
	R *http.Request
	// Origin is zero for a host that is not ours.
	Origin web.Origin
	// Connections is the request's one snapshot, and Records are the store as it reads under that.
	Connections *connection.Snapshot
	Records     people.Records
	// Connection is set at a connection's own endpoints.
	Connection *connection.Connection

	// failure collects what a refusal of the call will say. Flows fill it in as they learn who is calling.
	failure Failure
	// retry says where to lead the browser if its login is refused. It is nil except at the ACS and at `finish`.
	retry *retry
	// path is the part below the prefix.
	path        string
	credentials caller.Credentials
	// answer is W as its concrete type, at an endpoint or while a form is kept, and otherwise nil.
	// Its Tenant is the share of the memory budget that the call's body, work and answer count against.
	answer *budget.Writer
	// body is nil until it has been read.
	body *budget.Buffer
	// restoreAccessLog is nil unless the request is kept out of the access log, as it holds a hand-off code or a JWT.
	// It undoes that, for when the code has been used up.
	restoreAccessLog func()

	refuser *Refuser
	log     *zap.Logger
	now     func() time.Time
}

// Directory returns the access rules under the call's snapshot.
func (c *Call) Directory() *access.Directory { return access.NewDirectory(c.Connections) }

// Console returns the console under the call's snapshot.
func (c *Call) Console(config *console.Config) *console.Console {
	return console.New(*config, c.Directory(), c.Records)
}

// findCaller returns who has the call's cookie or token, or nil for nobody.
func (c *Call) findCaller(callers *caller.Finder) (*caller.Found, error) {
	query := caller.Query{Credentials: c.credentials, Origin: c.Origin, Connections: c.Connections, At: c.now()}
	return callers.Find(c.R.Context(), &query)
}

// browser describes the client to the session records.
func (c *Call) browser() people.Browser {
	return people.Browser{
		CookieHost: c.Origin.Hostname(),
		Cookies:    c.credentials.SessionCookies(),
		Agent:      pages.Agent(c.R.UserAgent()),
	}
}

func (c *Call) logIgnoredReturnTo(text string) {
	c.log.Warn("return_to is ignored: it is neither a path nor a URL on one of the origins",
		zap.String("return_to", audit.Clip(text)))
}

// buildPage runs build, which needs up to that many bytes, in a turn of the call's tenant.
func (c *Call) buildPage(bytes int, build func() error) error {
	return c.answer.Tenant.Work(c.R.Context(), bytes, build)
}

// render answers with a page.
func (c *Call) render(status int, page pages.Page) error {
	return c.refuser.Pages.Render(c.W, status, page)
}

// redirect answers with 303. It never fails.
func (c *Call) redirect(address string) error {
	pages.Redirect(c.W, http.StatusSeeOther, address)
	return nil
}

// refuse logs err as the call's refusal, and answers with it.
func (c *Call) refuse(err error) error {
	c.failure.Error = refusal.From(err)
	explainStrayResponse(c.R, c.Connections, c.failure.Error)
	return c.refuser.Refuse(c.W, c.R, c.failure)
}

// report logs err as the call's refusal and returns its reference. It leaves the answer to its caller.
func (c *Call) report(err error) string {
	c.failure.Error = refusal.From(err)
	return c.refuser.Report(c.W, c.R, c.failure)
}
