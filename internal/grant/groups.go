package grant

import (
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// The names that Groups takes for roles by default.
const (
	Admin          = "admin"
	AccountManager = "account_manager"
	Tester         = "tester"
)

// DefaultRoles returns the names that Groups takes for roles by default, highest first.
func DefaultRoles() []string { return []string{Admin, AccountManager, Tester} }

// overageAttribute is what Entra ID sends in place of more than 150 groups.
const overageAttribute = "http://schemas.microsoft.com/claims/groups.link"

// Groups reads SITE:NAME and NAME values from one attribute.
type Groups struct {
	Attribute string
	Reserved  []string // the names that are roles and not groups, highest first
	Split     string
	Aliases   []Alias
}

// Roles implements Map.
func (g *Groups) Roles() []string { return g.Reserved }

func (g *Groups) apply(m *mapping) error {
	values, err := m.groupsIn(g.Attribute, m.attributes.Get(g.Attribute), g.Split)
	if err != nil {
		return err
	}
	for _, value := range values {
		if len(g.Aliases) == 0 {
			g.addGrant(m, value, value)
			continue
		}
		aliased := false
		for _, alias := range g.Aliases {
			if to, ok := alias.rewrite(value); ok {
				aliased = true
				g.addGrant(m, to, value)
			}
		}
		if !aliased {
			m.Grants = append(m.Grants, Grant{Kind: Group, Name: value, Attribute: g.Attribute, Value: value})
		}
	}
	return nil
}

// groupsIn returns the distinct groups in an attribute's values, sorted.
// It refuses a login whose groups Entra ID has left out because there are too many.
func (m *mapping) groupsIn(attribute string, values []string, split string) ([]string, error) {
	if len(values) == 0 && len(m.attributes.Get(overageAttribute)) > 0 {
		return nil, refusal.New(refusal.GroupOverage,
			"expected the attribute %q, got %q in its place", attribute, overageAttribute)
	}
	if split == "" || m.rules.isProvided(attribute) { // a provisioned group's name is one value
		return sortedSet(values), nil
	}
	var parts []string
	for _, value := range values {
		parts = append(parts, splitList(value, split)...)
	}
	return sortedSet(parts), nil
}

// addGrant adds the grant that text, SITE:NAME or NAME, stands for. value is what the IdP sent, before any alias.
func (g *Groups) addGrant(m *mapping, text, value string) {
	org, name, scoped := strings.Cut(text, ":")
	if !scoped {
		org = ""
		name = text
	}
	org = strings.TrimSpace(org)
	name = strings.TrimSpace(name)
	if name == "" || scoped && org == "" {
		m.warn("%s value %.200q is dropped: expected SITE:NAME or NAME", g.Attribute, value)
		return
	}
	if scoped && !m.inReach(org, g.Attribute, value) {
		return
	}
	kind := Group
	if slices.Contains(g.Reserved, name) {
		kind = Role
	} else if i := slices.IndexFunc(g.Reserved, func(role string) bool { return strings.EqualFold(role, name) }); i >= 0 {
		m.warn("%s value %.200q is a group: the role is spelled %q", g.Attribute, value, g.Reserved[i])
	}
	m.Grants = append(m.Grants, Grant{Kind: kind, Name: name, Org: org, Attribute: g.Attribute, Value: value})
}

// splitList returns the trimmed, non-empty parts of list.
func splitList(list, separator string) []string {
	var parts []string
	for part := range strings.SplitSeq(list, separator) {
		part = strings.TrimSpace(part)
		if part != "" {
			parts = append(parts, part)
		}
	}
	return parts
}
