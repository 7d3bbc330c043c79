// Package xmltree reads an XML tree by exact namespaces, which etree's own selectors do not:
// its SelectAttr("ID") also matches xmlns:ID, which a signature need not cover.
package xmltree

import (
	"github.com/beevik/etree"
	"github.com/russellhaering/goxmldsig/etreeutils"
)

// Is reports whether el has this name.
func Is(el *etree.Element, ns, tag string) bool { return el.Tag == tag && el.NamespaceURI() == ns }

// Children returns el's children of one name. A nil el has none.
func Children(el *etree.Element, ns, tag string) []*etree.Element {
	if el == nil {
		return nil
	}
	var found []*etree.Element
	for child := range el.ChildElementsSeq() {
		if Is(child, ns, tag) {
			found = append(found, child)
		}
	}
	return found
}

// Attr returns an attribute without a prefix, or "". el may be nil.
func Attr(el *etree.Element, name string) string {
	if el != nil {
		for _, a := range el.Attr {
			if a.Space == "" && a.Key == name {
				return a.Value
			}
		}
	}
	return ""
}

// IsDeclaration reports whether a declares a namespace.
func IsDeclaration(a etree.Attr) bool { return a.Space == "xmlns" || a.Space == "" && a.Key == "xmlns" }

// Namespace returns what prefix means at el, or "". el may be nil.
func Namespace(el *etree.Element, prefix string) string {
	if prefix == "xml" {
		return etreeutils.XMLNamespace
	}
	for ; el != nil; el = el.Parent() {
		for _, a := range el.Attr {
			if a.Space == "xmlns" && a.Key == prefix || prefix == "" && a.Space == "" && a.Key == "xmlns" {
				return a.Value
			}
		}
	}
	return ""
}
