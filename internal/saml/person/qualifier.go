package person

import (
	"cmp"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
)

// Qualifiers returns those of the NameID that identifies a's user: the subject's, or one in the subject attribute.
func (r Rules) Qualifiers(a *assertion.Assertion) assertion.Qualifiers {
	name := a.NameID
	if r.SubjectAttribute != "" {
		name = r.nestedName(a)
	}
	return assertion.Qualifiers{IdP: strings.TrimSpace(name.NameQualifier), SP: strings.TrimSpace(name.SPNameQualifier)}
}

// nestedName returns the NameID that is the value of the subject attribute, as in eduPersonTargetedID, or zero.
func (r Rules) nestedName(a *assertion.Assertion) assertion.NameID {
	user := cmp.Or(Attributes(a).Get(r.SubjectAttribute)...)
	for _, each := range a.Attributes {
		i := slices.IndexFunc(each.NameIDs, func(n assertion.NameID) bool { return strings.TrimSpace(n.Value) == user })
		if i < 0 {
			continue
		}
		alone := grant.Merge([]grant.Attribute{{Name: each.Name, Friendly: each.FriendlyName, Values: each.Values}})
		if len(alone.Get(r.SubjectAttribute)) > 0 {
			return each.NameIDs[i]
		}
	}
	return assertion.NameID{}
}
