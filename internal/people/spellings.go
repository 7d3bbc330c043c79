package people

import (
	"cmp"
	"context"
	"slices"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// spellings returns subject, and the others that may be on record and differ from it only in case.
func spellings(ctx context.Context, at setting, subject string) ([]string, error) {
	digests, err := membersOf(ctx, at.store, spellingsOf(subject))
	if err != nil {
		return nil, err
	}
	for i := range digests {
		digests[i] = digests[i][1:] // the letter keeps apart the entries of a profile and a standing
	}
	subjects, err := subjectsOf(ctx, at.store, digests)
	return union(nil, append([]string{subject, anySpelling(subject)}, subjects...)...), err
}

// gather moves to a subject, under lowercase_user, what was stored under its other spellings.
// It copies before it erases, so it may be cut short and run again.
func gather(ctx context.Context, at setting, subject string) error {
	c := at.connections.named(ConnectionOf(subject))
	if !at.connections.folds(c) {
		return nil
	}
	others, err := spellings(ctx, at, subject)
	if err != nil {
		return err
	}
	for _, other := range others {
		if other == subject || at.connections.spell(other) != subject {
			continue
		}
		if err := moveProfile(ctx, at, c, other, subject); err != nil {
			return err
		}
		if err := moveStanding(ctx, at, other, subject); err != nil {
			return err
		}
	}
	return nil
}

func moveProfile(ctx context.Context, at setting, c *connection.Connection, from, to string) error {
	moved, raw, err := record.Get[Profile](ctx, at.store, profileKey(from))
	if raw == nil {
		return err
	}
	latest, err := latestSpelling(ctx, at, to)
	if err != nil {
		return err
	}
	err = changeProfile(ctx, at, to, func(p *Profile) bool {
		// Profiles of format 1 do not say when they were issued, but sessions tell who came last.
		switch {
		case !p.Exists() || p.Epoch < moved.Epoch:
			*p = moved
		case p.Epoch > moved.Epoch:
			return false
		case p.Issued.IsZero() && (latest == from || latest != to && moved.Keep.After(p.Keep)):
			*p = merge(&c.Rules, *p, moved)
		default:
			*p = merge(&c.Rules, moved, *p)
		}
		p.User = UserOf(to)
		p.list(c, at.connections.lists(c))
		return true
	})
	if err != nil {
		return err
	}
	return eraseProfile(ctx, at, from)
}

// latestSpelling returns the spelling of subject that signed in last, among those that have a session.
func latestSpelling(ctx context.Context, at setting, subject string) (latest string, err error) {
	sessions, err := record.All[Session](ctx, at.store, sessionsOf(subject), sessionPrefix)
	last := never
	for _, s := range sessions {
		for _, id := range s.Identities {
			if at.connections.spell(id.Subject()) == subject && s.began(id).After(last) {
				latest, last = id.Subject(), s.began(id)
			}
		}
	}
	return latest, err
}

func moveStanding(ctx context.Context, at setting, from, to string) error {
	moved, raw, err := readStanding(ctx, at.store, at.connections, from)
	if raw == nil {
		return err
	}
	err = changeStanding(ctx, at, to, func(s *Standing) {
		s.Email, s.DemotedBy, s.Pardons = cmp.Or(s.Email, moved.Email), cmp.Or(s.DemotedBy, moved.DemotedBy), union(s.Pardons, moved.Pardons...)
		for _, g := range moved.Grants {
			s.Give(g)
		}
		for _, l := range slices.Clone(moved.Links) {
			s.link(l)
		}
	})
	if err != nil {
		return err
	}
	return changeStanding(ctx, at, from, (*Standing).clear)
}

func (s *Standing) clear() { *s = Standing{Connection: s.Connection, User: s.User} }
