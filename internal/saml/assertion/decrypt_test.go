package assertion

import (
	"encoding/base64"
	"fmt"
	"strings"
	"testing"

	"github.com/beevik/etree"
	"github.com/crewjam/saml/xmlenc"

	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/xmltree"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func encryptParts(l *login) {
	l.EncryptNameID = true
	l.EncryptAttributes = true
}
func toOtherKey(l *login) { l.Encryption.To = testidp.OtherSPKey().Cert }
func bothKeys(l *login)   { l.v.Keys = []keys.Pair{testidp.SPKey(), testidp.OtherSPKey()} }

func cipher(c xmlenc.BlockCipher) change { return func(l *login) { l.Encryption.Cipher = c } }

// decoys puts n keys that nothing opens ahead of the real one, which is labelled for recipient.
func decoys(n int, recipient string) change {
	return tampered(func(r *etree.Element) {
		key := r.FindElement(".//EncryptedKey")
		for range n {
			decoy := key.Copy()
			decoy.RemoveAttr("Id")
			setText(".//CipherValue", base64.StdEncoding.EncodeToString(make([]byte, 256)))(decoy)
			key.Parent().InsertChildAt(0, decoy)
		}
		key.CreateAttr("Recipient", recipient)
	})
}

func encryptedAttributes(n int) change {
	return func(l *login) {
		l.EncryptAttributes = true
		l.Attributes = l.Attributes[:1]
		for i := range n - 1 {
			l.With(fmt.Sprint("a", i), "v")
		}
	}
}

// plaintext replaces what the EncryptedAssertion holds.
func plaintext(xml string) change {
	return tampered(func(r *etree.Element) {
		remove("./EncryptedAssertion")(r)
		r.AddChild(testidp.Encryption{To: testidp.SPKey().Cert}.Seal("saml:EncryptedAssertion", []byte(xml)))
	})
}

// xsiOutside leaves the declaration of xsi to the Response, where nothing visible uses it.
func xsiOutside(l *login) {
	l.BeforeAssertionSigned = func(a *etree.Element) {
		for _, value := range a.FindElements(".//AttributeValue") {
			value.RemoveAttr("xmlns:xsi")
		}
	}
	l.BeforeResponseSigned = set(".", "xmlns:xsi", "http://www.w3.org/2001/XMLSchema-instance")
}

// sameSignatureID gives the signatures of the Response and the assertion one Id.
func sameSignatureID(l *login) {
	l.SignResponse = true
	l.AfterAssertionSigned = set("./Signature", "Id", "Signature1")
	l.AfterResponseSigned = set("./Signature", "Id", "Signature1")
}

func TestDecrypts(t *testing.T) {
	for name, c := range map[string]change{
		"Id used outside too": all(encrypt, sameSignatureID),
		"AES-128-CBC":         all(encrypt, cipher(xmlenc.AES128CBC)),
		"AES-256-CBC":         all(encrypt, cipher(xmlenc.AES256CBC)),
		"AES-128-GCM":         all(encrypt, cipher(xmlenc.AES128GCM)),
		"OAEP 1.1":            all(encrypt, func(l *login) { l.Encryption.Transport = xmlenc.OAEP_SHA256 }),
		"second key":          all(encrypt, encryptParts, toOtherKey, bothKeys),
		"many, to second key": all(encryptedAttributes(MaxUnwraps-1), toOtherKey, bothKeys),
		"required":            all(encrypt, func(l *login) { l.v.RequireEncryption = true }),
		"labelled for us":     all(encrypt, decoys(MaxUnsignedUnwraps, entityID)),
		"key beside the data": all(encrypt, tampered(func(r *etree.Element) {
			key := r.FindElement(".//EncryptedKey")
			key.CreateAttr("xmlns:ds", "http://www.w3.org/2000/09/xmldsig#")
			r.SelectElement("EncryptedAssertion").AddChild(key)
		})),
		"indented ciphertext": all(encrypt, tampered(func(r *etree.Element) {
			for _, value := range r.FindElements(".//CipherValue") {
				value.SetText(value.Text()[:64] + "\n\t  " + value.Text()[64:])
			}
		})),
		"prefix declared outside": all(encrypt, func(l *login) {
			l.AfterAssertionSigned = unset(".", "xmlns:saml")
		}),
		"prefix outside what was signed": all(encrypt, signResponseOnly, xsiOutside),
	} {
		t.Run(name, func(t *testing.T) {
			l := newLogin()
			c(l)
			if a := l.accepted(t); a.NameID.Value != alice || a.Attributes[0].Values[1] != "admins-eu" {
				t.Errorf("got %+v", a)
			}
		})
	}
}

