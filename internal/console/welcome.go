package console

import (
	"context"

	"github.com/caddysaml/caddy-saml/internal/people/rights"
)

// Welcome follows each login.
// It gives a person the roles that were waiting for them, and returns them as they then are.
func (c *Console) Welcome(ctx context.Context, person *rights.Standing) (*rights.Standing, error) {
	if person.Profile.Email == "" || !person.Connection.Delegable() {
		return person, nil
	}
	claimed, err := c.invitations.claim(ctx, person)
	if err != nil || !claimed {
		return person, err
	}
	changed, err := c.grants.persons.Find(ctx, person.Subject)
	if changed == nil { // erased just now
		return person, err
	}
	return changed, nil
}
