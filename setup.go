package caddysaml

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/console"
	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/refusal/option"
	"github.com/caddysaml/caddy-saml/internal/sso"
)

// setup is a Config that has been checked, with its defaults filled in.
// It stays in this package: each part is handed the pieces that it needs.
type setup struct {
	*sso.Links
	Cookies  caller.Cookies
	Sessions sso.SessionOptions
	// ConsoleLimits have their defaults even if the console is off.
	ConsoleLimits console.Limits
	// AppCookies is whether any directive has that option. It is set as the handlers are provisioned.
	AppCookies bool

	// configured has the connections of the configuration. Requests get theirs from the registry.
	configured *connection.Snapshot
}

// check reads no file and expands no placeholder, so that the Caddyfile adapter can name the line at fault.
// Its connections therefore lack their SCIM tokens, and may lack their IdPs.
func (c *Config) check() (*setup, error) {
	return c.newSetup(connection.Sources{}, func(*connection.Spec) error { return nil })
}

// resolve is check for a configuration that is to run. It reads the certificates and secrets that connections name,
// but no metadata.
func (c *Config) resolve(sources connection.Sources) (*setup, error) {
	tokenOwners := scimTokenOwners{}
	return c.newSetup(sources, func(spec *connection.Spec) (err error) {
		config := c.Connections[spec.Name]
		spec.IdP, err = config.readIdP()
		if err == nil && spec.SCIM != nil {
			spec.SCIM.Tokens, err = config.SCIM.readTokens(spec.Name, tokenOwners)
		}
		return err
	})
}

// newSetup checks the options, and builds the connections into the first snapshot.
// It calls complete on each spec before that is built, to fill in what comes from files and placeholders.
func (c *Config) newSetup(sources connection.Sources, complete func(*connection.Spec) error) (*setup, error) {
	s, err := c.checkGlobalOptions()
	if err != nil {
		return nil, err
	}
	if len(c.Connections) == 0 {
		return nil, option.Bad("connection", "at least one is required; add `connection NAME { idp_metadata URL }`")
	}
	catalog, err := buildCatalog(c.Organizations)
	if err != nil {
		return nil, err
	}
	enterprises, err := c.enterprisesByConnection()
	if err != nil {
		return nil, err
	}

	env := connection.Environment{Layout: s.Layout, IsReserved: sso.IsReserved, Sources: sources}
	build := func(name string) (*connection.Connection, error) {
		spec, err := c.connectionSpec(name, enterprises[name])
		if err != nil {
			return nil, err
		}
		if err := complete(&spec); err != nil {
			return nil, err
		}
		return connection.Build(spec, env)
	}
	var connections []*connection.Connection
	for _, name := range sortedKeys(c.Connections) {
		built, err := build(name)
		if err != nil {
			return nil, option.Within("connection "+name, err)
		}
		connections = append(connections, built)
	}
	s.configured, err = connection.NewSnapshot(catalog, c.Console != nil).With(connections...)
	return s, err
}

// checkGlobalOptions returns the setup, as yet without connections.
func (c *Config) checkGlobalOptions() (*setup, error) {
	links, err := sso.NewLinks(sso.LinkOptions{
		URL:             c.URL,
		Origins:         c.Origins,
		PathPrefix:      c.PathPrefix,
		LogoutURL:       c.LogoutURL,
		OrganizationURL: c.OrganizationURL,
	})
	if err != nil {
		return nil, err
	}
	s := &setup{Links: links, Cookies: caller.NewCookies(links.Hub)}

	session := orZero(c.Session)
	s.Sessions, err = sso.SessionOptions{
		Lifetime:    time.Duration(session.Lifetime),
		MaxLifetime: time.Duration(session.MaxLifetime),
		IdleTimeout: time.Duration(session.IdleTimeout),
		Cookie:      session.Cookie,
	}.WithDefaults()
	if err != nil {
		return nil, option.Within("session", err)
	}

	limits := orZero(c.Console)
	err = s.ConsoleLimits.Set(
		time.Duration(limits.TokenLifetime),
		time.Duration(limits.MaxTokenLifetime),
		time.Duration(limits.InvitationLifetime))
	if err != nil {
		return nil, option.Within("console", err)
	}

	return s, nil
}

// connectionSpec returns the spec of a connection that serves these enterprises.
// If it is the only connection, and has neither organizations nor enterprises, it gets `organizations *`.
func (c *Config) connectionSpec(name string, enterprises []connection.Enterprise) (connection.Spec, error) {
	config := orZero(c.Connections[name])
	hasReach := len(config.Organizations) > 0 || len(enterprises) > 0
	if !hasReach && len(c.Connections) > 1 {
		return connection.Spec{},
			errors.New("with several connections each needs `organizations`: the IDs it serves, or * for all")
	}
	spec, err := config.spec(name)
	spec.Enterprises = enterprises
	if !hasReach {
		spec.Organizations = []string{"*"}
	}
	return spec, err
}

// CheckDirective refuses a directive that names a connection or an account in a way that nobody could meet.
func (s *setup) CheckDirective(d *gate.Directive) error { return d.CheckNames(s.configured) }

// orZero lets a block that is absent, or null in JSON, read as an empty one.
func orZero[T any](p *T) *T {
	if p == nil {
		return new(T)
	}
	return p
}

func sortedKeys[T any](m map[string]T) []string { return slices.Sorted(maps.Keys(m)) }