func TestDecryptionRefusals(t *testing.T) {
	const bad = refusal.CannotDecrypt
	flip := tampered(func(r *etree.Element) {
		value := r.FindElement(".//EncryptedData/CipherData/CipherValue")
		data, _ := base64.StdEncoding.DecodeString(value.Text())
		data[len(data)-17] ^= 0x80
		value.SetText(base64.StdEncoding.EncodeToString(data))
	})
	inside := func(e edit) change { return func(l *login) { l.AfterAssertionSigned = e } }
	runRefused(t, []refusedCase{
		{
			name:   "required",
			change: func(l *login) { l.v.RequireEncryption = true },
			code:   refusal.EncryptionRequired,
			detail: "plain",
		},
		{
			name:   "3DES",
			base:   all(encrypt, allowWeak),
			change: cipher(xmlenc.TripleDES),
			code:   bad,
			detail: `AES-CBC, got "http://www.w3.org/2001/04/xmlenc#tripledes-cbc"`,
		},
		{
			name:   "rsa-1_5",
			base:   all(encrypt, allowWeak),
			change: func(l *login) { l.Encryption.Transport = xmlenc.PKCS1v15 },
			code:   bad,
			detail: `RSA-OAEP, got "http://www.w3.org/2001/04/xmlenc#rsa-1_5"`,
		},
		{name: "other key", base: encrypt, change: toOtherKey, code: bad, detail: "none of"},
		{
			name:   "NameID to another key",
			base:   func(l *login) { l.EncryptNameID = true },
			change: toOtherKey,
			code:   bad,
			detail: "EncryptedID",
		},
		{
			name:   "attribute to another key",
			base:   encryptedAttributes(1),
			change: toOtherKey,
			code:   bad,
			detail: "EncryptedAttribute",
		},
		{name: "no keys", base: encrypt, change: func(l *login) { l.v.Keys = nil }, code: bad, detail: "1 and 0"},
		{name: "no EncryptedKey", base: encrypt, change: tampered(remove(".//EncryptedKey")), code: bad, detail: "0 and 1"},
		{
			name:   "no EncryptedData",
			base:   encrypt,
			change: tampered(remove(".//EncryptedData")),
			code:   bad,
			detail: "one EncryptedData",
		},
		{
			name:   "too many keys",
			base:   all(encrypt, decoys(MaxUnsignedUnwraps-1, "")),
			change: decoys(MaxUnsignedUnwraps, ""),
			code:   bad,
			detail: "at most 8 tries",
		},
		{
			name:   "too many attributes",
			base:   encryptedAttributes(MaxUnwraps),
			change: encryptedAttributes(MaxUnwraps + 1),
			code:   bad,
			detail: "at most 128 tries",
		},
		{
			name:   "huge key",
			base:   encrypt,
			change: tampered(set(".//EncryptedKey", "x", strings.Repeat("x", MaxKeyMaterial))),
			code:   bad,
			detail: "bytes in an EncryptedKey",
		},

		// All of these must look alike to the sender.
		{name: "bad tag", base: encrypt, change: flip, code: bad, detail: "does not decrypt"},
		{
			name:   "bad padding",
			base:   all(encrypt, cipher(xmlenc.AES128CBC)),
			change: flip,
			code:   bad,
			detail: "does not decrypt",
		},
		{name: "not XML", base: encrypt, change: plaintext("<a><b></a>"), code: bad, detail: "well-formed"},
		{name: "DOCTYPE", base: encrypt, change: plaintext("<!DOCTYPE a><a/>"), code: bad, detail: "DOCTYPE"},
		{
			name:   "too deep",
			base:   encrypt,
			change: plaintext(strings.Repeat("<a>", MaxDepth+1)),
			code:   bad,
			detail: "levels",
		},
		{
			name:   "too many elements in all",
			base:   encrypt,
			change: plaintext("<a>" + strings.Repeat("<a/>", MaxElements-2) + "</a>"),
			code:   bad,
			detail: "12000 elements",
		},
		{name: "not an assertion", base: encrypt, change: plaintext("<saml:NameID/>"), code: bad, detail: `got "NameID"`},
		{
			name:   "unsigned",
			base:   encrypt,
			change: func(l *login) { l.SignAssertion = false },
			code:   refusal.InvalidSignature,
			detail: "got none",
		},
		{
			name:   "altered",
			base:   encrypt,
			change: inside(setText(".//NameID", "x")),
			code:   refusal.InvalidSignature,
			detail: "does not",
		},
		{
			name:   "altered and weak",
			base:   encrypt,
			change: all(sha1, inside(setText(".//NameID", "x"))),
			code:   refusal.InvalidSignature,
			detail: "does not",
		},
		{name: "two signatures", base: encrypt, change: inside(repeat("./Signature")), code: bad, detail: "one Signature"},
		{
			name:   "wrapped",
			base:   encrypt,
			change: inside(func(a *etree.Element) { a.SelectElement("Signature").AddChild(forge(a)) }),
			code:   bad,
			detail: "one assertion",
		},
		{
			name:   "ID of the Response",
			base:   encrypt,
			change: func(l *login) { l.ID = l.AssertionID },
			code:   bad,
			detail: "unique IDs",
		},
	})
}

func TestSignedNamespacesWin(t *testing.T) {
	signed := testidp.Parse([]byte(`<r xmlns:a="signed"><EncryptedID/></r>`))
	restoreNamespaces(signed, testidp.Parse([]byte(`<r xmlns:b="b"><EncryptedID xmlns:a="unsigned"/></r>`)))
	if el := signed.ChildElements()[0]; xmltree.Namespace(el, "a") != "signed" || xmltree.Namespace(el, "b") != "b" {
		t.Errorf("got %s", testidp.Bytes(signed))
	}
}
