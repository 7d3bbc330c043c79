package assertion

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"net/url"
	"reflect"
	"strings"
	"testing"

	"github.com/beevik/etree"
	"github.com/crewjam/saml/xmlenc"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/xmltree"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

const pssSHA256 = "http://www.w3.org/2007/05/xmldsig-more#sha256-rsa-MGF1"

// withAdvice has the IdP put another user's assertion into Advice: one signed, and one encrypted.
func withAdvice(l *login) {
	l.BeforeAssertionSigned = func(a *etree.Element) {
		other := forge(a)
		other.FindElement(".//AttributeValue").SetText("root")
		l.Signing.Sign(other)
		advice := etree.NewElement("saml:Advice")
		advice.AddChild(other)
		advice.AddChild(testidp.Encryption{To: testidp.SPKey().Cert}.Seal("saml:EncryptedAssertion", testidp.Bytes(other)))
		a.InsertChildAt(a.SelectElement("Conditions").Index()+1, advice)
	}
}

func TestAdviceIsIgnored(t *testing.T) {
	for _, protect := range []change{all(), signResponseOnly, signBoth, encrypt} {
		l := newLogin()
		protect(l)
		want := l.accepted(t)
		withAdvice(l)
		if got := l.accepted(t); !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}

	const bad = refusal.InvalidSignature
	wrap := func(more func(genuine, forged *etree.Element)) change {
		return tampered(func(r *etree.Element) {
			genuine := r.SelectElement("Assertion")
			forged := forge(genuine)
			forged.CreateElement("saml:Advice").AddChild(genuine)
			r.AddChild(forged)
			more(genuine, forged)
		})
	}
	hide := func(path string) change {
		return tampered(func(r *etree.Element) {
			r.FindElement(path).CreateElement("saml:Advice").AddChild(forge(r.SelectElement("Assertion")))
		})
	}
	runRefused(t, []refusedCase{
		{
			name:   "altered advice",
			base:   withAdvice,
			change: func(l *login) { l.replace(">root<", ">boot<") },
			code:   bad,
			detail: "does not",
		},
		{name: "altered subject", base: withAdvice, change: altered, code: bad, detail: "does not"},
		{name: "advice added", change: hide("./Assertion"), code: bad, detail: "does not"},
		{name: "genuine as advice", change: wrap(func(_, _ *etree.Element) {}), code: bad, detail: "got none"},
		{
			name:   "genuine as advice, Response signed",
			base:   signResponseOnly,
			change: wrap(func(_, _ *etree.Element) {}),
			code:   bad,
			detail: "does not",
		},
		{
			name:   "its signature moved out",
			change: wrap(func(genuine, forged *etree.Element) { forged.AddChild(genuine.SelectElement("Signature")) }),
			code:   bad,
			detail: "enclosing element",
		},
		{
			name:   "its ID copied",
			change: wrap(func(genuine, forged *etree.Element) { forged.CreateAttr("ID", xmltree.Attr(genuine, "ID")) }),
			code:   refusal.MalformedResponse,
			detail: "unique IDs",
		},
		{
			name:   "advice in the signature",
			change: hide(".//Signature"),
			code:   refusal.MalformedResponse,
			detail: "one assertion",
		},
		{name: "advice in the Response", change: hide("."), code: refusal.MalformedResponse, detail: "one assertion"},
	})
}

// pad puts white space around every attribute below el whose type ignores it.
func pad(el *etree.Element) {
	for _, each := range elements(el) {
		for _, name := range []string{
			"IssueInstant", "NotBefore", "NotOnOrAfter", "AuthnInstant", "Destination",
			"Recipient", "InResponseTo", "Method", "Value",
		} {
			if value := xmltree.Attr(each, name); value != "" {
				each.CreateAttr(name, "  "+value+" ")
			}
		}
	}
}

