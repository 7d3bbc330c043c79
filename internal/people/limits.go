package people

import (
	"context"
	"time"

	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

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
	l.Longest = longest
	return l
}

// longest is the record of the limits.
type longest struct {
	Session    lifetime `json:"session"`
	Token      lifetime `json:"token"`
	Invitation lifetime `json:"invitation,omitzero"`
}

// recordLimits puts the configuration's limits on record, and returns the record.
func (s *scope) recordLimits(ctx context.Context) (*longest, error) {
	limits := s.db.options.Limits
	var l longest
	err := record.Retry(ctx, s.store, func() ([]store.Op, error) {
		before, raw, err := record.Get[longest](ctx, s.store, lifetimesKey)
		l = longest{
			Session:    before.Session.changedTo(limits.Session, s.now()),
			Token:      before.Token.changedTo(limits.Token, s.now()),
			Invitation: before.Invitation.changedTo(limits.Invitation, s.now()),
		}
		if err != nil || l == before {
			return nil, err
		}
		return []store.Op{record.Replace(lifetimesKey, raw, l, never)}, nil
	})
	return &l, err
}

// dropExpired leaves in s the identities that have not expired, as they are under the present configuration.
func (l loader) dropExpired(ctx context.Context, s *Session, now time.Time) error {
	limits, err := l.reconciler.ready(ctx)
	if err != nil {
		return err
	}
	var live []Identity
	var last time.Time
	for _, id := range s.Identities {
		if id.Kind().Traits().HasConnection {
			id.Expires = limits.Session.end(s.began(id), id.Expires)
		}
		if now.Before(id.Expires) {
			live = append(live, id)
			last = later(last, id.Expires)
		}
	}
	s.Identities = live
	if len(live) > 0 {
		s.Expires = last
	}
	return nil
}

// spell returns the subject of id as it is written under the present configuration.
func (l loader) spell(id Identity) string {
	if c := l.snapshot.Named(id.Connection); c != nil {
		return rights.Subject(c.Name, c.Person.Spell(id.User))
	}
	return id.Subject()
}

// respell writes the users of s as the present configuration does. The result is for showing, and not for storing.
func (l loader) respell(s *Session) {
	for i, id := range s.Identities {
		s.Identities[i].User = rights.UserOf(l.spell(id))
	}
}

// began is when id was accepted. Format 1 did not note that: it was no earlier than these.
func (s *Session) began(id Identity) time.Time {
	if id.Accepted.IsZero() {
		return later(s.Created, id.Authenticated)
	}
	return id.Accepted
}

// Credential returns one of the session's identities as package rights judges it.
func (s *Session) Credential(id Identity) rights.Credential {
	return rights.Credential{Subject: id.Subject(), Epoch: id.Epoch, Made: s.began(id)}
}
