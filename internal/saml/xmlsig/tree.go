package xmlsig

import (
	"slices"
	"strings"

	"github.com/beevik/etree"
	dsig "github.com/russellhaering/goxmldsig"

	"github.com/caddysaml/caddy-saml/internal/saml/xmltree"
)

// applyToTree applies change to el and all below it, and reports whether it changed any.
func applyToTree(el *etree.Element, change func(*etree.Element) bool) bool {
	changed := change(el)
	for child := range el.ChildElementsSeq() {
		changed = applyToTree(child, change) || changed
	}
	return changed
}

// dropUnsignedMarkup removes from el what Go's parser keeps and a signer does not see: comments
// (XML Signature 1.1 §4.4.3.3), and declarations of what holds without them. It reports whether it removed any.
func dropUnsignedMarkup(el *etree.Element) bool {
	before := len(el.Child) + len(el.Attr)
	el.Child = slices.DeleteFunc(el.Child, func(token etree.Token) bool {
		_, isComment := token.(*etree.Comment)
		return isComment
	})
	el.ReindexChildren()
	el.Attr = slices.DeleteFunc(el.Attr, func(a etree.Attr) bool {
		declaresXMLPrefix := a.Space == "xmlns" && a.Key == "xml"
		clearsDefault := declaresDefault(a) && a.Value == ""
		return declaresXMLPrefix || clearsDefault && xmltree.Namespace(el.Parent(), "") == ""
	})
	return len(el.Child)+len(el.Attr) < before
}

// declaresDefault reports whether a declares the default namespace.
func declaresDefault(a etree.Attr) bool { return a.Space == "" && a.Key == "xmlns" }

var lineBreaks = strings.NewReplacer("\t", " ", "\n", " ")

// blankLineBreaks replaces tabs and line feeds in el's attribute values with spaces.
// XML 1.0 §3.3.3 asks that of a parser, and Go's does not do it.
func blankLineBreaks(el *etree.Element) (changed bool) {
	for i, a := range el.Attr {
		el.Attr[i].Value = lineBreaks.Replace(a.Value)
		changed = changed || el.Attr[i].Value != a.Value
	}
	return changed
}

// The functions below read a method or a transform, which may be nil.

func algorithm(method *etree.Element) string {
	if method == nil {
		return ""
	}
	return method.SelectAttrValue(dsig.AlgorithmAttr, "")
}

func isExclusive(method *etree.Element) bool {
	return strings.HasPrefix(algorithm(method), string(dsig.CanonicalXML10ExclusiveAlgorithmId))
}

func prefixList(method *etree.Element) string {
	if method != nil {
		if list := method.SelectElement(dsig.InclusiveNamespacesTag); list != nil {
			return list.SelectAttrValue(dsig.PrefixListAttr, "")
		}
	}
	return ""
}

func listsDefault(method *etree.Element) bool {
	return slices.Contains(strings.Fields(prefixList(method)), "#default")
}
