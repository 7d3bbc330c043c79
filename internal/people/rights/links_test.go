package rights

import (
	"testing"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/testkit/testconn"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestALeaversGrantsDoNotPassToTheNextUserOfTheAddress(t *testing.T) {
	const email = "jo@acme.example"
	domains := []string{"acme.example"}
	enterprise := connection.Enterprise{Organizations: []string{"a"}, Mode: connection.Trial}
	mappers := []grant.Map{&grant.Groups{Attribute: "groups", Reserved: grant.DefaultRoles()}}
	connections := testconn.Snapshot(t, true,
		connection.Spec{Name: "own", Organizations: []string{"a"}, EmailDomains: domains, Maps: mappers},
		connection.Spec{Name: "big", Enterprises: []connection.Enterprise{enterprise}, EmailDomains: domains, Maps: mappers})

	for fate, want := range map[string]int{"deactivated": 1, "succeeded": 0, "deleted": 0} {
		p := &Person{Addresses: []*Address{{Email: email}}, Connections: map[string]*Connection{}, Console: true}
		add := func(name, user string) *Name {
			n := &Name{Connection: name, User: user, SignedIn: true, Email: email}
			p.Accounts = append(p.Accounts, &Account{ID: n.Subject(), Connection: name, Names: []*Name{n}})
			p.Connections[name] = &Connection{Connection: connections.Named(name), IsConfigured: true}
			return n
		}
		leaver := add("own", "jo1")
		leaver.Provision.Deactivated = true
		leaver.Give(StoredGrant{Org: "a", Role: grant.Admin, By: "own|boss"})
		leaver.Provision.Deleted = fate == "deleted"
		if fate == "succeeded" {
			add("own", "jo2")
		}
		add("big", "jo")
		Edit(p).Settle()
		testenv.Equal(t, "the grants inherited from a user who was "+fate, len(p.Inherited("big|jo")), want)
	}
}
