package people

import (
	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
)

// connections is the snapshot that records are read under.
type connections struct {
	snapshot *connection.Snapshot
	// verbatim turns lowercase_user off.
	verbatim bool
}

var noIdP = idp.Fixed(nil)

// named returns, for a name that is not configured, a connection that reaches nothing and has no IdP.
func (cs connections) named(name string) *connection.Connection {
	if c := cs.snapshot.Named(name); c != nil {
		return c
	}
	return &connection.Connection{Name: name, Source: noIdP, Sightings: new(connection.Sightings)}
}

func (cs connections) has(name string) bool { return cs.snapshot.Named(name) != nil }

// lists reports whether the console finds c's people by address and by organization.
func (cs connections) lists(c *connection.Connection) bool {
	return cs.snapshot.Console && cs.has(c.Name)
}

// folds reports whether spellings of a user of c that differ in case are one person.
func (cs connections) folds(c *connection.Connection) bool {
	return c.Person.Lowercase && !cs.verbatim
}

// spell returns a subject as it is written under the present configuration.
func (cs connections) spell(subject string) string {
	if c := cs.snapshot.Named(ConnectionOf(subject)); c != nil && cs.folds(c) {
		return Subject(c.Name, c.Person.Spell(UserOf(subject)))
	}
	return subject
}
