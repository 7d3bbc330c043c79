package people

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// Browser is what one host knows of the visitor.
type Browser struct {
	CookieHost string
	// Cookies are the session cookies that it sent.
	Cookies []string
	Agent   string
	// Began is when it started the login that it is finishing, if that is known.
	Began time.Time
	// Tabs is the same for the logins that it has under way at once. It is "" if there is only one.
	Tabs string
}

// Tie names the session that a browser has on another host.
type Tie struct {
	Session string   `json:"session"`
	Keys    []string `json:"keys"`
}

// Cookie is a new handle.
type Cookie struct {
	Value   string
	Expires time.Time
}

// CodeUsed refuses a hand-off code that is gone.
func CodeUsed() *refusal.Error {
	return refusal.New(refusal.Replayed, "the hand-off code was already used, or has expired")
}

// openSession is a live session and the keys that a browser has to it.
type openSession struct {
	Session
	raw  []byte
	keys []string
	// spell writes a subject as the configuration does.
	spell func(Identity) string
}

func (s *Sessions) open(ctx context.Context, tie Tie) (*openSession, error) {
	if tie.Session == "" {
		return nil, nil
	}
	session, raw, err := record.Get[Session](ctx, s.store, sessionPrefix+tie.Session)
	if raw == nil {
		return nil, err
	}
	if _, ok, err := s.db.Activity.active(ctx, session); !ok {
		return nil, err
	}
	if err := s.loader.dropExpired(ctx, &session, s.now()); err != nil {
		return nil, err
	}
	return &openSession{Session: session, raw: raw, keys: slices.Clone(tie.Keys), spell: s.loader.spell}, nil
}

// own returns the session of b's cookie, and the key of the handle that a new cookie ends.
// That is "" if the cookie was set after b's login began: it then comes from
// another tab's login, and that tab's requests may be on their way with it.
func (s *Sessions) own(ctx context.Context, b Browser) (*openSession, string, error) {
	for _, cookie := range b.Cookies {
		handle, raw, err := record.Get[Handle](ctx, s.store, handleKey(cookie))
		if err != nil {
			return nil, "", err
		}
		if raw == nil || handle.CookieHost != b.CookieHost {
			continue
		}
		if h, err := s.open(ctx, Tie{Session: handle.Session, Keys: handle.Keys}); h != nil || err != nil {
			if !b.Began.IsZero() && handle.Set > b.Began.UnixMilli() {
				return h, "", err
			}
			return h, handleKey(cookie), err
		}
	}
	return nil, "", nil
}

// rival returns the identity of another user that signing in as id would replace.
func (o *openSession) rival(id Identity) *Identity {
	if o == nil {
		return nil
	}
	for _, other := range o.Identities {
		if other.Connection == id.Connection && o.spell(other) != o.spell(id) {
			return &other
		}
	}
	return nil
}

// keyFor keeps the key of a subject who signs in again, so that their cookies on other hosts go on working.
func (o *openSession) keyFor(id Identity) string {
	for _, other := range o.Identities {
		if o.spell(other) == o.spell(id) && other.Epoch == id.Epoch {
			return other.Key
		}
	}
	return id.Key
}

