// Package xmlsig prepares an enveloped XML signature for goxmldsig, which
// canonicalizes and verifies. It also names the forms that goxmldsig cannot check.
//
// Nothing done here to a tree can make a forgery pass: goxmldsig reads the
// Reference from the bytes that the key signed, and returns the bytes that it digested.
package xmlsig

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/x509"
	"encoding/asn1"
	"encoding/base64"
	"errors"
	"math/big"
	"slices"
	"time"

	"github.com/beevik/etree"
	dsig "github.com/russellhaering/goxmldsig"
	"github.com/russellhaering/goxmldsig/etreeutils"

	"github.com/caddysaml/caddy-saml/internal/saml/xmltree"
)

// ErrDigest says that the key signed the SignedInfo, but that the element does not match it.
var ErrDigest = errors.New("the digest differs")

// Enveloped is a signature and the element that it is over.
type Enveloped struct {
	el, signature, signedInfo *etree.Element
	// prefixListed is signedInfo under the PrefixList of its CanonicalizationMethod, if that makes a difference.
	prefixListed *etree.Element
	// prefixListUnsupported says that goxmldsig cannot be given that form.
	prefixListUnsupported bool
}

// Take removes the Signature that holds signedInfo from the signed element, and returns the two.
// That element must itself declare every namespace in scope. Take may reorder its attributes.
func Take(signedInfo *etree.Element) *Enveloped {
	signature := signedInfo.Parent()
	e := &Enveloped{el: signature.Parent(), signature: signature, signedInfo: signedInfo}
	e.applyPrefixList()
	e.el.RemoveChild(signature)
	// goxmldsig takes the first attribute called ID, whatever its prefix.
	isID := func(a etree.Attr) bool { return a.FullKey() == dsig.DefaultIdAttr }
	if i := slices.IndexFunc(e.el.Attr, isID); i > 0 {
		e.el.Attr[0], e.el.Attr[i] = e.el.Attr[i], e.el.Attr[0]
	}
	return e
}

// applyPrefixList sets e.prefixListed or e.prefixListUnsupported, if the CanonicalizationMethod has a
// PrefixList that makes a difference (Exclusive XML Canonicalization §4). goxmldsig knows
// the list, but does not pass it on for a SignedInfo. So it is asked for that
// form beforehand, and the declarations are shielded from its second pass.
func (e *Enveloped) applyPrefixList() {
	method := e.signedInfo.SelectElement(dsig.CanonicalizationMethodTag)
	list := prefixList(method)
	if list == "" || !isExclusive(method) {
		return
	}
	canonicalizer := dsig.MakeC14N10ExclusiveCanonicalizerWithPrefixList
	if algorithm(method) == string(dsig.CanonicalXML10ExclusiveWithCommentsAlgorithmId) {
		canonicalizer = dsig.MakeC14N10ExclusiveWithCommentsCanonicalizerWithPrefixList
	}
	scope, err := etreeutils.NSBuildParentContext(e.signedInfo)
	if err != nil {
		return
	}
	// canonical leaves el as it is, and returns nil for what goxmldsig will refuse anyway.
	canonical := func(el *etree.Element, list string) (*etree.Element, []byte) {
		detached, err := etreeutils.NSDetatch(scope, el)
		if err != nil {
			return nil, nil
		}
		text, _ := canonicalizer(list).Canonicalize(detached)
		return detached, text
	}
	listed, want := canonical(e.signedInfo, list)
	e.prefixListUnsupported = listsDefault(method) && e.signedInfo.Space != "" &&
		xmltree.Namespace(e.signedInfo, "") != ""
	if _, plain := canonical(e.signedInfo, ""); want == nil || bytes.Equal(plain, want) {
		return
	}
	for i, a := range listed.Attr {
		if a.Space == "xmlns" && a.Key != listed.Space {
			listed.Attr[i].Space = ""
			listed.Attr[i].Key = a.FullKey()
		}
	}
	if _, got := canonical(listed, ""); bytes.Equal(got, want) {
		e.prefixListed = listed
	} else {
		e.prefixListUnsupported = true
	}
}

// Verify checks the signature's value with the key of cert, whatever its
// dates. It returns a new tree, parsed from the bytes that were signed.
func (e *Enveloped) Verify(cert *x509.Certificate, value []byte) (*etree.Element, error) {
	value = ForGo(cert, value)
	if e.prefixListed != nil {
		if signed, err := e.verifyAs(e.prefixListed, cert, value); err == nil || errors.Is(err, ErrDigest) {
			return signed, err
		}
	}
	return e.verifyAs(e.signedInfo, cert, value)
}

// verifyAs is Verify with that form of the SignedInfo. If the digest differs, it normalizes e.el,
// in place, as a conforming parser would have, and tries again.
func (e *Enveloped) verifyAs(signedInfo *etree.Element, cert *x509.Certificate, value []byte) (*etree.Element, error) {
	signed, err := e.validate(signedInfo, cert, value)
	// Signers built on goxmldsig sign the tree as Go parses it, so that comes first.
	for _, reread := range []func(*etree.Element) bool{dropUnsignedMarkup, blankLineBreaks} {
		if errors.Is(err, ErrDigest) && applyToTree(e.el, reread) {
			signed, err = e.validate(signedInfo, cert, value)
		}
	}
	return signed, err
}

// validate has goxmldsig verify e.el under a rebuilt signature.
// It changes only what no digest covers: the signature comes first, as
// the search for it gives up after 1,000 elements; its value is re-encoded;
// and KeyInfo is gone, so the one trusted key is used.
func (e *Enveloped) validate(signedInfo *etree.Element, cert *x509.Certificate, value []byte) (*etree.Element, error) {
	plain := &etree.Element{Space: e.signature.Space, Tag: e.signature.Tag}
	for _, a := range e.signature.Attr {
		if xmltree.IsDeclaration(a) {
			plain.CreateAttr(a.FullKey(), a.Value)
		}
	}
	plain.AddChild(signedInfo.Copy())
	encoded := plain.CreateElement(dsig.SignatureValueTag)
	encoded.Space = plain.Space
	encoded.SetText(base64.StdEncoding.EncodeToString(value))
	e.el.InsertChildAt(0, plain)
	defer e.el.RemoveChild(plain)

	undated := *cert
	undated.NotBefore = time.Time{}
	undated.NotAfter = time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)
	trusted := &dsig.MemoryX509CertificateStore{Roots: []*x509.Certificate{&undated}}
	signed, err := dsig.NewDefaultValidationContext(trusted).Validate(e.el)
	if err != nil && err.Error() == "Signature could not be verified" { // it has no sentinel
		return nil, ErrDigest
	}
	return signed, err
}

// ForGo rewrites an ECDSA signature from r‖s (XML Signature 1.1 §6.4.3) to the
// ASN.1 that crypto/x509 expects, and that some IdPs write. It leaves any other as it is.
func ForGo(cert *x509.Certificate, value []byte) []byte {
	key, ok := cert.PublicKey.(*ecdsa.PublicKey)
	if !ok || len(value) != 2*((key.Params().BitSize+7)/8) {
		return value
	}
	half := len(value) / 2
	der, err := asn1.Marshal([]*big.Int{new(big.Int).SetBytes(value[:half]), new(big.Int).SetBytes(value[half:])})
	if err != nil {
		return value
	}
	return der
}
