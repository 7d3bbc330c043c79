package console

import (
	"cmp"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/people/rights"
)

// grants gives and withdraws roles at sites.
type grants struct {
	persons *people.Persons
	tokens  *people.Tokens
	sites   *sites
	now     func() time.Time
	log     trail
}

// grantRequest names a role of a subject at a site or, for a site manager's role, with no Org.
type grantRequest struct {
	Subject string `json:"subject"`
	Org     string `json:"org"`
	Role    string `json:"role"`
}

// give stores a role for one of the giver's own people, or for a guest whom the site has already.
// Anyone else must be invited, and is not told from a subject that does not exist.
func (g *grants) give(r *Request, in grantRequest) error {
	if in.Org == "" && in.Role == grant.Admin {
		return forbidden("A site manager must be proposed, and approved by an account owner.")
	}
	a, err := requireGiver(r, in.Org, in.Role)
	if err != nil {
		return err
	}
	if err := g.sites.check(r.Context(), a, in.Org); err != nil {
		return err
	}
	person, err := g.persons.Find(r.Context(), in.Subject)
	if err != nil {
		return err
	}
	if person == nil || !takesGrants(person, in.Org) || !isOfTheSite(r, person, in) {
		return notFound("person at this site; invite them")
	}
	offer := a.offer(g.now(), 0)
	offer.Org = in.Org
	offer.Role = in.Role
	given, err := g.persons.Give(r.Context(), person, offer)
	if err != nil {
		return err
	}
	if !given {
		return forbidden("You may no longer give the role %s in %q.", in.Role, in.Org)
	}
	g.log.did(r, "grant_change", a.Subject, people.GrantFields(person.Subject, in.Org, in.Role, "added")...)
	return nil
}

func isOfTheSite(r *Request, person *rights.Standing, in grantRequest) bool {
	isColleague := func(a actor) bool {
		return a.Connection.Name == person.Connection.Name && slices.Contains(a.gives(in.Org), in.Role)
	}
	return slices.ContainsFunc(actorsOf(r.Caller), isColleague) ||
		slices.ContainsFunc(person.RolesAt(in.Org), isGivenAtSite)
}

func isGivenAtSite(g grant.Grant) bool { return g.GrantedBy != "" && g.Org != "" }

// takesGrants reports whether a stored grant in org would count for a person.
func takesGrants(person *rights.Standing, org string) bool {
	return person.Suspended == nil && person.Connection.Delegable() && person.Connection.Serves.Has(org)
}

// withdraw takes a stored role away under all the person's names.
// Where there is none, it may stop a dormant person's tokens.
func (g *grants) withdraw(r *Request, in grantRequest) error {
	a, denied := requireGiver(r, in.Org, in.Role)
	if denied == nil {
		had, err := g.persons.Withdraw(r.Context(), in.Subject, in.Org, in.Role, a.Subject, r.ClientIP)
		if had {
			g.log.did(r, "grant_change", a.Subject, people.GrantFields(in.Subject, in.Org, in.Role, "removed")...)
		}
		if had || err != nil {
			return err
		}
	}
	if done, err := g.cutOff(r, in); done || err != nil {
		return err
	}
	return cmp.Or(denied, notFound("stored role; one that the identity provider sends must be removed there"))
}

// cutOff takes a site out of the tokens of someone whose connection is dormant there. Their IdP can no longer take
// a role away, since they cannot sign in. It reports false for anyone else, and for a role that they do not have.
func (g *grants) cutOff(r *Request, in grantRequest) (bool, error) {
	a, denied := requireViewer(r, "", in.Org)
	if denied != nil || in.Org == "" {
		return false, nil
	}
	person, err := g.persons.Find(r.Context(), in.Subject)
	if person == nil || person.Suspended != nil || person.Connection.Serves.Has(in.Org) {
		return false, err
	}
	tokens, err := g.tokens.Acting(r.Context(), person, in.Org)
	roles := person.Person.Own(person.Subject, in.Org).RolesAt(in.Org)
	hasRole := in.Role == "" || slices.ContainsFunc(roles, func(g grant.Grant) bool { return g.Name == in.Role })
	if len(tokens) == 0 || !hasRole {
		return false, err
	}
	if !a.mayCutOff(in.Org, roles) {
		return false, forbidden("You may not withdraw all that this person has in %q.", in.Org)
	}
	return true, g.tokens.CutOff(r.Context(), person, in.Org, zap.String("by", a.Subject), r.ClientIP)
}
