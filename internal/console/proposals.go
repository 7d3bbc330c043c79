package console

import (
	"context"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/people"
)

const proposalLifetime = 30 * day

// proposals ask an owner to make someone a site manager. They grant nothing.
type proposals struct {
	managers *managers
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
	return proposal{w.ID, w.Subject, w.Label, w.By, w.Expires}
}

func (k *proposals) propose(r *Request, in proposalRequest) (proposal, error) {
	if in.Subject != "" {
		in.Connection = people.ConnectionOf(in.Subject)
	}
	a, err := manager(r, in.Connection)
	if err != nil {
		return proposal{}, err
	}
	person, err := k.findPerson(r.Context(), a.Connection.Name, in)
	if err != nil {
		return proposal{}, err
	}
	w := people.Waiting{Subject: person.Subject(), Label: person.Profile.Label(), By: a.Subject, Epoch: a.Epoch, Expires: k.managers.now().UTC().Add(proposalLifetime)}
	err = k.locks.With(r.Context(), func(ctx context.Context) error {
		waiting, err := k.waitlist.Proposals(ctx, a.Connection.Name)
		if err != nil {
			return err
		}
		return enlist(ctx, k.waitlist, &w, waiting, "proposals")
	}, people.ProposalsLock(a.Connection.Name))
	if err != nil {
		return proposal{}, err
	}
	k.log.did(r, "proposal_created", a.Subject, w.Fields()...)
	return proposalOf(w), nil
}

func (k *proposals) findPerson(ctx context.Context, connection string, in proposalRequest) (*people.Person, error) {
	if in.Subject != "" {
		person, err := k.managers.persons.Find(ctx, in.Subject)
		if person == nil && err == nil {
			err = notFound("person; they must sign in once first")
		}
		return person, err
	}
	if in.Email == "" {
		return nil, invalid("Give a subject or an e-mail address.")
	}
	found, err := k.managers.persons.At(ctx, strings.TrimSpace(in.Email))
	found = slices.DeleteFunc(found, func(p *people.Person) bool { return p.Profile.Connection != connection })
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

func (k *proposals) decide(r *Request, id string, approve bool) error {
	ctx := r.Context()
	if _, err := owner(r, ""); err != nil {
		return err
	}
	w, err := k.waitlist.Proposal(ctx, id)
	if err != nil {
		return err
	}
	if w == nil {
		return notFound("proposal")
	}
	a, err := owner(r, people.ConnectionOf(w.Subject))
	if err != nil {
		return err
	}
	if backed, err := k.managers.backs(ctx, *w); err != nil {
		return err
	} else if approve && !backed {
		return forbidden("Whoever made this proposal is no longer a site manager. Reject it, or propose the person yourself.")
	}
	taken, err := k.waitlist.Take(ctx, *w)
	switch {
	case err != nil:
		return err
	case !taken:
		return notFound("proposal")
	case !approve:
		k.log.did(r, "proposal_rejected", a.Subject, w.Fields()...)
		return nil
	}
	person, err := k.findPerson(ctx, "", proposalRequest{Subject: w.Subject})
	if err == nil {
		err = k.managers.appoint(ctx, person, a.Subject)
	}
	if err == nil {
		k.log.did(r, "grant_change", a.Subject, append(grantRequest{w.Subject, "", grant.Admin}.fields("added"), zap.String("proposed_by", w.By))...)
	}
	return err
}
