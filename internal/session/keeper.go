package session

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/caddysaml/caddy-saml/internal/record"
	"github.com/caddysaml/caddy-saml/internal/store"
)

// Keeper reads and writes sessions. Its errors are refusals.
type Keeper struct {
	Store store.Store
	Now   func() time.Time
	// IdleTimeout ends sessions that make no request for that long. Zero is off.
	IdleTimeout time.Duration

	mu      sync.Mutex
	touched map[string]store.Op
}

// View is everything that a cookie or a token stands for, read at one moment.
type View struct {
	// Session holds only the live identities that the holder may use. It is zero for a token.
	Session Session
	Token   *Token
	// Jar is where the cookie is valid.
	Jar string
	// People has an entry for each subject of Session or Token that still has a profile.
	People map[string]Person
	// Marks tell whether the records are still as they were read.
	Marks []store.Mark
	// Size is the bytes that were read.
	Size int
	// Seen is the last activity on record, with IdleTimeout.
	Seen time.Time
}

// Person is what is on record about a subject.
type Person struct {
	Profile  Profile
	Standing Standing
}

func read[T any](ctx context.Context, k *Keeper, v *View, key string) (T, bool, error) {
	v.Marks = append(v.Marks, k.Store.Changes().Mark(key))
	value, raw, err := record.Get[T](ctx, k.Store, key)
	v.Size += len(raw)
	return value, raw != nil, err
}

// ByCookie returns the view of a cookie, or nil if it stands for no live session.
func (k *Keeper) ByCookie(ctx context.Context, cookie string) (*View, error) {
	v := new(View)
	handle, ok, err := read[Handle](ctx, k, v, handleKey(cookie))
	if !ok {
		return nil, err
	}
	v.Jar = handle.Jar
	return k.viewSession(ctx, v, handle.Session, func(id Identity) bool { return slices.Contains(handle.Keys, id.Key) })
}

// BySession returns the view of one subject's part in a session, or nil.
func (k *Keeper) BySession(ctx context.Context, id, subject string) (*View, error) {
	return k.viewSession(ctx, new(View), id, func(id Identity) bool { return id.Subject() == subject })
}

func (k *Keeper) viewSession(ctx context.Context, v *View, id string, visible func(Identity) bool) (*View, error) {
	s, ok, err := read[Session](ctx, k, v, sessionPrefix+id)
	if !ok {
		return nil, err
	}
	if v.Seen, ok, err = k.active(ctx, s); !ok {
		return nil, err
	}
	now := k.Now()
	s.Identities = slices.DeleteFunc(s.Identities, func(id Identity) bool { return !visible(id) || !now.Before(id.Expires) })
	if len(s.Identities) == 0 {
		return nil, nil
	}
	v.Session = s
	for _, id := range s.Identities {
		if err := k.addPerson(ctx, v, id.Subject()); err != nil {
			return nil, err
		}
	}
	return v, nil
}

// ByToken returns the view of the token with that ID, or nil.
func (k *Keeper) ByToken(ctx context.Context, id string) (*View, error) {
	v := new(View)
	t, ok, err := read[Token](ctx, k, v, tokenPrefix+id)
	if !ok || !k.Now().Before(t.Expires) {
		return nil, err
	}
	v.Token = &t
	for _, subject := range t.Subjects() {
		if err := k.addPerson(ctx, v, subject); err != nil {
			return nil, err
		}
	}
	return v, nil
}

func (k *Keeper) addPerson(ctx context.Context, v *View, subject string) error {
	profile, ok, err := read[Profile](ctx, k, v, profileKey(subject))
	if !ok {
		return err
	}
	standing, _, err := read[Standing](ctx, k, v, standingKey(subject))
	if v.People == nil {
		v.People = map[string]Person{}
	}
	v.People[subject] = Person{profile, standing}
	return err
}

// Change edits a session, unless it has ended.
func (k *Keeper) Change(ctx context.Context, id string, edit func(*Session)) error {
	return record.Retry(ctx, k.Store, func() ([]store.Op, error) {
		s, raw, err := record.Get[Session](ctx, k.Store, sessionPrefix+id)
		if raw == nil {
			return nil, err
		}
		edit(&s)
		return []store.Op{record.Replace(sessionPrefix+id, raw, s, s.Expires)}, nil
	})
}

// Ping fails if the store does not answer.
func (k *Keeper) Ping(ctx context.Context) error {
	_, _, err := record.Get[Node](ctx, k.Store, nodePrefix)
	return err
}
