package sso

import (
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
)

// A person can come by an ordinary path to a response that must sign nobody in: by Back, or because another
// program began the login. Their browser is sent on to `continue`, on the link's origin, where it has its cookies:
//
//	signed in: the link
//	otherwise: one fresh login, whose ID says so. If that fails too, the page shows why

const (
	// retryLifetime and maxRetries stop a loop with an IdP that drops the login's ID.
	retryLifetime = time.Minute
	maxRetries    = 5

	// The retry cookie has a letter for each retry: the browser went on to its link, or was sent to a fresh login.
	wentOn     = "o"
	freshLogin = "f"
)

// retry is where to lead a browser if its login is refused.
type retry struct {
	login Login
	// noFreshLogin is set if the refused login was itself the fresh one.
	noFreshLogin bool
}

// retrier gives refused logins their second chance.
type retrier struct {
	links   *Links
	callers *caller.Finder
	cookies *cookies
}

func isRetryable(code refusal.Code) bool {
	return code == refusal.Replayed || code == refusal.UnknownRequest || code == refusal.Expired
}

// mayRetry reports whether a retry is likely to help a call that was refused with err.
func mayRetry(c *Call, err error) bool {
	return c.retry != nil && exchange.IsBrowser(c.R) && isRetryable(refusal.CodeOf(err))
}

// begin logs err, and sends the browser to `continue`.
func (r *retrier) begin(c *Call, err error) error {
	query := c.retry.login.query()
	query.Set("after", string(refusal.CodeOf(err)))
	query.Set("reference", c.report(err))
	if c.retry.noFreshLogin {
		query.Set("last", "1")
	}
	return c.redirect(r.links.URL(c.retry.login.Link.Origin, "continue?") + query.Encode())
}

var referencePattern = regexp.MustCompile(`^[A-Z2-7]{12}$`)

// serveContinue takes a retry. Without one, it ends a login that was made for a page on another origin.
func (r *retrier) serveContinue(c *Call) error {
	login, err := r.links.parseLogin(c)
	if err != nil {
		return err
	}
	query := c.R.URL.Query()
	code := refusal.Code(query.Get("after"))
	reference := query.Get("reference")
	if !isRetryable(code) || !referencePattern.MatchString(reference) || login.Link.Origin != c.Origin {
		return c.redirect(login.Link.String())
	}
	found, err := c.findCaller(r.callers)
	if err != nil {
		return err
	}
	isSignedIn := found != nil && slices.ContainsFunc(found.Principals, func(p *access.Principal) bool {
		return len(login.Among) == 0 || slices.Contains(login.Among, p.Profile.Connection)
	})

	retries, _ := r.cookies.retries(c)
	if len(retries) < maxRetries && isSignedIn {
		r.cookies.setRetries(c, retries+wentOn)
		return c.redirect(login.Link.String())
	}
	if len(retries) < maxRetries && !query.Has("last") && !strings.Contains(retries, freshLogin) {
		r.cookies.setRetries(c, retries+freshLogin)
		login.isRetry = true
		return c.redirect(r.links.LoginURL(login))
	}
	c.failure.reference = reference // its line in the log has the cause
	return refusal.New(code, "").Offer(refusal.LoginURL, "Try again", r.links.LoginURL(login))
}
