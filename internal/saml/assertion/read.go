package assertion

import (
	"cmp"
	"slices"

	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/saml/xmltree"
)

// readAssertion checks and reads a signed assertion (Profiles §4.1.4.2).
func (m *message) readAssertion(el *etree.Element) (*Assertion, error) {
	a := &Assertion{ID: xmltree.Attr(el, "ID")}
	// Core §2.3.3. Without an ID, a replay could not be recognized.
	if a.ID == "" {
		return nil, malformed("expected an ID on the Assertion, got none")
	}
	if err := checkOnlySAML(el); err != nil {
		return nil, err
	}
	if _, err := required(el, assertionNS, "Issuer"); err != nil {
		return nil, err
	}
	subject, err := required(el, assertionNS, "Subject")
	if err != nil {
		return nil, err
	}
	conditions, err := required(el, assertionNS, "Conditions")
	if err != nil {
		return nil, err
	}

	if a.IssueInstant, err = m.clock.checkIssued(el, MaxAge); err != nil {
		return nil, err
	}
	conditionsEnd, err := m.clock.checkWindow(conditions)
	if err != nil {
		return nil, err
	}
	bearer, bearersEnd, err := m.findBearer(subject)
	if err != nil {
		return nil, err
	}
	err = cmp.Or(checkValidAtIssue(conditions, a.IssueInstant), checkValidAtIssue(bearer, a.IssueInstant))
	if err != nil {
		return nil, err
	}
	end := earliest(earliest(conditionsEnd, bearersEnd), a.IssueInstant.Add(MaxAge))
	a.Issuer = m.IdP.EntityID
	a.InResponseTo = trimmedAttr(bearer, "InResponseTo")
	a.UsableUntil = end.Add(MaxClockSkew)
	m.notes.passed("time",
		"issued at %s, valid until %s; this clock reads %s", stamp(a.IssueInstant), stamp(end), stamp(m.clock.now))

	if err := m.readAuthn(el, a); err != nil {
		return nil, err
	}
	if a.NameID, err = m.readNameID(subject); err != nil {
		return nil, err
	}
	if a.Attributes, err = m.readAttributes(el); err != nil {
		return nil, err
	}
	if err := m.checkProfile(el, conditions); err != nil {
		return nil, err
	}
	return a, nil
}

// readAuthn sets the fields of a that come from AuthnStatements. The session ends at the
// earliest end among them all (Core §2.7.2, Profiles §4.1.4.3).
func (m *message) readAuthn(el *etree.Element, a *Assertion) error {
	var all []Authn
	for _, statement := range xmltree.Children(el, assertionNS, "AuthnStatement") {
		// An instant in the future would pass for a fresh login for too long.
		instant, err := m.clock.checkNotFuture(statement, "AuthnInstant")
		if err != nil {
			return err
		}
		if instant.IsZero() {
			return malformed("expected an AuthnInstant on the AuthnStatement, got none")
		}
		end, err := timeAttr(statement, "SessionNotOnOrAfter")
		if err != nil {
			return err
		}
		a.SessionNotOnOrAfter = earliest(a.SessionNotOnOrAfter, end)
		all = append(all, Authn{
			Instant:      instant,
			Context:      trimmedText(descend(statement, assertionNS, "AuthnContext", "AuthnContextClassRef")),
			SessionIndex: xmltree.Attr(statement, "SessionIndex"),
		})
	}
	slices.SortStableFunc(all, func(x, y Authn) int { return y.Instant.Compare(x.Instant) })
	if len(all) > 0 {
		a.AuthnInstant = all[0].Instant
		a.AuthnContext = all[0].Context
		a.SessionIndex = all[0].SessionIndex
		a.OtherAuthn = append(a.OtherAuthn, all[1:min(len(all), MaxAuthnStatements)]...)
	}
	if len(all) > MaxAuthnStatements {
		m.notes.warn("only the %d most recent of %d AuthnStatements count", MaxAuthnStatements, len(all))
	}
	return nil
}

// checkOnlySAML refuses children from other namespaces where the schema has none.
// A plaintext may take a prefix from an unsigned declaration, and rebinding it
// must not hide an element.
func checkOnlySAML(el *etree.Element) error {
	for child := range el.ChildElementsSeq() {
		if ns := child.NamespaceURI(); ns != assertionNS {
			return malformed("expected only SAML elements in the %s, got %q in the namespace %q", el.Tag, child.Tag, ns)
		}
	}
	return nil
}
