package assertion

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"strings"
	"testing"

	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func curveKey(t *testing.T, curve elliptic.Curve) testidp.Key {
	key, err := ecdsa.GenerateKey(curve, rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	return testidp.NewKey(key)
}

func withKey(key testidp.Key, others ...testidp.Key) change {
	return func(l *login) { l.useKey(key, others...) }
}

func noKeyInfo(l *login) { l.Signing.OmitKeyInfo = true }
func allowWeak(l *login) { l.v.AllowWeakCrypto = true }
func otherKey(l *login)  { l.Signing.Key = testidp.OtherKey() }
func sha1(l *login)      { l.Signing.Hash = crypto.SHA1 }
func altered(l *login)   { l.replace(alice, "admin@example.com") }

func TestValidSignatures(t *testing.T) {
	key := testidp.DefaultKey()
	expired := key.Reissue(now.AddDate(-2, 0, 0), now.AddDate(-1, 0, 0))
	many := func(l *login) { l.With("many", testidp.Groups(1500)...) }
	for name, c := range map[string]struct {
		change  change
		warning string
	}{
		"white space in the value": {change: tampered(func(r *etree.Element) {
			value := r.FindElement(".//SignatureValue")
			value.SetText("\n\t " + value.Text()[:64] + "\r\n  " + value.Text()[64:] + " ")
		})},
		"SHA-512":             {change: func(l *login) { l.Signing.Hash = crypto.SHA512 }},
		"ECDSA":               {change: withKey(testidp.ECDSAKey(), key)},
		"ECDSA P-521":         {change: withKey(curveKey(t, elliptic.P521()), testidp.ECDSAKey())},
		"ECDSA in ASN.1":      {change: all(withKey(testidp.ECDSAKey()), func(l *login) { l.Signing.DER = true })},
		"expired":             {change: withKey(expired), warning: "expired on 2029-05-06"},
		"not valid yet":       {change: withKey(key.Reissue(now.AddDate(1, 0, 0), now.AddDate(2, 0, 0)))},
		"reissued":            {change: func(l *login) { l.Signing.Key = expired }},
		"several keys":        {change: withKey(key, testidp.OtherKey(), testidp.WeakKey())},
		"no KeyInfo":          {change: all(noKeyInfo, withKey(key, testidp.OtherKey(), testidp.ECDSAKey()))},
		"junk in KeyInfo":     {change: tampered(setText(".//X509Certificate", "?"))},
		"large, both signed":  {change: all(many, signBoth)},
		"large, outer signed": {change: all(many, signResponseOnly)},
		"after 1,500 elements": {
			change: all(many, tampered(func(r *etree.Element) {
				r.SelectElement("Assertion").AddChild(r.FindElement(".//Signature"))
			})),
		},
		"SHA-1 allowed":     {change: all(sha1, allowWeak, signBoth), warning: "rsa-sha1"},
		"short key allowed": {change: all(withKey(testidp.WeakKey()), allowWeak), warning: "1024 bits"},
	} {
		t.Run(name, func(t *testing.T) {
			l := newLogin()
			c.change(l)
			warnings := l.accepted(t).Warnings
			got := strings.Join(warnings, "")
			if len(warnings) > 1 || !strings.Contains(got, c.warning) || (got == "") != (c.warning == "") {
				t.Errorf("got the warnings %q, want %q", warnings, c.warning)
			}
		})
	}
}

func TestSignatureRefusals(t *testing.T) {
	const bad = refusal.InvalidSignature
	strict := func(l *login) { l.v.AllowWeakCrypto = false }
	runRefused(t, []refusedCase{
		{name: "unsigned", change: func(l *login) { l.SignAssertion = false }, code: bad, detail: "got none"},
		{
			name:   "signature removed",
			base:   signResponseOnly,
			change: tampered(remove("./Signature")),
			code:   bad,
			detail: "got none",
		},
		{
			name:   "signature in another namespace",
			change: tampered(set(".//Signature", "xmlns:ds", "urn:x")),
			code:   bad,
			detail: "got none",
		},
		{name: "altered NameID", change: altered, code: bad, detail: "does not"},
		{name: "altered value", change: func(l *login) { l.replace("staff", "owner") }, code: bad, detail: "does not"},
		{name: "altered under the Response", base: signResponseOnly, change: altered, code: bad, detail: "Response"},
		{name: "altered, ECDSA", base: withKey(testidp.ECDSAKey()), change: altered, code: bad, detail: "does not"},
		{
			name:   "bad outer, good inner",
			base:   signBoth,
			change: tampered(set(".", "Consent", "x")),
			code:   bad,
			detail: "Response",
		},
		{
			name:   "good outer, bad inner",
			base:   signBoth,
			change: func(l *login) { l.AfterAssertionSigned = setText(".//NameID", "x") },
			code:   bad,
			detail: "Assertion",
		},
		{name: "other key", change: otherKey, code: bad, detail: "names \"CN=testidp\""},
		{name: "other key, no KeyInfo", base: noKeyInfo, change: otherKey, code: bad, detail: "no certificate"},
		{
			name:   "other key under our certificate",
			change: func(l *login) { l.Signing.Key.Signer = testidp.OtherKey().Signer },
			code:   bad,
			detail: "verification error",
		},
		{
			name:   "other kind of key",
			change: func(l *login) { l.Signing.Key = testidp.ECDSAKey() },
			code:   bad,
			detail: "no key of",
		},
		{
			name:   "HMAC",
			change: tampered(set(".//SignatureMethod", "Algorithm", "http://www.w3.org/2000/09/xmldsig#hmac-sha1")),
			code:   bad,
			detail: `algorithm "http://www.w3.org/2000/09/xmldsig#hmac-sha1"`,
		},
		{name: "empty value", change: tampered(setText(".//SignatureValue", "")), code: bad, detail: "does not"},
		{name: "value not base64", change: tampered(setText(".//SignatureValue", "?")), code: bad, detail: "base64"},
		{name: "two values", change: tampered(repeat(".//SignatureValue")), code: bad, detail: "1 and 2"},
		{name: "two SignedInfos", change: tampered(repeat(".//SignedInfo")), code: bad, detail: "2 and 1"},
		{name: "two references", change: tampered(repeat(".//Reference")), code: bad, detail: "one Reference"},
		{
			name:   "two signatures",
			base:   signBoth,
			change: tampered(repeat("./Signature")),
			code:   refusal.MalformedResponse,
			detail: "one Signature",
		},
		{
			name:   "whole-document reference",
			change: func(l *login) { l.AssertionID = "" },
			code:   bad,
			detail: "enclosing element",
		},
		{
			name:   "reference to nothing",
			change: all(func(l *login) { l.AssertionID = "" }, tampered(set(".//Reference", "URI", "#"))),
			code:   bad,
			detail: "enclosing element",
		},
		{name: "SHA-1", base: all(sha1, allowWeak), change: strict, code: refusal.WeakCrypto, detail: "rsa-sha1"},
		{
			name:   "SHA-1 on the Response",
			base:   all(sha1, allowWeak, signResponseOnly),
			change: strict,
			code:   refusal.WeakCrypto,
			detail: "rsa-sha1",
		},
		{
			name:   "SHA-1 with ECDSA",
			base:   all(sha1, allowWeak, withKey(testidp.ECDSAKey())),
			change: strict,
			code:   refusal.WeakCrypto,
			detail: "ecdsa-sha1",
		},
		{
			name:   "SHA-1, encrypted",
			base:   all(sha1, allowWeak, encrypt),
			change: strict,
			code:   refusal.WeakCrypto,
			detail: "rsa-sha1",
		},
		{
			name:   "short RSA key",
			base:   all(withKey(testidp.WeakKey()), allowWeak),
			change: strict,
			code:   refusal.WeakCrypto,
			detail: "1024 bits",
		},
		{
			name:   "short curve",
			base:   all(withKey(curveKey(t, elliptic.P224())), allowWeak),
			change: strict,
			code:   refusal.WeakCrypto,
			detail: "224 bits",
		},
	})
}

func TestUnknownKey(t *testing.T) {
	for name, c := range map[string]struct {
		change change
		want   bool
	}{
		"other key":             {change: otherKey, want: true},
		"other key, no KeyInfo": {change: all(otherKey, noKeyInfo), want: true},
		"other key, encrypted":  {change: all(otherKey, encrypt), want: true},
		"other curve key": {
			change: all(noKeyInfo, withKey(curveKey(t, elliptic.P256())), func(l *login) {
				l.Signing.Key = testidp.ECDSAKey()
			}),
			want: true,
		},
		"other key, mixed kinds": {
			change: all(noKeyInfo, withKey(testidp.DefaultKey(), testidp.ECDSAKey()), otherKey),
			want:   true,
		},
		"altered": {change: altered, want: false},
		"altered, no KeyInfo": {
			change: all(altered, noKeyInfo, withKey(testidp.DefaultKey(), testidp.ECDSAKey())),
			want:   false,
		},
		"unsigned": {change: func(l *login) { l.SignAssertion = false }, want: false},
	} {
		l := newLogin()
		c.change(l)
		_, err := l.verify()
		wantRefusal(t, err, refusal.InvalidSignature, "")
		if UnknownKey(err) != c.want {
			t.Errorf("%s: want %v for %v", name, c.want, err)
		}
	}
}

func TestOnlySignedBytesAreRead(t *testing.T) {
	for _, protect := range []change{all(), signResponseOnly} {
		l := newLogin()
		protect(l)
		l.replace("<saml:Subject>", `<saml:Subject xmlns:unsigned="urn:x"><!-- unsigned -->`)
		m := l.v.newMessage(now)
		received := testidp.Parse(l.bytes())
		signed, err := m.signatures.verifyEnveloped(received)
		if err != nil {
			t.Fatal(err)
		}
		el, err := m.signedAssertion(received, signed)
		if err != nil {
			t.Fatal(err)
		}
		if xml := string(testidp.Bytes(el)); strings.Contains(xml, "unsigned") {
			t.Errorf("got %s", xml)
		}
	}
}

// forge returns an unsigned copy of el that names another user under new IDs.
func forge(el *etree.Element) *etree.Element {
	forged := el.Copy()
	for _, signature := range forged.FindElements(".//Signature") {
		signature.Parent().RemoveChild(signature)
	}
	for _, e := range append(forged.FindElements(".//*[@ID]"), forged) {
		e.CreateAttr("ID", "_forged"+e.Tag)
	}
	forged.FindElement(".//NameID").SetText("admin@example.com")
	return forged
}

// The shapes are XSW 1 to 8 of Somorovsky et al., "On Breaking SAML" (2012), and their kin.
func TestSignatureWrapping(t *testing.T) {
	const bad, two = refusal.MalformedResponse, "one assertion"
	onAssertion := func(wrap func(response, genuine, forged, signature *etree.Element)) change {
		return tampered(func(r *etree.Element) {
			genuine := r.SelectElement("Assertion")
			wrap(r, genuine, forge(genuine), genuine.SelectElement("Signature"))
		})
	}
	onResponse := func(hide func(forged, signature *etree.Element) *etree.Element) change {
		return tampered(func(r *etree.Element) {
			signature := r.SelectElement("Signature")
			genuine := r.Copy()
			remove("./Signature")(genuine)
			r.CreateAttr("ID", "_forged")
			r.AddChild(forge(r.RemoveChild(r.SelectElement("Assertion")).(*etree.Element)))
			hide(r, signature).AddChild(genuine)
		})
	}
	runRefused(t, []refusedCase{
		{
			name:   "1 Response in the signature",
			base:   signResponseOnly,
			change: onResponse(func(_, signature *etree.Element) *etree.Element { return signature }),
			code:   bad,
			detail: two,
		},
		{
			name:   "2 Response beside the signature",
			base:   signResponseOnly,
			change: onResponse(func(r, _ *etree.Element) *etree.Element { return r }),
			code:   bad,
			detail: two,
		},
		{
			name:   "3 forged first",
			change: onAssertion(func(r, genuine, forged, _ *etree.Element) { r.InsertChildAt(genuine.Index(), forged) }),
			code:   bad,
			detail: two,
		},
		{
			name: "4 genuine in forged",
			change: onAssertion(func(r, genuine, forged, _ *etree.Element) {
				r.AddChild(forged)
				forged.AddChild(genuine)
			}),
			code:   bad,
			detail: two,
		},
		{
			name: "5 signature moved",
			change: onAssertion(func(r, genuine, forged, signature *etree.Element) {
				forged.AddChild(signature)
				r.InsertChildAt(genuine.Index(), forged)
			}),
			code:   bad,
			detail: two,
		},
		{
			name: "6 genuine in the signature",
			change: onAssertion(func(r, genuine, forged, signature *etree.Element) {
				forged.AddChild(signature)
				signature.AddChild(genuine)
				r.AddChild(forged)
			}),
			code:   bad,
			detail: two,
		},
		{
			name: "7 genuine in Extensions",
			change: onAssertion(func(r, genuine, forged, _ *etree.Element) {
				r.CreateElement("samlp:Extensions").AddChild(genuine)
				r.AddChild(forged)
			}),
			code:   bad,
			detail: two,
		},
		{
			name: "8 genuine in an Object",
			change: onAssertion(func(r, genuine, forged, signature *etree.Element) {
				forged.AddChild(signature)
				signature.CreateElement("ds:Object").AddChild(genuine)
				r.AddChild(forged)
			}),
			code:   bad,
			detail: two,
		},
		{
			name:   "forged last",
			change: onAssertion(func(r, _, forged, _ *etree.Element) { r.AddChild(forged) }),
			code:   bad,
			detail: two,
		},
		{
			name:   "forged in the signature",
			change: onAssertion(func(_, _, forged, signature *etree.Element) { signature.AddChild(forged) }),
			code:   bad,
			detail: two,
		},
		{
			name: "forged and encrypted",
			change: onAssertion(func(r, _, forged, _ *etree.Element) {
				r.AddChild(testidp.Encryption{To: testidp.SPKey().Cert}.Seal("saml:EncryptedAssertion", testidp.Bytes(forged)))
			}),
			code:   bad,
			detail: two,
		},
		{
			name: "only in Extensions",
			change: onAssertion(func(r, genuine, _, _ *etree.Element) {
				r.CreateElement("samlp:Extensions").AddChild(genuine)
			}),
			code:   bad,
			detail: "one Assertion",
		},
		{
			name: "genuine disguised",
			change: onAssertion(func(r, genuine, forged, signature *etree.Element) {
				genuine.Tag = "Advice"
				forged.AddChild(signature)
				r.AddChild(forged)
			}),
			code:   refusal.InvalidSignature,
			detail: "enclosing element",
		},
		{
			name:   "signature moved up",
			change: onAssertion(func(r, _, _, signature *etree.Element) { r.AddChild(signature) }),
			code:   refusal.InvalidSignature,
			detail: "enclosing element",
		},
		{
			name: "two signed by the IdP",
			base: signResponseOnly,
			change: func(l *login) {
				l.BeforeResponseSigned = func(r *etree.Element) { r.AddChild(forge(r.SelectElement("Assertion"))) }
			},
			code:   bad,
			detail: two,
		},
		{name: "duplicated", change: tampered(repeat("./Assertion")), code: bad, detail: "unique IDs"},
		{name: "shared ID", change: func(l *login) { l.ID = l.AssertionID }, code: bad, detail: "unique IDs"},
		{
			name:   "shared Id",
			change: func(l *login) { tampered(set(".//Signature", "Id", l.AssertionID))(l) },
			code:   bad,
			detail: "unique IDs",
		},
	})
}
