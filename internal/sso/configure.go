package sso

import (
	"cmp"
	"errors"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/refusal/option"
	"github.com/caddysaml/caddy-saml/internal/web"
)

// SetOrigins takes the options `url` and `origins`.
func (s *Setup) SetOrigins(hub string, others []string) (err error) {
	if hub == "" {
		return option.Bad("url", "it is required; give the address that browsers use, such as https://app.example.com")
	}
	if s.Hub, err = web.Parse(hub); err != nil {
		return option.Within("url", err)
	}
	if s.Hub.IsWildcard() {
		return option.Bad("url", "it must be one host; put the wildcard in `origins`")
	}
	origins := []web.Origin{s.Hub}
	for _, text := range others {
		o, err := web.Parse(text)
		if err != nil {
			return option.Within("origins", err)
		}
		if slices.Contains(origins, web.Origin{Host: o.Host, Secure: !o.Secure}) {
			return option.Bad("origins", "%s is there with both http and https; keep the one that browsers use", o.Host)
		}
		origins = append(origins, o)
	}
	s.Origins, s.Cookies = web.NewSet(origins...), caller.NewCookies(s.Hub)
	return nil
}

var prefixPattern = regexp.MustCompile(`^(/[A-Za-z0-9_~-][A-Za-z0-9._~-]*|/\.[A-Za-z][A-Za-z0-9._~-]*)+$`)

// SetLinks takes path_prefix, logout_url and organization_url. It needs the origins.
func (s *Setup) SetLinks(prefix, logoutURL, organizationURL string) error {
	s.Prefix = strings.TrimSuffix(cmp.Or(prefix, "/saml"), "/")
	if !prefixPattern.MatchString(s.Prefix) {
		return option.Bad("path_prefix", "%q is not a plain path; write it like /saml", prefix)
	}
	if s.LogoutURL = logoutURL; logoutURL != "" {
		u, err := url.Parse(logoutURL)
		_, isPath := s.Origins.ParseLink(logoutURL, s.Hub)
		if err != nil || !isPath && !isFull(u) || strings.TrimSuffix(u.Path, "/") == s.Prefix+"/logout" && isPath {
			return option.Bad("logout_url", "%q is not a page to end on; write it like /bye or https://www.example.com/", logoutURL)
		}
	}
	s.OrganizationURL = organizationURL
	if _, ok := s.OrganizationLink("org", s.Hub); !ok && organizationURL != "" {
		return option.Bad("organization_url", "%q must be a path, or a URL on one of the `origins`", organizationURL)
	}
	return nil
}

func isFull(u *url.URL) bool { return (u.Scheme == "https" || u.Scheme == "http") && u.Host != "" }

// SetSession takes the options of `session`. Zero is the default.
func (s *Setup) SetSession(lifetime, maxLifetime, idleTimeout time.Duration, cookie string) error {
	s.MaxLifetime = cmp.Or(maxLifetime, 30*24*time.Hour)
	s.Lifetime, s.IdleTimeout = cmp.Or(lifetime, min(12*time.Hour, s.MaxLifetime)), idleTimeout
	switch s.BrowserCookie = cookie == "browser"; {
	case !s.BrowserCookie && cookie != "" && cookie != "persistent":
		return option.Bad("cookie", "%q is not a choice; use persistent or browser", cookie)
	case s.Lifetime < time.Second || s.IdleTimeout != 0 && s.IdleTimeout < time.Second:
		return errors.New("lifetime, max_lifetime and idle_timeout must be at least 1s")
	case s.Lifetime > s.MaxLifetime:
		return option.Bad("lifetime", "%s is longer than max_lifetime (%s); raise max_lifetime", s.Lifetime, s.MaxLifetime)
	}
	return nil
}

// Adopt serves a connection's "acs" or "slo" at address, unless that is "".
func (s *Setup) Adopt(c *Connection, kind, address string) error {
	if address == "" {
		return nil
	}
	name := kind + "_url"
	u, err := url.Parse(address)
	if err != nil || !isFull(u) || u.Fragment != "" {
		return option.Bad(name, "%q is not a full URL; write it as it is registered at the IdP", address)
	}
	origin, path := web.Of(u), cmp.Or(u.Path, "/")
	if rest, ok := strings.CutPrefix(path, s.Prefix+"/"); ok && owns(rest) {
		return option.Bad(name, "%s is one of our own endpoints; change `path_prefix`", path)
	}
	for _, other := range s.adopted[path] {
		if other.origin.Host == origin.Host {
			return option.Bad(name, "connection %q uses %s too; each needs its own", other.connection.Name, address)
		}
	}
	if s.adopted == nil {
		s.adopted = map[string][]adopted{}
	}
	s.adopted[path] = append(s.adopted[path], adopted{origin, c, kind})
	if kind == "acs" && s.Origins.Has(origin) {
		c.Home = origin
	}
	return nil
}

// CheckDirective refuses a route that nobody could pass because of a name that the app does not know.
func (s *Setup) CheckDirective(d *gate.Directive) error {
	for _, name := range d.Policy.Connections {
		if s.Connections[name] == nil {
			return option.Bad("connections", "%q is not a connection; names are case-sensitive", name)
		}
	}
	if id := d.Account.Literal(); id != "" {
		account, declared := s.Directory.Catalog.Accounts[id]
		if org := d.Org.Literal(); declared && org != "" && org != account.Org {
			return option.Bad("account", "%q is in organization %q, which contradicts `org %s`", id, account.Org, org)
		}
	}
	return nil
}
