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

func encryptParts(l *login) { l.EncryptNameID, l.EncryptAttributes = true, true }
func toOtherKey(l *login)   { l.Encryption.To = testidp.OtherSPKey().Cert }
func bothKeys(l *login)     { l.v.Keys = []keys.Pair{testidp.SPKey(), testidp.OtherSPKey()} }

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
		l.EncryptAttributes, l.Attributes = true, l.Attributes[:1]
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
	l.AfterAssertionSigned, l.AfterResponseSigned = set("./Signature", "Id", "Signature1"), set("./Signature", "Id", "Signature1")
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
		"prefix declared outside":        all(encrypt, func(l *login) { l.AfterAssertionSigned = unset(".", "xmlns:saml") }),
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
		{"required", nil, func(l *login) { l.v.RequireEncryption = true }, refusal.EncryptionRequired, "plain"},
		{"3DES", all(encrypt, allowWeak), cipher(xmlenc.TripleDES), bad, `AES-CBC, got "http://www.w3.org/2001/04/xmlenc#tripledes-cbc"`},
		{"rsa-1_5", all(encrypt, allowWeak), func(l *login) { l.Encryption.Transport = xmlenc.PKCS1v15 }, bad, `RSA-OAEP, got "http://www.w3.org/2001/04/xmlenc#rsa-1_5"`},
		{"other key", encrypt, toOtherKey, bad, "none of"},
		{"NameID to another key", func(l *login) { l.EncryptNameID = true }, toOtherKey, bad, "EncryptedID"},
		{"attribute to another key", encryptedAttributes(1), toOtherKey, bad, "EncryptedAttribute"},
		{"no keys", encrypt, func(l *login) { l.v.Keys = nil }, bad, "1 and 0"},
		{"no EncryptedKey", encrypt, tampered(remove(".//EncryptedKey")), bad, "0 and 1"},
		{"no EncryptedData", encrypt, tampered(remove(".//EncryptedData")), bad, "one EncryptedData"},
		{"too many keys", all(encrypt, decoys(MaxUnsignedUnwraps-1, "")), decoys(MaxUnsignedUnwraps, ""), bad, "at most 8 tries"},
		{"too many attributes", encryptedAttributes(MaxUnwraps), encryptedAttributes(MaxUnwraps + 1), bad, "at most 128 tries"},
		{"huge key", encrypt, tampered(set(".//EncryptedKey", "x", strings.Repeat("x", MaxKeyMaterial))), bad, "bytes in an EncryptedKey"},

		// All of these must look alike to the sender.
		{"bad tag", encrypt, flip, bad, "does not decrypt"},
		{"bad padding", all(encrypt, cipher(xmlenc.AES128CBC)), flip, bad, "does not decrypt"},
		{"not XML", encrypt, plaintext("<a><b></a>"), bad, "well-formed"},
		{"DOCTYPE", encrypt, plaintext("<!DOCTYPE a><a/>"), bad, "DOCTYPE"},
		{"too deep", encrypt, plaintext(strings.Repeat("<a>", MaxDepth+1)), bad, "levels"},
		{"too many elements in all", encrypt, plaintext("<a>" + strings.Repeat("<a/>", MaxElements-2) + "</a>"), bad, "12000 elements"},
		{"not an assertion", encrypt, plaintext("<saml:NameID/>"), bad, `got "NameID"`},
		{"unsigned", encrypt, func(l *login) { l.SignAssertion = false }, refusal.InvalidSignature, "got none"},
		{"altered", encrypt, inside(setText(".//NameID", "x")), refusal.InvalidSignature, "does not"},
		{"altered and weak", encrypt, all(sha1, inside(setText(".//NameID", "x"))), refusal.InvalidSignature, "does not"},
		{"two signatures", encrypt, inside(repeat("./Signature")), bad, "one Signature"},
		{"wrapped", encrypt, inside(func(a *etree.Element) { a.SelectElement("Signature").AddChild(forge(a)) }), bad, "one assertion"},
		{"ID of the Response", encrypt, func(l *login) { l.ID = l.AssertionID }, bad, "unique IDs"},
	})
}

func TestSignedNamespacesWin(t *testing.T) {
	signed := testidp.Parse([]byte(`<r xmlns:a="signed"><EncryptedID/></r>`))
	restoreNamespaces(signed, testidp.Parse([]byte(`<r xmlns:b="b"><EncryptedID xmlns:a="unsigned"/></r>`)))
	if el := signed.ChildElements()[0]; xmltree.Namespace(el, "a") != "signed" || xmltree.Namespace(el, "b") != "b" {
		t.Errorf("got %s", testidp.Bytes(signed))
	}
}
