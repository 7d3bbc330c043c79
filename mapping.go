package caddysaml

import (
	"cmp"
	"fmt"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/refusal/option"
	"github.com/caddysaml/caddy-saml/internal/sso"
)

func (c *Connection) setMaps(rules *grant.Rules) error {
	if c.Groups != nil && len(c.Maps) > 0 {
		return option.Bad("groups", "it contradicts `map`; keep groups for ordinary directory groups, or map for grants such as acme:admin")
	}
	if c.Groups != nil {
		plain, err := buildPlain(c.Groups)
		rules.Maps = []grant.Map{plain}
		return option.Within("groups", err)
	}
	seen := map[string]bool{}
	for _, config := range c.Maps {
		if (config.Groups == nil) == (config.OrgAccount == nil) {
			return option.Bad("map", "each needs exactly one of groups and org_account")
		}
		if o := config.OrgAccount; o != nil {
			if seen[""] {
				return option.Bad("map org_account", "it is repeated; keep one")
			}
			seen[""] = true
			rules.Maps = append(rules.Maps, &grant.OrgAccount{Prefix: cmp.Or(o.Prefix, "SPOTINST"), IgnoreCase: o.IgnoreCase})
			continue
		}
		groups, err := buildGroups(config.Groups)
		if err == nil && seen[groups.Attribute] {
			err = fmt.Errorf("the attribute %q is mapped twice; merge the two blocks", groups.Attribute)
		}
		if err != nil {
			return option.Within("map groups", err)
		}
		seen[groups.Attribute] = true
		rules.Maps = append(rules.Maps, groups)
	}
	return nil
}

func buildPlain(config *Groups) (*grant.Plain, error) {
	p := &grant.Plain{Attribute: config.Attribute, Split: config.Split}
	for _, role := range config.Roles {
		if err := p.AddRole(role.Name, role.Groups); err != nil {
			return nil, option.Within("role "+role.Name, err)
		}
	}
	return p, nil
}

func buildGroups(config *GroupsMap) (*grant.Groups, error) {
	g := &grant.Groups{Attribute: cmp.Or(config.Attribute, "groups"), Split: config.Split}
	if err := g.SetRoles(config.Roles); err != nil {
		return nil, option.Within("roles", err)
	}
	for _, alias := range config.Aliases {
		if err := g.AddAlias(alias.From, alias.To); err != nil {
			return nil, option.Within("alias "+alias.From, err)
		}
	}
	return g, nil
}

func buildCatalog(configs map[string]*Organization) (*grant.Catalog, error) {
	catalog := &grant.Catalog{Orgs: map[string]grant.Org{}, Accounts: map[string]grant.Account{}}
	for _, id := range sortedKeys(configs) {
		config := orZero(configs[id])
		if err := catalog.Declare(id, grant.Org{DisplayName: config.DisplayName, Groups: policiesOf(config.Groups)}, policiesOf(config.Accounts)); err != nil {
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

func buildEnterprises(configs map[string]*Enterprise, connections map[string]*sso.Connection) ([]access.Enterprise, error) {
	var enterprises []access.Enterprise
	owner := map[string]string{}
	for _, name := range sortedKeys(configs) {
		e, block := orZero(configs[name]), "enterprise "+name
		mode := cmp.Or(access.Mode(e.Mode), access.Enforced)
		conn := connections[e.Connection]
		switch {
		case conn == nil:
			return nil, option.Within(block, option.Bad("connection", "%q is not a connection; name the one that serves the enterprise", e.Connection))
		case mode != access.Enforced && mode != access.Trial && mode != access.Disabled:
			return nil, option.Within(block, option.Bad("mode", "%q is not a mode; use enforced, trial or disabled", e.Mode))
		case len(e.Organizations) == 0:
			return nil, option.Within(block, option.Bad("organizations", "it is required; list the enterprise's organizations"))
		}
		for _, org := range e.Organizations {
			err := grant.CheckID(org)
			if other, taken := owner[org]; taken && other != name {
				err = fmt.Errorf("%q is in enterprise %q too; keep it in one", org, other)
			}
			if err != nil {
				return nil, option.Within(block, option.Within("organizations", err))
			}
			owner[org] = name
		}
		enterprises = append(enterprises, access.Enterprise{Connection: conn.Connection, Orgs: e.Organizations, Mode: mode})
	}
	return enterprises, nil
}
