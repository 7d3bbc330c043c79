package people

import (
	"context"
	"slices"

	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// Sessions makes, finds and ends sessions.
type Sessions struct{ *scope }

// Filter selects sessions. Empty fields select all.
type Filter struct {
	ID, Subject, Connection string
	// AnyCase also selects the other spellings of Subject.
	AnyCase bool
}

func (f Filter) matches(s Session) bool {
	return slices.ContainsFunc(s.Identities, func(id Identity) bool {
		named := id.Subject() == f.Subject || f.AnyCase && rights.AccountID(id.Subject()) == rights.AccountID(f.Subject)
		return (f.Subject == "" || named) && (f.Connection == "" || id.Connection == f.Connection)
	})
}

// List returns up to limit sessions from cursor on. next is "" after the last page.
func (s *Sessions) List(
	ctx context.Context, f Filter, cursor string, limit int,
) (sessions []Session, next string, err error) {
	set := allSessions
	if f.Subject != "" {
		set = sessionsOf(f.Subject)
	}
	if _, err := s.reconciler().ready(ctx); err != nil {
		return nil, "", err
	}
	for {
		ids := []string{f.ID}
		if f.ID == "" {
			if ids, cursor, err = record.Page(ctx, s.store, set, cursor, limit-len(sessions)); err != nil {
				return nil, "", err
			}
		}
		for _, id := range ids {
			session, _, err := record.Get[Session](ctx, s.store, sessionPrefix+id)
			if err == nil {
				err = s.loader.dropExpired(ctx, &session, s.now())
				s.loader.respell(&session)
			}
			if err != nil {
				return nil, "", err
			}
			if !f.matches(session) {
				continue
			}
			_, live, err := s.db.Activity.active(ctx, session)
			if err != nil {
				return nil, "", err
			}
			if live {
				sessions = append(sessions, session)
			}
		}
		if f.ID != "" {
			return sessions, "", nil
		}
		if cursor == "" || len(sessions) == limit {
			return sessions, cursor, nil
		}
	}
}

// End ends the sessions that f selects, calling ended for each.
func (s *Sessions) End(ctx context.Context, f Filter, ended func(Session)) error {
	return s.operator().endSessions(ctx, f, ended)
}

// endSessions also ends those that the present limits hide.
func (o *Operator) endSessions(ctx context.Context, f Filter, ended func(Session)) error {
	endAmong := func(batch *record.Batch, ids []string) error {
		found, err := recordsAt[Session](ctx, batch, sessionPrefix, ids)
		if err != nil {
			return err
		}
		var selected []Session
		for _, session := range found {
			o.loader.respell(session)
			if f.matches(*session) {
				selected = append(selected, *session)
			}
		}
		if err := end(ctx, o.store, selected...); err != nil {
			return err
		}
		for _, session := range selected {
			ended(session)
		}
		return nil
	}
	switch {
	case f.ID != "":
		return endAmong(record.NewBatch(o.store), []string{f.ID})
	case f.Subject != "":
		return o.inChunks(ctx, steady, sessionsOf(f.Subject), endAmong)
	}
	return o.inChunks(ctx, steady, allSessions, endAmong)
}

// Count returns the number of sessions. It walks an index, so its cost grows with that number.
func (s *Sessions) Count(ctx context.Context) (int, error) {
	n := 0
	for _, err := range record.Members(ctx, s.store, allSessions) {
		if err != nil {
			return 0, err
		}
		n++
	}
	return n, nil
}

// Change edits a session, unless it has ended.
func (s *Sessions) Change(ctx context.Context, id string, edit func(*Session)) error {
	return record.Retry(ctx, s.store, func() ([]store.Op, error) {
		session, raw, err := record.Get[Session](ctx, s.store, sessionPrefix+id)
		if raw == nil {
			return nil, err
		}
		edit(&session)
		return []store.Op{record.Replace(sessionPrefix+id, raw, session, session.Expires)}, nil
	})
}
