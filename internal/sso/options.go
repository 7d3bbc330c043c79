package sso

import (
	"cmp"
	"errors"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal/option"
	"github.com/caddysaml/caddy-saml/internal/web"
)

// LinkOptions are the global options that say where our pages are.
type LinkOptions struct {
	URL             string
	Origins         []string
	PathPrefix      string
	LogoutURL       string
	OrganizationURL string
}

var prefixPattern = regexp.MustCompile(`^(/[A-Za-z0-9_~-][A-Za-z0-9._~-]*|/\.[A-Za-z][A-Za-z0-9._~-]*)+$`)

// NewLinks checks o and fills in its defaults. Its error names the option at fault.
func NewLinks(o LinkOptions) (*Links, error) {
	hub, origins, err := parseOrigins(o.URL, o.Origins)
	if err != nil {
		return nil, err
	}
	prefix := strings.TrimSuffix(cmp.Or(o.PathPrefix, "/saml"), "/")
	if !prefixPattern.MatchString(prefix) {
		return nil, option.Bad("path_prefix", "%q is not a plain path; write it like /saml", o.PathPrefix)
	}
	links := &Links{
		Layout:          web.Layout{Hub: hub, Origins: origins, Prefix: prefix},
		LogoutURL:       o.LogoutURL,
		organizationURL: o.OrganizationURL,
	}
	if o.LogoutURL != "" && !links.canEndLogout(o.LogoutURL) {
		return nil, option.Bad("logout_url",
			"%q is not a page to end on; write it like /bye or https://www.example.com/", o.LogoutURL)
	}
	if _, ok := links.OrganizationLink("org", hub); !ok && o.OrganizationURL != "" {
		return nil, option.Bad("organization_url", "%q must be a path, or a URL on one of the `origins`",
			o.OrganizationURL)
	}
	return links, nil
}

// parseOrigins reads the options `url` and `origins`. The set holds the hub too.
func parseOrigins(hubURL string, others []string) (web.Origin, *web.Set, error) {
	if hubURL == "" {
		return web.Origin{}, nil, option.Bad("url",
			"it is required; give the address that browsers use, such as https://app.example.com")
	}
	hub, err := web.Parse(hubURL)
	if err != nil {
		return hub, nil, option.Within("url", err)
	}
	if hub.IsWildcard() {
		return hub, nil, option.Bad("url", "it must be one host; put the wildcard in `origins`")
	}
	origins := []web.Origin{hub}
	for _, text := range others {
		origin, err := web.Parse(text)
		if err != nil {
			return hub, nil, option.Within("origins", err)
		}
		if slices.Contains(origins, web.Origin{Host: origin.Host, Secure: !origin.Secure}) {
			return hub, nil, option.Bad("origins",
				"%s is there with both http and https; keep the one that browsers use", origin.Host)
		}
		origins = append(origins, origin)
	}
	return hub, web.NewSet(origins...), nil
}

// canEndLogout reports whether address is a full URL or a path, and not our logout page, which would loop.
func (l *Links) canEndLogout(address string) bool {
	u, err := url.Parse(address)
	if err != nil {
		return false
	}
	if _, isOurs := l.Origins.ParseLink(address, l.Hub); isOurs {
		return strings.TrimSuffix(u.Path, "/") != l.Prefix+"/logout"
	}
	return web.IsFullURL(u)
}

// SessionOptions are the options of `session` that say how long one lasts.
type SessionOptions struct {
	// Lifetime applies where the IdP names no end, and MaxLifetime where it does.
	Lifetime    time.Duration
	MaxLifetime time.Duration
	// IdleTimeout is off if it is zero.
	IdleTimeout time.Duration
	// Cookie is "persistent", or "browser" for one that ends when the browser closes.
	Cookie string
}

// WithDefaults checks o, and returns it with its defaults filled in.
func (o SessionOptions) WithDefaults() (SessionOptions, error) {
	o.MaxLifetime = cmp.Or(o.MaxLifetime, 30*24*time.Hour)
	o.Lifetime = cmp.Or(o.Lifetime, min(12*time.Hour, o.MaxLifetime))
	o.Cookie = cmp.Or(o.Cookie, "persistent")
	switch {
	case o.Cookie != "persistent" && o.Cookie != "browser":
		return o, option.Bad("cookie", "%q is not a choice; use persistent or browser", o.Cookie)
	case o.Lifetime < time.Second || o.IdleTimeout != 0 && o.IdleTimeout < time.Second:
		return o, errors.New("lifetime, max_lifetime and idle_timeout must be at least 1s")
	case o.Lifetime > o.MaxLifetime:
		return o, option.Bad("lifetime",
			"%s is longer than max_lifetime (%s); raise max_lifetime", o.Lifetime, o.MaxLifetime)
	}
	return o, nil
}
