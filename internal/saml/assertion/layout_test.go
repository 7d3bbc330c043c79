package assertion

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/beevik/etree"
	dsig "github.com/russellhaering/goxmldsig"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/xmltree"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

const x500NS = "urn:oasis:names:tc:SAML:2.0:profiles:attribute:X500"

// generator scatters random namespaces and attributes over a login.
// Unless anyForm is set, it avoids the forms that the manual lists as unsupported.
type generator struct {
	*rand.Rand
	anyForm bool
}

func (g generator) declare(el *etree.Element) {
	for range g.IntN(3) {
		el.CreateAttr("xmlns:"+pick(g.Rand, "e", "m", "z"), pick(g.Rand, "urn:1", "urn:2", "http://example.com/3"))
	}
	if g.anyForm && el.Space != "" && g.IntN(5) == 0 {
		el.CreateAttr("xmlns", pick(g.Rand, "urn:default", ""))
	}
}

func (g generator) fill(el *etree.Element, depth int) {
	g.declare(el)
	prefixes := []string{"e:", "m:", "z:", "xml:"}
	prefix := pick(g.Rand, prefixes...)
	for _, i := range g.Perm(5)[:g.IntN(4)] {
		if g.anyForm && g.IntN(4) == 0 {
			prefix = pick(g.Rand, prefixes...)
		}
		el.CreateAttr(pick(g.Rand, "", prefix)+[]string{"lang", "type", "Encoding", "a", "Z"}[i],
			pick(g.Rand, "v", "", `<&">'`, "é 李", " a  b "))
	}
	for range g.IntN(3 - depth) {
		switch g.IntN(6) {
		case 0:
			el.CreateComment(" note ")
		case 1:
			el.CreateCData("<&>")
		default:
			child := el.CreateElement(pick(g.Rand, "", "e:", "m:", "z:") + "part")
			if child.Space == "" && g.IntN(2) == 0 {
				child.CreateAttr("xmlns", pick(g.Rand, "urn:default", "urn:1", ""))
			}
			g.fill(child, depth+1)
		}
	}
}

func (g generator) login() (*login, xmlsecSigning) {
	l := unsignedLogin()
	hoist := l.BeforeResponseSigned
	l.BeforeResponseSigned = func(r *etree.Element) {
		if g.IntN(2) == 0 {
			hoist(r)
		}
		for _, prefix := range []string{"a", "e", "m", "z"} {
			r.CreateAttr("xmlns:"+prefix, "urn:"+pick(g.Rand, "p", "q")+prefix)
		}
		g.declare(r)
		g.declare(r.SelectElement("Assertion"))
		for _, value := range r.FindElements(".//AttributeValue") {
			if !g.anyForm || g.IntN(4) > 0 {
				value.RemoveAttr("xsi:type")
			}
			g.fill(value, 0)
		}
	}
	lists := []string{"", "", "xs", "z e", "saml samlp ds xs xsi m"}
	if g.anyForm {
		lists = append(lists, "#default", "a z")
	}
	var s xmlsecSigning
	s.path = pick(g.Rand, ".", "./Assertion")
	s.prefix = pick(g.Rand, "", "ds")
	s.c14n = string(pick(g.Rand,
		dsig.CanonicalXML10ExclusiveAlgorithmId,
		dsig.CanonicalXML10ExclusiveAlgorithmId,
		dsig.CanonicalXML10ExclusiveWithCommentsAlgorithmId,
		dsig.CanonicalXML10RecAlgorithmId,
		dsig.CanonicalXML10WithCommentsAlgorithmId,
		dsig.CanonicalXML11AlgorithmId))
	if strings.Contains(s.c14n, "exc") {
		s.prefixes = pick(g.Rand, lists...)
		s.infoPrefixes = pick(g.Rand, lists...)
	}
	return l, s
}

// What xmlsec1 signs is accepted or, only with anyForm, refused for a form that is named.
// Its altered twin never passes.
func TestLayoutsAgainstXMLSec(t *testing.T) {
	testenv.Slow(t)
	for seed := range uint64(48) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			g := generator{Rand: rand.New(rand.NewPCG(seed, 1)), anyForm: seed%2 == 1}
			l, signing := g.login()
			xml := signing.sign(t, l.XML(), l.idp.Key)
			if a, err := l.v.Verify(xml, now); err != nil && g.anyForm {
				t.Log(err)
				wantRefusal(t, err, refusal.InvalidSignature, "a form that is not supported")
			} else if err != nil || a.NameID.Value != alice {
				t.Fatalf("got %+v, %v", a, err)
			}
			_, err := l.v.Verify(bytes.Replace(xml, []byte(alice), []byte("bob"), 1), now)
			wantRefusal(t, err, refusal.InvalidSignature, "")
		})
	}
}

// signedByXMLSec returns a login that xmlsec1 signed, after e has changed its Response.
func signedByXMLSec(t *testing.T, s xmlsecSigning, e edit) (*login, []byte) {
	l := unsignedLogin()
	root := testidp.Parse(l.XML())
	if e != nil {
		e(root)
	}
	return l, s.sign(t, testidp.Bytes(root), l.idp.Key)
}

