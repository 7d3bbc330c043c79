package people

import (
	"context"
	"slices"
	"time"

	"github.com/caddysaml/caddy-saml/internal/people/ledger"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// Views reads what a credential stands for.
type Views struct {
	setting
	activity  *Activity
	persons   *Persons
	lifetimes *lifetimes
}

// View is everything that a cookie or a token stands for, read at one moment.
type View struct {
	// Session has only the identities that still hold, and that the holder may use. It is zero for a token.
	Session Session
	// Token has only the authorizations that still hold, each with the subject that it acts as now.
	Token *Token
	// Jar is where the cookie is valid.
	Jar string
	// People has an entry for each subject of Session or Token.
	People map[string]Person
	// Marks tell whether the records are still as they were read.
	Marks []store.Mark
	// Size is the bytes that were read.
	Size int
	// Seen is the last activity on record, with an idle timeout.
	Seen time.Time
}

// ByCookie returns the view of a cookie, or nil if it stands for no live session.
func (k *Views) ByCookie(ctx context.Context, cookie string) (*View, error) {
	r := k.persons.read()
	handle, raw, err := record.Get[Handle](ctx, r, handleKey(cookie))
	if raw == nil {
		return nil, err
	}
	return k.viewSession(ctx, r, handle, func(id Identity) bool { return slices.Contains(handle.Keys, id.Key) })
}

// BySession returns the view of one subject's part in a session, or nil.
func (k *Views) BySession(ctx context.Context, id, subject string) (*View, error) {
	return k.viewSession(ctx, k.persons.read(), Handle{Session: id}, func(id Identity) bool { return id.Subject() == subject })
}

func (k *Views) viewSession(ctx context.Context, r *reading, handle Handle, visible func(Identity) bool) (*View, error) {
	s, raw, err := record.Get[Session](ctx, r, sessionPrefix+handle.Session)
	if raw == nil {
		return nil, err
	}
	seen, ok, err := k.activity.active(ctx, s)
	if !ok {
		return nil, err
	}
	if err := k.lifetimes.live(ctx, &s); err != nil {
		return nil, err
	}
	v := &View{Session: s, Jar: handle.Jar, Seen: seen, People: map[string]Person{}}
	v.Session.Identities = nil
	for _, id := range s.Identities {
		if !visible(id) {
			continue
		}
		p, err := v.person(ctx, r, id.Subject())
		if err != nil {
			return nil, err
		}
		if p.Holds(id.Epoch) && (p.Profile.Exists() || !id.Kind().Traits().HasConnection) {
			v.Session.Identities = append(v.Session.Identities, id)
		}
	}
	if len(v.Session.Identities) == 0 {
		return nil, nil
	}
	v.Marks, v.Size = slices.Clone(r.marks), r.size
	return v, nil
}

// ByToken returns the view of the token with that ID, or nil.
func (k *Views) ByToken(ctx context.Context, id string) (*View, error) {
	longest, err := k.lifetimes.get(ctx)
	if err != nil {
		return nil, err
	}
	r := k.persons.read()
	t, raw, err := record.Get[Token](ctx, r, tokenPrefix+id)
	if raw == nil {
		return nil, err
	}
	if t.Expires = longest.Token.end(t.Created, t.Expires); !k.now().Before(t.Expires) {
		return nil, nil
	}
	v := &View{Token: &t, People: map[string]Person{}}
	var holding []Authorization
	for _, a := range t.Authorizations {
		owner, err := v.person(ctx, r, k.connections.spell(a.Subject))
		if err != nil {
			return nil, err
		}
		// What an heir has taken over no longer depends on the former's IdP.
		actor, err := v.person(ctx, r, k.connections.actsAs(&owner.Standing, a.Org))
		if err != nil {
			return nil, err
		}
		if !owner.Ended(a.Epoch) && owner.Provision.State != ledger.Deactivated && actor.Suspended == nil && actor.Profile.Exists() {
			holding = append(holding, Authorization{Org: a.Org, Subject: actor.Subject()})
		}
	}
	if t.Authorizations = holding; len(holding) == 0 {
		return nil, nil
	}
	v.Marks, v.Size = slices.Clone(r.marks), r.size
	return v, nil
}

func (v *View) person(ctx context.Context, r *reading, subject string) (p Person, err error) {
	p, known := v.People[subject]
	if !known {
		p, err = r.person(ctx, subject)
		v.People[subject] = p
	}
	return p, err
}
