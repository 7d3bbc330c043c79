package grant

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/refusal/option"
)

// CheckID returns an error for the first of ids that is not a ValidID.
func CheckID(ids ...string) error {
	for _, id := range ids {
		if !ValidID(id) {
			return fmt.Errorf("%q is not an ID; use up to %d bytes with no comma, and separate IDs with spaces", id, maxID)
		}
	}
	return nil
}

// SetReach sets r.Reach from organization IDs, or from * alone.
func (r *Rules) SetReach(orgs []string) error {
	if !slices.Contains(orgs, "*") {
		r.Reach = Only(orgs...)
		return CheckID(orgs...)
	}
	if len(orgs) > 1 {
		return errors.New("* contradicts a list; keep * or the IDs")
	}
	r.Reach = Everywhere()
	return nil
}

// AddRole gives the members of groups a role, which ranks below those added before. Aliases must be set.
func (p *Plain) AddRole(role string, groups []string) error {
	if !ValidID(role) || len(groups) == 0 {
		return fmt.Errorf("write `role NAME GROUP...`, with a name of up to %d bytes and no comma", maxID)
	}
	for _, group := range groups {
		wouldBeSplit := p.Split != "" && strings.Contains(group, p.Split) && len(p.Aliases) == 0
		if group == "" || group != strings.TrimSpace(group) || wouldBeSplit {
			return fmt.Errorf("no group can be %q, as values are trimmed, and split at any `split`; "+
				"write each group as its own word, quoted if it has spaces", group)
		}
	}
	p.Members = append(p.Members, Members{Role: role, Groups: groups})
	return nil
}

// SetRoles sets the names that are roles and not groups, highest first. With none, they are DefaultRoles.
func (g *Groups) SetRoles(roles []string) error {
	g.Reserved = roles
	if len(roles) == 0 {
		g.Reserved = DefaultRoles()
	}
	for i, role := range roles {
		if !ValidID(role) || strings.Contains(role, ":") || slices.Contains(roles[:i], role) {
			return fmt.Errorf("%q is repeated or has a comma or colon; list each role once, separated by spaces", role)
		}
	}
	return nil
}

// Declare adds an organization. accounts maps each of its accounts to its policies.
func (c *Catalog) Declare(id string, org Org, accounts map[string][]string) error {
	for _, account := range slices.Sorted(maps.Keys(accounts)) {
		err := cmp.Or(CheckID(account), CheckID(accounts[account]...))
		if other, taken := c.Accounts[account]; taken {
			err = fmt.Errorf("organization %q has it too; account IDs must be unique", other.Org)
		}
		if err != nil {
			return option.Within("account "+account, err)
		}
		c.Accounts[account] = Account{Org: id, Policies: accounts[account]}
	}
	for _, group := range slices.Sorted(maps.Keys(org.Groups)) {
		if err := cmp.Or(CheckID(group), CheckID(org.Groups[group]...)); err != nil {
			return option.Within("group "+group, err)
		}
	}
	c.Orgs[id] = org
	return CheckID(id)
}
