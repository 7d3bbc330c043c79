package assertion

import (
	"time"

	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/xmltree"
)

const entityFormat = "urn:oasis:names:tc:SAML:2.0:nameid-format:entity"

// parseMessage parses a protocol message and returns its root, which must be called tag.
func (m *message) parseMessage(xml []byte, tag string) (*etree.Element, error) {
	root, err := m.parser.parse(xml, nil)
	if err != nil {
		return nil, err
	}
	if !xmltree.Is(root, protocolNS, tag) {
		return nil, malformed("expected a SAML 2.0 %s, got %q in the namespace %q", tag, root.Tag, root.NamespaceURI())
	}
	m.notes.passed("format", "a %s of %d bytes and %d elements", tag, len(xml), m.parser.budget.elements)
	return root, nil
}

// checkHeader checks what all protocol messages share (Core §3.2.1, §3.2.2),
// and returns the IssueInstant.
func (m *message) checkHeader(
	el *etree.Element, endpoint string, signed bool, maxAge time.Duration,
) (time.Time, error) {
	// Core §4.1.3.
	if version := xmltree.Attr(el, "Version"); version != "2.0" {
		return time.Time{}, malformed("expected Version 2.0 on the %s, got %.20q", el.Tag, version)
	}
	if xmltree.Attr(el, "ID") == "" {
		return time.Time{}, malformed("expected an ID on the %s, got none", el.Tag)
	}
	// Profiles §4.1.4.2 lets a Response omit its Issuer; §4.4.4 lets no logout message do so.
	issuer, err := optional(el, assertionNS, "Issuer")
	if err != nil {
		return time.Time{}, err
	}
	if issuer != nil || el.Tag != "Response" {
		if err := m.checkIssuer(el); err != nil {
			return time.Time{}, err
		}
	}
	if err := m.checkDestination(el, endpoint, signed); err != nil {
		return time.Time{}, err
	}
	return m.clock.checkIssued(el, maxAge)
}

// checkIssuer checks that the Issuer of el, a message or an assertion, is the IdP.
func (m *message) checkIssuer(el *etree.Element) error {
	issuer := descend(el, assertionNS, "Issuer")
	if name := trimmedText(issuer); name != m.IdP.EntityID {
		return refusal.New(refusal.WrongIssuer,
			"expected the Issuer %q on the %s, got %.300q", m.IdP.EntityID, el.Tag, name)
	}
	// Profiles §4.1.4.2, §4.4.4.1, §4.4.4.2: the Format is absent or says that the name is an entity ID.
	if format := trimmedAttr(issuer, "Format"); format != "" && format != entityFormat {
		return refusal.New(refusal.WrongIssuer,
			"expected the Format %q or none on the Issuer of the %s, got %.200q", entityFormat, el.Tag, format).
			Fix("Have the IdP leave out the Format of its Issuer, or set it to " + entityFormat + ".")
	}
	return nil
}

// checkDestination follows Bindings §3.4.5.2 and §3.5.5.2: a signed message must say where it was sent.
func (m *message) checkDestination(el *etree.Element, endpoint string, signed bool) error {
	destination := trimmedAttr(el, "Destination")
	if !signed && destination == "" {
		return nil
	}
	if sameURL(destination, endpoint) {
		m.notes.passed("destination", "%q", destination)
		return nil
	}
	e := refusal.New(refusal.WrongRecipient,
		"expected the Destination %q on the %s, got %.300q", endpoint, el.Tag, destination)
	switch {
	case el.Tag != "Response":
		return e.Fix("Enter the logout URL from `caddy saml metadata` at the IdP.")
	case destination == m.EntityID:
		return e.Fix("The IdP has our entity ID as its Destination. There, keep it as the audience, " +
			"and set the Destination and Recipient to the ACS URL " + endpoint + ".")
	}
	return e
}
