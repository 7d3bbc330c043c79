package connection

import (
	"crypto/x509"
	"time"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/saml/outbound"
)

// Spec describes a connection. Its fields are the options of the same names, and zero is each one's default.
//
// It holds only values: no text in it is expanded as a placeholder, and only IdP.MetadataFile names a file.
type Spec struct {
	Name        string
	DisplayName string
	IdP         IdP

	// Organizations are IDs, or * alone. Enterprises add theirs.
	Organizations []string
	Enterprises   []Enterprise
	EmailDomains  []string
	Owners        []string
	Maps          []grant.Map

	EntityID   string
	ACSURL     string
	SLOURL     string
	SPMetadata *SPMetadata

	NameIDFormat     string
	SubjectAttribute string
	EmailAttribute   string
	NameAttribute    string
	LowercaseUser    bool

	AcceptIdP            *AcceptIdP
	AcceptNameIDFormat   string
	AcceptNameQualifiers []string

	IdPInitiated      string
	DefaultRelayState string
	ClockSkew         *time.Duration
	IgnoreIdPExpiry   bool
	SignRequests      *bool
	SingleLogout      *bool
	LoginParameters   map[string]string
	RequestBinding    string
	ForceAuthn        bool
	RequireEncryption bool
	AllowWeakCrypto   bool

	SCIM *SCIMSpec
}

// IdP says where the IdP's metadata comes from: a URL, a file, or Metadata itself.
// With none of them, the connection can be checked and described, but nobody can sign in.
type IdP struct {
	MetadataURL  string
	MetadataFile string
	Metadata     *idp.Metadata

	// EntityID picks the IdP from an aggregate. If there are Signers, one of them must have signed the document.
	EntityID string
	Signers  []*x509.Certificate
}

// Enterprise puts several organizations under the connection. No organization may be in two enterprises.
type Enterprise struct {
	Organizations []string
	Mode          Mode
}

// Mode is how an enterprise shares its organizations with their own connections.
type Mode string

// The modes. Enforced makes the others dormant there, and Disabled the enterprise's own. On Trial, all serve.
const (
	Enforced Mode = "enforced"
	Trial    Mode = "trial"
	Disabled Mode = "disabled"
)

// AcceptIdP confirms that the IdP changes to the one with EntityID.
type AcceptIdP struct {
	EntityID string
	// People is "same_people" or "new_people".
	People string
}

// SPMetadata is what our metadata says beyond the protocol's needs.
type SPMetadata struct {
	SubjectID           string
	EntityCategories    []string
	RequestedAttributes []string
	// UI is by language.
	UI       map[string]outbound.UI
	Contacts []outbound.Contact
}

// SCIMSpec turns on provisioning. Without Tokens, every SCIM request is refused.
type SCIMSpec struct {
	Tokens             []SCIMToken
	Match              string
	RequireProvisioned bool
	Groups             bool
}
