package directives

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// gateCookies is a jar that sends only the gate's cookies.
type gateCookies struct{ http.CookieJar }

func (j gateCookies) Cookies(u *url.URL) []*http.Cookie {
	return slices.DeleteFunc(j.CookieJar.Cookies(u), func(c *http.Cookie) bool {
		return !strings.HasPrefix(c.Name, "__Host-saml")
	})
}
