package assertion

import (
	"crypto/x509"
	"slices"

	"github.com/beevik/etree"
	"github.com/crewjam/saml/xmlenc"
	dsig "github.com/russellhaering/goxmldsig"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/xmltree"
)

// 3DES and RSA PKCS #1 v1.5 are left out: both have practical attacks
// (XML Encryption 1.1 §6.1), the second against the private key itself.
var (
	ciphers = []string{
		xmlenc.AES256GCM.Algorithm(), xmlenc.AES192GCM.Algorithm(), xmlenc.AES128GCM.Algorithm(),
		xmlenc.AES256CBC.Algorithm(), xmlenc.AES192CBC.Algorithm(), xmlenc.AES128CBC.Algorithm(),
	}
	keyTransports = []string{xmlenc.OAEP().Algorithm(), xmlenc.OAEP_SHA256().Algorithm()}
)

// EncryptionMethods lists the algorithms that a Verifier decrypts, best first.
func EncryptionMethods() []string { return slices.Concat(ciphers, keyTransports) }

// unwrapper bounds the private-key work of one message.
type unwrapper struct {
	// tries counts the uses of a private key so far.
	tries int
	// first indexes the key that worked last, which is tried first.
	first int
}

// decrypt returns the saml element called tag that encrypted holds (Core §2.2.4, §6.1).
func (m *message) decrypt(encrypted *etree.Element, tag string) (*etree.Element, error) {
	all := xmltree.Children(encrypted, encryptionNS, "EncryptedData")
	if len(all) != 1 {
		return nil, cannotDecrypt("expected one EncryptedData in the %s, got %d", encrypted.Tag, len(all))
	}
	data := all[0]
	cipher := encryptionMethod(data)
	if !slices.Contains(ciphers, cipher) {
		return nil, cannotDecrypt("expected the %s to use AES-GCM or AES-CBC, got %.200q", encrypted.Tag, cipher).
			Fix("Have the IdP encrypt with AES-256-GCM.")
	}
	key, err := m.unwrap(encrypted, data)
	if err != nil {
		return nil, err
	}

	// Given only these two children, xmlenc has no further key to follow.
	bare := etree.NewElement("EncryptedData")
	bare.CreateElement("EncryptionMethod").CreateAttr("Algorithm", cipher)
	bare.CreateElement("CipherData").CreateElement("CipherValue").SetText(withoutBlanks(text(cipherValue(data))))
	plaintext, err := xmlenc.Decrypt(key, bare)
	if err != nil {
		return nil, cannotDecrypt("the %s does not decrypt with %s: %v", encrypted.Tag, cipher, err)
	}

	// XML Encryption §4.5: the plaintext is parsed with the namespaces in scope where it stood.
	el, err := m.parser.parse(plaintext, declarations(encrypted))
	if err != nil {
		return nil, err
	}
	if !xmltree.Is(el, assertionNS, tag) {
		return nil, malformed("expected a %s in the %s, got %q", tag, encrypted.Tag, el.Tag)
	}
	m.notes.passed("decryption", "the %s decrypts with %s", encrypted.Tag, cipher)
	return el, nil
}