func TestFormsThatGoXMLDSigIsHelpedWith(t *testing.T) {
	const inner = "./Assertion"
	for name, c := range map[string]struct {
		signing  xmlsecSigning
		edit     edit
		old, new string
	}{
		"PrefixList of the SignedInfo": {
			signing: xmlsecSigning{path: inner, prefix: "ds", infoPrefixes: "#default saml samlp ds xs xsi"},
		},
		"comment": {
			signing: xmlsecSigning{path: inner, c14n: string(dsig.CanonicalXML10ExclusiveWithCommentsAlgorithmId)},
			edit:    func(r *etree.Element) { r.FindElement(".//Subject").CreateComment("note") },
		},
		"line break in an attribute": {
			signing: xmlsecSigning{path: inner},
			edit:    set(".//Attribute", "FriendlyName", "two words"),
			old:     "two words",
			new:     "two\nwords",
		},
		"xml prefix declared": {
			signing: xmlsecSigning{path: inner, c14n: string(dsig.CanonicalXML10RecAlgorithmId)},
			old:     "<saml:Subject>",
			new:     `<saml:Subject xmlns:xml="http://www.w3.org/XML/1998/namespace">`,
		},
		"needless empty namespace": {
			signing: xmlsecSigning{path: inner},
			edit:    insert(".//AttributeValue", `<part xmlns=""/>`),
		},
		"foreign ID first": {
			signing: xmlsecSigning{path: inner},
			old:     "<saml:Assertion ",
			new:     `<saml:Assertion xmlns:ID="urn:x" `,
		},
	} {
		t.Run(name, func(t *testing.T) {
			l, xml := signedByXMLSec(t, c.signing, c.edit)
			xml = bytes.Replace(xml, []byte(c.old), []byte(c.new), 1)
			xmlsec(t, map[string][]byte{"in.xml": xml, "cert.pem": l.idp.Key.CertPEM()},
				"--verify", "--enabled-key-data", "rsa", "--pubkey-cert-pem", "cert.pem",
				"--id-attr:ID", assertionNS+":Assertion", "in.xml")
			if a, err := l.v.Verify(xml, now); err != nil || a.NameID.Value != alice {
				t.Fatalf("got %+v, %v", a, err)
			}

			_, err := l.v.Verify(bytes.Replace(xml, []byte(alice), []byte("bob"), 1), now)
			wantRefusal(t, err, refusal.InvalidSignature, "does not")

			wrapped := testidp.Parse(xml)
			genuine := wrapped.SelectElement("Assertion")
			forged := forge(genuine)
			forged.AddChild(genuine.SelectElement("Signature"))
			forged.CreateAttr("ID", xmltree.Attr(genuine, "ID"))
			genuine.CreateAttr("ID", "_moved")
			forged.CreateElement("saml:Advice").AddChild(genuine)
			wrapped.AddChild(forged)
			_, err = l.v.Verify(testidp.Bytes(wrapped), now)
			wantRefusal(t, err, refusal.InvalidSignature, "does not")
		})
	}
}

func TestUnsupportedFormsAreNamed(t *testing.T) {
	const inner = "./Assertion"
	for want, c := range map[string]struct {
		signing xmlsecSigning
		edit    edit
	}{
		`"xsi:type" and "x500:Encoding" together on "AttributeValue" in "groups"`: {
			signing: xmlsecSigning{path: inner},
			edit: func(r *etree.Element) {
				r.CreateAttr("xmlns:x500", x500NS)
				r.CreateAttr("xmlns:xsi", xsiNS)
				set(".//AttributeValue", "xsi:type", "xs:string")(r)
				set(".//AttributeValue", "x500:Encoding", "LDAP")(r)
			},
		},
		`"#default" in a PrefixList`: {
			signing: xmlsecSigning{path: inner, prefixes: "#default"},
			edit:    set(".", "xmlns", "urn:x"),
		},
		`the PrefixList "a" in its`: {
			signing: xmlsecSigning{path: inner, prefix: "ds", infoPrefixes: "a"},
			edit:    set(".", "xmlns:a", "urn:x"),
		},
		`below the attribute "xml:lang`: {
			signing: xmlsecSigning{path: inner, c14n: string(dsig.CanonicalXML10RecAlgorithmId)},
			edit:    set(".", "xml:lang", "en"),
		},
		`xmlns="" against`: {
			signing: xmlsecSigning{path: inner},
			edit:    insert(".//AttributeValue", `<x:a xmlns:x="urn:x" xmlns="urn:y"><b xmlns=""/></x:a>`),
		},
		`the digest`: {
			signing: xmlsecSigning{path: inner, digest: "http://www.w3.org/2001/04/xmldsig-more#sha224"},
		},
		`rsa-sha224`: {
			signing: xmlsecSigning{path: inner, method: "http://www.w3.org/2001/04/xmldsig-more#rsa-sha224"},
		},
	} {
		l, xml := signedByXMLSec(t, c.signing, c.edit)
		_, err := l.v.Verify(xml, now)
		wantRefusal(t, err, refusal.InvalidSignature, want)
	}
	runRefused(t, []refusedCase{
		{
			name:   "RSA-PSS",
			change: tampered(set(".//SignatureMethod", "Algorithm", pssSHA256)),
			code:   refusal.InvalidSignature,
			detail: "RSA-PSS",
		},
		{
			name:   "XPath",
			change: tampered(set(".//Transform", "Algorithm", "http://www.w3.org/TR/1999/REC-xpath-19991116")),
			code:   refusal.InvalidSignature,
			detail: "the transform",
		},
		{
			name:   "indented digest",
			change: tampered(setText(".//DigestValue", "\n  AAAA\n")),
			code:   refusal.InvalidSignature,
			detail: "blanks inside",
		},
	})
}
