package caddysaml

import (
	"cmp"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/gate/sites"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/keys/secret"
	"github.com/caddysaml/caddy-saml/internal/refusal/option"
)

// Route is the block of `saml` and `saml_verify`: who may pass, and what the upstream gets.
type Route struct {
	// The organization of the request: a literal, or placeholders. One that resolves to nothing denies.
	Org string `json:"org,omitempty"`

	// The account of the request, written like `org`. It must be declared.
	Account string `json:"account,omitempty"`

	// The only connections whose logins count. Default: all.
	Connections []string `json:"connections,omitempty"`

	// Every one must be met.
	Require []Requirement `json:"require,omitempty"`

	// Sends users whose authentication is older than this back to the IdP, with ForceAuthn.
	MaxAuthAge caddy.Duration `json:"max_auth_age,omitempty"`

	// Sends users whose authentication is of none of these classes back to the IdP.
	AuthnContext []string `json:"authn_context,omitempty"`

	// Paths that need no login. `*` stands for any text, and case matters.
	Public []string `json:"public,omitempty"`

	// As `public`, but only for a file that exists under the site's `root` and is no script.
	PublicFiles []string `json:"public_files,omitempty"`

	// `private` (default) keeps the answer to a request that needed a login from shared caches.
	// `upstream` leaves it alone.
	CacheControl string `json:"cache_control,omitempty"`

	// `headers`, `jwt` or both. Default: both.
	Forward []string `json:"forward,omitempty"`

	// Forwards only the groups that fit one of these patterns. `require` still sees all.
	ForwardGroups []string `json:"forward_groups,omitempty"`

	// Further headers, by name. Values take placeholders.
	Headers map[string]string `json:"headers,omitempty"`

	// What joins a list in one of those headers, by the header's name. Default: a comma.
	Separators map[string]string `json:"separators,omitempty"`

	// How text is written in headers and placeholders: `percent` or `utf8`.
	// Default: that of the directive before, else `percent`.
	Encoding string `json:"encoding,omitempty"`

	// Sends `Authorization: Basic`.
	Basic *Basic `json:"basic,omitempty"`

	// Lets CORS preflights pass, with no identity.
	Preflight bool `json:"preflight,omitempty"`

	// The app's own session cookies, which then reach it only for the user they were set for. `*` is any text.
	AppCookies []string `json:"app_cookies,omitempty"`

	// The app's own logout links, which then end our session too.
	// `*` is any text, and a query names parameters that must be there.
	AppLogout []string `json:"app_logout,omitempty"`

	JWT *JWT `json:"jwt,omitempty"`
}

// Requirement is met by any one of its values.
type Requirement struct {
	// `role`, `global_role`, `group`, `policy`, `attribute`, `user`, `email` or `email_domain`.
	Kind string `json:"kind"`

	// The attribute's name, for the kind `attribute`.
	Attribute string `json:"attribute,omitempty"`

	Values []string `json:"values"`
}

// Basic is the user and password for an app that wants them. Both take placeholders, `{env.X}` and `{file.X}`.
type Basic struct {
	User     string `json:"user"`
	Password string `json:"password"`
}

// JWT sets how the JWT is forwarded.
type JWT struct {
	// Default: `X-Saml-Jwt`. `Authorization` gives `Bearer ...`.
	Header string `json:"header,omitempty"`

	// The `aud` claim. Takes placeholders. Default: the request's origin.
	Audience string `json:"audience,omitempty"`

	// Further claims, by name. Values take placeholders, and an attribute with several values is an array.
	// No name may be that of one of our own claims.
	Claims *Claims `json:"claims,omitempty"`
}

// Claims are values by name. JWT points to them, so that it stays comparable.
type Claims map[string]string

// directive is a Route that has been checked and provisioned. Through sites.Placed it embeds the gate.Directive,
// which has the rules, and knows its matcher and the handlers around it.
type directive struct {
	*sites.Placed
	app *App
}

// describe says what a handler is, for sites.Read. It takes a nil d for a handler that has not been provisioned.
func (d *directive) describe(kind sites.Kind, config *Route, match caddyhttp.RawMatcherSets) sites.Ours {
	if d != nil {
		return sites.Ours{Kind: kind, Directive: d.Directive, Match: sites.Matchers(d.Matcher.Sets, match)}
	}
	checked, fault := config.check()
	return sites.Ours{Kind: kind, Directive: checked, Fault: fault, Match: sites.Matchers(nil, match)}
}

// check turns the options into a directive, or names the one at fault.
// It needs no app, so that the Caddyfile adapter can run it and give the line.
func (config *Route) check() (*gate.Directive, error) {
	d := &gate.Directive{
		Org:         gate.Template(config.Org),
		Account:     gate.Template(config.Account),
		Public:      config.Public,
		PublicFiles: config.PublicFiles,
		Preflight:   config.Preflight,
		Shared:      config.CacheControl == "upstream",
		AppCookies:  config.AppCookies,
		AppLogout:   config.AppLogout,
	}
	if !d.Shared && config.CacheControl != "" && config.CacheControl != "private" {
		return nil, option.Bad("cache_control", "%q is not a choice; use private or upstream", config.CacheControl)
	}
	d.Policy = access.Policy{
		Connections: config.Connections,
		Require:     requirementsOf(config.Require),
		StepUp:      access.StepUp{MaxAge: time.Duration(config.MaxAuthAge), Contexts: config.AuthnContext},
	}
	if err := cmp.Or(d.Check(), config.setForwarding(d)); err != nil {
		return nil, err
	}
	return d, nil
}

func requirementsOf(configs []Requirement) (requirements []access.Requirement) {
	for _, r := range configs {
		requirements = append(requirements, access.Requirement(r))
	}
	return requirements
}

// provision reads the directive's secrets, and adds it to the app's directives.
func (config *Route) provision(ctx caddy.Context) (*directive, error) {
	d, err := config.check()
	if err != nil {
		return nil, err
	}
	if err := d.ReadSecrets(secret.Expand); err != nil {
		return nil, err
	}
	a, err := appOf(ctx)
	if err != nil {
		return nil, err
	}
	sites.HideTokens(ctx)
	a.setup.AppCookies = a.setup.AppCookies || len(d.AppCookies) > 0
	return &directive{Placed: a.surroundings.Add(ctx, d), app: a}, a.setup.CheckDirective(d)
}
