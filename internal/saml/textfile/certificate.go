package textfile

import (
	"bytes"
	"crypto/x509"
	"fmt"
	"slices"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// Certificates returns the one or more certificates of a PEM, DER, PKCS #7 or
// bare base64 file, in its order. Keys beside them are ignored.
func Certificates(data []byte) ([]*x509.Certificate, error) {
	blocks, err := readBlocks(data)
	if err != nil {
		return nil, err
	}
	var certs []*x509.Certificate
	for _, b := range unbundle(blocks) {
		if !b.isCertificate() {
			continue
		}
		cert, err := ParseCertificate(b.der)
		if err != nil {
			return nil, fmt.Errorf("certificate %d is damaged (%w); export it again", len(certs)+1, err)
		}
		certs = append(certs, cert)
	}
	if certs == nil {
		return nil, blocks[0].wrongKind("certificate")
	}
	return certs, nil
}

// unbundle replaces each PKCS #7 bundle with its end certificates.
func unbundle(blocks []block) (all []block) {
	for _, b := range blocks {
		certificates, ok := bundledCertificates(b)
		if ok {
			all = append(all, withoutAuthorities(derBlocks(certificates))...)
		} else {
			all = append(all, b)
		}
	}
	return all
}

// bundledCertificates returns the certificates of a PKCS #7 SignedData (RFC 2315 §9.1), one after another.
func bundledCertificates(b block) (certificates cryptobyte.String, ok bool) {
	der := cryptobyte.String(b.der)
	tagZero := asn1.Tag(0).Constructed().ContextSpecific()
	ok = b.label == labelPKCS7 &&
		der.ReadASN1(&der, asn1.SEQUENCE) && // ContentInfo
		der.SkipASN1(asn1.OBJECT_IDENTIFIER) && // contentType
		der.ReadASN1(&der, tagZero) && // content
		der.ReadASN1(&der, asn1.SEQUENCE) && // SignedData
		der.SkipASN1(asn1.INTEGER) && // version
		der.SkipASN1(asn1.SET) && // digestAlgorithms
		der.SkipASN1(asn1.SEQUENCE) && // contentInfo
		der.ReadASN1(&certificates, tagZero)
	return certificates, ok
}

// withoutAuthorities drops the rest of a chain, which exporters add unasked.
func withoutAuthorities(bundle []block) []block {
	var chain []*x509.Certificate
	for _, b := range bundle {
		if cert, err := ParseCertificate(b.der); err == nil {
			chain = append(chain, cert)
		}
	}
	return slices.DeleteFunc(bundle, func(b block) bool {
		cert, err := ParseCertificate(b.der)
		return err == nil && IssuedAnother(cert, chain)
	})
}

// IssuedAnother reports whether cert is the issuer of another in chain.
// Such an authority vouches for a key, and may not sign in its place.
func IssuedAnother(cert *x509.Certificate, chain []*x509.Certificate) bool {
	return slices.ContainsFunc(chain, func(other *x509.Certificate) bool {
		return bytes.Equal(other.RawIssuer, cert.RawSubject) && !bytes.Equal(other.RawSubject, cert.RawSubject)
	})
}