func TestWhiteSpaceAsTheSchemaReadsIt(t *testing.T) {
	padded := all(signResponseOnly, func(l *login) { l.BeforeResponseSigned = pad })
	l := newLogin()
	want := l.accepted(t)
	padded(l)
	if got := l.accepted(t); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
	runRefused(t, []refusedCase{
		{name: "altered", base: padded, change: altered, code: refusal.InvalidSignature, detail: "does not"},
		{
			name:   "other recipient",
			base:   padded,
			change: func(l *login) { l.Recipient += " x" },
			code:   refusal.WrongRecipient,
			detail: "Recipient",
		},
		{
			name:   "no XML white space",
			base:   padded,
			change: func(l *login) { l.Recipient += "\u00a0" },
			code:   refusal.WrongRecipient,
			detail: "Recipient",
		},
	})
	inBothBindings(t, func(t *testing.T, l *login, _ string, deliver func(*testidp.Logout) (*Logout, error)) {
		m := l.idp.LogoutResponse(sloURL, "_asked", now)
		m.BeforeSigned = pad
		if got, err := deliver(m); err != nil || !got.Success || got.InResponseTo != "_asked" {
			t.Errorf("got %+v, %v", got, err)
		}
	})
}

func TestAsynchronousLogout(t *testing.T) {
	asynchronous := insert(".",
		`<Extensions xmlns="`+protocolNS+`"><Asynchronous xmlns="`+asyncLogoutNS+`"/></Extensions>`)
	inBothBindings(t, func(t *testing.T, l *login, _ string, deliver func(*testidp.Logout) (*Logout, error)) {
		m := l.idp.LogoutRequest(sloURL, testidp.NameID{Value: alice}, now)
		m.BeforeSigned = asynchronous
		if got, err := deliver(m); err != nil || !got.Asynchronous {
			t.Errorf("got %+v, %v", got, err)
		}
	})
	l := newLogin()
	m := l.idp.LogoutRequest(sloURL, testidp.NameID{Value: alice}, now)
	m.AfterSigned = asynchronous
	_, err := l.v.VerifyPostLogout(m.Form(), now)
	wantRefusal(t, err, refusal.InvalidSignature, "does not")
}

func TestQuerySignedWithPSS(t *testing.T) {
	l := newLogin()
	m := l.idp.LogoutRequest(sloURL, testidp.NameID{Value: alice}, now)
	m.Unsigned = true
	m.RelayState = "one"
	query := m.Query() + "&SigAlg=" + url.QueryEscape(pssSHA256)
	sum := sha256.Sum256([]byte(query))
	value, err := l.idp.Key.Signer.Sign(rand.Reader, sum[:],
		&rsa.PSSOptions{SaltLength: rsa.PSSSaltLengthEqualsHash, Hash: crypto.SHA256})
	if err != nil {
		t.Fatal(err)
	}
	query += "&Signature=" + url.QueryEscape(base64.StdEncoding.EncodeToString(value))
	if got, err := l.v.VerifyRedirectLogout(query, now); err != nil || got.NameID.Value != alice {
		t.Errorf("got %+v, %v", got, err)
	}
	_, err = l.v.VerifyRedirectLogout(strings.Replace(query, "RelayState=one", "RelayState=two", 1), now)
	wantRefusal(t, err, refusal.InvalidSignature, "no key of")
}

func TestSpellingsOfKeyTransport(t *testing.T) {
	const method = ".//EncryptedKey/EncryptionMethod"
	for name, c := range map[string]struct {
		transport func() xmlenc.RSA
		edit      edit
	}{
		"redundant MGF": {
			edit: insert(method,
				`<MGF xmlns="http://www.w3.org/2009/xmlenc11#" Algorithm="http://www.w3.org/2009/xmlenc11#mgf1sha1"/>`),
		},
		"padded name": {edit: set(method, "Algorithm", " "+xmlenc.OAEP().Algorithm()+" ")},
		"SHA-384 of 1.1": {
			transport: xmlenc.OAEP_SHA384,
			edit:      set(method+"/DigestMethod", "Algorithm", encryptionNS+"sha384"),
		},
		"a broken key's hint": {edit: setText(".//EncryptedKey//X509Certificate", "")},
	} {
		t.Run(name, func(t *testing.T) {
			spelled := all(encrypt, tampered(c.edit), func(l *login) { l.Encryption.Transport = c.transport })
			runRefused(t, []refusedCase{
				{
					name:   "altered",
					base:   spelled,
					change: func(l *login) { l.AfterAssertionSigned = setText(".//NameID", "x") },
					code:   refusal.InvalidSignature,
					detail: "does not",
				},
				{
					name:   "for another key",
					base:   spelled,
					change: func(l *login) { l.Encryption.To = testidp.OtherSPKey().Cert },
					code:   refusal.CannotDecrypt,
					detail: "none of this site's",
				},
			})
		})
	}
}
