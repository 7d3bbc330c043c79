package people

import (
	"cmp"
	"context"
	"fmt"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// Another subject_attribute gives everyone another subject. The binding remembers what named the people whose
// sessions and tokens may still work, until the whole connection is revoked or erased.

// namingOf says what names c's people. It is stored, so its words must not change.
func namingOf(c *connection.Connection) string {
	attribute := c.Person.SubjectAttribute
	if attribute == "" {
		return "the NameID"
	}
	return fmt.Sprintf("the attribute %q", cmp.Or(grant.StandardName(attribute), attribute))
}

// KnownNaming returns what has named a connection's people, or "" if that is not on record. It changes nothing.
func KnownNaming(ctx context.Context, from store.Reader, connection string) (string, error) {
	b, _, err := record.Get[binding](ctx, from, bindingKey(connection))
	return b.Naming, err
}

// NamingChanged returns a warning with its remedy, or "" if c names its people as known says.
func NamingChanged(c *connection.Connection, known string) string {
	if known == "" || known == namingOf(c) {
		return ""
	}
	return fmt.Sprintf("subject_attribute has changed: people were named by %s, and are now by %s. "+
		"So each is a new person, without their stored grants, "+
		"and revoking a new subject leaves the old one's tokens. Undo the change, "+
		"or once it is loaded end the old sessions and tokens with `caddy saml revoke --connection %s`",
		known, namingOf(c), c.Name)
}
