package xmlsig

import (
	"slices"
	"strings"

	"github.com/beevik/etree"
	dsig "github.com/russellhaering/goxmldsig"

	"github.com/caddysaml/caddy-saml/internal/saml/xmltree"
)

// everywhere applies change to el and all below it, and reports whether it changed any.
func everywhere(el *etree.Element, change func(*etree.Element) bool) bool {
	changed := change(el)
	for child := range el.ChildElementsSeq() {
		changed = everywhere(child, change) || changed
	}
	return changed
}

// dropInert removes what Go's parser keeps and a signer does not see: comments
// (XML Signature 1.1 §4.4.3.3), and declarations of what holds without them.
func dropInert(el *etree.Element) bool {
	before := len(el.Child) + len(el.Attr)
	el.Child = slices.DeleteFunc(el.Child, func(token etree.Token) bool {
		_, isComment := token.(*etree.Comment)
		return isComment
	})
	el.ReindexChildren()
	el.Attr = slices.DeleteFunc(el.Attr, func(a etree.Attr) bool {
		return a.Space == "xmlns" && a.Key == "xml" || a.Space == "" && a.Key == "xmlns" && a.Value == "" && xmltree.Namespace(el.Parent(), "") == ""
	})
	return len(el.Child)+len(el.Attr) < before
}

var lineBreaks = strings.NewReplacer("\t", " ", "\n", " ")

// blankLineBreaks reads attribute values as XML 1.0 §3.3.3 says, which Go's parser does not.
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
