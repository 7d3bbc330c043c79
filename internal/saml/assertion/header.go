package assertion

import (
	"time"

	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/xmltree"
)

// open parses a protocol message whose root must be called tag.
func (m *message) open(xml []byte, tag string) (*etree.Element, error) {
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
func (m *message) checkHeader(el *etree.Element, endpoint string, signed bool, maxAge time.Duration) (time.Time, error) {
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
	if (issuer != nil || el.Tag != "Response") && uri(issuer) != m.IdP.EntityID {
		return time.Time{}, m.wrongIssuer(el)
	}
	// Bindings §3.4.5.2, §3.5.5.2: a signed message must say where it was sent.
	if destination := token(el, "Destination"); signed || destination != "" {
		if destination != endpoint {
			e := refusal.New(refusal.WrongRecipient, "expected the Destination %q on the %s, got %.300q", endpoint, el.Tag, destination)
			if el.Tag != "Response" {
				e = e.Fix("Enter the logout URL from `caddy saml metadata` at the IdP.")
			} else if destination == m.EntityID {
				e = e.Fix("The IdP has our entity ID as its Destination. There, keep it as the audience, and set the Destination and Recipient to the ACS URL " + endpoint + ".")
			}
			return time.Time{}, e
		}
		m.notes.passed("destination", "%q", destination)
	}
	return m.clock.checkIssued(el, maxAge)
}

func (m *message) wrongIssuer(el *etree.Element) error {
	return refusal.New(refusal.WrongIssuer, "expected the Issuer %q on the %s, got %.300q", m.IdP.EntityID, el.Tag, uri(descend(el, assertionNS, "Issuer")))
}
