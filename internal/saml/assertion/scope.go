package assertion

import (
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// applyScopes moves the scoped values that the metadata does not allow the IdP from Values to Foreign.
// It refuses such a NameID (Subject Identifier Attributes §3.5.2).
func (m *message) applyScopes(a *Assertion) error {
	if len(m.IdP.Scopes) == 0 {
		return nil
	}
	inScope := func(value string) bool { return m.IdP.InScope(strings.TrimSpace(value)) }
	if grant.IsScoped(a.NameID.Format) && !inScope(a.NameID.Value) {
		return OutOfScope(a.NameID.Value)
	}
	for i, attribute := range a.Attributes {
		if !grant.IsScoped(attribute.Name) && !grant.IsScoped(attribute.FriendlyName) {
			continue
		}
		if foreign := slices.DeleteFunc(slices.Clone(attribute.Values), inScope); len(foreign) > 0 {
			a.Attributes[i].Values = slices.DeleteFunc(attribute.Values, func(value string) bool { return !inScope(value) })
			a.Attributes[i].Foreign = foreign
			m.notes.warn("%.200q has values outside the IdP's scopes %.300q, such as %.200q; they are ignored",
				attribute.Name, m.IdP.Scopes, foreign[0])
		}
	}
	return nil
}

// OutOfScope returns the refusal of a user whose identifier the IdP may not assert.
func OutOfScope(identifier string) error {
	return refusal.New(refusal.UnstableNameID,
		"the identifier %.200q is outside the scopes (shibmd:Scope) in the IdP's metadata", identifier).
		Fix("Have the IdP send an identifier in one of its scopes, or have the scope added to its metadata.")
}
