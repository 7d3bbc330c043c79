package sso

import (
	"net/http"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/web"
	"github.com/caddysaml/caddy-saml/internal/web/budget"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

// Call is one request to an endpoint. Its Failure is filled in as the endpoint learns whom it serves.
type Call struct {
	W http.ResponseWriter
	R *http.Request
	// Connection is set at a connection's own endpoints.
	Connection *Connection
	Origin     web.Origin // zero for a host that is not ours
	Failure    Failure
	// Retry is set by the steps of a login.
	Retry *Retry

	// path is the part below the prefix.
	path        string
	credentials caller.Credentials
	setup       *Setup
	logger      *zap.Logger
	// answer is W. Its Tenant is charged for all that the call holds.
	answer *budget.Writer
	// body is nil until it has been read.
	body *budget.Buffer
	// relog puts the request back in the access log, if it held a credential and that is now used up.
	relog func()
}

func (c *Call) browser() people.Browser {
	return people.Browser{Jar: c.Origin.Hostname(), Cookies: c.credentials.Handles(), Agent: pages.Agent(c.R.UserAgent())}
}

// returnTo reads outside text as a place to go afterwards. What is not on our origins gives the home page.
func (c *Call) returnTo(text string) web.Link {
	if link, ok := c.setup.Origins.ParseLink(text, c.Origin); ok {
		return link
	}
	if text != "" {
		c.ignoreReturnTo(text)
	}
	return web.Link{Origin: c.Origin, Rest: "/"}
}

func (c *Call) ignoreReturnTo(text string) {
	c.logger.Warn("return_to is ignored: it is neither a path nor a URL on one of the origins", zap.String("return_to", audit.Clip(text)))
}

// buildPage runs build, which needs up to that many bytes, in a turn of the call's tenant.
func (c *Call) buildPage(bytes int, build func() error) error {
	return c.answer.Tenant.Work(c.R.Context(), bytes, build)
}

// redirect answers with 303. It never fails.
func (c *Call) redirect(address string) error {
	pages.Redirect(c.W, http.StatusSeeOther, address)
	return nil
}
