package assertion

import (
	"slices"
	"strings"

	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/xmltree"
)

// checkProfile checks who made a verified assertion, for whom, and that it states an authentication
// (Profiles §4.1.4.2). crewjam/saml has these checks too, but would parse every assertion again.
// TestProfileAgainstCrewjam compares the two.
func (m *message) checkProfile(el, conditions *etree.Element) error {
	// Core §4.1.2.
	if version := xmltree.Attr(el, "Version"); version != "2.0" {
		return malformed("expected Version 2.0 on the Assertion, got %.20q", version)
	}
	if err := m.checkIssuer(el); err != nil {
		return err
	}
	m.notes.passed("issuer", "%q", m.IdP.EntityID)
	if descend(el, assertionNS, "AuthnStatement") == nil {
		return malformed("expected an AuthnStatement in the assertion, got none").
			Fix("Have the IdP include an AuthnStatement, which says that the user signed in. " +
				"In Keycloak, turn on the client's \"Include AuthnStatement\".")
	}
	if err := checkUnderstood(conditions); err != nil {
		return err
	}
	return m.checkAudience(xmltree.Children(conditions, assertionNS, "AudienceRestriction"))
}

// knownConditions include two that need no check: we use each assertion once, and pass none on.
var knownConditions = []string{"AudienceRestriction", "OneTimeUse", "ProxyRestriction"}

// checkUnderstood refuses a condition that we do not know, or one whose xsi:type extends a known
// one. Either leaves the assertion's validity open (Core §2.5.1.1).
func checkUnderstood(conditions *etree.Element) error {
	if !hasStandardType(conditions) {
		return unknownCondition(conditions)
	}
	for condition := range conditions.ChildElementsSeq() {
		known := condition.NamespaceURI() == assertionNS && slices.Contains(knownConditions, condition.Tag)
		if !known || !hasStandardType(condition) {
			return unknownCondition(condition)
		}
	}
	return nil
}

// hasStandardType reports whether el has no xsi:type, or the one that SAML's schema gives it anyway.
func hasStandardType(el *etree.Element) bool {
	for _, a := range el.Attr {
		if a.Key != "type" || a.Space == "" || xmltree.Namespace(el, a.Space) != xsiNS {
			continue
		}
		prefix, name, prefixed := strings.Cut(strings.Trim(a.Value, xmlSpace), ":")
		if !prefixed {
			prefix, name = "", prefix
		}
		if name != el.Tag+"Type" || xmltree.Namespace(el, prefix) != assertionNS {
			return false
		}
	}
	return true
}

func unknownCondition(el *etree.Element) error {
	return malformed("expected only known conditions, got the unrecognised %.100q of the type %.100q",
		el.FullTag(), el.SelectAttrValue("type", "")).
		Fix("Have the IdP leave that condition out. " +
			"Only AudienceRestriction, OneTimeUse and ProxyRestriction are understood.")
}

// checkAudience requires our entity ID in each restriction (Core §2.5.1.4).
// With none, the assertion would be good at any service.
func (m *message) checkAudience(restrictions []*etree.Element) error {
	if len(restrictions) == 0 {
		return refusal.New(refusal.WrongAudience, "expected an AudienceRestriction with %q, got none", m.EntityID)
	}
	for i, restriction := range restrictions {
		var got []string
		for _, audience := range xmltree.Children(restriction, assertionNS, "Audience") {
			got = append(got, trimmedText(audience))
		}
		if !slices.Contains(got, m.EntityID) {
			return refusal.New(refusal.WrongAudience,
				"expected the Audience %q in every AudienceRestriction, got %.300q in number %d of %d",
				m.EntityID, got, i+1, len(restrictions))
		}
	}
	m.notes.passed("audience", "%q", m.EntityID)
	return nil
}
