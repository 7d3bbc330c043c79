// Package connection is the home of connections. A connection is one application at one IdP.
//
//	Spec ── Build ──▶ Connection ── Snapshot.With ──▶ Snapshot ── NewRegistry ──▶ Registry
//
// A Spec is plain values. Build checks it and fills in the defaults, and reads nothing. The Registry
// hands each request one Snapshot, which never changes: a change to a connection makes the next one,
// which shares all the other connections with it. What is cached notes its Basis in a snapshot.
package connection

import (
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/saml/ascii"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/saml/mailbox"
	"github.com/caddysaml/caddy-saml/internal/saml/outbound"
	"github.com/caddysaml/caddy-saml/internal/saml/person"
	"github.com/caddysaml/caddy-saml/internal/web"
)

// RescueName stands before the bar in the subject of a rescue login, so no connection may have it.
const RescueName = "rescue"

// Connection is a Spec that has been checked, with its defaults filled in.
// It is immutable, except for what Source and Sightings point to.
type Connection struct {
	Name        string
	DisplayName string

	// Rules map attributes to grants. Their reach is as configured, whatever the enterprises' modes.
	Rules grant.Rules
	// Serves is the part of that reach in which the connection's logins count.
	// If it is empty, the connection is dormant.
	// Other connections' enterprises narrow it, so it is set only in a Snapshot.
	Serves grant.Reach
	// Governs lists the organizations of its enterprises, and Enforces those of them that it alone serves.
	Governs  []string
	Enforces []string
	// Domains are the e-mail domains that it may assert, or empty for any. Like Owners, they are in ASCII lower case.
	Domains []string
	Owners  []string

	// EntityID, ACSURL and SLOURL are ours, as the IdP knows them.
	EntityID string
	ACSURL   string
	SLOURL   string
	// Home is the origin that a path in a RelayState is on.
	Home web.Origin
	// Landing is where a login that the IdP began leads, unless its RelayState names a place.
	Landing      web.Link
	IdPInitiated IdPInitiated

	// Source is the IdP's live metadata.
	Source            *idp.Source
	ClockSkew         time.Duration
	IgnoreIdPExpiry   bool
	RequireEncryption bool
	AllowWeakCrypto   bool

	// ForceAuthn is whether every login needs a fresh authentication.
	ForceAuthn bool
	// SingleLogout is whether our logout is passed on to the IdP.
	SingleLogout bool

	// Person says who an assertion is about.
	Person person.Rules
	// Accept has the changes at the IdP that the operator has confirmed.
	Accept    Accepted
	Sightings *Sightings
	SCIM      SCIM

	// signRequests is nil to do as the IdP's metadata asks.
	signRequests    *bool
	loginParameters map[string]string
	// requestBinding is the URN of the binding that AuthnRequests must take, or "" for the best on offer.
	requestBinding string
	description    outbound.Description
	adopted        []AdoptedEndpoint
	// own is the reach that its spec lists, and enterprise that of those of its enterprises that are not disabled.
	own        grant.Reach
	enterprise grant.Reach
	// version is set by a Snapshot, and is the same only for the same Connection.
	version uint64
}

// IdPInitiated is what becomes of a login that the IdP began.
type IdPInitiated string

// The choices of idp_initiated.
const (
	AcceptUnsolicited  IdPInitiated = "accept"
	RestartUnsolicited IdPInitiated = "restart"
	RefuseUnsolicited  IdPInitiated = "refuse"
)

// Accepted lists what an IdP may change to. Without it, each such change stops logins. Any field may be zero.
type Accepted struct {
	// Format is the URN of a NameID format.
	Format     string
	Qualifiers *assertion.Qualifiers
	// IdP is an entity ID. SamePeople is whether its users are those of the IdP before it.
	IdP        string
	SamePeople bool
}

// Sightings are the IdP entity IDs that this node has compared with the one on record, since the connection was built.
type Sightings struct {
	// Latest is the one that the metadata last had, and Agreed the last that matched the record. Each starts as nil.
	Latest atomic.Pointer[string]
	Agreed atomic.Pointer[string]
}

// AdoptedEndpoint is a connection's ACS or single logout at an address of the operator's choice.
type AdoptedEndpoint struct {
	Origin web.Origin
	Path   string
	// Kind is "acs" or "slo".
	Kind string
}

// IsDormant reports whether enterprises' modes leave the connection no organization to serve.
func (c *Connection) IsDormant() bool { return c.Serves.Empty() }

// Reached returns those of orgs that are in c's reach.
func (c *Connection) Reached(orgs []string) []string {
	return slices.DeleteFunc(slices.Clone(orgs), func(org string) bool { return !c.Rules.Reach.Has(org) })
}

// Vouches reports whether address is in one of the connection's e-mail domains.
func (c *Connection) Vouches(address string) bool {
	return slices.Contains(c.Domains, mailbox.Domain(address))
}

// Foreign returns the address, as user or e-mail, that the connection may not assert, or "".
func (c *Connection) Foreign(user, email string) string {
	switch {
	case len(c.Domains) == 0:
		return ""
	case email != "" && !c.Vouches(email):
		return email
	case strings.Contains(user, "@") && !c.Vouches(user):
		return user
	}
	return ""
}

// Delegable reports whether the console can give roles through the connection:
// it has a groups map with the default role words.
func (c *Connection) Delegable() bool {
	hasDefaultRoles := func(m grant.Map) bool { return slices.Equal(m.Roles(), grant.DefaultRoles()) }
	return c.Rules.Restricts() && slices.ContainsFunc(c.Rules.Maps, hasDefaultRoles)
}

// IsOwner reports whether address is that of an account owner.
func (c *Connection) IsOwner(address string) bool {
	return slices.Contains(c.Owners, ascii.Lower(address))
}