// unwrap returns the content key. It may stand inside the EncryptedData or
// beside it, once for each recipient (Core §6.2, as amended by erratum E43).
func (m *message) unwrap(encrypted, data *etree.Element) ([]byte, error) {
	var ours, others []*etree.Element
	encryptedKeys := slices.Concat(
		xmltree.Children(descend(data, dsig.Namespace, "KeyInfo"), encryptionNS, "EncryptedKey"),
		xmltree.Children(encrypted, encryptionNS, "EncryptedKey"),
	)
	for _, wrapped := range encryptedKeys {
		if trimmedAttr(wrapped, "Recipient") == m.EntityID {
			ours = append(ours, wrapped)
		} else {
			others = append(others, wrapped)
		}
	}
	limit := MaxUnsignedUnwraps
	if m.signatures.anyVerified {
		limit = MaxUnwraps
	}

	var unsupported []string
	var cause error
	for _, wrapped := range append(ours, others...) {
		if transport := encryptionMethod(wrapped); !slices.Contains(keyTransports, transport) {
			unsupported = append(unsupported, transport)
			continue
		}
		if size(wrapped) > MaxKeyMaterial {
			return nil, tooLarge(MaxKeyMaterial, "bytes in an EncryptedKey")
		}
		normalizeEncryptedKey(wrapped)
		for i := range m.Keys {
			m.unwrapper.tries++
			if m.unwrapper.tries > limit {
				return nil, cannotDecrypt("expected the message to need at most %d tries of a private key, got more", limit).
					Fix("Have the IdP encrypt the whole assertion, once, to this site's certificate alone.")
			}
			at := (m.unwrapper.first + i) % len(m.Keys)
			var key []byte
			key, cause = xmlenc.Decrypt(m.Keys[at].Key, wrapped)
			if cause == nil {
				m.unwrapper.first = at
				return key, nil
			}
		}
	}
	switch {
	case cause != nil:
		return nil, cannotDecrypt("none of this site's %d keys opens the %s: %.200q", len(m.Keys), encrypted.Tag, cause)
	case len(unsupported) > 0:
		return nil, cannotDecrypt("expected the key of the %s under RSA-OAEP, got %.200q", encrypted.Tag, unsupported[0]).
			Fix("Have the IdP use RSA-OAEP for key transport.")
	}
	return nil, cannotDecrypt("expected an EncryptedKey in the %s and a key pair here, got %d and %d",
		encrypted.Tag, len(ours)+len(others), len(m.Keys))
}

// normalizeEncryptedKey rewrites an EncryptedKey, in place, to the one form that xmlenc reads.
func normalizeEncryptedKey(wrapped *etree.Element) {
	method := descend(wrapped, encryptionNS, "EncryptionMethod")
	for _, el := range append(method.ChildElements(), method) {
		name := trimmedAttr(el, "Algorithm")
		if name == encryptionNS+"sha384" { // XML Encryption 1.1 §5.8.3 has a name of its own
			name = xmlenc.SHA384.Algorithm()
		}
		el.CreateAttr("Algorithm", name)
	}
	// XML Encryption 1.1 §5.5.2: this name fixes the mask function, yet some IdPs state it.
	if encryptionMethod(wrapped) == xmlenc.OAEP().Algorithm() {
		keepChildren(method, func(child *etree.Element) bool { return child.Tag != "MGF" })
	}
	for _, el := range []*etree.Element{cipherValue(wrapped), descend(method, encryptionNS, "OAEPparams")} {
		if el != nil {
			el.SetText(withoutBlanks(el.Text()))
		}
	}
	// The certificate only says which key to use. One that does not parse is dropped.
	if hint := descend(wrapped, dsig.Namespace, "KeyInfo", "X509Data", "X509Certificate"); hint != nil {
		der, _ := decodeBase64(text(hint))
		if _, err := x509.ParseCertificate(der); err != nil {
			hint.Parent().RemoveChild(hint)
		}
	}
}

func encryptionMethod(el *etree.Element) string {
	return trimmedAttr(descend(el, encryptionNS, "EncryptionMethod"), "Algorithm")
}

func cipherValue(el *etree.Element) *etree.Element {
	return descend(el, encryptionNS, "CipherData", "CipherValue")
}

// asBadSignature makes a failure look to the sender like a bad signature. One who can
// tell whether a changed ciphertext parsed can recover the plaintext (XML
// Encryption 1.1 §6.1.1). The operator still gets the cause.
func asBadSignature(err error) error {
	e := refusal.From(err)
	if e.Shown() == refusal.InvalidSignature {
		return err
	}
	return cannotDecrypt("the EncryptedAssertion is unusable: %v", e).Fix(e.Remedy())
}

func cannotDecrypt(format string, args ...any) *refusal.Error {
	return refusal.New(refusal.CannotDecrypt, format, args...)
}

// keepChildren removes the child elements of el for which wanted is false.
func keepChildren(el *etree.Element, wanted func(*etree.Element) bool) {
	for i := len(el.Child) - 1; i >= 0; i-- {
		if child, ok := el.Child[i].(*etree.Element); ok && !wanted(child) {
			el.RemoveChildAt(i)
		}
	}
}
