package textfile

import (
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"slices"
	"testing"
)

// bundle is a PKCS #7 file with only certificates.
func bundle(certs ...[]byte) []byte {
	type content struct {
		Type asn1.ObjectIdentifier
		Data asn1.RawValue `asn1:"optional"`
	}
	first := func(der []byte) asn1.RawValue {
		return asn1.RawValue{Class: asn1.ClassContextSpecific, IsCompound: true, Bytes: der}
	}
	none := asn1.RawValue{Tag: asn1.TagSet, IsCompound: true}
	signed := must(asn1.Marshal(struct {
		Version        int
		Digests        asn1.RawValue
		Content        content
		Certs, Signers asn1.RawValue
	}{
		Version: 1,
		Digests: none,
		Content: content{Type: asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 7, 1}},
		Certs:   first(slices.Concat(certs...)),
		Signers: none,
	}))
	return must(asn1.Marshal(content{Type: asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 7, 2}, Data: first(signed)}))
}

func TestSigners(t *testing.T) {
	public := &testKey().PublicKey
	authority := &x509.Certificate{Subject: pkix.Name{CommonName: "authority"}}
	issue := func(cert *x509.Certificate) []byte {
		return must(x509.CreateCertificate(rand.Reader, cert, authority, public, testKey()))
	}
	chain := bundle(issue(authority), issue(&x509.Certificate{Subject: pkix.Name{CommonName: "idp"}}))
	for name, data := range map[string][]byte{
		"public key":     []byte(armor("PUBLIC KEY", must(x509.MarshalPKIXPublicKey(public)))),
		"in DER":         must(x509.MarshalPKIXPublicKey(public)),
		"PKCS #1":        []byte(armor("RSA PUBLIC KEY", x509.MarshalPKCS1PublicKey(public))),
		"PKCS #7":        chain,
		"PKCS #7 in PEM": []byte(armor("PKCS7", chain)),
	} {
		certs, err := Signers(data)
		if err != nil || len(certs) != 1 || !public.Equal(certs[0].PublicKey) ||
			certs[0].Subject.CommonName == "authority" {
			t.Errorf("%s: got %d certificates, %v", name, len(certs), err)
		}
	}
	if _, err := Signers([]byte(armor("PUBLIC KEY", []byte("junk")))); err == nil {
		t.Error("junk passed for a key")
	}
}
