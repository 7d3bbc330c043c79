package people

import (
	"cmp"
	"context"
	"slices"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// Persons finds people, and changes what the console has given them.
type Persons struct{ *scope }

// Find returns what a subject has, or nil if they have never signed in.
func (p *Persons) Find(ctx context.Context, subject string) (*rights.Standing, error) {
	found, err := p.FindAll(ctx, []string{subject})
	if len(found) == 0 {
		return nil, err
	}
	return found[0], nil
}

// FindAll is Find for many subjects. It returns each of those who are known once.
func (p *Persons) FindAll(ctx context.Context, subjects []string) ([]*rights.Standing, error) {
	persons, err := p.loader.subjects(ctx, record.NewBatch(p.store), subjects)
	var found []*rights.Standing
	for i, person := range persons {
		found = appendKnown(found, person.Own(subjects[i]))
	}
	return found, err
}

func appendKnown(found []*rights.Standing, s *rights.Standing) []*rights.Standing {
	if !s.IsKnown || slices.ContainsFunc(found, func(have *rights.Standing) bool { return have.Subject == s.Subject }) {
		return found
	}
	return append(found, s)
}

// Spelled returns the known names that differ from subject in case at most.
func (p *Persons) Spelled(ctx context.Context, subject string) ([]*rights.Standing, error) {
	person, err := p.loader.person(ctx, lookup{subject: subject})
	if err != nil {
		return nil, err
	}
	var found []*rights.Standing
	for _, n := range person.Account(subject).Names {
		found = appendKnown(found, person.Own(n.Subject()))
	}
	return found, nil
}

// At returns the names that last signed in with an address.
func (p *Persons) At(ctx context.Context, email string) ([]*rights.Standing, error) {
	if _, err := p.reconciler().ready(ctx); err != nil || email == "" {
		return nil, err
	}
	address, _, err := record.Get[rights.Address](ctx, p.store, addressKey(email))
	if err != nil {
		return nil, err
	}
	var subjects []string
	for _, h := range address.Holders {
		subjects = append(subjects, h.Subject)
	}
	found, err := p.FindAll(ctx, subjects)
	return slices.DeleteFunc(found, func(s *rights.Standing) bool {
		return rights.FoldEmail(s.Profile.Email) != rights.FoldEmail(email)
	}), err
}

// Give stores for the exact name of s the role that w offers, and reports whether w's maker still backs it.
// That is asked
// after the write, so a removal of the maker at the same moment either finds the grant or is found here.
func (p *Persons) Give(ctx context.Context, s *rights.Standing, w Waiting) (bool, error) {
	q := lookup{subject: s.Exact}
	var had, isErased bool
	_, err := p.change(ctx, q, func(person *rights.Person) error {
		n := person.Name(s.Exact)
		had = n.Has(w.Org, w.Role)
		isErased = !person.Own(s.Exact).IsKnown
		if !isErased {
			n.Give(rights.StoredGrant{Org: w.Org, Role: w.Role, By: w.By, At: p.now().UTC()})
		}
		return nil
	})
	if err != nil || had || isErased {
		return err == nil && had, err
	}
	isBacked, err := (&Waitlist{scope: p.scope}).IsBacked(ctx, w)
	if isBacked {
		return true, nil
	}
	_, failed := p.change(ctx, q, func(person *rights.Person) error {
		person.Name(s.Exact).Withdraw(w.Org, w.Role)
		return nil
	})
	return false, cmp.Or(failed, err)
}

// Withdraw takes a stored role at a site from a person, and reports whether they had it. It also withdraws their
// invitations to that role, and those that they could not make any more. If they have nothing left at the site,
// their tokens end there, and all their invitations to it. by and where describe the caller in the audit log.
func (p *Persons) Withdraw(ctx context.Context, subject, org, role, by string, where zap.Field) (had bool, err error) {
	after, err := p.change(ctx, lookup{subject: subject}, func(person *rights.Person) error {
		if !rights.Edit(person).Withdraw(subject, org, role) {
			return nil
		}
		had = true
		// These go first: once the role is gone, a repeat of the request would find nothing to do.
		isOut := !person.Standing(person.Acting(subject, org), org).Opens(org)
		for _, email := range person.EmailsIn(subject, org) {
			invitations, err := p.waitlist().waitingIn(ctx, invitationsTo(email), invitationPrefix)
			if err != nil {
				return err
			}
			goes := func(w *Waiting) bool { return w.Org == org && (isOut || w.Role == role) }
			if _, err := p.waitlist().withdraw(ctx, invitations, goes, by); err != nil {
				return err
			}
		}
		return p.endUnopened(ctx, person, subject, func(c rights.Credential) bool { return c.Org == org }, by, where)
	})
	if err != nil || !had {
		return false, err
	}
	made, err := p.waitlist().madeBy(ctx, after, after.Linked(subject))
	if err != nil {
		return true, err
	}
	return true, p.waitlist().review(ctx, slices.DeleteFunc(made, func(w *Waiting) bool { return w.Org != org }), by)
}

// endUnopened takes from a person's tokens the authorizations, among those that an act concerns, which open nothing.
func (p *Persons) endUnopened(
	ctx context.Context, person *rights.Person, subject string, concerns func(rights.Credential) bool, by string, where zap.Field,
) error {
	opensNothing := func(c rights.Credential) bool {
		if !concerns(c) {
			return false
		}
		s := person.Standing(person.Holds(c).Acting, c.Org)
		if c.Org == "" {
			return s.Connection.Rules.Reach.All() && !s.Grants.Opens("")
		}
		return s.Connection.Rules.Reach.Has(c.Org) && !s.Opens(c.Org)
	}
	log := p.tokenRecords().logRevoked(subject, zap.String("by", by), where)
	return p.tokenRecords().endAuthorizations(ctx, person, person.Linked(subject), opensNothing, log)
}

// Appoint makes the exact name of s a site manager, and lifts its removals.
func (p *Persons) Appoint(ctx context.Context, s *rights.Standing, by string) error {
	_, err := p.change(ctx, lookup{subject: s.Exact}, func(person *rights.Person) error {
		rights.Edit(person).Appoint(s.Exact, by, p.now())
		return nil
	})
	return err
}

// Remove records that the owner by has removed a site manager. That overrides the role that the IdP sends.
// It takes from
// them, and from those who share an address with them, what they gave or left for themselves. It may be run again.
func (p *Persons) Remove(ctx context.Context, subject, by string, where zap.Field) error {
	removal := rights.NewRemoval(record.NewID(), by, p.connection(rights.ConnectionOf(by)))
	removed, err := p.change(ctx, lookup{subject: subject, remover: removal.Connection},
		func(person *rights.Person) error {
			rights.Edit(person).Remove(subject, removal, p.now())
			return nil
		})
	if err != nil {
		return err
	}
	subjects := []string{subject}
	for _, address := range removed.Addresses {
		for _, h := range address.Holders {
			if !slices.Contains(removed.Linked(subject), removed.Account(h.Subject)) {
				subjects = union(subjects, h.Subject)
			}
		}
	}
	for _, each := range subjects {
		person, err := p.change(ctx, lookup{subject: each}, unchanged)
		if err == nil {
			err = p.followRemoval(ctx, person, each, removal, where)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// followRemoval ends, where a removal holds for a person, the tokens that it leaves nothing,
// the invitations and proposals that they could not make any more, and their invitations of themselves.
func (p *Persons) followRemoval(
	ctx context.Context, person *rights.Person, subject string, r rights.Removal, where zap.Field,
) error {
	holds := func(c rights.Credential) bool {
		return (c.Org == "" || r.Has(c.Org)) && person.RemovedBy(r, c.Subject).In(c.Org)
	}
	if err := p.endUnopened(ctx, person, subject, holds, r.By, where); err != nil {
		return err
	}
	made, err := p.waitlist().madeBy(ctx, person, person.Linked(subject))
	if err != nil {
		return err
	}
	_, err = p.waitlist().withdraw(ctx, made, func(w *Waiting) bool {
		isOwn := !w.IsProposal() && slices.Contains(person.EmailsIn(w.By, w.Org), w.Email)
		return holds(w.credential()) && (isOwn || backingOf(person, w) != backed)
	}, r.By)
	return err
}
