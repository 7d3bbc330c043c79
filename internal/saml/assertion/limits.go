package assertion

import (
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// The limits on size leave room for 5,000 long attribute values, each in an
// Attribute of its own, encrypted.
const (
	// MaxBody is the most bytes of a posted form: MaxXML in wrapped, URL-encoded base64.
	MaxBody = 7 << 20
	// MaxXML is the most bytes of a login response.
	MaxXML = 4 << 20
	// MaxLogout is the most bytes of a logout message, inflated, and of its query.
	MaxLogout = 64 << 10

	// MaxElements counts elements and CDATA sections. Like MaxAttributes and
	// MaxComments, it is for a whole message, decrypted parts included.
	MaxElements = 12_000
	// MaxAttributes counts XML attributes and namespace declarations.
	MaxAttributes = 48_000
	// MaxComments is low because removing one costs a pass over its siblings.
	MaxComments = 100
	// MaxDepth is how deep elements may nest.
	MaxDepth = 20
	// MaxElementAttributes counts one element's attributes and namespace declarations.
	MaxElementAttributes = 32
	// MaxNamespaces counts the declarations on an element and its ancestors.
	MaxNamespaces = 32
	// MaxName is the most bytes of an XML name or a namespace URI.
	// Canonicalization can repeat a namespace on every element.
	MaxName = 128
	// MaxKeyMaterial is about the most bytes of a SignedInfo, a SignatureValue,
	// a certificate or an EncryptedKey, which are worked on once for each key.
	MaxKeyMaterial = 16 << 10
	// MaxAuthnStatements is how many are kept of one assertion.
	MaxAuthnStatements = 8

	// MaxUnsignedUnwraps is how often a private key is tried before any
	// signature has verified, and MaxUnwraps how often in all. A try is one RSA
	// operation, or two if the OAEP digest is not SHA-1 and the first fails.
	MaxUnsignedUnwraps = 8
	MaxUnwraps         = 128
)

// The limits on time.
const (
	// MaxClockSkew caps Verifier.ClockSkew.
	MaxClockSkew = time.Hour
	// MaxAge is how long after its IssueInstant an assertion can be used, however long it says it is valid.
	MaxAge = time.Hour
	// MaxLogoutAge is the same for a logout message.
	MaxLogoutAge = 15 * time.Minute
)

// MemoryFor returns how many bytes it can take to decode and verify a message that arrived in size bytes.
// Its text is copied a few times. Its markup takes far more, but only up to the limits on elements and attributes.
func MemoryFor(size int) int {
	const fixed, mostForMarkup = 128 << 10, 20 << 20
	return fixed + 6*size + min(52*size, mostForMarkup)
}

func tooLarge(limit int, what string) *refusal.Error {
	return refusal.New(refusal.TooLarge, "expected at most %d %s, got more", limit, what)
}
