package sso

import (
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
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
)

func mayRetry(code refusal.Code) bool {
	return code == refusal.Replayed || code == refusal.UnknownRequest || code == refusal.Expired
}

// Retry is where to lead a browser if its login is refused.
type Retry struct {
	Login
	// Last rules out a fresh login.
	Last bool
}

// retry logs c's failure and sends the browser on, if that is likely to help.
func (rt *Router) retry(c *Call) bool {
	if c.Retry == nil || !exchange.IsBrowser(c.R) || !mayRetry(c.Failure.Code) {
		return false
	}
	query := c.Retry.query()
	query.Set("after", string(c.Failure.Code))
	query.Set("reference", rt.refuser.Report(c.W, c.R, c.Failure))
	if c.Retry.Last {
		query.Set("last", "1")
	}
	pages.Redirect(c.W, http.StatusSeeOther, rt.setup.URL(c.Retry.Link.Origin, "continue?")+query.Encode())
	return true
}

var referencePattern = regexp.MustCompile(`^[A-Z2-7]{12}$`)

// serveContinue takes a retry. Without one, it ends a login that was made for a page on another origin.
func (a *account) serveContinue(c *Call) error {
	l, err := a.start.parseLogin(c)
	if err != nil {
		return err
	}
	query := c.R.URL.Query()
	code, reference := refusal.Code(query.Get("after")), query.Get("reference")
	if !mayRetry(code) || !referencePattern.MatchString(reference) || l.Link.Origin != c.Origin {
		return c.redirect(l.Link.String())
	}
	found, err := a.callers.Find(c.R.Context(), &c.credentials, c.Origin, a.setup.Now())
	if err != nil {
		return err
	}
	signedIn := found != nil && slices.ContainsFunc(found.Principals, func(p *access.Principal) bool {
		return len(l.Among) == 0 || slices.Contains(l.Among, p.Connection.Name)
	})
	// The cookie has a letter for each retry: "o" if it went on, "f" for a fresh login.
	var tried string
	if cookie, err := c.R.Cookie(a.setup.Cookies.Retry(c.Origin)); err == nil {
		tried = cookie.Value
	}
	note := func(letter string) {
		c.setCookie(a.setup.Cookies.Retry(c.Origin), tried+letter, a.setup.Now().Add(retryLifetime))
	}
	switch {
	case len(tried) >= maxRetries:
	case signedIn:
		note("o")
		return c.redirect(l.Link.String())
	case !query.Has("last") && !strings.Contains(tried, "f"):
		note("f")
		l.isRetry = true
		return c.redirect(a.setup.LoginURL(l))
	}
	c.Failure.reference = reference // its line in the log has the cause
	return refusal.New(code, "").Offer(refusal.LoginURL, "Try again", a.setup.LoginURL(l))
}
