package grant

import (
	"slices"
	"strings"
)

// These functions read what still counts of a login that was refused, or that a later one has replaced.

// Denials returns a grant for each NO_ACCESS among attributes. Unlike Map, it overlooks
// faults in the other values, and in the case of names.
func (r *Rules) Denials(attributes Attributes, loginOrg string) (denials []Grant) {
	for _, each := range r.Maps {
		o, ok := each.(*OrgAccount)
		if !ok {
			continue
		}
		tolerant := &OrgAccount{Prefix: o.Prefix, IgnoreCase: true}
		for _, name := range []string{orgAndRole, accAndRole, loginRole} {
			if name == loginRole && len(attributes.GetFold(orgAndRole)) > 0 {
				continue
			}
			for _, value := range tolerant.values(&mapping{attributes: attributes}, name) {
				m := mapping{rules: r, attributes: Attributes{{Name: name, Values: []string{value}}}, loginOrg: loginOrg}
				if strings.HasSuffix(value, noAccess) && tolerant.apply(&m) == nil {
					denials = append(denials, m.Grants...)
				}
			}
		}
	}
	return denials
}

// roleOrder ranks the values of the attribute Role by what they allow, least first.
var roleOrder = []string{noAccess, viewer, orgAdmin}

// LoginRole returns what the attribute Role gave among the grants of a login, or "".
func LoginRole(grants []Grant) (role string) {
	for _, g := range grants {
		if g.Attribute != loginRole || g.Kind == Group || !slices.Contains(roleOrder, g.Name) {
			continue
		}
		if g.Kind == Deny {
			return noAccess
		}
		if slices.Index(roleOrder, g.Name) > slices.Index(roleOrder, role) {
			role = g.Name
		}
	}
	return role
}

// Earlier returns the grant that an earlier login to org still gives. earlierRole is that login's LoginRole.
// latestRole is that of a later login to another organization, which can lower the role but not raise it.
func Earlier(org, earlierRole, latestRole string) Grant {
	role := earlierRole
	if slices.Index(roleOrder, latestRole) < slices.Index(roleOrder, earlierRole) {
		role = latestRole
	}
	return entry{attribute: loginRole, value: role}.grant(Role, role, org, "")
}
