package idp

import (
	"errors"
	"fmt"
	"slices"

	"github.com/beevik/etree"
	dsig "github.com/russellhaering/goxmldsig"

	"github.com/caddysaml/caddy-saml/internal/saml/textfile"
	"github.com/caddysaml/caddy-saml/internal/saml/xmlsig"
	"github.com/caddysaml/caddy-saml/internal/saml/xmltree"
)

// Verifying builds several trees of a document, so large ones take turns. Small ones never wait.
const largeDocument = 1 << 20

var largeVerification = make(chan struct{}, 1)

// signedContent has goxmldsig verify the signature on the root element (SAML
// Metadata §3), and returns only what that signature covers.
func signedContent(text []byte, opts Options) ([]byte, error) {
	if err := newDocument(text, opts).drain(); err != nil {
		return nil, err
	}
	if len(text) > largeDocument {
		largeVerification <- struct{}{}
		defer func() { <-largeVerification }()
	}
	doc := etree.NewDocument()
	if err := doc.ReadFromBytes(text); err != nil {
		return nil, fmt.Errorf("the metadata is not well-formed (%w); download it again", err)
	}
	root := doc.Root()
	signature, err := rootSignature(root, opts)
	if err != nil {
		return nil, err
	}
	valueElement := child(signature, dsig.SignatureValueTag)
	if valueElement == nil {
		return nil, badSignature(errors.New("it has no SignatureValue"))
	}
	value, err := textfile.Base64(valueElement.Text())
	if err != nil {
		return nil, badSignature(errors.New("its SignatureValue is not base64"))
	}

	enveloped := xmlsig.Take(child(signature, dsig.SignedInfoTag))
	for _, signer := range opts.Signers {
		var signed *etree.Element
		signed, err = enveloped.Verify(signer, value)
		if errors.Is(err, xmlsig.ErrDigest) { // this is the publisher's key
			break
		}
		if err != nil {
			continue
		}
		if isWeak(signer) && !opts.AllowWeakCrypto {
			return nil, fmt.Errorf("the metadata is signed with an RSA key under %d bits; "+
				"ask for a stronger one, or set `allow_weak_crypto`", minRSABits)
		}
		return etree.NewDocumentWithRoot(signed).WriteToBytes()
	}
	if form := enveloped.Unsupported(err); form != nil {
		return nil, fmt.Errorf("the metadata's signature cannot be checked, "+
			"because it has a form that is not supported: %s; "+
			"ask the publisher to %s, or use the federation's per-entity (MDQ) URL for this IdP", form.What, form.Remedy)
	}
	return nil, badSignature(err)
}

func badSignature(cause error) error {
	return fmt.Errorf("the metadata's signature does not verify with the `signer` certificate (%.200s); "+
		"use the publisher's current signing certificate, and the document exactly as published", cause.Error())
}

// rootSignature returns the one signature of root, which must cover all of it (§3.1.2).
func rootSignature(root *etree.Element, opts Options) (*etree.Element, error) {
	signatures := xmltree.Children(root, dsig.Namespace, dsig.SignatureTag)
	if len(signatures) == 0 {
		return nil, errors.New("the metadata is not signed as a whole, but `signer` demands it; " +
			"use the signed document, or remove `signer`")
	}
	signedInfo := child(signatures[0], dsig.SignedInfoTag)
	reference := child(signedInfo, dsig.ReferenceTag)
	if len(signatures) > 1 || reference == nil {
		return nil, badSignature(errors.New("there must be one Signature with one Reference"))
	}
	if uri := xmltree.Attr(reference, dsig.URIAttr); uri != "" && uri != "#"+xmltree.Attr(root, dsig.DefaultIdAttr) {
		return nil, badSignature(errors.New("it covers only a part of the document"))
	}
	methods := slices.Concat(
		xmltree.Children(signedInfo, dsig.Namespace, dsig.SignatureMethodTag),
		xmltree.Children(reference, dsig.Namespace, dsig.DigestMethodTag),
	)
	for _, method := range methods {
		switch algorithm := xmltree.Attr(method, dsig.AlgorithmAttr); algorithm {
		case dsig.RSASHA1SignatureMethod, dsig.ECDSASHA1SignatureMethod, xmlsig.SHA1Digest:
			if !opts.AllowWeakCrypto {
				return nil, fmt.Errorf("the metadata is signed with SHA-1 (%s); ask for SHA-256, or set `allow_weak_crypto`",
					algorithm)
			}
		}
	}
	return signatures[0], nil
}

// child returns parent's only child of that name in XML Signature's namespace, or nil.
func child(parent *etree.Element, tag string) *etree.Element {
	if found := xmltree.Children(parent, dsig.Namespace, tag); len(found) == 1 {
		return found[0]
	}
	return nil
}
