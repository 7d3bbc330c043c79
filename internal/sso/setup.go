// Package sso is the browser's flows: login, hand-off, logout and the user's pages, and the answers to refusals.
package sso

import (
	"cmp"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/caddysaml/caddy-saml/internal/console"
	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/web"
)

// Setup is a configuration that has been checked, with its defaults filled in.
type Setup struct {
	// Hub is `url`. Its cookie ties a browser's logins on all origins into one session.
	Hub     web.Origin
	Origins *web.Set
	Cookies caller.Cookies

	Prefix, OrganizationURL string
	ListConnections         bool
	// LogoutURL is where a logout ends: a URL, a path, or "" for our own page.
	LogoutURL string
	// BrowserCookie ends the session's cookie when the browser closes. AppCookies is whether any directive has that option.
	BrowserCookie, AppCookies          bool
	Lifetime, MaxLifetime, IdleTimeout time.Duration

	Directory   *access.Directory
	Connections map[string]*Connection
	Now         func() time.Time
	// ConsoleLimits have their defaults even if the console is off.
	ConsoleLimits console.Limits

	// adopted holds the endpoints that acs_url and slo_url put elsewhere, by path.
	adopted map[string][]adopted
}

// adopted is a connection's "acs" or "slo" at an address of the operator's choice.
type adopted struct {
	origin     web.Origin
	connection *Connection
	kind       string
}

// Names lists the connections in order.
func (s *Setup) Names() []string { return slices.Sorted(maps.Keys(s.Connections)) }

// URL returns the address of one of our endpoints.
func (s *Setup) URL(origin web.Origin, path string) string {
	return origin.String() + s.Prefix + "/" + path
}

// FinishURL is where the login with that ID, which is "" if the IdP began it, ends.
func (s *Setup) FinishURL(origin web.Origin, id string, query url.Values) string {
	return strings.TrimSuffix(s.URL(origin, "finish/"+id), "/") + "?" + query.Encode()
}

// OrganizationLink returns where organization_url leads for org.
func (s *Setup) OrganizationLink(org string, base web.Origin) (web.Link, bool) {
	escaped := web.Escape(org, func(c byte) bool { return strings.IndexByte(`/\?#%&@:; `, c) >= 0 })
	return s.Origins.ParseLink(strings.ReplaceAll(s.OrganizationURL, "{org}", escaped), base)
}

// Login is a wish to sign in. Anyone can write one into a URL, so it grants nothing: routes check again.
type Login struct {
	Link web.Link
	Org  string
	// Choose makes Org the session's organization. A route's own `org` does not.
	Choose bool
	// Among, if not empty, names the connections to pick from.
	Among  []string
	StepUp access.StepUp

	// hint is who the user probably is.
	hint string
	// here, unless zero, is the origin to sign in to. It is for a page on another that calls it.
	here web.Origin
	// isRetry marks the one fresh login after a refused response.
	isRetry bool
}

// LoginURL is where l begins. parseLogin undoes it.
func (s *Setup) LoginURL(l Login) string {
	// Slashes are legal in a query, and encoding them could push a long link past the server's limit.
	return s.URL(cmp.Or(l.here, l.Link.Origin), "login?") + strings.ReplaceAll(l.query().Encode(), "%2F", "/")
}

func (l Login) query() url.Values {
	query := url.Values{"return_to": {l.Link.Rest}, "connection": l.Among, "authn_context": l.StepUp.Contexts}
	set := func(name, value string, when bool) {
		if when && value != "" {
			query.Set(name, value)
		}
	}
	elsewhere := cmp.Or(l.here, l.Link.Origin) != l.Link.Origin
	set("return_to", l.Link.String(), elsewhere)
	set("here", "1", elsewhere)
	set("org", l.Org, l.Choose)
	set("route_org", l.Org, !l.Choose)
	set("max_auth_age", l.StepUp.MaxAge.String(), l.StepUp.MaxAge > 0)
	set("login_hint", l.hint, true)
	set("retry", "1", l.isRetry)
	return query
}

func (s *Setup) noLogin(l Login) error {
	if len(l.Among) == 1 {
		if conn := s.Connections[l.Among[0]]; conn != nil && (conn.Serves.Empty() || conn.Rules.Reach.Has(l.Org)) {
			return s.Overridden(conn, l)
		}
	}
	if len(l.Among) == 0 {
		return refusal.New(refusal.NoAccess, "no connection serves organization %q", l.Org)
	}
	return refusal.New(refusal.UnknownConnection, "none of the connections %.200q exists and serves organization %q", l.Among, l.Org)
}

// Overridden refuses a connection whose organizations now sign in through another, and links to that one.
func (s *Setup) Overridden(conn *Connection, l Login) error {
	next := Login{Link: l.Link, Org: l.Org, Choose: l.Choose}
	if successor := s.Directory.Successor(conn.Connection, l.Org); successor != nil {
		next.Among = []string{successor.Name}
	}
	return refusal.New(refusal.ConnectionOverridden, "an enterprise's mode leaves connection %q dormant here; logins go to %q", conn.Name, next.Among).
		Offer(refusal.LoginURL, "Go to the new sign-in", s.LoginURL(next))
}
