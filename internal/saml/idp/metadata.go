// Package idp reads, checks and refreshes what an identity provider says about itself.
package idp

import (
	"crypto/x509"
	"time"
)

// The bindings that this module speaks (SAML Bindings §3.4, §3.5).
const (
	Redirect = "urn:oasis:names:tc:SAML:2.0:bindings:HTTP-Redirect"
	POST     = "urn:oasis:names:tc:SAML:2.0:bindings:HTTP-POST"
)

// Metadata is one usable IdP. It is never changed once made.
type Metadata struct {
	EntityID string
	// SSO is the Redirect endpoint, or the POST one if there is no other or Options.SSOBinding asks for it.
	SSO Endpoint
	// SLO is the Redirect endpoint, or else the POST one. Its URL is empty if the IdP has no single logout.
	SLO Endpoint
	// Certificates holds at least one signing certificate. Trust is in their keys, not their dates.
	Certificates        []*x509.Certificate
	WantsSignedRequests bool
	ValidUntil          time.Time     // zero if absent
	CacheDuration       time.Duration // zero if absent
	// OnlyTransient is whether it lists NameID formats, and none that identifies a person for longer than a login.
	OnlyTransient bool
	// Scopes is empty if the metadata limits none.
	Scopes []Scope
	// Warnings name what was skipped or is suspect, such as a broken certificate among good ones.
	Warnings []string

	// edition is the validUntil of the aggregate as a whole, if any. Of two copies, the newer has the later one.
	edition time.Time
}

// Endpoint is where a message goes.
type Endpoint struct {
	Binding string
	URL     string
	// ResponseURL takes responses. It equals URL unless the IdP gave a ResponseLocation.
	ResponseURL string
}
