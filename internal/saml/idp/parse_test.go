package idp

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestFormsOfOneDocument(t *testing.T) {
	const id = "urn:zoë"
	doc := idpXML(id, oldKey)
	prefixed := strings.NewReplacer(
		"<Entity", "<md:Entity", "</Entity", "</md:Entity",
		"<IDP", "<md:IDP", "</IDP", "</md:IDP",
		"<KeyD", "<md:KeyD", "</KeyD", "</md:KeyD",
		"<Single", "<md:Single",
		`xmlns="urn`, `xmlns:md="urn`,
	).Replace(doc)
	padded := strings.NewReplacer(id, " "+id+" ", testSSO, "\n"+testSSO+" ", "MII", "\r\n\t MI I").Replace(doc)
	utf16 := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder()
	want := &Metadata{
		EntityID:     id,
		SSO:          Endpoint{Binding: Redirect, URL: testSSO, ResponseURL: testSSO},
		Certificates: []*x509.Certificate{oldKey.cert},
	}
	for name, in := range map[string]string{
		"plain":             doc,
		"prefixed":          prefixed,
		"byte-order mark":   "\ufeff" + doc,
		"UTF-16":            must(utf16.String(`<?xml version="1.0" encoding="utf-16"?>` + doc)),
		"Latin-1":           `<?xml version="1.0" encoding="ISO-8859-1"?>` + strings.Replace(doc, "ë", "\xeb", 1),
		"comment and blank": "\r\n<!-- exported -->\r\n<?xml version=\"1.0\"?>\r\n" + doc + "\r\n",
		"padded values":     padded,
		"PEM inside": strings.Replace(doc, oldKey.base64(),
			"-----BEGIN CERTIFICATE-----\n"+oldKey.base64()+"\n-----END CERTIFICATE-----", 1),
		"WS-Federation and SP roles": strings.Replace(doc, "<IDP",
			`<RoleDescriptor>`+keyXML("", newKey.base64())+`</RoleDescriptor>`+
				`<SPSSODescriptor>`+keyXML("", newKey.base64())+`</SPSSODescriptor><IDP`, 1),
		"SAML 1 role": strings.Replace(doc, "<IDP",
			`<IDPSSODescriptor protocolSupportEnumeration="urn:oasis:names:tc:SAML:1.1:protocol">`+
				keyXML("", newKey.base64())+
				`</IDPSSODescriptor><IDP`, 1),
		"encryption key": strings.Replace(doc, "<Single", keyXML(`use="encryption"`, newKey.base64())+"<Single", 1),
		"repeated key":   idpXML(id, oldKey, oldKey),
		"the only IdP": aggregateXML("", entityXML("sp", "<SPSSODescriptor/>"),
			"<Extensions>"+idpXML("stray", newKey)+"</Extensions>", doc),
	} {
		t.Run(name, func(t *testing.T) {
			if got := mustParse(t, in, Options{}); !reflect.DeepEqual(got, want) {
				t.Errorf("got %+v", got)
			}
		})
	}
}

func TestUndeclaredCodePageLoadsOnlyWhereItCannotMatter(t *testing.T) {
	doc := strings.Replace(idpXML(testID, oldKey), "</Entity", "<Organization>Zo\xeb</Organization></Entity", 1)
	wantKeys(t, mustParse(t, doc, Options{}), oldKey)
	_, err := Parse([]byte(idpXML("urn:zo\xeb", oldKey)), Options{})
	testenv.ErrorHas(t, err, "legacy code page")
}

