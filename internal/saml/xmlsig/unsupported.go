package xmlsig

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/beevik/etree"
	dsig "github.com/russellhaering/goxmldsig"

	"github.com/caddysaml/caddy-saml/internal/saml/xmltree"
)

// Form is a way of signing that XML Signature allows and goxmldsig cannot
// check. Whether such a document was changed is not known.
type Form struct {
	// What names the form, and Remedy what the signer can do in its place.
	What, Remedy string
}

var (
	signatureMethods = []string{
		dsig.RSASHA1SignatureMethod,
		dsig.RSASHA256SignatureMethod,
		dsig.RSASHA384SignatureMethod,
		dsig.RSASHA512SignatureMethod,
		dsig.ECDSASHA1SignatureMethod,
		dsig.ECDSASHA256SignatureMethod,
		dsig.ECDSASHA384SignatureMethod,
		dsig.ECDSASHA512SignatureMethod,
	}
	digestMethods = []string{
		SHA1Digest,
		"http://www.w3.org/2001/04/xmlenc#sha256",
		"http://www.w3.org/2001/04/xmldsig-more#sha384",
		"http://www.w3.org/2001/04/xmlenc#sha512",
	}
	transforms = []dsig.AlgorithmID{
		dsig.EnvelopedSignatureAltorithmId,
		dsig.CanonicalXML10ExclusiveAlgorithmId,
		dsig.CanonicalXML10ExclusiveWithCommentsAlgorithmId,
		dsig.CanonicalXML10RecAlgorithmId,
		dsig.CanonicalXML10WithCommentsAlgorithmId,
		dsig.CanonicalXML11AlgorithmId,
		dsig.CanonicalXML11WithCommentsAlgorithmId,
	}
)

// SHA1Digest is the weak one among the digests.
const SHA1Digest = "http://www.w3.org/2000/09/xmldsig#sha1"

const remedySignPlainly = "sign with exclusive canonicalization and no other transform"

// Unsupported returns the form that may be why Verify failed with err, or nil.
func (e *Enveloped) Unsupported(err error) *Form {
	if errors.Is(err, ErrDigest) {
		return e.unsupportedInElement()
	}
	return e.unsupportedInSignedInfo()
}

// unsupportedInSignedInfo returns an unsupported form in the SignedInfo, or nil.
func (e *Enveloped) unsupportedInSignedInfo() *Form {
	if name := algorithm(e.signedInfo.SelectElement(dsig.SignatureMethodTag)); !slices.Contains(signatureMethods, name) {
		if strings.HasSuffix(name, "-rsa-MGF1") || strings.HasSuffix(name, "#rsa-pss") {
			return &Form{What: fmt.Sprintf("RSA-PSS (%.200q) inside XML", name), Remedy: "sign with RSA-SHA256"}
		}
		return &Form{What: fmt.Sprintf("the algorithm %.200q", name), Remedy: "sign with RSA-SHA256"}
	}
	digestMethod := e.signedInfo.FindElement("./Reference/DigestMethod")
	if name := algorithm(digestMethod); !slices.Contains(digestMethods, name) {
		return &Form{What: fmt.Sprintf("the digest %.200q", name), Remedy: "digest with SHA-256"}
	}
	method := e.signedInfo.SelectElement(dsig.CanonicalizationMethodTag)
	for _, step := range append(e.transforms(), method) {
		if name := algorithm(step); !slices.Contains(transforms, dsig.AlgorithmID(name)) {
			return &Form{What: fmt.Sprintf("the transform %.200q", name), Remedy: remedySignPlainly}
		}
	}
	value := e.signedInfo.FindElement("./Reference/DigestValue")
	if value != nil && strings.ContainsAny(value.Text(), " \t") {
		return &Form{What: "blanks inside the DigestValue", Remedy: "write the DigestValue without indentation"}
	}
	if e.prefixListUnsupported {
		return &Form{
			What:   fmt.Sprintf("the PrefixList %.200q in its CanonicalizationMethod", prefixList(method)),
			Remedy: "leave that PrefixList out",
		}
	}
	if !isExclusive(method) {
		return findInheritedXMLAttribute(e.el)
	}
	return nil
}

func (e *Enveloped) transforms() []*etree.Element {
	return e.signedInfo.FindElements("./Reference/Transforms/Transform")
}

