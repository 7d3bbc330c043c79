package assertion

import (
	"bytes"
	"maps"
	"strings"
	"unicode/utf8"

	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/saml/xmltree"
)

// parser holds the limits and IDs, which span a message and all that is decrypted from it.
type parser struct {
	budget budget
	// ids maps each ID seen so far to the name of its attribute: SAML's ID, or the Id of a signature or ciphertext.
	ids map[string]string
}

// parse returns the root of a message or of a plaintext, with the namespace
// declarations in outside added to those it has.
func (p *parser) parse(xml []byte, outside []etree.Attr) (*etree.Element, error) {
	xml = bytes.TrimPrefix(xml, []byte("\uFEFF"))
	if err := p.budget.precheck(xml); err != nil {
		return nil, err
	}
	if !utf8.Valid(xml) {
		return nil, malformed("expected XML in UTF-8, got other bytes")
	}
	doc := etree.NewDocument()
	doc.ReadSettings.PreserveDuplicateAttrs = true
	if err := doc.ReadFromBytes(xml); err != nil {
		return nil, malformed("expected well-formed XML: %.120q", err)
	}
	if n := len(doc.ChildElements()); n != 1 {
		return nil, malformed("expected one root element, got %d", n)
	}
	for _, token := range doc.Child {
		if data, ok := token.(*etree.CharData); ok && !data.IsWhitespace() {
			return nil, malformed("expected only XML, got text outside the root element")
		}
	}
	// IdPs number the signatures of a plaintext afresh. No Reference that we follow can name an Id.
	maps.DeleteFunc(p.ids, func(_, attribute string) bool { return attribute == "Id" })
	root := doc.Root()
	declare(root, outside)
	return root, p.checkTree(root)
}

// checkTree refuses what lets two readers of a document see different things.
func (p *parser) checkTree(el *etree.Element) error {
	if err := checkName(el, el.Space, el.Tag); err != nil {
		return err
	}
	for i, a := range el.Attr {
		if err := p.checkAttr(el, a, el.Attr[:i]); err != nil {
			return err
		}
	}
	isNameID := xmltree.Is(el, assertionNS, "NameID")
	for _, token := range el.Child {
		// Core §2.2.2: a NameID is a string. Markup in it could cut the name short.
		if _, isText := token.(*etree.CharData); isNameID && !isText {
			return malformed("expected only text in the NameID, got a comment or an element")
		}
		if child, ok := token.(*etree.Element); ok {
			if err := p.checkTree(child); err != nil {
				return err
			}
		}
	}
	return nil
}

// checkAttr checks an attribute of el, given those before it. It adds an ID to p.ids.
func (p *parser) checkAttr(el *etree.Element, a etree.Attr, earlier []etree.Attr) error {
	for _, other := range earlier {
		if other.Key == a.Key && other.Space == a.Space {
			return malformed("expected the attribute %q once on %q, got it twice", a.FullKey(), el.Tag)
		}
	}
	if err := checkName(el, a.Space, a.Key); err != nil {
		return err
	}
	if xmltree.IsDeclaration(a) {
		// No URI has these, and canonicalization would swell each on every element.
		if strings.ContainsAny(a.Value, "\"\t\r\n") {
			return malformed("expected a URI as namespace, got %q", a.Value)
		}
	} else if a.Key == "ID" || a.Key == "Id" {
		// Core §1.3.4: an ID is declared once, so a signature can mean only one element.
		if p.ids[a.Value] != "" {
			return malformed("expected unique IDs, got %.100q twice", a.Value)
		}
		p.ids[a.Value] = a.Key
	}
	return nil
}

// checkName refuses a name with two colons or an undeclared prefix, as in Namespaces in XML §4 and §5.
func checkName(el *etree.Element, prefix, local string) error {
	if strings.Contains(local, ":") {
		return malformed("expected a qualified name, got %q", local)
	}
	if prefix != "" && prefix != "xml" && prefix != "xmlns" && xmltree.Namespace(el, prefix) == "" {
		return malformed("expected a declaration of the prefix %q, got none", prefix)
	}
	return nil
}
