package grant

import (
	"cmp"
	"slices"
	"strings"
)

const microsoftClaims = "http://schemas.microsoft.com/ws/2008/06/identity/claims/"

// groupAttributes are the names under which IdPs send groups, in the order they are tried, in any case.
var groupAttributes = []string{
	"groups",                   // Okta, Google, Keycloak
	microsoftClaims + "groups", // Entra ID
	"http://schemas.xmlsoap.org/claims/Group", // AD FS
	"memberOf", "urn:oid:1.2.840.113556.1.2.102", // OneLogin, and directories
	"isMemberOf", "urn:oid:1.3.6.1.4.1.5923.1.5.1.1", // Shibboleth
	"member", // Keycloak's default
	"group",
}

// Plain reads ordinary directory groups. They do not decide who enters: everything in reach is open to everyone.
type Plain struct {
	// Attribute holds the groups. If it is "", groupAttributes are tried. Split, if set, separates groups in one value.
	Attribute, Split string
	// Aliases rename groups. A value that matches none stays as it is.
	Aliases []Alias
	// Members gives roles, highest first.
	Members []Members
}

// Members is a role and the groups that have it.
type Members struct {
	Role   string
	Groups []string
}

// Roles implements Map.
func (p *Plain) Roles() (roles []string) {
	for _, m := range p.Members {
		roles = append(roles, m.Role)
	}
	return roles
}

// find returns the attribute that holds the groups.
func (p *Plain) find(attributes Attributes) (name string, values []string) {
	if p.Attribute != "" {
		return p.Attribute, attributes.Get(p.Attribute)
	}
	for _, name := range groupAttributes {
		if values := attributes.GetFold(name); len(values) > 0 {
			return name, values
		}
	}
	return groupAttributes[0], nil
}

func (p *Plain) apply(m *mapping) error {
	attribute, values := p.find(m.attributes)
	groups, err := m.groupsIn(attribute, values, p.Split)
	if err != nil {
		return err
	}
	if len(groups) == 0 && p.Attribute == "" { // Entra ID and AD FS can send groups as roles
		attribute = microsoftClaims + "role"
		groups = sortedSet(m.attributes.Get(attribute))
	}
	if len(groups) == 0 && m.rules.Provided == "" {
		m.warn("no groups arrived in %s; the attributes are %.1000q. "+
			"If one of them holds the groups, name it: `groups NAME`",
			cmp.Or(p.Attribute, "any of the usual attributes"), m.attributes.Names())
	}
	sentAs := map[string]string{} // for each group, the first value that gave it
	for _, value := range groups {
		for _, group := range p.namesOf(m, attribute, value) {
			if _, isRepeated := sentAs[group]; !isRepeated {
				sentAs[group] = value
				m.Grants = append(m.Grants, Grant{Kind: Group, Name: group, Attribute: attribute, Value: value})
			}
		}
	}
	for _, members := range p.Members {
		for _, group := range members.Groups {
			if value, isMember := sentAs[group]; isMember {
				m.Grants = append(m.Grants, Grant{Kind: Role, Name: members.Role, Attribute: attribute, Value: value})
			}
		}
	}
	return nil
}

// namesOf returns the groups that the aliases make of a value. It warns of an alias that leaves nothing of it.
func (p *Plain) namesOf(m *mapping, attribute, value string) []string {
	var names []string
	for _, alias := range p.Aliases {
		name, applies := alias.rewrite(value)
		name = strings.TrimSpace(name)
		if applies && name == "" {
			m.warn("an alias is skipped for the %s value %.200q: it gives an empty name", attribute, value)
		} else if applies {
			names = append(names, name)
		}
	}
	if len(names) == 0 {
		return []string{value}
	}
	return names
}

// Restricts reports whether a user needs a grant to enter.
func (r *Rules) Restricts() bool {
	return slices.ContainsFunc(r.Maps, func(m Map) bool {
		_, plain := m.(*Plain)
		return !plain
	})
}