// unsupportedInElement returns an unsupported form in or around the signed element, or nil.
func (e *Enveloped) unsupportedInElement() (form *Form) {
	steps := e.transforms()
	exclusive := slices.ContainsFunc(steps, isExclusive)
	withDefault := slices.ContainsFunc(steps, listsDefault)
	applyToTree(e.el, func(el *etree.Element) bool {
		if form == nil {
			form = findMisorderedAttributes(el)
		}
		if form == nil && exclusive {
			form = e.findDefaultNamespace(el, withDefault)
		}
		return false
	})
	if form == nil && !exclusive {
		form = findInheritedXMLAttribute(e.el.Parent())
	}
	// The empty URI means the whole document (XML Signature 1.1 §4.4.3.3), and goxmldsig digests only its root.
	document := e.el.Parent()
	if form == nil && document != nil && e.signedInfo.FindElement("./Reference[@URI='']") != nil {
		for _, token := range document.Child {
			if instruction, ok := token.(*etree.ProcInst); ok && instruction.Target != "xml" {
				return &Form{
					What: fmt.Sprintf("a Reference to the whole document, which has the processing instruction %.60q",
						instruction.Target),
					Remedy: "refer to the root's ID",
				}
			}
		}
	}
	return form
}

// findMisorderedAttributes finds two attributes that goxmldsig orders by local name, where
// Canonical XML §2.2 orders by namespace first. It cannot always order two of one name.
func findMisorderedAttributes(el *etree.Element) *Form {
	type qualified struct {
		etree.Attr
		namespace string
	}
	var earlier []qualified
	for _, a := range el.Attr {
		if a.Space == "" || xmltree.IsDeclaration(a) {
			continue
		}
		next := qualified{Attr: a, namespace: xmltree.Namespace(el, a.Space)}
		for _, b := range earlier {
			byNamespace := cmp.Compare(b.namespace, next.namespace)
			if byNamespace != 0 && byNamespace != cmp.Compare(b.Key, next.Key) {
				return &Form{
					What: fmt.Sprintf("the attributes %.130q and %.130q together on %s",
						b.FullKey(), a.FullKey(), describeElement(el)),
					Remedy: "leave one of the two out",
				}
			}
		}
		earlier = append(earlier, next)
	}
	return nil
}

// findDefaultNamespace finds where goxmldsig departs from Exclusive XML Canonicalization §3.
func (e *Enveloped) findDefaultNamespace(el *etree.Element, listed bool) *Form {
	if el.Space != "" {
		if listed && slices.ContainsFunc(el.Attr, declaresDefault) {
			return &Form{
				What:   `"#default" in a PrefixList, with a default namespace declared on or above ` + describeElement(el),
				Remedy: `leave "#default" out`,
			}
		}
		return nil
	}
	if el.NamespaceURI() != "" {
		return nil
	}
	declared := false
	for above := el; above != e.el.Parent(); above = above.Parent() {
		if above != el && above.Space == "" {
			return nil
		}
		declared = declared || slices.ContainsFunc(above.Attr, declaresDefault)
	}
	if !declared {
		return nil
	}
	return &Form{
		What:   `xmlns="" against a default namespace that no signed element uses, on ` + describeElement(el),
		Remedy: "put that element in a namespace",
	}
}

// findInheritedXMLAttribute finds what inclusive canonicalization copies down from el and above (Canonical XML §2.4).
func findInheritedXMLAttribute(el *etree.Element) *Form {
	for ; el != nil; el = el.Parent() {
		for _, a := range el.Attr {
			if a.Space == "xml" {
				return &Form{
					What: fmt.Sprintf("inclusive canonicalization below the attribute %.130q of %s",
						a.FullKey(), describeElement(el)),
					Remedy: remedySignPlainly,
				}
			}
		}
	}
	return nil
}

// describeElement names el, and the attribute or the entity that it belongs to.
func describeElement(el *etree.Element) string {
	for above := el; above != nil; above = above.Parent() {
		if name := cmp.Or(above.SelectAttrValue("entityID", ""), above.SelectAttrValue("Name", "")); name != "" {
			return fmt.Sprintf("%.130q in %.200q", el.Tag, name)
		}
	}
	return fmt.Sprintf("%.130q", el.Tag)
}
