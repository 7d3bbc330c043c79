package caddysaml

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/refusal/option"
	"github.com/caddysaml/caddy-saml/internal/sso"
)

// orZero lets a block that is absent, or null in JSON, read as an empty one.
func orZero[T any](p *T) *T {
	if p == nil {
		return new(T)
	}
	return p
}

func sortedKeys[T any](m map[string]T) []string { return slices.Sorted(maps.Keys(m)) }

// check reads no file, so that the Caddyfile adapter can name the line at fault.
func (c *Config) check() (*sso.Setup, error) {
	s := &sso.Setup{Connections: map[string]*sso.Connection{}, ListConnections: c.ListConnections, Now: now}
	if err := s.SetOrigins(c.URL, c.Origins); err != nil {
		return nil, err
	}
	session, limits := orZero(c.Session), orZero(c.Console)
	if err := cmp.Or(
		s.SetLinks(c.PathPrefix, c.LogoutURL, c.OrganizationURL),
		option.Within("session", s.SetSession(time.Duration(session.Lifetime), time.Duration(session.MaxLifetime), time.Duration(session.IdleTimeout), session.Cookie)),
		option.Within("console", s.ConsoleLimits.Set(time.Duration(limits.TokenLifetime), time.Duration(limits.MaxTokenLifetime), time.Duration(limits.InvitationLifetime))),
	); err != nil {
		return nil, err
	}
	return s, c.setConnections(s)
}

func (c *Config) setConnections(s *sso.Setup) error {
	if len(c.Connections) == 0 {
		return option.Bad("connection", "at least one is required; add `connection NAME { idp_metadata URL }`")
	}
	catalog, err := buildCatalog(c.Organizations)
	if err != nil {
		return err
	}
	inEnterprise := map[string]bool{}
	for _, e := range c.Enterprises {
		inEnterprise[orZero(e).Connection] = true
	}
	var all []*access.Connection
	for _, name := range sortedKeys(c.Connections) {
		config := orZero(c.Connections[name])
		orgs := config.Organizations
		if len(orgs) == 0 && !inEnterprise[name] {
			if len(c.Connections) > 1 {
				return option.Bad("connection "+name, "with several connections each needs `organizations`: the IDs it serves, or * for all")
			}
			orgs = []string{"*"}
		}
		conn, err := config.build(s, name, orgs, inEnterprise[name])
		if err != nil {
			return option.Within("connection "+name, err)
		}
		s.Connections[name], all = conn, append(all, conn.Connection)
	}
	enterprises, err := buildEnterprises(c.Enterprises, s.Connections)
	if err != nil {
		return err
	}
	s.Directory = access.NewDirectory(all, enterprises, catalog, c.Console != nil)
	return nil
}
