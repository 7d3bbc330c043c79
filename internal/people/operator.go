package people

import (
	"context"
	"slices"
	"sync"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// Operator takes away what a person, or a whole connection, holds. Each action first ends an
// epoch, which is what denies, and then deletes the records. One that fails may be run again.
type Operator struct{ *scope }

// Tally counts what was taken away. Invitations include proposals.
type Tally struct {
	Sessions, Tokens, Invitations, People, Grants int
	// Provisioned is whether a subject who was erased is a SCIM user.
	Provisioned bool
	// Ended, if set, is called for each session, with the identities in it that have ended.
	Ended func(Session)

	mu sync.Mutex
}

func (t *Tally) add(count *int, n int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	*count += n
}

func (t *Tally) session(s Session) {
	t.add(&t.Sessions, 1)
	if t.Ended != nil {
		t.Ended(s)
	}
}

// Revoke ends the sessions that f selects.
// For a subject or a connection, it also ends their tokens, invitations and proposals.
func (o *Operator) Revoke(ctx context.Context, f Filter, tally *Tally) error {
	switch {
	case f.ID != "":
		return o.endSessions(ctx, f, tally.session)
	case f.Subject != "":
		_, err := o.end(ctx, lookup{subject: f.Subject}, "", unchanged, tally)
		return err
	}
	return o.revokeConnection(ctx, f.Connection, tally)
}

// end applies edit to a person, and ends all that they hold in the reach of the connection by or, for "", everywhere.
func (o *Operator) end(
	ctx context.Context, q lookup, by string, edit func(*rights.Person) error, tally *Tally,
) (*rights.Person, error) {
	p, err := o.change(ctx, q, func(p *rights.Person) error {
		err := edit(p)
		rights.Edit(p).Settle() // the links come before the end
		rights.Edit(p).End(q.subject, by, o.now(), o.outlastAll())
		return err
	})
	if err != nil {
		return nil, err
	}
	return p, o.deleteEnded(ctx, p, p.Linked(q.subject), by == "", tally)
}

// deleteEnded deletes what has ended of the sessions, tokens, invitations and proposals of accounts.
// With whole, a session or a token goes although somebody else's identity or authorization is in it too.
func (o *Operator) deleteEnded(
	ctx context.Context, p *rights.Person, accounts []*rights.Account, whole bool, tally *Tally,
) error {
	sessions, err := listedUnder[Session](ctx, o.scope, accounts, sessionsOf, sessionPrefix)
	if err != nil {
		return err
	}
	for _, session := range sessions {
		hasGone := func(session *Session, id Identity) bool {
			if !slices.Contains(accounts, p.Account(id.Subject())) {
				return false
			}
			h := p.Holds(session.Credential(id))
			return h.Ended || len(h.EndedIn) > 0 && p.Connections[id.Connection].Rules.Reach.Without(h.EndedIn).Empty()
		}
		if err := o.endIdentities(ctx, session.ID, hasGone, whole, tally.session); err != nil {
			return err
		}
	}

	by := "scim"
	if whole {
		by = "operator"
	}
	var trimmed []string
	ends := func(c rights.Credential) bool { return p.Holds(c).Ended }
	err = o.tokenRecords().endAuthorizations(ctx, p, accounts, ends, func(t *Token, change tokenChange) {
		tally.add(&tally.Tokens, 1)
		if !change.deleted {
			trimmed = append(trimmed, t.ID)
		}
		if !whole {
			o.tokenRecords().logRevoked(t.Authorizations[0].Subject, zap.String("by", by))(t, change)
		}
	})
	if err == nil && whole {
		err = inParallel(ctx, 8, trimmed, func(id string) error { return o.tokenRecords().Delete(ctx, id) })
	}
	if err != nil {
		return err
	}

	made, err := o.waitlist().madeBy(ctx, p, accounts)
	if err != nil {
		return err
	}
	count, err := o.waitlist().withdraw(ctx, made, func(w *Waiting) bool { return ends(w.credential()) }, by)
	tally.add(&tally.Invitations, count)
	return err
}

// revokeConnection ends the tokens that were made through a connection or act through it,
// but for those that an enterprise has taken over.
func (o *Operator) revokeConnection(ctx context.Context, name string, tally *Tally) error {
	b, err := o.binding(ctx, o.connection(name), false)
	if err != nil {
		return err
	}
	// What is spared moves into the new epoch before that begins.
	epoch := b.Latest().Next(o.now())
	revise := func(p *rights.Person, a *Authorization, h rights.Holding) bool {
		if rights.ConnectionOf(a.Subject) == name && p.Handover(rights.Credential{Subject: a.Subject, Org: a.Org}) == nil {
			a.Epoch = max(a.Epoch, epoch)
		}
		actor := p.Connections[rights.ConnectionOf(h.Actor)]
		isTheirs := rights.ConnectionOf(h.Maker) == name && !actor.TakesOver(a.Org)
		return !h.Ended && actor.Name != name && !isTheirs
	}
	err = o.changeListed(ctx, steady, tokenHoldersVia(name), accountSubjects, unchanged, func(p *rights.Person) error {
		tokens, err := o.tokenRecords().tokensOf(ctx, p.Linked(p.Accounts[0].ID)[1:])
		if err != nil {
			return err
		}
		return o.reviseTokens(ctx, tokens, revise, tally)
	})
	if err != nil {
		return err
	}
	if err := o.reviseTokensVia(ctx, steady, name, revise, tally); err != nil {
		return err
	}
	_, err = o.changeBinding(ctx, name, func(b *binding) {
		b.Revoked = max(b.Revoked, epoch)
		b.Naming = ""
		if c := o.snapshot.Named(name); c != nil && b.IdP != "" {
			b.Naming = namingOf(c)
		}
	})
	if err != nil {
		return err
	}
	if err := o.endSessions(ctx, Filter{Connection: name}, tally.session); err != nil {
		return err
	}
	return o.withdrawEnded(ctx, name, tally)
}

// reviser may change an authorization of p's, which holds so, and reports whether it stays.
type reviser func(p *rights.Person, a *Authorization, h rights.Holding) bool

// reviseTokensVia is reviseTokens for all that a connection's people have authorized.
func (o *Operator) reviseTokensVia(ctx context.Context, p pace, name string, revise reviser, tally *Tally) error {
	return o.inChunks(ctx, p, tokensVia(name), func(batch *record.Batch, ids []string) error {
		tokens, err := recordsAt[Token](ctx, batch, tokenPrefix, ids)
		if err != nil {
			return err
		}
		return o.reviseTokens(ctx, tokens, revise, tally)
	})
}

// reviseTokens applies revise to each authorization of tokens, and counts the tokens that are left with none.
func (o *Operator) reviseTokens(ctx context.Context, tokens []*Token, revise reviser, tally *Tally) error {
	return inParallel(ctx, 16, tokens, func(token *Token) error {
		change, err := o.tokenRecords().changeToken(ctx, token.ID, func(t *Token) error {
			subjects := t.Subjects()
			persons, err := o.loader.subjects(ctx, record.NewBatch(o.store), subjects)
			if err != nil {
				return err
			}
			var kept []Authorization
			for _, a := range t.Authorizations {
				p := persons[slices.Index(subjects, a.Subject)].Person
				if revise(p, &a, p.Holds(t.Credential(a))) {
					kept = append(kept, a)
				}
			}
			t.Authorizations = kept
			return nil
		})
		if change.deleted && err == nil {
			tally.add(&tally.Tokens, 1)
		}
		return err
	})
}

// withdrawEnded deletes the invitations and proposals of a connection's people that have ended.
func (o *Operator) withdrawEnded(ctx context.Context, name string, tally *Tally) error {
	made, err := o.waitlist().waitingIn(ctx, waitingVia(name), "")
	if err != nil {
		return err
	}
	makers, err := o.waitlist().makersOf(ctx, made)
	if err != nil {
		return err
	}
	count, err := o.waitlist().withdraw(ctx, made, func(w *Waiting) bool {
		return makers[w.By].Holds(w.credential()).Ended
	}, "operator")
	tally.add(&tally.Invitations, count)
	return err
}
