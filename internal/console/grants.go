package console

import (
	"cmp"
	"context"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/people"
)

// grants gives and withdraws roles at sites.
type grants struct {
	backers
	tokens *people.Tokens
	sites  *sites
	now    func() time.Time
	log    trail
}

// grantRequest names a role of a subject at a site or, for a site manager's role, with no Org.
type grantRequest struct {
	Subject string `json:"subject"`
	Org     string `json:"org"`
	Role    string `json:"role"`
}

func (g grantRequest) fields(change string) []zap.Field {
	return []zap.Field{zap.String("subject", g.Subject), zap.Strings(change, []string{grant.Grant{Kind: grant.Role, Name: g.Role, Org: g.Org}.String()})}
}

// give stores a role for one of the giver's own people, or for a guest whom the site has already.
// Anyone else must be invited, and is not told from a subject that does not exist.
func (k *grants) give(r *Request, in grantRequest) error {
	if in.Org == "" && in.Role == grant.Admin {
		return forbidden("A site manager must be proposed, and approved by an account owner.")
	}
	a, err := giver(r, in.Org, in.Role)
	if err != nil {
		return err
	}
	if err := k.sites.check(r.Context(), a, in.Org); err != nil {
		return err
	}
	person, err := k.persons.Find(r.Context(), in.Subject)
	if err != nil {
		return err
	}
	if person == nil || !k.takes(person, in.Org) || !k.isOfTheSite(r, person, in) {
		return notFound("person at this site; invite them")
	}
	given, err := k.store(r.Context(), person, people.Waiting{Org: in.Org, Role: in.Role, By: a.Subject, Epoch: a.Epoch})
	if err != nil {
		return err
	}
	if !given {
		return forbidden("You may no longer give the role %s in %q.", in.Role, in.Org)
	}
	in.Subject = person.Subject()
	k.log.did(r, "grant_change", a.Subject, in.fields("added")...)
	return nil
}

func (k *grants) isOfTheSite(r *Request, p *people.Person, in grantRequest) bool {
	own := slices.ContainsFunc(actorsOf(r.Caller), func(a actor) bool {
		return a.Connection.Name == p.Profile.Connection && slices.Contains(a.gives(in.Org), in.Role)
	})
	return own || slices.ContainsFunc(grant.DefaultRoles(), func(role string) bool { return len(holders(p, in.Org, role)) > 0 })
}

// takes reports whether a stored grant in org would count for p.
func (k *grants) takes(p *people.Person, org string) bool {
	conn := k.directory.Named(p.Profile.Connection)
	return conn != nil && p.Suspended == nil && conn.Delegable() && conn.Serves.Has(org)
}

// store gives p what w offers, and reports whether its maker still backs it. That is asked after
// the write, so a removal of the maker at the same moment either finds the grant or is found here.
func (k *grants) store(ctx context.Context, p *people.Person, w people.Waiting) (bool, error) {
	var had bool
	err := k.persons.Change(ctx, p, func(s *people.Standing) {
		had = s.Has(w.Org, w.Role)
		s.Give(people.StoredGrant{Org: w.Org, Role: w.Role, By: w.By, At: k.now().UTC()})
	})
	if err != nil || had {
		return err == nil, err
	}
	backed, err := k.backs(ctx, w)
	if backed {
		return true, nil
	}
	return false, cmp.Or(k.persons.Change(ctx, p, func(s *people.Standing) { s.Withdraw(w.Org, w.Role) }), err)
}

// holders returns those whose standing gives p a role in org: p, and whom p has taken over from.
func holders(p *people.Person, org, role string) (found []*people.Person) {
	if p.Standing.Has(org, role) {
		found = append(found, p)
	}
	for _, former := range p.Linked {
		inherited := former.Standing.Bequeathed(p.Subject(), func(string) bool { return false })
		if slices.ContainsFunc(inherited, func(g people.StoredGrant) bool { return g.Is(org, role) }) {
			found = append(found, &former)
		}
	}
	return found
}

// withdraw takes a stored role away on both sides of an enterprise switch, so that switching again does not bring it back.
func (k *grants) withdraw(r *Request, in grantRequest) error {
	person, err := k.persons.Find(r.Context(), in.Subject)
	if err != nil {
		return err
	}
	stored := person != nil && len(holders(person, in.Org, in.Role)) > 0
	if person != nil && !stored {
		if done, err := k.cutOff(r, person, in); done || err != nil {
			return err
		}
	}
	a, err := giver(r, in.Org, in.Role)
	if err != nil {
		return err
	}
	if !stored {
		return notFound("stored role; one that the identity provider sends must be removed there")
	}
	for _, each := range append([]people.Person{*person}, person.Linked...) {
		inherited := each.Standing.Passes(person.Subject(), in.Org)
		if !inherited && each.Subject() != person.Subject() && !person.Standing.Passes(each.Subject(), in.Org) {
			continue
		}
		err := k.persons.Change(r.Context(), &each, func(s *people.Standing) {
			if s.Withdraw(in.Org, in.Role); inherited {
				s.Except(in.Role, in.Org)
			}
		})
		if err != nil {
			return err
		}
	}
	in.Subject = person.Subject()
	k.log.did(r, "grant_change", a.Subject, in.fields("removed")...)
	return nil
}

// cutOff takes a site out of the tokens of someone whose connection is dormant there. Their IdP can no longer take
// a role away, since they cannot sign in. It reports false for anyone else, and for a role that they do not have.
func (k *grants) cutOff(r *Request, p *people.Person, in grantRequest) (bool, error) {
	principal := k.directory.Principal(*p, in.Org)
	a, err := viewer(r, "", in.Org)
	if principal == nil || in.Org == "" || principal.Serves.Has(in.Org) || err != nil {
		return false, nil
	}
	held, err := k.tokens.Acting(r.Context(), p, in.Org)
	roles := rolesAt(k.directory, principal, in.Org)
	if len(held) == 0 || in.Role != "" && !slices.ContainsFunc(roles, func(g grant.Grant) bool { return g.Name == in.Role }) {
		return false, err
	}
	if !a.mayCutOff(in.Org, roles) {
		return false, forbidden("You may not withdraw all that this person has in %q.", in.Org)
	}
	for _, t := range held {
		err := k.tokens.Change(r.Context(), t.ID, func(t *people.Token) { t.Leave(in.Org) })
		if err != nil {
			return false, err
		}
		k.log.did(r, "token_revoked", a.Subject, zap.String("token_id", t.ID), zap.String("subject", p.Subject()), zap.String("org", in.Org))
	}
	return true, nil
}
