package assertion

import (
	"bytes"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"slices"

	"github.com/beevik/etree"
	dsig "github.com/russellhaering/goxmldsig"

	"github.com/caddysaml/caddy-saml/internal/saml/textfile"
	"github.com/caddysaml/caddy-saml/internal/saml/xmlsig"
	"github.com/caddysaml/caddy-saml/internal/saml/xmltree"
)

// signature is an enveloped signature that has the shape SAML asks for.
type signature struct {
	signedInfo     *etree.Element
	method, digest string
	value          []byte
	// claimed is the certificate in KeyInfo, if any. It is a hint and never trusted.
	claimed []byte
}

// verifyEnveloped checks el's own signature and returns a new tree, parsed
// from the bytes that were signed. It returns nil if el has no signature.
// el loses its signature, so verify an element before those inside it.
func (s *signatures) verifyEnveloped(el *etree.Element) (*etree.Element, error) {
	signatureEl, err := optional(el, dsig.Namespace, "Signature")
	if signatureEl == nil {
		return nil, err
	}
	sig, err := readSignature(signatureEl, xmltree.Attr(el, "ID"))
	if err != nil {
		return nil, err
	}
	declare(el, declarations(el.Parent()))
	enveloped := xmlsig.Take(sig.signedInfo)
	signers := s.signers(sig.method)
	// The certificate that the signature names is tried first.
	isClaimed := func(cert *x509.Certificate) bool { return bytes.Equal(cert.Raw, sig.claimed) }
	if i := slices.IndexFunc(signers, isClaimed); i > 0 {
		signers[0], signers[i] = signers[i], signers[0]
	}
	var cause error
	for _, cert := range signers {
		signed, err := enveloped.Verify(cert, sig.value)
		if err == nil {
			restoreNamespaces(signed, el)
			return signed, s.acceptSignature(el.Tag, cert, sig.method, sig.digest)
		}
		if !errors.Is(err, rsa.ErrVerification) {
			cause = err
		}
		if errors.Is(err, xmlsig.ErrDigest) { // this is the signer's key
			break
		}
	}
	return nil, s.unverified(el.Tag, sig, cause, enveloped.Unsupported(cause))
}

// readSignature follows Core §5.4.2: one Reference, to the ID of the enclosing element.
func readSignature(el *etree.Element, id string) (*signature, error) {
	infos := xmltree.Children(el, dsig.Namespace, "SignedInfo")
	values := xmltree.Children(el, dsig.Namespace, "SignatureValue")
	if len(infos) != 1 || len(values) != 1 {
		return nil, badSignature("expected one SignedInfo and one SignatureValue, got %d and %d", len(infos), len(values))
	}
	claimed := descend(el, dsig.Namespace, "KeyInfo", "X509Data", "X509Certificate")
	if max(size(infos[0]), size(values[0]), size(claimed)) > MaxKeyMaterial {
		return nil, tooLarge(MaxKeyMaterial, "bytes in each part of a signature")
	}
	references := xmltree.Children(infos[0], dsig.Namespace, "Reference")
	if len(references) != 1 {
		return nil, badSignature("expected one Reference in the signature, got %d", len(references))
	}
	if target := xmltree.Attr(references[0], "URI"); id == "" || target != "#"+id {
		return nil, badSignature("expected a signature over the enclosing element %.100q, got one over %.100q",
			"#"+id, target)
	}
	sig := &signature{
		signedInfo: infos[0],
		method:     xmltree.Attr(descend(infos[0], dsig.Namespace, "SignatureMethod"), "Algorithm"),
		digest:     xmltree.Attr(descend(references[0], dsig.Namespace, "DigestMethod"), "Algorithm"),
	}
	var err error
	if sig.value, err = decodeBase64(text(values[0])); err != nil {
		return nil, badSignature("expected the SignatureValue in base64: %v", err)
	}
	sig.claimed, _ = decodeBase64(text(claimed)) // a hint that is not base64 is ignored
	return sig, nil
}

// unverified returns the refusal of a signature that no key verified. cause is nil if the
// SignatureValue was wrong for every key. form is set if the signature has one that goxmldsig cannot check.
func (s *signatures) unverified(what string, sig *signature, cause error, form *xmlsig.Form) error {
	known := func(cert *x509.Certificate) bool {
		return slices.ContainsFunc(s.idp.Certificates, func(c *x509.Certificate) bool {
			return bytes.Equal(c.RawSubjectPublicKeyInfo, cert.RawSubjectPublicKeyInfo)
		})
	}
	claimed, err := textfile.ParseCertificate(sig.claimed)
	switch {
	case err == nil && !known(claimed):
		return s.unknownKey(what, "a signature that names "+certificate{Certificate: claimed}.String())
	case form != nil:
		return badSignature("the signature of the %s cannot be checked, because it has a form that is not supported: %s",
			what, form.What).
			Fix("Have the IdP " + form.Remedy + ". The manual's page on security lists these forms.")
	case err != nil && !errors.Is(cause, xmlsig.ErrDigest) && (cause == nil || methods[sig.method].key != x509.RSA):
		return s.unknownKey(what, "a signature that names no certificate")
	case cause == nil:
		cause = rsa.ErrVerification
	}
	return badSignature("expected the %s to match its signature (%s, digest %.100q), but it does not: %.200q",
		what, sig.method, sig.digest, cause).
		Fix("The message was changed after it was signed. " +
			"Check that nothing between the IdP and this site rewrites it, and that a capture was not reformatted.")
}

// restoreNamespaces gives each encrypted element in signed the declarations
// that canonicalization dropped because only its plaintext uses them. Signed
// declarations win. The two trees have the same elements.
func restoreNamespaces(signed, received *etree.Element) {
	switch signed.Tag {
	case "EncryptedAssertion", "EncryptedID", "EncryptedAttribute":
		declare(signed, declarations(signed))
		declare(signed, declarations(received))
		return
	}
	receivedChildren := received.ChildElements()
	for i, child := range signed.ChildElements() {
		if i < len(receivedChildren) {
			restoreNamespaces(child, receivedChildren[i])
		}
	}
}
