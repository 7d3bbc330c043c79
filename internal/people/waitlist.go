package people

import (
	"context"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// Waiting is an invitation, which is a role that waits for the first subject with an address,
// or a proposal, which asks an owner to make a subject a site manager.
type Waiting struct {
	ID string `json:"id"`
	// Email, Org and Role are an invitation's.
	Email string `json:"email,omitempty"`
	Org   string `json:"org,omitempty"`
	Role  string `json:"role,omitempty"`
	// Subject and Label are a proposal's.
	Subject string `json:"subject,omitempty"`
	Label   string `json:"label,omitempty"`
	// By made it, in Epoch.
	By      string    `json:"by"`
	Epoch   Epoch     `json:"epoch,omitempty"`
	Created time.Time `json:"created,omitzero"`
	Expires time.Time `json:"expires"`
}

// NewWaitingID returns an ID that tells nothing of whom it is for.
func NewWaitingID() string { return "w" + record.Digest(record.NewSecret()) }

// IsProposal tells the two kinds apart.
func (w *Waiting) IsProposal() bool { return w.Subject != "" }

// Fields describe w in the audit log.
func (w *Waiting) Fields() []zap.Field {
	if w.IsProposal() {
		return []zap.Field{zap.String("subject", w.Subject)}
	}
	return []zap.Field{zap.String("email", w.Email), zap.String("org", w.Org), zap.String("role", w.Role)}
}

func (w *Waiting) credential() rights.Credential {
	return rights.Credential{Subject: w.By, Epoch: w.Epoch, Made: w.Created, Org: w.Org}
}

func (w *Waiting) key() string {
	if w.IsProposal() {
		return proposalPrefix + w.ID
	}
	return invitationPrefix + w.ID
}

func (w *Waiting) entries() []entry {
	entries := []entry{
		{set: waitingBy(w.By), member: w.key()},
		{set: waitingVia(rights.ConnectionOf(w.By)), member: w.key()},
	}
	if w.IsProposal() {
		return append(entries, entry{set: proposalsVia(rights.ConnectionOf(w.Subject)), member: w.ID})
	}
	return append(entries, entry{set: invitationsAt(w.Org), member: w.ID},
		entry{set: invitationsTo(w.Email), member: w.ID})
}

// backing is whether the maker of an invitation or a proposal stands behind it.
type backing int

const (
	backed backing = iota
	// suspended is for now, because of the configuration.
	suspended
	// demoted is a maker who could not make it any more, and ended one whose credentials were taken away.
	demoted
	ended
)

// backingOf judges w, which p has made, as it would a token of theirs.
// A proposal of themselves needs no role: it is how a removed site manager asks to return.
func backingOf(p *rights.Person, w *Waiting) backing {
	h := p.Holds(w.credential())
	if h.Ended {
		return ended
	}
	s := p.Standing(h.Acting)
	isInReach := w.IsProposal() || s.Connection.Rules.Reach.Has(w.Org)
	switch {
	case s.Suspended != nil || !s.IsKnown || !isInReach || !p.Console || !s.Connection.Delegable():
		return suspended
	case w.IsProposal() && (s.IsManager() || p.Spell(w.Subject) == s.Subject):
		return backed
	case !w.IsProposal() && slices.Contains(s.Gives(w.Org), w.Role):
		return backed
	}
	return demoted
}

// Waitlist keeps invitations and proposals. It returns none that has ended.
type Waitlist struct{ *scope }

// Put stores w, in place of one with its ID. If its maker has just been demoted, it is withdrawn again at once.
func (l *Waitlist) Put(ctx context.Context, w Waiting) error {
	ops := append(adding(w.entries(), w.Expires), store.Put(w.key(), record.Encode(w), w.Expires))
	if err := record.Apply(ctx, l.store, ops...); err != nil {
		return err
	}
	return l.review(ctx, []*Waiting{&w}, w.By)
}

// Take removes w. Of those who try at once, one gets true.
func (l *Waitlist) Take(ctx context.Context, w Waiting) (bool, error) { return l.take(ctx, &w) }

func (l *Waitlist) take(ctx context.Context, w *Waiting) (bool, error) {
	conflict, err := record.Write(ctx, l.store, append([]store.Op{store.Take(w.key())}, removing(w.entries())...)...)
	return conflict < 0 && err == nil, err
}

// IsBacked reports whether whoever made w could make it now.
func (l *Waitlist) IsBacked(ctx context.Context, w Waiting) (bool, error) {
	p, err := l.loader.person(ctx, lookup{subject: w.By})
	return err == nil && backingOf(p.Person, &w) == backed, err
}

// withdraw removes those of all for which goes is true, because of what by has done. It logs and counts them.
func (l *Waitlist) withdraw(ctx context.Context, all []*Waiting, goes func(*Waiting) bool, by string) (int, error) {
	var count atomic.Int64
	going := slices.DeleteFunc(slices.Clone(all), func(w *Waiting) bool { return !goes(w) })
	err := inParallel(ctx, 16, going, func(w *Waiting) error {
		taken, err := l.take(ctx, w)
		if !taken {
			return err
		}
		event := "invitation_withdrawn"
		if w.IsProposal() {
			event = "proposal_withdrawn"
		}
		l.audit.Info(event, append(w.Fields(), zap.String("made_by", w.By), zap.String("by", by))...)
		count.Add(1)
		return nil
	})
	return int(count.Load()), err
}

// madeBy returns the invitations and proposals that are listed under accounts.
func (l *Waitlist) madeBy(ctx context.Context, p *rights.Person, accounts []*rights.Account) ([]*Waiting, error) {
	made, err := listedUnder[Waiting](ctx, l.scope, accounts, waitingBy, "")
	return slices.DeleteFunc(made, func(w *Waiting) bool { return !slices.Contains(accounts, p.Account(w.By)) }), err
}

// withdrawUnbacked follows an act of subject's IdP that may have demoted the person. It withdraws what
// rests on that connection's word and they could not make any more, so that a later promotion does not bring it back.
func (l *Waitlist) withdrawUnbacked(ctx context.Context, p *rights.Person, subject, by string) error {
	if !p.Console {
		return nil
	}
	made, err := l.madeBy(ctx, p, p.Linked(subject))
	if err != nil {
		return err
	}
	return l.review(ctx, slices.DeleteFunc(made, func(w *Waiting) bool {
		return !restsOn(p, w, rights.ConnectionOf(subject))
	}), by)
}

// restsOn reports whether what a connection's IdP says decides if p still backs w.
func restsOn(p *rights.Person, w *Waiting, connection string) bool {
	acting := p.Holds(w.credential()).Acting
	return rights.ConnectionOf(acting.Actor) == connection || rights.ConnectionOf(acting.Bound) == connection
}

// review withdraws those of all whose makers have been demoted.
func (l *Waitlist) review(ctx context.Context, all []*Waiting, by string) error {
	makers, err := l.makersOf(ctx, all)
	if err != nil {
		return err
	}
	_, err = l.withdraw(ctx, all, func(w *Waiting) bool { return backingOf(makers[w.By], w) >= demoted }, by)
	return err
}

// makersOf returns the persons who made all, by their Waiting.By.
func (l *Waitlist) makersOf(ctx context.Context, all []*Waiting) (map[string]*rights.Person, error) {
	var subjects []string
	for _, w := range all {
		subjects = union(subjects, w.By)
	}
	persons, err := l.loader.subjects(ctx, record.NewBatch(l.store), subjects)
	makers := map[string]*rights.Person{}
	for i, p := range persons {
		makers[subjects[i]] = p.Person
	}
	return makers, err
}

// waitingIn returns the records of a set of invitations or proposals.
func (l *Waitlist) waitingIn(ctx context.Context, set, prefix string) ([]*Waiting, error) {
	members, err := membersOf(ctx, l.store, set)
	if err != nil {
		return nil, err
	}
	return recordsAt[Waiting](ctx, record.NewBatch(l.store), prefix, members)
}

// Invitation returns the one with that ID, or nil.
func (l *Waitlist) Invitation(ctx context.Context, id string) (*Waiting, error) {
	return l.find(ctx, invitationPrefix, id)
}

// Proposal returns the one with that ID, or nil.
func (l *Waitlist) Proposal(ctx context.Context, id string) (*Waiting, error) {
	return l.find(ctx, proposalPrefix, id)
}

// find treats an ID that we could not have made as unknown.
func (l *Waitlist) find(ctx context.Context, prefix, id string) (*Waiting, error) {
	if len(id) != len(NewWaitingID()) || strings.ContainsRune(id, 0) {
		return nil, nil
	}
	w, raw, err := record.Get[Waiting](ctx, l.store, prefix+id)
	if raw == nil {
		return nil, err
	}
	found, err := l.live(ctx, []*Waiting{&w})
	if len(found) == 0 {
		return nil, err
	}
	return &found[0], nil
}

// At returns the invitations to an organization.
func (l *Waitlist) At(ctx context.Context, org string) ([]Waiting, error) {
	return l.list(ctx, invitationsAt(org), invitationPrefix)
}

// To returns the invitations of an address.
func (l *Waitlist) To(ctx context.Context, email string) ([]Waiting, error) {
	return l.list(ctx, invitationsTo(email), invitationPrefix)
}

// Proposals returns those for the people of a connection.
func (l *Waitlist) Proposals(ctx context.Context, connection string) ([]Waiting, error) {
	return l.list(ctx, proposalsVia(connection), proposalPrefix)
}

func (l *Waitlist) list(ctx context.Context, set, prefix string) ([]Waiting, error) {
	all, err := l.waitingIn(ctx, set, prefix)
	if err != nil {
		return nil, err
	}
	return l.live(ctx, all)
}

// live returns those of all that have neither ended nor expired, as they are under the present configuration.
func (l *Waitlist) live(ctx context.Context, all []*Waiting) ([]Waiting, error) {
	limits, err := l.reconciler().ready(ctx)
	if err != nil {
		return nil, err
	}
	makers, err := l.makersOf(ctx, all)
	if err != nil {
		return nil, err
	}
	var live []Waiting
	for _, w := range all {
		if !w.IsProposal() && !w.Created.IsZero() {
			w.Expires = limits.Invitation.end(w.Created, w.Expires)
		}
		if l.now().Before(w.Expires) && !makers[w.By].Holds(w.credential()).Ended {
			maker := makers[w.By]
			w.By = maker.Spell(w.By)
			if w.IsProposal() {
				w.Subject = maker.Spell(w.Subject)
			}
			live = append(live, *w)
		}
	}
	return live, nil
}
