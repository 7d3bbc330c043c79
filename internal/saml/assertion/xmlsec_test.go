package assertion

import (
	"bytes"
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/beevik/etree"
	dsig "github.com/russellhaering/goxmldsig"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/xmlsig"
	"github.com/caddysaml/caddy-saml/internal/saml/xmltree"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// xmlsec runs xmlsec1, which shares no code with this package, among the given files.
func xmlsec(t *testing.T, files map[string][]byte, args ...string) []byte {
	t.Helper()
	cmd := exec.Command(testenv.Program(t, "xmlsec1"), args...)
	cmd.Dir = t.TempDir()
	for name, data := range files {
		if err := os.WriteFile(filepath.Join(cmd.Dir, name), data, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("xmlsec1: %v\n%s", err, &stderr)
	}
	return out
}

// xmlsecSigning describes a signature by xmlsec1. Empty fields have the usual values.
type xmlsecSigning struct {
	path, c14n, method, digest string
	// prefix is the signature's own. prefixes and infoPrefixes are the PrefixLists of the element and of the SignedInfo.
	prefix, prefixes, infoPrefixes string
}

func inclusiveNamespaces(list string) string {
	if list == "" {
		return ""
	}
	return `<InclusiveNamespaces xmlns="http://www.w3.org/2001/10/xml-exc-c14n#" PrefixList="` + list + `"/>`
}

func (x xmlsecSigning) sign(t *testing.T, xml []byte, key testidp.Key) []byte {
	root := testidp.Parse(xml)
	el := root.FindElement(x.path)
	signature := testidp.Parse(fmt.Appendf(nil, `<Signature xmlns="http://www.w3.org/2000/09/xmldsig#">
  <SignedInfo>
    <CanonicalizationMethod Algorithm="%[1]s">%[6]s</CanonicalizationMethod><SignatureMethod Algorithm="%[2]s"/>
    <Reference URI="#%[3]s">
      <Transforms>
        <Transform Algorithm="http://www.w3.org/2000/09/xmldsig#enveloped-signature"/>
        <Transform Algorithm="%[1]s">%[4]s</Transform>
      </Transforms>
      <DigestMethod Algorithm="%[5]s"/><DigestValue/>
    </Reference>
  </SignedInfo>
  <SignatureValue/><KeyInfo><X509Data/></KeyInfo>
</Signature>`,
		cmp.Or(x.c14n, string(dsig.CanonicalXML10ExclusiveAlgorithmId)), cmp.Or(x.method, dsig.RSASHA256SignatureMethod),
		xmltree.Attr(el, "ID"), inclusiveNamespaces(x.prefixes),
		cmp.Or(x.digest, "http://www.w3.org/2001/04/xmlenc#sha256"), inclusiveNamespaces(x.infoPrefixes)))
	if x.prefix != "" {
		signature.Attr[0].Space = "xmlns"
		signature.Attr[0].Key = x.prefix
		for _, part := range elements(signature) {
			if part.Tag != "InclusiveNamespaces" {
				part.Space = x.prefix
			}
		}
	}
	el.InsertChildAt(el.SelectElement("Issuer").Index()+1, signature)
	return xmlsec(t, map[string][]byte{"in.xml": testidp.Bytes(root), "key.pem": key.KeyPEM(), "cert.pem": key.CertPEM()},
		"--sign", "--privkey-pem", "key.pem,cert.pem", "--id-attr:ID", el.NamespaceURI()+":"+el.Tag, "in.xml")
}

// unsignedLogin is indented and declares every namespace on the Response.
func unsignedLogin() *login {
	l := newLogin()
	l.SignAssertion = false
	l.With("name", "Zoë 李 <&>\r\"")
	l.BeforeResponseSigned = func(r *etree.Element) {
		for _, el := range elements(r)[1:] {
			for _, a := range el.Copy().Attr {
				if xmltree.IsDeclaration(a) {
					r.CreateAttr(a.FullKey(), a.Value)
					el.RemoveAttr(a.FullKey())
				}
			}
		}
		r.IndentWithSettings(&etree.IndentSettings{Spaces: 2})
	}
	return l
}

func TestSignedByXMLSec(t *testing.T) {
	const inner, outer = "./Assertion", "."
	for name, signings := range map[string][]xmlsecSigning{
		"assertion":         {{path: inner}},
		"response":          {{path: outer}},
		"both, prefix list": {{path: inner, prefixes: "xs"}, {path: outer}},
		"inclusive":         {{path: inner, c14n: string(dsig.CanonicalXML10RecAlgorithmId)}},
		"inclusive 1.1":     {{path: outer, c14n: string(dsig.CanonicalXML11AlgorithmId)}},
		"with comments":     {{path: inner, c14n: string(dsig.CanonicalXML10ExclusiveWithCommentsAlgorithmId)}},
		"ECDSA":             {{path: inner, method: dsig.ECDSASHA384SignatureMethod}},
	} {
		t.Run(name, func(t *testing.T) {
			l := unsignedLogin()
			if signings[0].method != "" {
				l.useKey(testidp.ECDSAKey())
			}
			xml := l.XML()
			for _, s := range signings {
				xml = s.sign(t, xml, l.idp.Key)
			}
			a, err := l.v.Verify(xml, now)
			if err != nil || a.NameID.Value != alice || a.Attributes[1].Values[0] != l.Attributes[1].Values[0] {
				t.Fatalf("got %+v, %v", a, err)
			}
			_, err = l.v.Verify(bytes.Replace(xml, []byte(alice), []byte("bob"), 1), now)
			wantRefusal(t, err, refusal.InvalidSignature, "does not")
		})
	}
}

func TestSHA1DigestUnderAStrongSignature(t *testing.T) {
	l := unsignedLogin()
	xml := xmlsecSigning{path: "./Assertion", digest: xmlsig.SHA1Digest}.sign(t, l.XML(), l.idp.Key)
	_, err := l.v.Verify(xml, now)
	wantRefusal(t, err, refusal.WeakCrypto, xmlsig.SHA1Digest)
	allowWeak(l)
	if _, err := l.v.Verify(xml, now); err != nil {
		t.Error(err)
	}
}

func TestEncryptedByXMLSec(t *testing.T) {
	for cipher, sessionKey := range map[string]string{
		"http://www.w3.org/2009/xmlenc11#aes256-gcm":  "aes-256",
		"http://www.w3.org/2001/04/xmlenc#aes128-cbc": "aes-128",
	} {
		t.Run(sessionKey, func(t *testing.T) {
			l := unsignedLogin()
			root := testidp.Parse(xmlsecSigning{path: "./Assertion", prefixes: "xs"}.sign(t, l.XML(), l.idp.Key))
			root.CreateElement("saml:EncryptedAssertion").AddChild(root.SelectElement("Assertion"))
			template := `<EncryptedData xmlns="http://www.w3.org/2001/04/xmlenc#"
Type="http://www.w3.org/2001/04/xmlenc#Element">
<EncryptionMethod Algorithm="` + cipher + `"/>
<KeyInfo xmlns="http://www.w3.org/2000/09/xmldsig#"><EncryptedKey xmlns="http://www.w3.org/2001/04/xmlenc#">
<EncryptionMethod Algorithm="http://www.w3.org/2001/04/xmlenc#rsa-oaep-mgf1p"/><CipherData><CipherValue/></CipherData>
</EncryptedKey></KeyInfo><CipherData><CipherValue/></CipherData></EncryptedData>`
			bothKeys(l)
			xml := xmlsec(t, map[string][]byte{
				"in.xml":       testidp.Bytes(root),
				"template.xml": []byte(template),
				"cert.pem":     testidp.Key{Cert: testidp.OtherSPKey().Cert}.CertPEM(),
			}, "--encrypt", "--pubkey-cert-pem", "cert.pem", "--session-key", sessionKey,
				"--xml-data", "in.xml", "--node-name", assertionNS+":Assertion", "template.xml")

			l.v.RequireEncryption = true
			for _, xml := range [][]byte{xml, xmlsecSigning{path: "."}.sign(t, xml, l.idp.Key)} {
				if a, err := l.v.Verify(xml, now); err != nil || a.NameID.Value != alice {
					t.Errorf("got %+v, %v", a, err)
				}
			}
		})
	}
}
