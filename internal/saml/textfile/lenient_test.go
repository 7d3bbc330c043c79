package textfile

import (
	"bytes"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"math/big"
	"net/url"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

var expiry = time.Date(2040, 1, 2, 3, 4, 5, 0, time.UTC)

// issueWith returns a certificate for "idp" by "authority", after edit has changed its template.
func issueWith(edit func(*x509.Certificate)) []byte {
	template := &x509.Certificate{
		SerialNumber: big.NewInt(0x7f1234),
		Subject:      pkix.Name{CommonName: "idp"},
		NotAfter:     expiry,
	}
	edit(template)
	authority := &x509.Certificate{Subject: pkix.Name{CommonName: "authority"}}
	return must(x509.CreateCertificate(rand.Reader, template, authority, testKey().Public(), testKey()))
}

func withTrailingDot(template *x509.Certificate) {
	template.URIs = []*url.URL{{Scheme: "https", Host: "idp.example.org.", Path: "/idp"}}
}

func TestOnlyTheKeyOfACertificateCounts(t *testing.T) {
	plain := issueWith(func(*x509.Certificate) {})
	replaced := func(old, with string) []byte { return bytes.Replace(plain, []byte(old), []byte(with), 1) }
	withExtensions := func(extensions ...pkix.Extension) []byte {
		return issueWith(func(template *x509.Certificate) { template.ExtraExtensions = extensions })
	}
	brokenKeyUsage := pkix.Extension{Id: asn1.ObjectIdentifier{2, 5, 29, 15}, Value: []byte("junk")}
	private := pkix.Extension{Id: asn1.ObjectIdentifier{1, 2, 3}, Value: asn1.NullBytes}

	for name, test := range map[string]struct {
		der                         []byte
		unreadableName, unknownDate bool
	}{
		"URI with a trailing dot": {der: issueWith(withTrailingDot)},
		"malformed extension":     {der: withExtensions(brokenKeyUsage)},
		"repeated extension":      {der: withExtensions(private, private)},
		"negative serial number":  {der: replaced("\x02\x03\x7f\x12\x34", "\x02\x03\x80\x00\x01")},
		"padded serial number":    {der: replaced("\x02\x03\x7f\x12\x34", "\x02\x03\x00\x00\x01")},
		"unknown version":         {der: replaced("\xa0\x03\x02\x01\x02", "\xa0\x03\x02\x01\x07")},
		"other RSA parameters":    {der: replaced("\x01\x01\x01\x05\x00", "\x01\x01\x01\x30\x00")},
		"underscore in the name":  {der: replaced("\x13\x03idp", "\x13\x03i_p"), unreadableName: true},
		"impossible date":         {der: replaced("400102", "401302"), unknownDate: true},
	} {
		t.Run(name, func(t *testing.T) {
			if _, err := x509.ParseCertificate(test.der); err == nil {
				t.Fatal("crypto/x509 accepts it")
			}
			certs, err := Signers([]byte(armor("CERTIFICATE", test.der)))
			testenv.Must(t, err)
			cert := certs[0]
			if !bytes.Equal(cert.Raw, test.der) || !testKey().PublicKey.Equal(cert.PublicKey) {
				t.Error("it is not the certificate in the file")
			}
			testenv.Equal(t, "algorithm", cert.PublicKeyAlgorithm, x509.RSA)
			testenv.Equal(t, "the name is read", cert.Subject.CommonName == "idp", !test.unreadableName)
			testenv.Equal(t, "the date is read", cert.NotAfter.Equal(expiry), !test.unknownDate)
		})
	}
}

func TestADamagedKeyIsRefused(t *testing.T) {
	const exponent, negativeExponent = "\x02\x03\x01\x00\x01", "\x02\x03\x81\x00\x01"
	_, err := Certificates(bytes.Replace(issueWith(withTrailingDot), []byte(exponent), []byte(negativeExponent), 1))
	testenv.ErrorHas(t, err, "certificate 1 is damaged")
}

func TestTheAuthorityOfAnOddCertificateIsDropped(t *testing.T) {
	authority := issueWith(func(template *x509.Certificate) { template.Subject.CommonName = "authority" })
	certs, err := Certificates(bundle(authority, issueWith(withTrailingDot)))
	if err != nil || len(certs) != 1 || certs[0].Subject.CommonName != "idp" {
		t.Errorf("got %d certificates, %v", len(certs), err)
	}
}
