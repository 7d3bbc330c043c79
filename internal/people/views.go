package people

import (
	"context"
	"slices"
	"time"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// Views reads what a credential stands for. It is all that a request needs, and it cannot write.
type Views struct {
	loader  loader
	changes *store.Changes
	now     func() time.Time
	// checkIdle returns when a session was last used, and false if that is too long ago.
	checkIdle func(context.Context, Session) (seen time.Time, ok bool, err error)
}

func (s *scope) views() *Views {
	return &Views{loader: s.loader, changes: s.store.Changes(), now: s.now, checkIdle: s.db.Activity.active}
}

// Views is Records(snapshot).Views, without the cost of the other parts.
func (d *DB) Views(snapshot *connection.Snapshot) *Views { return d.scope(snapshot).views() }

// View is everything that a cookie or a token stands for, read at one moment.
type View struct {
	// Session has only the identities that have not ended, and that the holder may use. It is zero for a token.
	Session Session
	// Token has only the authorizations that have not ended.
	Token *Token
	// CookieHost is where the cookie is valid.
	CookieHost string
	// People has the person of each subject of Session or Token.
	People map[string]*rights.Person
	// Marks tell whether the records are still as they were read.
	Marks []store.Mark
	// Size is the bytes that were read.
	Size int
	// Seen is the last activity on record, with an idle timeout.
	Seen time.Time
}

// marking is a reader that notes in a View what it has read, for a cache.
type marking struct {
	store.Reader
	changes *store.Changes
	view    View
}

func (m *marking) Get(ctx context.Context, key string) ([]byte, error) {
	m.view.Marks = append(m.view.Marks, m.changes.Mark(key))
	value, err := m.Reader.Get(ctx, key)
	m.view.Size += len(value)
	return value, err
}

func (m *marking) GetMany(ctx context.Context, keys []string) ([][]byte, error) {
	for _, key := range keys {
		m.view.Marks = append(m.view.Marks, m.changes.Mark(key))
	}
	values, err := m.Reader.GetMany(ctx, keys)
	for _, value := range values {
		m.view.Size += len(value)
	}
	return values, err
}

// begin returns a reader for a new view, once the store is ready to be read.
func (v *Views) begin(ctx context.Context) (*marking, *longest, error) {
	limits, err := v.loader.reconciler.ready(ctx)
	m := &marking{Reader: v.loader.from, changes: v.changes}
	m.view.Marks = make([]store.Mark, 0, 6)
	return m, limits, err
}

// loadPeople sets m.view.People.
func (v *Views) loadPeople(ctx context.Context, m *marking, subjects []string) error {
	l := v.loader
	l.from = m
	persons, err := l.subjects(ctx, record.NewBatch(m), subjects)
	m.view.People = make(map[string]*rights.Person, len(persons))
	for i, p := range persons {
		m.view.People[subjects[i]] = p.Person
	}
	return err
}

// ByCookie returns the view of a cookie, or nil if it stands for no live session.
func (v *Views) ByCookie(ctx context.Context, cookie string) (*View, error) {
	m, _, err := v.begin(ctx)
	if err != nil {
		return nil, err
	}
	handle, raw, err := record.Get[Handle](ctx, m, handleKey(cookie))
	if raw == nil {
		return nil, err
	}
	m.view.CookieHost = handle.CookieHost
	return v.viewSession(ctx, m, handle.Session, func(id Identity) bool { return slices.Contains(handle.Keys, id.Key) })
}

// BySession returns the view of one subject's part in a session, or nil.
func (v *Views) BySession(ctx context.Context, id, subject string) (*View, error) {
	m, _, err := v.begin(ctx)
	if err != nil {
		return nil, err
	}
	return v.viewSession(ctx, m, id, func(id Identity) bool { return v.loader.spell(id) == subject })
}

func (v *Views) viewSession(ctx context.Context, m *marking, id string, visible func(Identity) bool) (*View, error) {
	s, raw, err := record.Get[Session](ctx, m, sessionPrefix+id)
	if raw == nil {
		return nil, err
	}
	seen, ok, err := v.checkIdle(ctx, s)
	if !ok {
		return nil, err
	}
	if err := v.loader.dropExpired(ctx, &s, v.now()); err != nil {
		return nil, err
	}
	s.Identities = slices.DeleteFunc(s.Identities, func(id Identity) bool { return !visible(id) })
	v.loader.respell(&s)
	if err := v.loadPeople(ctx, m, s.Subjects()); err != nil {
		return nil, err
	}
	s.Identities = slices.DeleteFunc(s.Identities, func(id Identity) bool {
		return m.view.People[id.Subject()].Holds(s.Credential(id)).Ended
	})
	if len(s.Identities) == 0 {
		return nil, nil
	}
	m.view.Session = s
	m.view.Seen = seen
	return &m.view, nil
}

// ByToken returns the view of the token with that ID, or nil.
func (v *Views) ByToken(ctx context.Context, id string) (*View, error) {
	m, limits, err := v.begin(ctx)
	if err != nil {
		return nil, err
	}
	t, raw, err := record.Get[Token](ctx, m, tokenPrefix+id)
	if raw == nil {
		return nil, err
	}
	t.Expires = limits.Token.end(t.Created, t.Expires)
	if !v.now().Before(t.Expires) {
		return nil, nil
	}
	if err := v.loadPeople(ctx, m, t.Subjects()); err != nil {
		return nil, err
	}
	t.Authorizations = slices.DeleteFunc(t.Authorizations, func(a Authorization) bool {
		return m.view.People[a.Subject].Holds(t.Credential(a)).Ended
	})
	if len(t.Authorizations) == 0 {
		return nil, nil
	}
	m.view.Token = &t
	return &m.view, nil
}
