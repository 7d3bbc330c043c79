package assertion

import (
	"cmp"

	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/xmltree"
)

// response verifies a login response (Profiles §4.1.4.3).
func (m *message) response(xml []byte) (*Assertion, error) {
	received, err := m.parseMessage(xml, "Response")
	if err != nil {
		return nil, err
	}
	if n := countAssertions(received); n > 1 {
		return nil, malformed("expected one assertion, got %d", n)
	}
	signed, err := m.signatures.verifyEnveloped(received)
	if err != nil {
		return nil, err
	}
	response := cmp.Or(signed, received)
	if err := m.checkStatus(response, signed != nil); err != nil {
		return nil, err
	}
	el, err := m.signedAssertion(received, signed)
	if err != nil {
		return nil, err
	}
	if _, err := m.checkHeader(response, m.ACSURL, signed != nil, MaxAge); err != nil {
		return nil, err
	}
	a, err := m.readAssertion(el)
	if err != nil {
		return nil, err
	}
	if err := m.resolveInResponseTo(a, trimmedAttr(response, "InResponseTo"), signed != nil); err != nil {
		return nil, err
	}
	if err := m.applyScopes(a); err != nil {
		return nil, err
	}
	a.Warnings = m.notes.warnings
	return a, nil
}

// signedAssertion returns the assertion as the IdP signed it, by itself or as
// part of the Response (Profiles §4.1.4.5). signed is nil if the Response is unsigned.
func (m *message) signedAssertion(received, signed *etree.Element) (*etree.Element, error) {
	if encrypted := descend(cmp.Or(signed, received), assertionNS, "EncryptedAssertion"); encrypted != nil {
		return m.decryptAssertion(encrypted, signed != nil)
	}
	el, err := required(received, assertionNS, "Assertion")
	if err != nil {
		return nil, err
	}
	// Its own signature is checked where it arrived, as canonicalizing the
	// Response may have dropped namespaces that it covers.
	el, err = m.verifyAssertion(el, descend(signed, assertionNS, "Assertion"))
	if err == nil && m.RequireEncryption {
		return nil, refusal.New(refusal.EncryptionRequired, "expected an EncryptedAssertion, got a plain Assertion")
	}
	return el, err
}

// decryptAssertion returns the assertion in encrypted, once a signature is known to cover it.
// Its errors do not tell the sender whether the ciphertext decrypted.
func (m *message) decryptAssertion(encrypted *etree.Element, responseSigned bool) (*etree.Element, error) {
	el, err := m.decrypt(encrypted, "Assertion")
	if err != nil {
		return nil, asBadSignature(err)
	}
	if n := countAssertions(el); n > 1 {
		return nil, asBadSignature(malformed("expected one assertion, got %d", n))
	}
	var covered *etree.Element
	if responseSigned {
		covered = el
	}
	el, err = m.verifyAssertion(el, covered)
	if err != nil && refusal.CodeOf(err) != refusal.WeakCrypto {
		return nil, asBadSignature(err)
	}
	return el, err
}

// verifyAssertion checks the signature that el has. If it has none, it returns
// covered: the same assertion under the Response's signature, or nil.
func (m *message) verifyAssertion(el, covered *etree.Element) (*etree.Element, error) {
	signed, err := m.signatures.verifyEnveloped(el)
	if err != nil {
		return nil, err
	}
	if signed == nil && covered == nil {
		return nil, badSignature("expected a signature on the Response or on the Assertion, got none").
			Fix("Have the IdP sign the response, the assertion or both.")
	}
	return cmp.Or(signed, covered), nil
}

// countAssertions counts them at every depth, as a signature wrapping attack needs a second one somewhere.
// It passes over an assertion's Advice (Core §2.6.1), which that assertion's signature covers and nothing reads.
func countAssertions(el *etree.Element) int {
	n := 0
	if xmltree.Is(el, assertionNS, "Assertion") || xmltree.Is(el, assertionNS, "EncryptedAssertion") {
		n++
	}
	for child := range el.ChildElementsSeq() {
		if !xmltree.Is(child, assertionNS, "Advice") || !xmltree.Is(el, assertionNS, "Assertion") {
			n += countAssertions(child)
		}
	}
	return n
}

// resolveInResponseTo decides which request a answers (Profiles §4.1.4.2). a.InResponseTo is that of the
// bearer confirmation, and claimed that of the Response. If only the Response has one, it becomes
// a.InResponseTo where the Response is signed, and a.Claimed where it is not.
func (m *message) resolveInResponseTo(a *Assertion, claimed string, responseSigned bool) error {
	switch {
	case claimed == "" || claimed == a.InResponseTo:
	case a.InResponseTo != "":
		return refusal.New(refusal.UnknownRequest,
			"expected one InResponseTo, got %.100q in the assertion and %.100q in the Response", a.InResponseTo, claimed).
			Fix("None if it happens once: the assertion was moved into another response.")
	case responseSigned:
		a.InResponseTo = claimed
	default:
		a.Claimed = claimed
		m.notes.warn("InResponseTo is not signed, so the login counts as unsolicited; have the IdP sign the response")
	}
	if a.InResponseTo == "" {
		m.notes.passed("request", "none: the login is unsolicited")
	} else {
		m.notes.passed("request", "it answers %q", a.InResponseTo)
	}
	return nil
}
