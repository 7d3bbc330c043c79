package console

import (
	"context"
	"slices"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/people/rights"
)

// managers removes site managers.
type managers struct {
	directory *access.Directory
	persons   *people.Persons
	tokens    *people.Tokens
	log       trail
}

// remove overrides the role that the IdP sends, and takes away what the person gave or left for themselves.
// It refuses someone who is no site manager under any name, as the request has then most likely lost its org.
func (m *managers) remove(r *Request, subject string) error {
	a, err := m.requireRemover(r, rights.ConnectionOf(subject))
	if err != nil {
		return err
	}
	person, err := m.find(r.Context(), a, subject)
	if err != nil {
		return err
	}
	if !person.Person.IsOrWasManager(person.Subject) {
		return invalid("This person is not a site manager. To withdraw the role admin at one site, name the site in org.")
	}
	if err := m.persons.Remove(r.Context(), person.Subject, a.Subject, r.ClientIP); err != nil {
		return err
	}
	m.log.did(r, "grant_change", a.Subject, people.GrantFields(person.Subject, "", grant.Admin, "removed")...)
	return nil
}

// requireRemover returns the owner by whom the caller may remove people of a connection:
// its own, or that of an enterprise which makes it dormant.
func (m *managers) requireRemover(r *Request, name string) (actor, error) {
	a, err := requireOwner(r, name)
	if err == nil {
		return a, nil
	}
	for _, other := range actorsOf(r.Caller) {
		if other.IsOwner && slices.Contains(m.directory.Dormant(other.Connection.Enforces), m.directory.Named(name)) {
			return other, nil
		}
	}
	return a, err
}

// find returns a spelling of subject. An enterprise's owner finds only those who are the enterprise's concern.
func (m *managers) find(ctx context.Context, owner actor, subject string) (*rights.Standing, error) {
	spellings, err := m.persons.Spelled(ctx, subject)
	if err != nil {
		return nil, err
	}
	own := owner.Connection
	isOwn := func(a *rights.Account) bool { return a.Connection == own.Name }
	for _, s := range spellings {
		if slices.ContainsFunc(s.Person.Linked(s.Subject), isOwn) ||
			s.Connection.Rules.Reach.Without(own.Enforces).Empty() {
			return s, nil
		}
		if tokens, err := m.tokens.Acting(ctx, s, own.Enforces...); len(tokens) > 0 || err != nil {
			return s, err
		}
	}
	return nil, notFound("person")
}
