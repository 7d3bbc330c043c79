package caddysaml

import (
	"cmp"
	"slices"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/refusal/option"
)

// This file turns the options that decide access into rules: a connection's maps from attributes
// to grants, the declared organizations, and the enterprises.

// buildMaps returns the maps of `groups` or of the `map` blocks, in their order.
func (c *Connection) buildMaps() ([]grant.Map, error) {
	if c.Groups != nil && len(c.Maps) > 0 {
		return nil, option.Bad("groups",
			"it contradicts `map`; keep groups for ordinary directory groups, or map for grants such as acme:admin")
	}
	if c.Groups != nil {
		plain, err := c.Groups.build()
		if err != nil {
			return nil, option.Within("groups", err)
		}
		return []grant.Map{plain}, nil
	}

	var built []grant.Map
	var hasOrgAccount bool
	var attributes []string // those that a `map groups` reads
	for _, config := range c.Maps {
		switch {
		case (config.Groups == nil) == (config.OrgAccount == nil):
			return nil, option.Bad("map", "each needs exactly one of groups and org_account")

		case config.OrgAccount != nil:
			if hasOrgAccount {
				return nil, option.Bad("map org_account", "it is repeated; keep one")
			}
			hasOrgAccount = true
			built = append(built, &grant.OrgAccount{
				Prefix:     cmp.Or(config.OrgAccount.Prefix, "SPOTINST"),
				IgnoreCase: config.OrgAccount.IgnoreCase,
			})

		default:
			groups, err := config.Groups.build()
			if err != nil {
				return nil, option.Within("map groups", err)
			}
			if slices.Contains(attributes, groups.Attribute) {
				return nil, option.Bad("map groups", "the attribute %q is mapped twice; merge the two blocks",
					groups.Attribute)
			}
			attributes = append(attributes, groups.Attribute)
			built = append(built, groups)
		}
	}
	return built, nil
}

// build returns the map of `groups`, which gives roles to the members of ordinary directory groups.
func (g *Groups) build() (*grant.Plain, error) {
	aliases, err := buildAliases(g.Aliases, g.Split)
	if err != nil {
		return nil, err
	}
	plain := &grant.Plain{Attribute: g.Attribute, Split: g.Split, Aliases: aliases}
	for _, role := range g.Roles {
		if err := plain.AddRole(role.Name, role.Groups); err != nil {
			return nil, option.Within("role "+role.Name, err)
		}
	}
	return plain, nil
}

// build returns the map of `map groups`, which reads values such as acme:admin.
func (g *GroupsMap) build() (*grant.Groups, error) {
	aliases, err := buildAliases(g.Aliases, g.Split)
	if err != nil {
		return nil, err
	}
	groups := &grant.Groups{Attribute: cmp.Or(g.Attribute, "groups"), Split: g.Split, Aliases: aliases}
	if err := groups.SetRoles(g.Roles); err != nil {
		return nil, option.Within("roles", err)
	}
	return groups, nil
}

func buildAliases(configs []Alias, split string) ([]grant.Alias, error) {
	var aliases []grant.Alias
	for _, config := range configs {
		alias, err := grant.NewAlias(config.From, config.To, split)
		if err != nil {
			return nil, option.Within("alias "+config.From, err)
		}
		aliases = append(aliases, alias)
	}
	return aliases, nil
}

// buildCatalog returns the declared organizations, with their accounts and user groups.
func buildCatalog(configs map[string]*Organization) (*grant.Catalog, error) {
	catalog := &grant.Catalog{Orgs: map[string]grant.Org{}, Accounts: map[string]grant.Account{}}
	for _, id := range sortedKeys(configs) {
		config := orZero(configs[id])
		org := grant.Org{DisplayName: config.DisplayName, Groups: policiesOf(config.Groups)}
		if err := catalog.Declare(id, org, policiesOf(config.Accounts)); err != nil {
			return nil, option.Within("organization "+id, err)
		}
	}
	return catalog, nil
}

func policiesOf(configs map[string]*Policies) map[string][]string {
	policies := map[string][]string{}
	for id, config := range configs {
		policies[id] = orZero(config).Policies
	}
	return policies
}

// enterprisesByConnection checks the enterprises, and lists them under the name of the connection that serves each.
func (c *Config) enterprisesByConnection() (map[string][]connection.Enterprise, error) {
	enterprises := map[string][]connection.Enterprise{}
	enterpriseOf := map[string]string{} // by organization
	for _, name := range sortedKeys(c.Enterprises) {
		config := orZero(c.Enterprises[name])
		block := "enterprise " + name
		if _, exists := c.Connections[config.Connection]; !exists {
			return nil, option.Within(block, option.Bad("connection",
				"%q is not a connection; name the one that serves the enterprise", config.Connection))
		}
		enterprise := connection.Enterprise{
			Organizations: config.Organizations,
			Mode:          cmp.Or(connection.Mode(config.Mode), connection.Enforced),
		}
		if err := enterprise.Check(); err != nil {
			return nil, option.Within(block, err)
		}
		for _, org := range enterprise.Organizations {
			if other, taken := enterpriseOf[org]; taken && other != name {
				return nil, option.Within(block,
					option.Bad("organizations", "%q is in enterprise %q too; keep it in one", org, other))
			}
			enterpriseOf[org] = name
		}
		enterprises[config.Connection] = append(enterprises[config.Connection], enterprise)
	}
	return enterprises, nil
}
