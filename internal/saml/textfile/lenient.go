package textfile

import (
	"crypto"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"time"

	"golang.org/x/crypto/cryptobyte"
	tag "golang.org/x/crypto/cryptobyte/asn1"
)

var oidRSAEncryption = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 1, 1}

// ParseCertificate reads one certificate in DER. Trust is in its key alone (SAML Metadata
// Interoperability §2.6.1), so it also accepts one that crypto/x509 refuses for anything else,
// such as an extension or a negative serial number. The result then has only Raw, the key, and
// as much of the names and dates as can be read.
func ParseCertificate(der []byte) (*x509.Certificate, error) {
	cert, strictErr := x509.ParseCertificate(der)
	if strictErr == nil {
		return cert, nil
	}
	fields, ok := splitCertificate(der)
	if !ok {
		return nil, strictErr
	}
	key, err := parsePublicKeyInfo(fields.publicKeyInfo)
	if err != nil {
		return nil, err
	}
	cert, err = BareKey(key)
	if err != nil {
		return nil, err
	}
	cert.Raw = der
	cert.RawIssuer = fields.issuer
	cert.RawSubject = fields.subject
	cert.Subject = parseName(fields.subject)
	var validity struct{ NotBefore, NotAfter time.Time }
	if _, err := asn1.Unmarshal(fields.validity, &validity); err == nil {
		cert.NotBefore = validity.NotBefore
		cert.NotAfter = validity.NotAfter
	}
	return cert, nil
}

// certificateFields are fields of a TBSCertificate (RFC 5280 §4.1), each with its tag and length.
type certificateFields struct {
	issuer, validity, subject, publicKeyInfo cryptobyte.String
}

// splitCertificate finds the fields up to the key, and looks into none.
func splitCertificate(der cryptobyte.String) (fields certificateFields, ok bool) {
	var certificate, tbs cryptobyte.String
	ok = der.ReadASN1(&certificate, tag.SEQUENCE) &&
		certificate.ReadASN1(&tbs, tag.SEQUENCE) &&
		tbs.SkipOptionalASN1(tag.Tag(0).Constructed().ContextSpecific()) && // version
		tbs.SkipASN1(tag.INTEGER) && // serialNumber
		tbs.SkipASN1(tag.SEQUENCE) && // signature
		tbs.ReadASN1Element(&fields.issuer, tag.SEQUENCE) &&
		tbs.ReadASN1Element(&fields.validity, tag.SEQUENCE) &&
		tbs.ReadASN1Element(&fields.subject, tag.SEQUENCE) &&
		tbs.ReadASN1Element(&fields.publicKeyInfo, tag.SEQUENCE)
	return fields, ok
}

// parsePublicKeyInfo also accepts an RSA key whose algorithm lacks the NULL parameters of RFC 3279 §2.3.1.
func parsePublicKeyInfo(der []byte) (crypto.PublicKey, error) {
	var info struct {
		Algorithm pkix.AlgorithmIdentifier
		PublicKey asn1.BitString
	}
	if _, err := asn1.Unmarshal(der, &info); err != nil {
		return nil, errors.New("its public key is malformed")
	}
	if info.Algorithm.Algorithm.Equal(oidRSAEncryption) {
		return x509.ParsePKCS1PublicKey(info.PublicKey.RightAlign())
	}
	return x509.ParsePKIXPublicKey(der)
}

// parseName returns a description in place of a name that cannot be read.
func parseName(der []byte) (name pkix.Name) {
	var sequence pkix.RDNSequence
	if _, err := asn1.Unmarshal(der, &sequence); err != nil {
		return pkix.Name{CommonName: "a certificate with an unreadable name"}
	}
	name.FillFromRDNSequence(&sequence)
	return name
}
