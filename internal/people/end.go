package people

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// endOps leaves the handles to expire: a session's ID is never used again, so they open nothing.
func endOps(s Session) []store.Op {
	ops := []store.Op{store.Delete(sessionPrefix + s.ID), store.Remove(allSessions, s.ID)}
	for _, id := range s.Identities {
		for _, set := range id.sets() {
			ops = append(ops, store.Remove(set, s.ID))
		}
	}
	return ops
}

// end ends sessions, on every host and node.
func end(ctx context.Context, in store.Store, sessions ...Session) error {
	for batch := range slices.Chunk(sessions, 200) {
		var ops []store.Op
		for _, s := range batch {
			ops = append(ops, endOps(s)...)
		}
		if err := record.Apply(ctx, in, ops...); err != nil {
			return err
		}
	}
	return nil
}

// endIdentities takes from a session the identities for which goes is true, and calls ended with
// those, if there are any.
// The session ends if it has no others, or with whole.
func (o *Operator) endIdentities(
	ctx context.Context, id string, goes func(*Session, Identity) bool, whole bool, ended func(Session),
) error {
	var gone Session
	err := record.Retry(ctx, o.store, func() ([]store.Op, error) {
		session, raw, err := record.Get[Session](ctx, o.store, sessionPrefix+id)
		gone = session
		gone.Identities = nil
		var kept []Identity
		for _, identity := range session.Identities {
			if goes(&session, identity) {
				gone.Identities = append(gone.Identities, identity)
			} else {
				kept = append(kept, identity)
			}
		}
		switch {
		case len(gone.Identities) == 0:
			return nil, err
		case whole || len(kept) == 0:
			gone = session
			return append([]store.Op{store.Check(sessionPrefix+id, raw)}, endOps(session)...), nil
		}
		session.Identities = kept
		ops := []store.Op{record.Replace(sessionPrefix+id, raw, session, session.Expires)}
		for _, identity := range gone.Identities {
			for _, set := range identity.sets() {
				ops = append(ops, store.Remove(set, id))
			}
		}
		return ops, nil
	})
	if err == nil && len(gone.Identities) > 0 {
		ended(gone)
	}
	return err
}

// HasOwn reports whether b's cookie is of a session that has not ended, even one whose connections are dormant.
func (s *Sessions) HasOwn(ctx context.Context, b Browser) (bool, error) {
	h, _, err := s.own(ctx, b)
	return h != nil && len(h.Identities) > 0, err
}

// EndOwn ends the session of b's cookie and returns it, or nil if there is none.
func (s *Sessions) EndOwn(ctx context.Context, b Browser) (*Session, error) {
	h, _, err := s.own(ctx, b)
	if h == nil {
		return nil, err
	}
	return &h.Session, end(ctx, s.store, h.Session)
}

func nameOf(n assertion.NameID) string { return strings.TrimSpace(n.Value) }

// EndNamed ends the sessions that an IdP's LogoutRequest names, and returns them. With no indexes,
// that is all of the user's (SAML Core §3.7.3.2). Assertions for them that are yet to arrive will be refused.
func (s *Sessions) EndNamed(ctx context.Context, connection string, request *assertion.Logout) ([]Session, error) {
	name := request.NameID
	indexes := request.SessionIndexes
	c := s.connection(connection)
	b, err := s.binding(ctx, c, true)
	if err != nil {
		return nil, err
	}
	if err := b.check(c); err != nil {
		return nil, err
	}
	if err := s.noteLoggedOut(ctx, connection, request); err != nil {
		return nil, err
	}
	sessions, err := record.All[Session](ctx, s.store,
		sessionsOf(rights.Subject(connection, nameOf(name))), sessionPrefix)
	if err != nil {
		return nil, err
	}
	named := func(id Identity) bool {
		return id.Connection == connection && slices.ContainsFunc(id.names(), func(n Named) bool {
			return n.Name == nameOf(name) && (len(indexes) == 0 || n.Index == "" || slices.Contains(indexes, n.Index))
		})
	}
	sessions = slices.DeleteFunc(sessions, func(session Session) bool {
		return !slices.ContainsFunc(session.Identities, named)
	})
	return sessions, end(ctx, s.store, sessions...)
}

// Logout is a single logout under way: the IdP that was asked, and those still to be asked.
type Logout struct {
	Asked     string     `json:"asked"`
	Remaining []Identity `json:"remaining,omitempty"`
	Origin    string     `json:"origin"`
	// Then is where the user asked to end, if anywhere.
	Then string `json:"then,omitempty"`
	// Partial is set once an IdP could not, or would not, end its session.
	Partial bool `json:"partial,omitempty"`
}

// SaveLogout keeps l for the answer to the request with that ID.
// It refuses if the IdP has changed: the new one must not hear of the old one's users.
func (l *Logins) SaveLogout(ctx context.Context, requestID string, logout Logout, until time.Time) error {
	if err := (&Bindings{scope: l.scope}).Check(ctx, logout.Asked); err != nil {
		return err
	}
	return record.Apply(ctx, l.store, store.Put(logoutPrefix+record.Digest(requestID), record.Encode(logout), until))
}

// TakeLogout returns, once, what SaveLogout kept for a request to connection, or nil.
func (l *Logins) TakeLogout(ctx context.Context, connection, requestID string) (*Logout, error) {
	key := logoutPrefix + record.Digest(requestID)
	logout, raw, err := record.Get[Logout](ctx, l.store, key)
	if raw == nil || logout.Asked != connection {
		return nil, err
	}
	if conflict, err := record.Write(ctx, l.store, store.Take(key)); conflict >= 0 || err != nil {
		return nil, err
	}
	return &logout, nil
}
