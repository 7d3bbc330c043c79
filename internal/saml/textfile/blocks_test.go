package textfile

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"math/big"
	"strings"
	"sync"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var (
	testKey  = sync.OnceValue(func() *rsa.PrivateKey { return must(rsa.GenerateKey(rand.Reader, 2048)) })
	testCert = sync.OnceValue(func() []byte {
		template := &x509.Certificate{SerialNumber: big.NewInt(0x7f1234)}
		return must(x509.CreateCertificate(rand.Reader, template, template, testKey().Public(), testKey()))
	})
)

// The first fields of each container, which is all that tells them apart.
const (
	pkcs12       = "\x30\x05\x02\x01\x03\x30\x00"
	pkcs7        = "\x30\x0b\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07\x02"
	encryptedKey = "\x30\x0a\x30\x05\x06\x03\x2a\x03\x04\x04\x01\xff"
)

func armor(label string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der}))
}

func TestCertificates(t *testing.T) {
	der := testCert()
	text := armor("CERTIFICATE", der)
	for name, in := range map[string]string{
		"PEM":                 text,
		"DER":                 string(der),
		"DER and newline":     string(der) + "\n",
		"bare base64":         base64.StdEncoding.EncodeToString(der),
		"UTF-16 base64":       encode(t, utf16LE, base64.RawStdEncoding.EncodeToString(der)+"\r\n"),
		"UTF-16 PEM":          encode(t, utf16LE, text),
		"mark and CRLF":       bom + strings.ReplaceAll(text, "\n", "\r\n"),
		"indented":            strings.ReplaceAll(text, "\n", "\n    "),
		"one line":            strings.ReplaceAll(text, "\n", " "),
		"from JSON":           `"` + strings.ReplaceAll(text, "\n", `\n`) + `"`,
		"base64 of PEM":       base64.StdEncoding.EncodeToString([]byte(text)),
		"with trust settings": armor("TRUSTED CERTIFICATE", append(bytes.Clone(der), 0x30, 0)),
		"Latin-1 remark":      "subject=Zo\xeb\n" + text,
		"after its key":       armor("RSA PRIVATE KEY", x509.MarshalPKCS1PrivateKey(testKey())) + text,
	} {
		if certs, err := Certificates([]byte(in)); err != nil || len(certs) != 1 || !bytes.Equal(certs[0].Raw, der) {
			t.Errorf("%s: got %d certificates, %v", name, len(certs), err)
		}
	}
	if certs, err := Certificates([]byte(text + text)); len(certs) != 2 {
		t.Errorf("two in one file: got %d, %v", len(certs), err)
	}
}

func TestCertificatesNameTheCause(t *testing.T) {
	der := testCert()
	text := armor("CERTIFICATE", der)
	request := must(x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{}, testKey()))
	for _, c := range []struct{ in, want string }{
		{in: " \n", want: "empty"},
		{in: "<!DOCTYPE html><html>", want: "HTML"},
		{in: "hello, world", want: "not PEM, DER or base64"},
		{in: armor("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(testKey()))), want: "a private key, not a certificate"},
		{in: string(x509.MarshalPKCS1PrivateKey(testKey())), want: "a private key, not a certificate"},
		{in: armor("PUBLIC KEY", must(x509.MarshalPKIXPublicKey(testKey().Public()))), want: "a public key"},
		{in: string(request), want: "a certificate request"},
		{in: pkcs12, want: "PKCS#12"},
		{in: armor("CERTIFICATE", []byte(pkcs7)), want: "PKCS#7"},
		{in: text[:200], want: "no END line"},
		{in: text[:100] + "*" + text[100:], want: "not valid base64"},
		{in: text + armor("CERTIFICATE", der[:300]), want: "certificate 2 is damaged"},
		{in: string(der[:300]), want: "DER data is cut off"},
		{in: base64.StdEncoding.EncodeToString(der)[:300], want: "base64 text is cut off"},
	} {
		_, err := Certificates([]byte(c.in))
		testenv.ErrorHas(t, err, c.want)
	}
}

func TestRSAKey(t *testing.T) {
	pkcs1 := x509.MarshalPKCS1PrivateKey(testKey())
	pkcs8 := must(x509.MarshalPKCS8PrivateKey(testKey()))
	for name, in := range map[string]string{
		"PKCS #1 PEM":           armor("RSA PRIVATE KEY", pkcs1),
		"PKCS #8 PEM in UTF-16": encode(t, utf16LE, armor("PRIVATE KEY", pkcs8)),
		"PKCS #1 DER":           string(pkcs1),
		"PKCS #8 DER":           string(pkcs8),
		"after its certificate": armor("CERTIFICATE", testCert()) + armor("PRIVATE KEY", pkcs8),
	} {
		if key, err := RSAKey([]byte(in)); err != nil || !key.Equal(testKey()) {
			t.Errorf("%s: got another key, or %v", name, err)
		}
	}

	ec := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	legacy := pem.EncodeToMemory(&pem.Block{
		Type:    "RSA PRIVATE KEY",
		Headers: map[string]string{"Proc-Type": "4,ENCRYPTED"},
		Bytes:   []byte("x"),
	})
	for _, c := range []struct{ in, want string }{
		{in: armor("CERTIFICATE", testCert()), want: "a certificate, not a private key"},
		{in: armor("ENCRYPTED PRIVATE KEY", []byte(encryptedKey)), want: "passphrase"},
		{in: encryptedKey, want: "passphrase"},
		{in: string(legacy), want: "passphrase"},
		{in: armor("EC PRIVATE KEY", must(x509.MarshalECPrivateKey(ec))), want: "is not an RSA key"},
		{in: string(must(x509.MarshalPKCS8PrivateKey(ec))), want: "is not an RSA key"},
		{in: armor("OPENSSH PRIVATE KEY", []byte("x")), want: "OpenSSH"},
		{in: armor("PRIVATE KEY", pkcs8[:500]), want: "damaged"},
		{in: armor("PRIVATE KEY", pkcs8) + armor("RSA PRIVATE KEY", pkcs1), want: "several"},
		{in: pkcs12, want: "PKCS#12"},
	} {
		_, err := RSAKey([]byte(c.in))
		testenv.ErrorHas(t, err, c.want)
	}
}
