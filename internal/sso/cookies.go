package sso

import (
	"math"
	"net/http"
	"time"

	"github.com/caddysaml/caddy-saml/internal/gate/appcookie"
	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/sso/pending"
	"github.com/caddysaml/caddy-saml/internal/web"
)

// cookies sets and clears our cookies, on the origin of a call.
type cookies struct {
	names caller.Cookies
	// ring seals the cookies that hold more than a secret.
	ring *keys.Ring
	// finishPath followed by a login's ID is where that login ends.
	finishPath string
	// endWithBrowser is `cookie browser`.
	endWithBrowser bool
}

// logins returns the cookies of the logins that are under way on origin.
func (c *cookies) logins(origin web.Origin) pending.Cookies {
	return pending.Cookies{
		Ring:       c.ring,
		Prefix:     c.names.LoginPrefix(origin),
		FinishPath: c.finishPath,
		Secure:     origin.Secure,
	}
}

// setSession sets the session cookie, which is what signs the browser in on the call's host.
func (c *cookies) setSession(call *Call, cookie people.Cookie) {
	c.setLasting(call, c.names.Session(call.Origin), cookie.Value, cookie.Expires)
}

// forgetSession has the browser drop all that it holds of a session on this host.
func (c *cookies) forgetSession(call *Call) {
	clearCookie(call, c.names.Session(call.Origin))
	expireAppCookies(call)
	// Or it would go on showing pages that the app let it keep.
	call.W.Header().Set("Clear-Site-Data", `"cache"`)
}

// retries returns the value of the retry cookie, and whether the browser sent one.
func (c *cookies) retries(call *Call) (string, bool) {
	cookie, err := call.R.Cookie(c.names.Retry(call.Origin))
	if err != nil {
		return "", false
	}
	return cookie.Value, true
}

func (c *cookies) setRetries(call *Call, value string) {
	setCookie(call, c.names.Retry(call.Origin), value, int(retryLifetime/time.Second))
}

func (c *cookies) clearRetries(call *Call) {
	if _, sent := c.retries(call); sent {
		clearCookie(call, c.names.Retry(call.Origin))
	}
}

// setLasting sets a cookie until then or, under `cookie browser`, until the browser closes. An empty value clears it.
func (c *cookies) setLasting(call *Call, name, value string, until time.Time) {
	switch {
	case value == "":
		clearCookie(call, name)
	case c.endWithBrowser:
		setCookie(call, name, value, 0)
	default:
		seconds := math.Ceil(until.Sub(call.now()).Seconds())
		setCookie(call, name, value, max(1, int(seconds)))
	}
}

func clearCookie(call *Call, name string) { setCookie(call, name, "", -1) }

// setCookie takes maxAge as http.Cookie does.
func setCookie(call *Call, name, value string, maxAge int) {
	http.SetCookie(call.W, &http.Cookie{
		Name:     name,
		Value:    value,
		Path:     "/",
		MaxAge:   maxAge,
		Secure:   call.Origin.Secure,
		HttpOnly: true,
		SameSite: http.SameSiteLaxMode,
	})
}

// expireAppCookies clears the app's cookies that app_cookies has bound to a user.
func expireAppCookies(call *Call) {
	jar := appcookie.Jar{Origin: call.Origin, Companions: call.credentials.Companions}
	jar.ExpireAll(call.W.Header())
}
