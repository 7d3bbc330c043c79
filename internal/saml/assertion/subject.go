package assertion

import (
	"cmp"
	"time"

	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/xmltree"
)

const bearerMethod = "urn:oasis:names:tc:SAML:2.0:cm:bearer"

// findBearer returns the data of the first bearer confirmation that holds (Profiles §4.1.4.3).
// lastEnd is the latest NotOnOrAfter of them all: until then, another one could hold.
func (m *message) findBearer(subject *etree.Element) (bearer *etree.Element, lastEnd time.Time, err error) {
	if err := checkOnlySAML(subject); err != nil {
		return nil, time.Time{}, err
	}
	var firstErr error
	for _, confirmation := range xmltree.Children(subject, assertionNS, "SubjectConfirmation") {
		if trimmedAttr(confirmation, "Method") != bearerMethod {
			continue
		}
		data, err := required(confirmation, assertionNS, "SubjectConfirmationData")
		if err == nil {
			err = m.checkBearer(data)
		}
		if err == nil {
			bearer = cmp.Or(bearer, data)
		} else if firstErr == nil {
			firstErr = err
		}
		if end, err := timeAttr(data, "NotOnOrAfter"); err == nil && end.After(lastEnd) {
			lastEnd = end
		}
	}
	switch {
	case bearer != nil:
		m.notes.passed("recipient", "%q", m.ACSURL)
		return bearer, lastEnd, nil
	case firstErr != nil:
		return nil, time.Time{}, firstErr
	}
	return nil, time.Time{}, malformed("expected a bearer SubjectConfirmation, got none")
}

// checkBearer checks the Recipient and the times of a bearer confirmation (Profiles §4.1.4.2).
func (m *message) checkBearer(data *etree.Element) error {
	if recipient := trimmedAttr(data, "Recipient"); !sameURL(recipient, m.ACSURL) {
		return refusal.New(refusal.WrongRecipient, "expected the Recipient %q, got %.300q", m.ACSURL, recipient)
	}
	end, err := m.clock.checkWindow(data)
	if err == nil && end.IsZero() {
		return malformed("expected a NotOnOrAfter on the bearer confirmation, got none")
	}
	return err
}

// readNameID returns the one identifier in parent (Core §2.4.1, §3.7.1), or zero if it has none.
func (m *message) readNameID(parent *etree.Element) (NameID, error) {
	if descend(parent, assertionNS, "BaseID") != nil {
		return NameID{}, malformed("expected a NameID in the %s, got a BaseID", parent.Tag)
	}
	plain := xmltree.Children(parent, assertionNS, "NameID")
	encrypted := xmltree.Children(parent, assertionNS, "EncryptedID")
	var el *etree.Element
	switch n := len(plain) + len(encrypted); {
	case n > 1:
		return NameID{}, malformed("expected one NameID in the %s, got %d", parent.Tag, n)
	case len(plain) == 1:
		el = plain[0]
	case len(encrypted) == 1:
		var err error
		if el, err = m.decrypt(encrypted[0], "NameID"); err != nil {
			return NameID{}, err
		}
	}
	return NameID{
		Value:           text(el),
		Format:          xmltree.Attr(el, "Format"),
		NameQualifier:   xmltree.Attr(el, "NameQualifier"),
		SPNameQualifier: xmltree.Attr(el, "SPNameQualifier"),
		SPProvidedID:    xmltree.Attr(el, "SPProvidedID"),
	}, nil
}