func TestParseNamesTheCause(t *testing.T) {
	doc := idpXML(testID, oldKey)
	key := keyXML("", oldKey.base64())
	sso := ssoXML(Redirect, testSSO)
	_, edKey, _ := ed25519.GenerateKey(rand.Reader)
	for _, c := range []struct{ in, want string }{
		{in: " \n", want: "empty"},
		{in: "Not found", want: "not an XML document"},
		{in: `{"error":"not found"}`, want: "JSON"},
		{in: oldKey.base64(), want: "certificate or key, not metadata"},
		{in: "<!DOCTYPE html><html><body>Sign in<br></body></html>", want: "HTML page"},
		{in: "<!-- login -->\n<!doctype HTML><html lang=en>", want: "HTML page"},
		{in: "<html lang=en>", want: "HTML page"},
		{in: `<?xml version="1.0"?><html xmlns="http://www.w3.org/1999/xhtml"/>`, want: "HTML page"},
		{in: `<!DOCTYPE a [<!ENTITY b "c">]>` + doc, want: "DOCTYPE"},
		{in: strings.Replace(doc, "<Single", "<!DOCTYPE a><Single", 1), want: "DOCTYPE"},
		{in: "This XML file does not appear to have any style information\n" + doc, want: "browser's view"},
		{in: doc[:len(doc)-30], want: "cut off"},
		{in: doc + doc, want: "several XML documents"},
		{in: `<Response/>`, want: "SAML message"},
		{in: `<feed/>`, want: `"feed" element`},
		{in: `<EntityDescriptor entityID="a"/>`, want: "namespace"},
		{in: entityXML("sp", "<SPSSODescriptor/>"), want: "a service provider"},
		{in: entityXML("fed", "<RoleDescriptor/>"), want: "WS-Federation"},
		{in: strings.Replace(doc, saml2Protocol, "urn:mace:shibboleth:1.0", 1), want: "turn on SAML 2.0"},
		{in: aggregateXML(""), want: "none of the 0 entities"},
		{in: idpXML("", oldKey), want: "no entityID"},
		{in: with(`validUntil="soon"`, doc), want: "validUntil"},
		{in: entityXML(testID, roleXML(key)), want: "no SSO endpoint"},
		{in: entityXML(testID, roleXML(key+ssoXML("urn:oasis:names:tc:SAML:2.0:bindings:SOAP", testSSO))), want: "SOAP"},
		{in: entityXML(testID, roleXML(key+ssoXML(POST, "javascript:void(0)"))), want: "not an http(s) URL"},
		{in: entityXML(testID, roleXML(key+ssoXML(POST, "/sso"))), want: "not an http(s) URL"},
		{in: entityXML(testID, roleXML(keyXML(`use="encryption"`, oldKey.base64())+sso)), want: "no signing key"},
		{in: entityXML(testID, roleXML(keyXML("", oldKey.base64()[:200])+sso)), want: "no usable signing certificate"},
		{in: idpXML(testID, newPair("ed", edKey, epoch)), want: "neither RSA nor ECDSA"},
		{in: entityXML(testID, roleXML(strings.Repeat(key, maxCertificates+1)+sso)), want: "more than 100 signing"},
		{in: entityXML(testID, strings.Repeat("<a>", maxDepth)), want: "nested"},
		{in: with(strings.Repeat(`a="" `, maxAttributes), doc), want: "attributes"},
		{in: entityXML(testID, strings.Repeat("<a/>", maxElements)), want: "200000 elements"},
		{in: doc + strings.Repeat(" ", maxSize), want: "16 MiB"},
	} {
		_, err := Parse([]byte(c.in), Options{})
		testenv.ErrorHas(t, err, c.want)
	}
}

func TestBrokenCertificateAmongGoodOnes(t *testing.T) {
	keys := keyXML("", oldKey.base64()) + keyXML("", "MIIBroken") + keyXML("", newKey.base64())
	m := mustParse(t, entityXML(testID, roleXML(keys+ssoXML(POST, testSSO))), Options{})
	wantKeys(t, m, oldKey, newKey)
	wantTexts(t, m.Warnings, "signing certificate 2 is skipped")
}

func TestAuthorityInAChainIsNoSigningKey(t *testing.T) {
	template := &x509.Certificate{Subject: pkix.Name{CommonName: "leaf"}}
	der := must(x509.CreateCertificate(rand.Reader, template, oldKey.cert, newKey.key.Public(), oldKey.key))
	leaf := pair{cert: must(x509.ParseCertificate(der))}
	inOneKey := func(a, b pair) *Metadata {
		return mustParse(t, entityXML(testID, roleXML(keyXML("", a.base64(), b.base64())+ssoXML(POST, testSSO))), Options{})
	}
	wantKeys(t, inOneKey(oldKey, leaf), leaf)
	wantKeys(t, inOneKey(oldKey, newKey), oldKey, newKey)
}

func TestEndpoints(t *testing.T) {
	doc := entityXML(testID,
		roleXML(keyXML("", oldKey.base64())+ssoXML(POST, testSSO+"/post")+ssoXML(Redirect, testSSO+"?a=1&amp;b=2")+
			`<SingleLogoutService Binding="`+Redirect+`" Location="https://idp.example.com/out" ResponseLocation="data:,"/>`+
			`<SingleLogoutService Binding="`+POST+
			`" Location="https://idp.example.com/out" ResponseLocation="https://idp.example.com/done"/>`))
	m := mustParse(t, strings.Replace(doc, " protocol", ` WantAuthnRequestsSigned="1" protocol`, 1), Options{})
	wantSLO := Endpoint{Binding: POST, URL: "https://idp.example.com/out", ResponseURL: "https://idp.example.com/done"}
	if m.SSO.Binding != Redirect || m.SSO.URL != testSSO+"?a=1&b=2" || !m.WantsSignedRequests || m.SLO != wantSLO {
		t.Errorf("got %+v", m)
	}
	wantTexts(t, m.Warnings, "SingleLogoutService is skipped")
}

