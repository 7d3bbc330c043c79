package access

import (
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/saml/mailbox"
)

// rescuePrincipal has one role, in one organization or in all, whichever connections serve them.
func rescuePrincipal(id people.Identity, catalog *grant.Catalog) *Principal {
	role := *id.Rescue
	reach := grant.Everywhere()
	if role.Org != "" {
		reach = grant.Only(role.Org)
	}
	p := &Principal{
		Kind:       people.KindRescue,
		Standing:   rights.Standing{Subject: id.Subject(), Granted: []grant.Grant{role}},
		SignedInAt: "Rescue",
		Serves:     reach,
		rules: &grant.Rules{
			Maps:    []grant.Map{&grant.Groups{Reserved: []string{role.Name}}},
			Reach:   reach,
			Catalog: catalog,
		},
		countsWithoutOrg: reach.All(),
	}
	p.Profile = people.Profile{Connection: id.Connection, User: id.User}
	if mailbox.IsAddress(id.User) {
		p.Profile.Email = id.User
	}
	p.Grants = p.rules.Index(p.Granted)
	return p
}
