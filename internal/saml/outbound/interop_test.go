package outbound

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

const (
	protocolSchema = "/usr/share/xml/opensaml/saml-schema-protocol-2.0.xsd"
	metadataSchema = "/usr/share/xml/opensaml/saml-schema-metadata-2.0.xsd"

	// catalog finds the W3C schemas that the OASIS ones import.
	catalog = `<catalog xmlns="urn:oasis:names:tc:entity:xmlns:xml:catalog">
<rewriteSystem systemIdStartString="http://www.w3.org/TR/2002/REC-xmldsig-core-20020212/"
  rewritePrefix="file:///usr/share/xml/xmltooling/"/>
<rewriteSystem systemIdStartString="http://www.w3.org/TR/2002/REC-xmlenc-core-20021210/"
  rewritePrefix="file:///usr/share/xml/xmltooling/"/>
<system systemId="http://www.w3.org/2001/xml.xsd" uri="file:///usr/share/xml/xmltooling/xml.xsd"/>
</catalog>`
)

// run gives xml to a program as its last argument.
func run(t *testing.T, xml []byte, program string, args ...string) error {
	t.Helper()
	cmd := exec.Command(testenv.Program(t, program), append(args, "in.xml")...)
	cmd.Dir = t.TempDir()
	cmd.Env = append(os.Environ(), "XML_CATALOG_FILES=catalog.xml")
	for name, data := range map[string][]byte{
		"in.xml":      xml,
		"catalog.xml": []byte(catalog),
		"cert.pem":    testidp.Key{Cert: testidp.SPKey().Cert}.CertPEM(),
	} {
		if err := os.WriteFile(filepath.Join(cmd.Dir, name), data, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s\n%s", program, err, out, xml)
	}
	return nil
}

func wantValid(t *testing.T, schema string, xml []byte) {
	t.Helper()
	testenv.Installed(t, schema, "opensaml-schemas")
	testenv.Installed(t, "/usr/share/xml/xmltooling/xml.xsd", "xmltooling-schemas")
	if err := run(t, xml, "xmllint", "--nonet", "--noout", "--schema", schema); err != nil {
		t.Error(err)
	}
}

func signedMessages(s *Sender, read reader) []*testidp.Received {
	s.SignRequests = true
	s.NameIDFormat = testidp.Persistent
	return []*testidp.Received{
		read(s.AuthnRequest(login, now)),
		read(s.LogoutRequest("_out", name, "index", "", now)),
		read(s.LogoutResponse("_theirs", "", false, now)),
	}
}

func TestMessagesFitTheSchema(t *testing.T) {
	inBothBindings(t, func(t *testing.T, s *Sender, read reader) {
		wantValid(t, protocolSchema, read(s.AuthnRequest(Login{ID: "_plain"}, now)).XML)
		for _, m := range signedMessages(s, read) {
			wantValid(t, protocolSchema, m.XML)
		}
	})
}

func TestMetadataFitsTheSchema(t *testing.T) {
	full := newSender(false)
	full.NameIDFormat = testidp.Email
	for _, s := range []*Sender{full, {EntityID: "urn:app", ACSURL: "https://app.example.com/acs"}} {
		data, err := s.Metadata()
		if err != nil {
			t.Fatal(err)
		}
		wantValid(t, metadataSchema, data)
	}
}

func TestXMLSecVerifiesOurSignatures(t *testing.T) {
	read := func(m Message, err error) *testidp.Received {
		if err != nil {
			t.Fatal(err)
		}
		got, err := testidp.Read(m.URL, m.Form)
		if err != nil {
			t.Fatal(err)
		}
		return got
	}
	for _, m := range signedMessages(newSender(true), read) {
		args := []string{
			"--verify", "--pubkey-cert-pem", "cert.pem", "--enabled-key-data", "rsa",
			"--id-attr:ID", "urn:oasis:names:tc:SAML:2.0:protocol:" + m.Kind,
		}
		if err := run(t, m.XML, "xmlsec1", args...); err != nil {
			t.Error(err)
		}
		if run(t, bytes.Replace(m.XML, []byte("app.example"), []byte("bad.example"), 1), "xmlsec1", args...) == nil {
			t.Errorf("an altered %s verifies", m.Kind)
		}
	}
}

func TestDescriptionFitsTheSchema(t *testing.T) {
	s := newSender(false)
	s.Description = Description{
		SubjectID:  "pairwise-id",
		Categories: []string{"https://refeds.org/category/pseudonymous"},
		Attributes: []RequestedAttribute{{Name: "urn:oid:2.5.4.3", FriendlyName: "cn"}, {Name: "groups"}},
		UI: map[string]UI{"de": {DisplayName: "Bücher & Co"}, "en": {
			DisplayName:     "Books",
			Description:     "Lends books",
			InformationURL:  "https://example.com/about",
			PrivacyURL:      "https://example.com/privacy",
			LogoURL:         "https://example.com/logo.png",
			LogoWidth:       80,
			LogoHeight:      60,
			Organization:    "Example",
			OrganizationURL: "https://example.com/",
		}},
		Contacts: []Contact{
			{Type: "technical", Email: "it@example.com", Name: "IT"},
			{Type: "security", Email: "cert@example.com"},
		},
	}
	data, err := s.Metadata()
	if err != nil {
		t.Fatal(err)
	}
	wantValid(t, metadataSchema, data)
	root := testidp.Parse(data)
	const (
		subjectID = "./Extensions/EntityAttributes/Attribute[@Name='urn:oasis:names:tc:SAML:profiles:subject-id:req']"
		uiInfo    = "./SPSSODescriptor/Extensions/UIInfo"
		service   = "./SPSSODescriptor/AttributeConsumingService"
	)
	for path, want := range map[string]string{
		subjectID + "/AttributeValue":                        "pairwise-id",
		uiInfo + "/DisplayName[@xml:lang='de']":              "Bücher & Co",
		uiInfo + "/Logo[@width='80'][@height='60']":          "https://example.com/logo.png",
		service + "/RequestedAttribute[@FriendlyName='cn']":  "",
		"./Organization/OrganizationURL":                     "https://example.com/",
		"./ContactPerson[@contactType='other']/EmailAddress": "mailto:cert@example.com",
	} {
		if el := root.FindElement(path); el == nil || el.Text() != want {
			t.Errorf("want %q at %s in\n%s", want, path, data)
		}
	}
}
