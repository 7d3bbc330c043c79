package idp

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/base64"
	"slices"
	"strings"
	"testing"
	"time"
)

const (
	testID  = "https://idp.example.com/entity"
	testSSO = "https://idp.example.com/sso"
)

var (
	epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

	oldKey = newPair("old", must(rsa.GenerateKey(rand.Reader, 2048)), epoch.AddDate(1, 0, 0))
	newKey = newPair("new", must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), epoch.AddDate(5, 0, 0))
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

type pair struct {
	key  crypto.Signer
	cert *x509.Certificate
}

func newPair(name string, key crypto.Signer, notAfter time.Time) pair {
	template := &x509.Certificate{Subject: pkix.Name{CommonName: name}, NotAfter: notAfter}
	return pair{
		key:  key,
		cert: must(x509.ParseCertificate(must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)))),
	}
}

func (p pair) base64() string { return base64.StdEncoding.EncodeToString(p.cert.Raw) }

func keyXML(attributes string, certs ...string) string {
	return `<KeyDescriptor ` + attributes +
		`><KeyInfo xmlns="http://www.w3.org/2000/09/xmldsig#"><X509Data><X509Certificate>` +
		strings.Join(certs, "</X509Certificate><X509Certificate>") +
		`</X509Certificate></X509Data></KeyInfo></KeyDescriptor>`
}

func ssoXML(binding, location string) string {
	return `<SingleSignOnService Binding="` + binding + `" Location="` + location + `"/>`
}

func roleXML(content string) string {
	return `<IDPSSODescriptor protocolSupportEnumeration="` + saml2Protocol + `">` + content + `</IDPSSODescriptor>`
}

func entityXML(id, content string) string {
	return `<EntityDescriptor xmlns="` + metadataNamespace + `" entityID="` + id + `">` + content + `</EntityDescriptor>`
}

func aggregateXML(attributes string, members ...string) string {
	return `<EntitiesDescriptor xmlns="` + metadataNamespace + `" ` + attributes + `>` + strings.Join(members, "\n") +
		`</EntitiesDescriptor>`
}

// idpXML is a whole document for an IdP that signs with keys.
func idpXML(id string, keys ...pair) string {
	content := ""
	for _, key := range keys {
		content += keyXML(`use="signing"`, key.base64())
	}
	return entityXML(id, roleXML(content+ssoXML(Redirect, testSSO)))
}

// with adds attributes to the first EntityDescriptor.
func with(attributes, doc string) string {
	return strings.Replace(doc, " entityID=", " "+attributes+" entityID=", 1)
}

func mustParse(t *testing.T, doc string, opts Options) *Metadata {
	t.Helper()
	m, err := Parse([]byte(doc), opts)
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func wantKeys(t *testing.T, m *Metadata, keys ...pair) {
	t.Helper()
	if m == nil {
		t.Fatal("there is no metadata")
	}
	certifies := func(cert *x509.Certificate, key pair) bool { return cert.Equal(key.cert) }
	if !slices.EqualFunc(m.Certificates, keys, certifies) {
		t.Fatalf("got %d certificates, the first for %s; want %d, the first for %s",
			len(m.Certificates), describe(m.Certificates[0]), len(keys), describe(keys[0].cert))
	}
}

func wantTexts(t *testing.T, got []string, parts ...string) {
	t.Helper()
	if !slices.EqualFunc(got, parts, strings.Contains) {
		t.Errorf("got %q, want texts with %q", got, parts)
	}
}
