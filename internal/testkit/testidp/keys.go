package testidp

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net/url"
	"sync"
	"time"

	"github.com/caddysaml/caddy-saml/internal/keys"
)

// Key is a signing key and its self-signed certificate.
type Key struct {
	Signer crypto.Signer
	Cert   *x509.Certificate
}

// Each key is made on first use and then kept for the life of the process.
var (
	// DefaultKey is the RSA key that New gives an IdP.
	DefaultKey = rsaKey(2048)
	// OtherKey is as good as DefaultKey, but unrelated to it.
	OtherKey = rsaKey(2048)
	// WeakKey has 1024 bits.
	WeakKey = rsaKey(1024)
	// ECDSAKey is on P-256.
	ECDSAKey = sync.OnceValue(func() Key { return NewKey(must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))) })

	// SPKey and OtherSPKey are key pairs for the service provider under test.
	SPKey, OtherSPKey = spKey(), spKey()
)

func rsaKey(bits int) func() Key {
	return sync.OnceValue(func() Key { return NewKey(must(rsa.GenerateKey(rand.Reader, bits))) })
}

func spKey() func() keys.Pair {
	return sync.OnceValue(func() keys.Pair {
		key := must(rsa.GenerateKey(rand.Reader, 2048))
		return keys.Pair{Cert: NewKey(key).Cert, Key: key}
	})
}

// NewKey certifies signer for the years 2000 to 2099.
func NewKey(signer crypto.Signer) Key {
	notBefore := time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)
	return Key{Signer: signer}.Reissue(notBefore, notBefore.AddDate(100, 0, 0))
}

// Reissue returns the same key under a new certificate.
func (k Key) Reissue(notBefore, notAfter time.Time) Key {
	template := &x509.Certificate{Subject: pkix.Name{CommonName: "testidp"}, NotBefore: notBefore, NotAfter: notAfter}
	der := must(x509.CreateCertificate(rand.Reader, template, template, k.Signer.Public(), k.Signer))
	return Key{Signer: k.Signer, Cert: must(x509.ParseCertificate(der))}
}

// WithOddCertificate returns the same key under a certificate that crypto/x509 refuses to parse,
// as its alternative name is a URI whose host ends in a dot. Only Cert.Raw is set.
func (k Key) WithOddCertificate() Key {
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: "odd"},
		NotBefore: k.Cert.NotBefore,
		NotAfter:  k.Cert.NotAfter,
		URIs:      []*url.URL{{Scheme: "https", Host: "idp.example.org.", Path: "/idp"}},
	}
	der := must(x509.CreateCertificate(rand.Reader, template, template, k.Signer.Public(), k.Signer))
	return Key{Signer: k.Signer, Cert: &x509.Certificate{Raw: der}}
}

// CertPEM is the certificate as a file would hold it.
func (k Key) CertPEM() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: k.Cert.Raw})
}

// KeyPEM is the private key as a PKCS #8 file would hold it.
func (k Key) KeyPEM() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(k.Signer))})
}
