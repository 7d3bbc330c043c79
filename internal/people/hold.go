package people

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	"github.com/caddysaml/caddy-saml/internal/people/ledger"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// Epoch is when all that a person held was last ended, in Unix microseconds, or zero.
// A login, a token's authorization, an invitation and a proposal each note the Epoch
// that they were made in. One write thus ends them all, those being made at that moment too.
type Epoch int64

// next returns an Epoch that follows e, whatever the clock says.
func (e Epoch) next(now time.Time) Epoch { return max(e+1, Epoch(now.UnixMicro())) }

// Hold is the one answer to "may this person still hold this?". Sessions, tokens, stored
// grants, invitations and proposals all ask it, so a new reason to deny belongs in readHold.
type Hold struct {
	Epoch Epoch
	// Suspended is why nothing of the person's counts for now, or nil. It may count again.
	Suspended error
	// Provision is what SCIM says of the person.
	Provision ledger.Status

	// revoked is the latest revocation, and erased the latest erasure of the whole connection.
	revoked, erased Epoch
	// removals are those under the person's name.
	removals []Removal
}

// Ended reports whether something that was made in that epoch has been taken away for good.
func (h Hold) Ended(made Epoch) bool { return made < h.Epoch }

// Holds reports whether something that was made in that epoch counts now.
func (h Hold) Holds(made Epoch) bool { return h.Suspended == nil && !h.Ended(made) }

// readHold takes the binding of the subject's connection.
func readHold(ctx context.Context, at setting, from store.Reader, b state, subject string) (Hold, error) {
	// This comes first: an epoch ends before a deactivation is lifted.
	provision, suspended, err := readProvision(ctx, at, from, subject)
	if err != nil {
		return Hold{}, err
	}
	d, _, err := record.Get[denial](ctx, from, denialKey(subject))
	h := Hold{Suspended: cmp.Or(b.suspended, suspended), Provision: provision, revoked: max(b.Revoked, d.Revoked), erased: b.Erased, removals: d.Removals}
	h.Epoch = max(h.revoked, h.erased)
	return h, err
}

// Limits are the longest lives. They bind what was made under other limits too. Zero sets none.
type Limits struct{ Session, Token, Invitation time.Duration }

// lifetime is the limit on one kind of credential.
type lifetime struct {
	Longest time.Duration `json:"longest"`
	// Before is how far an earlier limit had got. Raising a limit brings nothing back.
	Before time.Time `json:"before,omitzero"`
}

// end returns when something that began then, and was to last until expires, ends.
func (l lifetime) end(began, expires time.Time) time.Time {
	if began.Before(l.Before) {
		return began
	}
	if limit := began.Add(l.Longest); l.Longest > 0 && limit.Before(expires) {
		return limit
	}
	return expires
}

func (l lifetime) changedTo(longest time.Duration, now time.Time) lifetime {
	if longest == 0 || longest == l.Longest {
		return l
	}
	if l.Longest > 0 {
		l.Before = later(l.Before, now.Add(-l.Longest))
	}
	return lifetime{longest, l.Before}
}

type longest struct {
	Session lifetime `json:"session"`
	Token   lifetime `json:"token"`
}

// lifetimes puts a configuration's limits on record, once. Every credential is read after that, and so after the migration.
type lifetimes struct {
	setting
	bindings *Bindings
	limits   Limits
	known    *atomic.Pointer[longest]
}

func (k *lifetimes) get(ctx context.Context) (longest, error) {
	if l := k.known.Load(); l != nil {
		return *l, nil
	}
	if err := k.bindings.migrate(ctx); err != nil {
		return longest{}, err
	}
	var l longest
	err := record.Retry(ctx, k.store, func() ([]store.Op, error) {
		before, raw, err := record.Get[longest](ctx, k.store, lifetimesKey)
		l = longest{before.Session.changedTo(k.limits.Session, k.now()), before.Token.changedTo(k.limits.Token, k.now())}
		if err != nil || l == before {
			return nil, err
		}
		return []store.Op{record.Replace(lifetimesKey, raw, l, never)}, nil
	})
	if err == nil {
		k.known.Store(&l)
	}
	return l, err
}

// live leaves in s the identities that have not ended, as they are under the present configuration.
func (k *lifetimes) live(ctx context.Context, s *Session) error {
	l, err := k.get(ctx)
	var live []Identity
	var last time.Time
	for _, id := range s.Identities {
		if id.Kind().Traits().HasConnection {
			id.User, id.Expires = UserOf(k.connections.spell(id.Subject())), l.Session.end(s.began(id), id.Expires)
		}
		if k.now().Before(id.Expires) {
			live, last = append(live, id), later(last, id.Expires)
		}
	}
	if s.Identities = live; len(live) > 0 {
		s.Expires = last
	}
	return err
}

// began is when id was accepted. Format 1 did not note that: it was no earlier than these.
func (s *Session) began(id Identity) time.Time {
	if id.Accepted.IsZero() {
		return later(s.Created, id.Authenticated)
	}
	return id.Accepted
}
