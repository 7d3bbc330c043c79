package console

import (
	"context"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/people/rights"
)

const proposalLifetime = 30 * day

// proposals ask an owner to make someone a site manager. They grant nothing.
type proposals struct {
	persons  *people.Persons
	now      func() time.Time
	waitlist *people.Waitlist
	locks    *people.Locks
	log      trail
}

// proposalRequest names a person by subject, or by address at a connection ("" for the caller's).
type proposalRequest struct {
	Subject    string `json:"subject"`
	Email      string `json:"email"`
	Connection string `json:"connection"`
}

type proposal struct {
	ID      string    `json:"id"`
	Subject string    `json:"subject"`
	Label   string    `json:"label"`
	By      string    `json:"by"`
	Expires time.Time `json:"expires"`
}

func proposalOf(w people.Waiting) proposal {
	return proposal{ID: w.ID, Subject: w.Subject, Label: w.Label, By: w.By, Expires: w.Expires}
}

func (p *proposals) propose(r *Request, in proposalRequest) (proposal, error) {
	if in.Subject != "" {
		in.Connection = rights.ConnectionOf(in.Subject)
	}
	a, err := requireManager(r, in.Connection)
	if err != nil {
		return proposal{}, err
	}
	person, err := p.findPerson(r.Context(), a.Connection.Name, in)
	if err != nil {
		return proposal{}, err
	}
	w := a.offer(p.now(), proposalLifetime)
	w.Subject = person.Subject
	w.Label = person.Profile.Label()
	err = p.locks.With(r.Context(), func(ctx context.Context) error {
		waiting, err := p.waitlist.Proposals(ctx, a.Connection.Name)
		if err != nil {
			return err
		}
		return enlist(ctx, p.waitlist, &w, waiting, "proposals")
	}, people.ProposalsLock(a.Connection.Name))
	if err != nil {
		return proposal{}, err
	}
	p.log.did(r, "proposal_created", a.Subject, w.Fields()...)
	return proposalOf(w), nil
}

func (p *proposals) findPerson(ctx context.Context, connection string, in proposalRequest) (*rights.Standing, error) {
	if in.Subject != "" {
		person, err := p.persons.Find(ctx, in.Subject)
		if person == nil && err == nil {
			err = notFound("person; they must sign in once first")
		}
		return person, err
	}
	if in.Email == "" {
		return nil, invalid("Give a subject or an e-mail address.")
	}
	found, err := p.persons.At(ctx, strings.TrimSpace(in.Email))
	found = slices.DeleteFunc(found, func(person *rights.Standing) bool {
		return person.Profile.Connection != connection
	})
	switch {
	case err != nil:
		return nil, err
	case len(found) == 0:
		return nil, notFound("person; they must sign in once first")
	case len(found) > 1:
		return nil, invalid("Several people have that address. Name one by subject.")
	}
	return found[0], nil
}

func (p *proposals) decide(r *Request, id string, approve bool) error {
	ctx := r.Context()
	if _, err := requireOwner(r, ""); err != nil {
		return err
	}
	w, err := p.waitlist.Proposal(ctx, id)
	if err != nil {
		return err
	}
	if w == nil {
		return notFound("proposal")
	}
	a, err := requireOwner(r, rights.ConnectionOf(w.Subject))
	if err != nil {
		return err
	}
	isBacked, err := p.waitlist.IsBacked(ctx, *w)
	if err != nil {
		return err
	}
	if approve && !isBacked {
		return forbidden("Whoever made this proposal is no longer a site manager. " +
			"Reject it, or propose the person yourself.")
	}
	taken, err := p.waitlist.Take(ctx, *w)
	switch {
	case err != nil:
		return err
	case !taken:
		return notFound("proposal")
	case !approve:
		p.log.did(r, "proposal_rejected", a.Subject, w.Fields()...)
		return nil
	}
	person, err := p.findPerson(ctx, "", proposalRequest{Subject: w.Subject})
	if err == nil {
		err = p.persons.Appoint(ctx, person, a.Subject)
	}
	if err == nil {
		p.log.did(r, "grant_change", a.Subject,
			append(people.GrantFields(w.Subject, "", grant.Admin, "added"), zap.String("proposed_by", w.By))...)
	}
	return err
}
