// Package assertion turns bytes from an identity provider into a verified
// assertion or logout message, or into a refusal.
//
// A message runs one way: limit, parse, verify, decrypt, check. Past the
// signature, everything is read from the bytes that were signed. The package
// keeps no state, so replay and request matching are up to the caller.
//
// Citations are to the OASIS SAML 2.0 Core, Bindings and Profiles.
package assertion

import (
	"fmt"
	"slices"
	"time"

	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
)

// Verifier checks the messages of one connection. It is safe for concurrent
// use, and refusal.From reads every error that it returns.
type Verifier struct {
	EntityID, ACSURL, SLOURL string
	// IdP must be set.
	IdP *idp.Metadata
	// Keys decrypt. There may be none.
	Keys []keys.Pair
	// ClockSkew counts up to MaxClockSkew.
	ClockSkew                          time.Duration
	RequireEncryption, AllowWeakCrypto bool
}

// NameID is a saml:NameID exactly as received.
type NameID struct {
	Value           string `json:"value,omitempty"`
	Format          string `json:"format,omitempty"`
	NameQualifier   string `json:"name_qualifier,omitempty"`
	SPNameQualifier string `json:"sp_name_qualifier,omitempty"`
	SPProvidedID    string `json:"sp_provided_id,omitempty"`
}

// Qualifiers say whose namespace a NameID is in: its NameQualifier and SPNameQualifier (Core §2.2.2).
type Qualifiers struct {
	IdP string `json:"idp,omitempty"`
	SP  string `json:"sp,omitempty"`
}

// Attribute is one saml:Attribute. Values are untrimmed, and a nested NameID gives its value.
type Attribute struct {
	Name, FriendlyName string
	Values             []string
	// NameIDs are the nested ones, whole.
	NameIDs []NameID
	// Foreign holds the values that are not among Values, because they are outside the IdP's scopes.
	Foreign []string
}

// Authn is one AuthnStatement.
type Authn struct {
	Instant      time.Time `json:"instant"`
	Context      string    `json:"context,omitempty"`
	SessionIndex string    `json:"session_index,omitempty"`
}

// Assertion is what the IdP has signed about a login.
type Assertion struct {
	ID string
	// Issuer is the entity ID in the metadata that verified it.
	Issuer string
	// NameID is zero if the Subject has none.
	NameID NameID
	// Attributes are in document order. Repeated names are not merged.
	Attributes []Attribute
	// InResponseTo comes from signed data only. It is "" for an unsolicited login.
	InResponseTo string
	// Claimed is the InResponseTo of an unsigned Response around an unsolicited login.
	// Anyone could have written it.
	Claimed string

	// SessionNotOnOrAfter is zero if absent. It may be in the past.
	IssueInstant, AuthnInstant, SessionNotOnOrAfter time.Time
	SessionIndex, AuthnContext                      string
	// OtherAuthn holds the statements besides that most recent one, newest first.
	OtherAuthn []Authn

	// UsableUntil is when Verify starts to refuse the assertion whatever the
	// ClockSkew, so a replay record may go then.
	UsableUntil time.Time
	Warnings    []string
}

// Check names a check that a response passed, and what it found.
type Check struct{ Name, Found string }

// Verify checks a login response.
func (v *Verifier) Verify(xml []byte, now time.Time) (*Assertion, error) {
	return v.newMessage(now).response(xml)
}

// Explain is Verify that also lists the checks that passed, even after a refusal.
func (v *Verifier) Explain(xml []byte, now time.Time) (*Assertion, []Check, error) {
	m := v.newMessage(now)
	m.notes.explain = true
	a, err := m.response(xml)
	return a, m.notes.checks, err
}

// message is the state of the verification of one message.
type message struct {
	*Verifier
	parser     parser
	clock      clock
	signatures signatures
	unwrapper  unwrapper
	notes      notes
}

// newMessage returns the state for verifying one message at now.
func (v *Verifier) newMessage(now time.Time) *message {
	m := &message{
		Verifier: v,
		parser:   parser{ids: map[string]string{}},
		clock:    clock{now: now, skew: min(max(v.ClockSkew, 0), MaxClockSkew)},
	}
	m.signatures = signatures{idp: v.IdP, allowWeak: v.AllowWeakCrypto, now: now, notes: &m.notes}
	return m
}

// notes are what the operator is told of a message. checks are kept only if explain is set.
type notes struct {
	explain  bool
	checks   []Check
	warnings []string
}

// passed records a check, for Explain.
func (n *notes) passed(name, format string, args ...any) {
	if n.explain {
		n.checks = append(n.checks, Check{Name: name, Found: fmt.Sprintf(format, args...)})
	}
}

// warn records a warning, unless it has the same one already.
func (n *notes) warn(format string, args ...any) {
	warning := fmt.Sprintf(format, args...)
	if !slices.Contains(n.warnings, warning) {
		n.warnings = append(n.warnings, warning)
	}
}

func malformed(format string, args ...any) *refusal.Error {
	return refusal.New(refusal.MalformedResponse, format, args...)
}
