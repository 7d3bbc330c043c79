package people

import (
	"slices"
	"time"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
)

// MaxIdentities is how many connections one session can be signed in to. The oldest gives way.
const MaxIdentities = 16

// Handle is what one host's cookie stands for.
type Handle struct {
	Session    string `json:"session"`
	CookieHost string `json:"jar"`
	// Keys are those of the identities that the session had when the cookie was
	// set. A cookie that was copied or planted gains nothing from a later login.
	Keys []string `json:"keys"`
	// Set is when the cookie was made, in Unix milliseconds.
	Set int64 `json:"set,omitempty"`
}

// Session is one browser's sign-in, across all origins.
type Session struct {
	ID      string    `json:"id"`
	Created time.Time `json:"created"`
	Expires time.Time `json:"expires"`
	// Identities are newest first.
	Identities []Identity `json:"identities,omitempty"`
	// Org is the organization that the user chose or RelayState named.
	Org      string `json:"org,omitempty"`
	AsTester bool   `json:"as_tester,omitempty"`
	Agent    string `json:"agent,omitempty"`
}

// Identity is one login.
type Identity struct {
	Key          string           `json:"key"`
	Connection   string           `json:"connection"`
	User         string           `json:"user"`
	NameID       assertion.NameID `json:"name_id,omitzero"`
	SessionIndex string           `json:"session_index,omitempty"`
	// Earlier is how the IdP named the same user's earlier logins in this session, newest first.
	Earlier []Named `json:"earlier,omitempty"`
	// Authenticated is the AuthnInstant, on our clock.
	Authenticated time.Time `json:"authenticated"`
	AuthnContext  string    `json:"authn_context,omitempty"`
	Expires       time.Time `json:"expires"`
	// OtherAuthn has the assertion's further statements, on our clock.
	OtherAuthn []assertion.Authn `json:"other_authn,omitempty"`
	// Accepted is when the ACS took the login.
	Accepted time.Time `json:"accepted,omitzero"`
	// Issued and AuthnInstant are the assertion's, on the IdP's clock.
	Issued       time.Time `json:"issued,omitzero"`
	AuthnInstant time.Time `json:"authn_instant,omitzero"`
	// Org is the login's organization.
	Org   string `json:"org,omitempty"`
	Epoch Epoch  `json:"epoch,omitempty"`
	// Rescue is the one grant of an identity that an operator made.
	Rescue *grant.Grant `json:"rescue,omitempty"`
}

// Named is how a LogoutRequest finds a login.
type Named struct {
	Name  string `json:"name"`
	Index string `json:"index,omitempty"`
}

// maxEarlier covers a login on each of several origins.
const maxEarlier = 8

func (id Identity) names() []Named {
	var names []Named
	for _, index := range id.indexes() {
		names = append(names, Named{Name: nameOf(id.NameID), Index: index})
	}
	return append(names, id.Earlier...)
}

// indexes lists the SessionIndexes of the login, which has at least one, if only "".
func (id Identity) indexes() []string {
	indexes := []string{id.SessionIndex}
	for _, other := range id.OtherAuthn {
		if other.SessionIndex != "" && !slices.Contains(indexes, other.SessionIndex) {
			indexes = append(indexes, other.SessionIndex)
		}
	}
	return indexes
}

// Subject names the identity's user across IdPs.
func (id Identity) Subject() string { return rights.Subject(id.Connection, id.User) }

// sets lists where the identity's session is found: by subject and, for single logout, by NameID.
func (id Identity) sets() []string {
	sets := []string{sessionsOf(id.Subject())}
	for _, named := range id.names() {
		if set := sessionsOf(rights.Subject(id.Connection, named.Name)); named.Name != "" && !slices.Contains(sets, set) {
			sets = append(sets, set)
		}
	}
	return sets
}

// Subjects lists the subjects of the session's identities.
func (s *Session) Subjects() []string {
	subjects := make([]string, len(s.Identities))
	for i, id := range s.Identities {
		subjects[i] = id.Subject()
	}
	return subjects
}
