package sso

import (
	"net/url"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/web"
)

// Links writes the addresses of our pages, and of the places that they lead to.
type Links struct {
	web.Layout
	// LogoutURL is where a logout ends: a URL, a path, or "" for our own page.
	LogoutURL string

	organizationURL string
}

// FinishURL is where the login with that ID ends. The ID is "" if we did not begin the login.
func (l *Links) FinishURL(origin web.Origin, loginID string, query url.Values) string {
	return strings.TrimSuffix(l.URL(origin, "finish/"+loginID), "/") + "?" + query.Encode()
}

// OrganizationLink returns where organization_url leads for org. A path is taken to be on base.
func (l *Links) OrganizationLink(org string, base web.Origin) (web.Link, bool) {
	escaped := web.Escape(org, func(c byte) bool { return strings.IndexByte(`/\?#%&@:; `, c) >= 0 })
	return l.Origins.ParseLink(strings.ReplaceAll(l.organizationURL, "{org}", escaped), base)
}

// returnTo reads outside text as a place to go afterwards. What is not on our origins gives the home page.
func (l *Links) returnTo(c *Call, text string) web.Link {
	if link, ok := l.Origins.ParseLink(text, c.Origin); ok {
		return link
	}
	if text != "" {
		c.logIgnoredReturnTo(text)
	}
	return web.Link{Origin: c.Origin, Rest: "/"}
}

// returnToQuery is the query, with its question mark, that names target as the place to go afterwards.
func returnToQuery(target string) string { return "?" + url.Values{"return_to": {target}}.Encode() }
