package assertion

import (
	"slices"
	"strings"

	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/saml/xmltree"
)

const (
	assertionNS   = "urn:oasis:names:tc:SAML:2.0:assertion"
	protocolNS    = "urn:oasis:names:tc:SAML:2.0:protocol"
	encryptionNS  = "http://www.w3.org/2001/04/xmlenc#"
	xsiNS         = "http://www.w3.org/2001/XMLSchema-instance"
	asyncLogoutNS = "urn:oasis:names:tc:SAML:2.0:protocol:ext:async-slo"
)

// descend follows the first child of each name, and returns nil where there is none.
func descend(el *etree.Element, ns string, tags ...string) *etree.Element {
	for _, tag := range tags {
		found := xmltree.Children(el, ns, tag)
		if len(found) == 0 {
			return nil
		}
		el = found[0]
	}
	return el
}

// optional returns el's only child of one name, or nil.
func optional(el *etree.Element, ns, tag string) (*etree.Element, error) {
	if n := len(xmltree.Children(el, ns, tag)); n > 1 {
		return nil, malformed("expected one %s in the %s, got %d", tag, el.Tag, n)
	}
	return descend(el, ns, tag), nil
}

// required returns el's only child of one name.
func required(el *etree.Element, ns, tag string) (*etree.Element, error) {
	child, err := optional(el, ns, tag)
	if child == nil && err == nil {
		return nil, malformed("expected one %s in the %s, got none", tag, el.Tag)
	}
	return child, err
}

// trimmedAttr returns an attribute that is a URI, a time or an ID.
// Their types ignore surrounding white space (XML Schema 2 §4.3.6).
func trimmedAttr(el *etree.Element, name string) string {
	return strings.Trim(xmltree.Attr(el, name), xmlSpace)
}

// text returns all the text under el, so that no markup cuts it short. el may be nil.
func text(el *etree.Element) string {
	if el == nil {
		return ""
	}
	var all strings.Builder
	for _, node := range el.Child {
		switch node := node.(type) {
		case *etree.CharData:
			if len(el.Child) == 1 {
				return node.Data
			}
			all.WriteString(node.Data)
		case *etree.Element:
			all.WriteString(text(node))
		}
	}
	return all.String()
}

// trimmedText returns the text of an element whose type ignores surrounding white space.
func trimmedText(el *etree.Element) string { return strings.Trim(text(el), xmlSpace) }

// size is about the length of el as XML. el may be nil.
func size(el *etree.Element) int {
	if el == nil {
		return 0
	}
	n := 2 * len("<:>"+el.Space+el.Tag)
	for _, a := range el.Attr {
		n += len(a.Space) + len(a.Key) + len(a.Value)
	}
	for _, node := range el.Child {
		switch node := node.(type) {
		case *etree.CharData:
			n += len(node.Data)
		case *etree.Comment:
			n += len(node.Data)
		case *etree.Element:
			n += size(node)
		}
	}
	return n
}

// declarations lists the namespace declarations of el and its ancestors, nearest first.
func declarations(el *etree.Element) []etree.Attr {
	var all []etree.Attr
	for ; el != nil; el = el.Parent() {
		for _, a := range el.Attr {
			if xmltree.IsDeclaration(a) {
				all = append(all, a)
			}
		}
	}
	return all
}

// declare gives el each of these declarations whose prefix it does not declare yet.
func declare(el *etree.Element, these []etree.Attr) {
	for _, d := range these {
		if !slices.ContainsFunc(el.Attr, func(a etree.Attr) bool { return a.Space == d.Space && a.Key == d.Key }) {
			el.CreateAttr(d.FullKey(), d.Value)
		}
	}
}