// newHandle returns a cookie for id and for the identities that h already has keys to.
func (o *openSession) newHandle(cookieHost string, id Identity, now time.Time) (Cookie, Handle, store.Op) {
	cookie := Cookie{Value: record.NewSecret(), Expires: id.Expires}
	handle := Handle{Session: o.ID, CookieHost: cookieHost, Keys: []string{o.keyFor(id)}, Set: now.UnixMilli()}
	for _, other := range o.Identities {
		if other.Connection != id.Connection && slices.Contains(o.keys, other.Key) {
			handle.Keys = append(handle.Keys, other.Key)
			cookie.Expires = later(cookie.Expires, other.Expires)
		}
	}
	return cookie, handle, store.Put(handleKey(cookie.Value), record.Encode(handle), cookie.Expires)
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// Rival returns the identity of another user that signing in as id would replace, or nil.
func (s *Sessions) Rival(ctx context.Context, b Browser, tie Tie, id Identity) (*Identity, error) {
	own, _, err := s.own(ctx, b)
	if rival := own.rival(id); rival != nil || err != nil {
		return rival, err
	}
	tied, err := s.open(ctx, tie)
	return tied.rival(id), err
}

// reserve returns a session for a browser that has none. It is empty, and soon ends unless a login is attached.
// Tabs that finish at the same moment get the same one: a logout would miss any other.
func (s *Sessions) reserve(ctx context.Context, tabs string) (h *openSession, err error) {
	err = record.Retry(ctx, s.store, func() ([]store.Op, error) {
		key := tabsPrefix + record.Digest(tabs)
		var raw []byte
		if tabs != "" {
			var id string
			id, raw, err = record.Get[string](ctx, s.store, key)
			if err == nil {
				h, err = s.open(ctx, Tie{Session: id})
			}
			if h != nil || err != nil {
				return nil, err
			}
		}
		session := Session{ID: record.NewID(), Created: s.now(), Expires: s.now().Add(HandoffLifetime)}
		h = &openSession{Session: session, raw: record.Encode(session), spell: s.loader.spell}
		ops := []store.Op{store.Create(sessionPrefix+session.ID, h.raw, session.Expires)}
		if tabs != "" {
			ops = append(ops, record.Replace(key, raw, session.ID, session.Expires))
		}
		return ops, nil
	})
	return h, err
}

// Join readies the browser's session on this host for a login that another host
// is about to Attach. Until then the new cookie opens no more than the old one did.
func (s *Sessions) Join(ctx context.Context, b Browser, id Identity) (Cookie, Tie, error) {
	h, oldHandle, err := s.own(ctx, b)
	if err != nil {
		return Cookie{}, Tie{}, err
	}
	if h == nil {
		if h, err = s.reserve(ctx, b.Tabs); err != nil {
			return Cookie{}, Tie{}, err
		}
	}
	cookie, handle, put := h.newHandle(b.CookieHost, id, s.now())
	if rival := h.rival(id); rival != nil && slices.Contains(h.keys, rival.Key) {
		// The switch may yet be declined.
		handle.Keys = append(handle.Keys, rival.Key)
		cookie.Expires = later(cookie.Expires, rival.Expires)
		put = store.Put(put.Key, record.Encode(handle), cookie.Expires)
	}
	ops := []store.Op{put}
	if oldHandle != "" {
		ops = append(ops, store.Delete(oldHandle))
	}
	return cookie, Tie{Session: h.ID, Keys: handle.Keys}, record.Apply(ctx, s.store, ops...)
}

// Attach uses up a hand-off code and adds its identity to the browser's
// session: the tied one, else this host's, else a new one. org, unless "", becomes the chosen organization.
func (s *Sessions) Attach(
	ctx context.Context, code string, b Browser, tie Tie, id Identity, org string,
) (cookie Cookie, session Session, err error) {
	if err := s.checkNotOvertaken(ctx, id, b.Began); err != nil {
		return cookie, session, err
	}
	plan := func() (ops []store.Op, err error) {
		cookie, session, ops, err = s.planAttach(ctx, b, tie, id, org)
		return ops, err
	}
	ops, err := plan()
	if err != nil {
		return cookie, session, err
	}
	conflict, err := record.Write(ctx, s.store, append([]store.Op{store.Take(handoffKey(code))}, ops...)...)
	if conflict == 0 {
		return cookie, session, CodeUsed()
	}
	if conflict > 0 { // another tab changed the session first
		err = record.Retry(ctx, s.store, plan)
	}
	if err != nil {
		return cookie, session, err
	}
	// A LogoutRequest that came just now has not found the session.
	if err := checkLoggedOut(ctx, record.NewBatch(s.store), id, b.Began); err != nil {
		return cookie, session, cmp.Or(end(ctx, s.store, session), err)
	}
	return cookie, session, nil
}

// checkNotOvertaken refuses a login that was overtaken on its way from the ACS.
func (s *Sessions) checkNotOvertaken(ctx context.Context, id Identity, began time.Time) error {
	batch := record.NewBatch(s.store)
	batch.Prefetch(loggedOutKey(id.Connection, id.NameID))
	persons, err := s.loader.persons(ctx, batch, lookup{subject: id.Subject()})
	if err != nil {
		return err
	}
	p := persons[0]
	if err := cmp.Or(p.Connections[id.Connection].Suspended, p.Name(id.Subject()).Provision.Refusal); err != nil {
		return err
	}
	if p.Holds(rights.Credential{Subject: id.Subject(), Epoch: id.Epoch, Made: id.Accepted}).Ended {
		return revokedSince(id)
	}
	return checkLoggedOut(ctx, p.batch, id, began)
}

func (s *Sessions) planAttach(
	ctx context.Context, b Browser, tie Tie, id Identity, org string,
) (Cookie, Session, []store.Op, error) {
	own, oldHandle, err := s.own(ctx, b)
	if err != nil {
		return Cookie{}, Session{}, nil, err
	}
	h, err := s.open(ctx, tie)
	if err != nil {
		return Cookie{}, Session{}, nil, err
	}
	var cleanUp []store.Op
	if oldHandle != "" {
		cleanUp = append(cleanUp, store.Delete(oldHandle))
	}
	switch {
	case h == nil && own == nil && b.Tabs != "":
		if h, err = s.reserve(ctx, b.Tabs); err != nil {
			return Cookie{}, Session{}, nil, err
		}
	case h == nil && own == nil:
		h = &openSession{Session: Session{ID: record.NewID(), Created: s.now()}, spell: s.loader.spell}
	case h == nil:
		h = own
	case own != nil:
		h.keys = append(h.keys, own.keys...)
		if own.ID != h.ID { // two sessions in one browser: one logout must end all
			h.absorb(own)
			cleanUp = append(cleanUp, endOps(own.Session)...)
		}
	}
	h.add(id)
	h.Agent = b.Agent
	if org != "" {
		h.Org = org
	}

	// The session is listed before it exists, so that no failure leaves one that revocation cannot find.
	ops := []store.Op{store.Add(allSessions, h.ID, h.Expires)}
	for _, each := range h.Identities {
		for _, set := range each.sets() {
			ops = append(ops, store.Add(set, h.ID, h.Expires))
		}
	}
	if s.db.Activity.timeout > 0 {
		ops = append(ops, seenOp(h.ID, h.Expires, s.now()))
	}
	cookie, _, put := h.newHandle(b.CookieHost, id, s.now())
	ops = append(ops, record.Replace(sessionPrefix+h.ID, h.raw, h.Session, h.Expires), put)
	return cookie, h.Session, append(ops, cleanUp...), nil
}

// absorb takes over the identities of other that the browser holds and h has no connection for.
func (o *openSession) absorb(other *openSession) {
	for _, id := range other.Identities {
		taken := slices.ContainsFunc(o.Identities, func(have Identity) bool { return have.Connection == id.Connection })
		if !taken && slices.Contains(other.keys, id.Key) {
			o.Identities = append(o.Identities, id)
		}
	}
}

// add puts id first. Another person at the same connection starts afresh.
func (o *openSession) add(id Identity) {
	if o.rival(id) != nil {
		o.Session = Session{ID: o.ID, Created: o.Created}
	}
	id.Key = o.keyFor(id)
	for _, before := range o.Identities {
		if before.Connection == id.Connection {
			earlier := slices.DeleteFunc(before.names(), func(n Named) bool { return n == id.names()[0] })
			id.Earlier = earlier[:min(len(earlier), maxEarlier)]
		}
	}
	others := slices.DeleteFunc(o.Identities, func(other Identity) bool { return other.Connection == id.Connection })
	o.Identities = append([]Identity{id}, others[:min(len(others), MaxIdentities-1)]...)
	o.Expires = id.Expires
	for _, other := range o.Identities {
		o.Expires = later(o.Expires, other.Expires)
	}
}
