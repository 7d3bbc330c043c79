package idp

import (
	"crypto/ecdsa"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"slices"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestKeysWithoutCertificates(t *testing.T) {
	encode := base64.StdEncoding.EncodeToString
	parse := func(keyInfo string) (*Metadata, error) {
		key := `<KeyDescriptor><KeyInfo xmlns="http://www.w3.org/2000/09/xmldsig#">` + keyInfo +
			`</KeyInfo></KeyDescriptor>`
		return Parse([]byte(entityXML(testID, roleXML(key+ssoXML(Redirect, testSSO)))), Options{})
	}
	rsaValue := "<KeyValue><RSAKeyValue><Modulus>\n " + encode(oldKey.key.Public().(*rsa.PublicKey).N.Bytes()) +
		"\n</Modulus><Exponent>AQAB</Exponent></RSAKeyValue></KeyValue>"
	ecValue := `<KeyValue><ECKeyValue xmlns="http://www.w3.org/2009/xmldsig11#">` +
		`<NamedCurve URI="urn:oid:1.2.840.10045.3.1.7"/><PublicKey>` +
		encode(must(newKey.key.Public().(*ecdsa.PublicKey).Bytes())) + `</PublicKey></ECKeyValue></KeyValue>`
	der := must(x509.MarshalPKIXPublicKey(oldKey.key.Public()))
	derValue := "<DEREncodedKeyValue>" + encode(der) + "</DEREncodedKeyValue>"
	certificate := "<X509Data><X509Certificate>" + oldKey.base64() + "</X509Certificate></X509Data>"
	for keyInfo, key := range map[string]pair{
		rsaValue:               oldKey,
		ecValue:                newKey,
		derValue:               oldKey,
		rsaValue + certificate: oldKey,
	} {
		m := must(parse(keyInfo))
		wantTexts(t, m.Problems(epoch))
		if len(m.Certificates) != 1 {
			t.Fatalf("got %d keys from %s", len(m.Certificates), keyInfo)
		}
		signed := sign(idpXML(testID, newKey), key, nil)
		signer := Options{Signers: m.Certificates}
		wantKeys(t, mustParse(t, signed, signer), newKey)
		_, err := Parse([]byte(strings.Replace(signed, testSSO, testSSO+"x", 1)), signer)
		testenv.ErrorHas(t, err, "does not verify")
	}
	for keyInfo, want := range map[string]string{
		strings.Replace(rsaValue, "AQAB", "AQ==", 1):    "RSAKeyValue is damaged",
		strings.Replace(ecValue, "Key>B", "Key>C", 1):   "ECKeyValue is damaged",
		"<KeyValue><DSAKeyValue/></KeyValue>":           "neither RSA nor",
		"<DEREncodedKeyValue>AAAA</DEREncodedKeyValue>": "no usable signing",
	} {
		_, err := parse(keyInfo)
		testenv.ErrorHas(t, err, want)
	}
}

func TestScopes(t *testing.T) {
	scope := func(attributes, text string) string {
		return `<Scope xmlns="urn:mace:shibboleth:metadata:1.0" ` + attributes + `>` + text + `</Scope>`
	}
	m := mustParse(t, entityXML(testID, "<Extensions>"+scope("", " Kent.example ")+"</Extensions>"+roleXML(
		"<Extensions>"+scope(`regexp="true"`, `.+\.uni\.example`)+scope(`regexp="1"`, `x)|(.*`)+"</Extensions>"+
			keyXML("", newKey.base64())+ssoXML(Redirect, testSSO))), Options{})
	wantTexts(t, m.Warnings, "allows nothing")
	allowed := []string{"a@kent.example", "a@KENT.example", "a@cs.uni.example"}
	for _, value := range append(allowed, "a", "a@", "a@sub.kent.example", "a@\u212Aent.example", "a@cs.uni.example.org",
		"a@other.example@cs.uni.example", "kent.example") {
		if got := m.InScope(value); got != slices.Contains(allowed, value) {
			t.Errorf("%q: got %v", value, got)
		}
	}
	if !mustParse(t, idpXML(testID, newKey), Options{}).InScope("a@any.example") {
		t.Error("metadata without scopes limits them")
	}
}

// The signer of these tests orders attributes as goxmldsig does, so the order that it got wrong
// is stood in for by a change.
func TestUnsupportedFormNamesItsEntity(t *testing.T) {
	odd := with(`xmlns:a="urn:2" xmlns:b="urn:1" a:x="" b:y=""`, idpXML("urn:odd", oldKey))
	signed := sign(aggregateXML("", idpXML(testID, newKey), odd), oldKey, nil)
	opts := signedBy(oldKey)
	opts.EntityID = testID
	wantKeys(t, mustParse(t, signed, opts), newKey)
	_, err := Parse([]byte(strings.Replace(signed, `a:x=""`, `a:x="1"`, 1)), opts)
	testenv.ErrorHas(t, err, `"a:x" and "b:y" together on "EntityDescriptor" in "urn:odd"`)
}
