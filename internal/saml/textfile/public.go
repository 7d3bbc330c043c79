package textfile

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"slices"
	"time"
)

// Signers is Certificates for keys that verify: a file with only public keys gives a BareKey for each.
func Signers(data []byte) ([]*x509.Certificate, error) {
	blocks, err := readBlocks(data)
	if err != nil || slices.ContainsFunc(blocks, func(b block) bool { return !b.isPublicKey() }) {
		return Certificates(data)
	}
	certs := make([]*x509.Certificate, len(blocks))
	for i, b := range blocks {
		key, err := x509.ParsePKIXPublicKey(b.der)
		if err != nil {
			key, err = x509.ParsePKCS1PublicKey(b.der)
		}
		if err == nil {
			certs[i], err = BareKey(key)
		}
		if err != nil {
			return nil, fmt.Errorf("public key %d is damaged; export it again", i+1)
		}
	}
	return certs, nil
}

// BareKey wraps a key that came without a certificate. Its Raw is the key in
// DER, and its end the date that means none (RFC 5280 §4.1.2.5).
func BareKey(key crypto.PublicKey) (*x509.Certificate, error) {
	der, err := x509.MarshalPKIXPublicKey(key)
	if err != nil {
		return nil, err
	}
	if key, err = x509.ParsePKIXPublicKey(der); err != nil { // this checks the numbers
		return nil, err
	}
	cert := &x509.Certificate{
		Raw:                     der,
		RawSubjectPublicKeyInfo: der,
		PublicKey:               key,
		Subject:                 pkix.Name{CommonName: "a key without a certificate"},
		NotAfter:                time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC),
	}
	switch key.(type) {
	case *rsa.PublicKey:
		cert.PublicKeyAlgorithm = x509.RSA
	case *ecdsa.PublicKey:
		cert.PublicKeyAlgorithm = x509.ECDSA
	}
	return cert, nil
}
