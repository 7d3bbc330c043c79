package assertion

import (
	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/saml/xmltree"
)

// readAttributes reads every AttributeStatement (Core §2.7.3). An attribute
// that cannot be read refuses the login, as it might have restricted the user.
func (m *message) readAttributes(assertion *etree.Element) ([]Attribute, error) {
	var attributes []Attribute
	for _, statement := range xmltree.Children(assertion, assertionNS, "AttributeStatement") {
		for el := range statement.ChildElementsSeq() {
			attribute, err := m.readAttribute(el)
			if err != nil {
				return nil, err
			}
			attributes = append(attributes, attribute)
		}
	}
	return attributes, nil
}

func (m *message) readAttribute(el *etree.Element) (Attribute, error) {
	if xmltree.Is(el, assertionNS, "EncryptedAttribute") {
		var err error
		if el, err = m.decrypt(el, "Attribute"); err != nil {
			return Attribute{}, err
		}
	}
	if !xmltree.Is(el, assertionNS, "Attribute") {
		return Attribute{}, malformed("expected an Attribute in the AttributeStatement, got %q", el.FullTag())
	}
	if err := checkOnlySAML(el); err != nil {
		return Attribute{}, err
	}
	attribute := Attribute{Name: xmltree.Attr(el, "Name"), FriendlyName: xmltree.Attr(el, "FriendlyName")}
	for _, value := range xmltree.Children(el, assertionNS, "AttributeValue") {
		name, err := m.readNameID(value)
		if err != nil {
			return Attribute{}, err
		}
		if name == (NameID{}) {
			name.Value = text(value)
		} else {
			attribute.NameIDs = append(attribute.NameIDs, name)
		}
		attribute.Values = append(attribute.Values, name.Value)
	}
	return attribute, nil
}
