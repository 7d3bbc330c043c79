package people

import (
	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// Kind is the kind of a caller. Once a caller has been made, all that their kind decides is in its Traits.
type Kind uint8

// The kinds of caller.
const (
	// KindPerson has signed in at a connection's IdP.
	KindPerson Kind = iota
	// KindRescue has used an operator's link, for when the IdP is of no use.
	KindRescue
)

// Traits are all that depends on the kind of a caller.
type Traits struct {
	// HasConnection is true for a caller who came through a connection. They have a profile, from which their grants
	// are mapped; `connections`, lowercase_user and max_lifetime bind them; and they have an IdP at which to step up
	// and to log out. Any other caller brings their grants along.
	HasConnection bool
	// UsesConsole is whether they may create access tokens and give roles, both of which outlast a session.
	UsesConsole bool
	// ClaimsRescue is whether their JWT has the claim `rescue`.
	ClaimsRescue bool
}

var traits = [...]Traits{
	KindPerson: {HasConnection: true, UsesConsole: true},
	KindRescue: {ClaimsRescue: true},
}

// Traits returns what holds for callers of kind k.
func (k Kind) Traits() Traits { return traits[k] }

// Kind returns the kind of caller that id stands for.
func (id Identity) Kind() Kind {
	if id.Rescue != nil {
		return KindRescue
	}
	return KindPerson
}

// NewRescue returns the identity of a rescue link. It has role in org or, for "", everywhere.
func NewRescue(user, role, org string) Identity {
	return Identity{
		Key:        record.NewID(),
		Connection: connection.RescueName,
		User:       user,
		Rescue:     &grant.Grant{Kind: grant.Role, Name: role, Org: org, GrantedBy: "operator"},
	}
}