func TestAggregate(t *testing.T) {
	members := []string{entityXML("sp", "<SPSSODescriptor/>"), with(`validUntil="junk"`, idpXML("faulty"))}
	for i := range 6 {
		members = append(members, idpXML(fmt.Sprint("idp", i), oldKey))
	}
	inner := strings.Replace(with(`validUntil="2033-01-01T00:00:00Z"`, idpXML("inner", newKey)), " protocol",
		` cacheDuration="PT2H" protocol`, 1)
	doc := aggregateXML(`validUntil="2032-01-01T00:00:00Z" cacheDuration="P1D"`,
		aggregateXML(`validUntil="2031-01-01T01:00:00+01:00" cacheDuration="PT6H"`, inner),
		strings.Join(members, ""), idpXML("idp0", newKey))

	m := mustParse(t, doc, Options{EntityID: "inner"})
	wantKeys(t, m, newKey)
	if !m.ValidUntil.Equal(epoch.AddDate(1, 0, 0)) || m.CacheDuration != 2*time.Hour {
		t.Errorf("the nested IdP got %v and %v", m.ValidUntil, m.CacheDuration)
	}
	m = mustParse(t, doc, Options{EntityID: "idp0"})
	wantKeys(t, m, oldKey)
	wantTexts(t, m.Warnings, "more than once")
	if !m.ValidUntil.Equal(epoch.AddDate(2, 0, 0)) || m.CacheDuration != 24*time.Hour {
		t.Errorf("the outer IdP got %v and %v", m.ValidUntil, m.CacheDuration)
	}
	for id, want := range map[string]string{
		"":       `"idp2" and 4 more); pick one`,
		"absent": `no IdP with the entity ID "absent"`,
		"sp":     "a service provider",
	} {
		_, err := Parse([]byte(doc), Options{EntityID: id})
		testenv.ErrorHas(t, err, want)
	}
	_, err := Parse([]byte(idpXML(testID, oldKey)), Options{EntityID: "other"})
	testenv.ErrorHas(t, err, testID)
}

func TestManual(t *testing.T) {
	certs := []*x509.Certificate{oldKey.cert}
	m := must(Manual(testID, testSSO, "", certs))
	if !m.equal(mustParse(t, idpXML(testID, oldKey), Options{})) {
		t.Errorf("got %+v", m)
	}
	if m := must(Manual(testID, testSSO, testSSO, certs)); m.SLO != m.SSO {
		t.Errorf("got the logout endpoint %+v", m.SLO)
	}
	for want, args := range map[string][3]string{
		"entity_id": {" ", testSSO},
		"sso_url":   {testID, "idp.example.com"},
		"slo_url":   {testID, testSSO, "ftp://a"},
	} {
		_, err := Manual(args[0], args[1], args[2], certs)
		testenv.ErrorHas(t, err, want)
	}
	_, err := Manual(testID, testSSO, "", nil)
	testenv.ErrorHas(t, err, "certificate")
}

func TestProblems(t *testing.T) {
	doc := with(`validUntil="2031-02-01T00:00:00Z" cacheDuration="1h"`, idpXML(testID, oldKey, newKey))
	m := mustParse(t, doc, Options{})
	end := oldKey.cert.NotAfter
	wantTexts(t, m.Problems(end.AddDate(0, 0, -31)), "cacheDuration")
	wantTexts(t, m.Problems(end.AddDate(0, 0, -29)), "cacheDuration", `"old" expires on 2031-01-01`)
	wantTexts(t, m.Problems(end.AddDate(0, 2, 0)), "cacheDuration", `"old" expired on 2031-01-01`, "validUntil")
}

func FuzzParse(f *testing.F) {
	doc := idpXML(testID, newKey)
	for _, seed := range []string{
		doc,
		aggregateXML(`cacheDuration="PT1H"`, aggregateXML("", doc)),
		sign(doc, oldKey, nil),
		"<html>",
		"\xff\xfe<\x00",
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := Parse(data, Options{})
		if err == nil && (m.EntityID == "" || len(m.Certificates) == 0 || checkEndpoint(m.SSO.URL) != nil) {
			t.Errorf("accepted the unusable %+v", m)
		}
		if m, err := Parse(data, signedBy(oldKey)); err == nil && (m.EntityID != testID || m.SSO.URL != testSSO) {
			t.Errorf("accepted %+v, which was never signed", m)
		}
	})
}
