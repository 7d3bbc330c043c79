// Package caller finds who sent a request: from its cookie or token to the identities and grants on record.
package caller

import (
	"context"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/keys/token"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/web"
)

// Found is the caller that a cookie or token stands for.
type Found struct {
	*access.Caller
	Lease *Lease

	// credential is its key in the cache.
	credential string
	// cookieHost is where the cookie is valid.
	cookieHost string
	// size is the bytes of the records that were read.
	size int
}

// Lease says how long a caller that was found stays good. It is immutable, except for seen.
type Lease struct {
	// marks tell whether the records have changed, and basis whether the connections have.
	marks []store.Mark
	basis connection.Basis
	// until is when the first of the caller's identities ends.
	until time.Time

	// session is its ID, or "" for a token.
	session    string
	sessionEnd time.Time
	// seen is the last activity that was noted for the idle timeout, in Unix nanoseconds.
	seen atomic.Int64
}

// Finder reads callers from the store, and caches them. Each configuration has its own,
// so a reload applies to live sessions at once.
type Finder struct {
	db *people.DB
	// cache is nil after Close.
	cache atomic.Pointer[otter.Cache[string, *Found]]
}

// foundOverhead is what the cache holds for a caller beside the text of their records.
const foundOverhead = 1750

// NewFinder returns a Finder that keeps about that many bytes. Close must follow.
func NewFinder(db *people.DB, bytes uint64) *Finder {
	f := &Finder{db: db}
	f.cache.Store(otter.Must(&otter.Options[string, *Found]{
		MaximumWeight: bytes,
		Weigher:       func(_ string, found *Found) uint32 { return uint32(foundOverhead + 2*found.size) },
	}))
	return f
}

// Close lets go of the cache, since an open request can keep f reachable for days. Find still works.
func (f *Finder) Close() {
	if cache := f.cache.Swap(nil); cache != nil {
		cache.StopAllGoroutines()
	}
}

// Query is what a request brings to the search for its caller.
type Query struct {
	Credentials Credentials
	// Origin is zero for a host that is not ours.
	Origin web.Origin
	// Connections is the request's one snapshot.
	Connections *connection.Snapshot
	At          time.Time
}

// Find returns who has q's credentials, or nil for nobody. A token that is not good is an error.
// A session that is found counts as active.
func (f *Finder) Find(ctx context.Context, q *Query) (*Found, error) {
	if secret := q.Credentials.Token; secret != "" {
		found, err := f.cachedOrRead(q, secret, func(views *people.Views) (*people.View, error) {
			return views.ByToken(ctx, people.TokenID(secret))
		})
		if found == nil && err == nil {
			err = refusal.New(refusal.InvalidToken,
				"the access token is unknown, expired or revoked, its connection is gone, or `console` is off")
		}
		return found, err
	}
	for _, cookie := range q.Credentials.SessionCookies() {
		found, err := f.cachedOrRead(q, cookie, func(views *people.Views) (*people.View, error) {
			return views.ByCookie(ctx, cookie)
		})
		if err != nil {
			return nil, err
		}
		if found != nil && found.cookieHost == q.Origin.Hostname() {
			f.Touch(found.Lease, q.At)
			return found, nil
		}
	}
	return nil, nil
}

// viewReader reads the records behind one credential. It returns nil if there are none.
type viewReader func(*people.Views) (*people.View, error)

// cachedOrRead returns the caller of a credential, or nil, and brings the cache up to date.
func (f *Finder) cachedOrRead(q *Query, credential string, readView viewReader) (*Found, error) {
	cache := f.cache.Load()
	if cache == nil {
		return f.read(q.Connections, readView)
	}
	cached, _ := cache.GetIfPresent(credential)
	if cached != nil && f.Holds(cached.Lease, q.Connections, q.At) {
		return cached, nil
	}
	found, err := f.read(q.Connections, readView)
	if found != nil {
		found.credential = strings.Clone(credential)
		cache.Set(found.credential, found)
	} else if cached != nil && err == nil {
		f.Drop(cached)
	}
	return found, err
}

// read returns the caller in a view, or nil if none of their identities counts.
// Each connection that the records or the grants lead to becomes part of the lease.
func (f *Finder) read(connections *connection.Snapshot, readView viewReader) (*Found, error) {
	connections, basis := connections.Recording()
	view, err := readView(f.db.Views(connections))
	if view == nil {
		return nil, err
	}
	caller := access.NewDirectory(connections).Caller(view)
	if len(caller.Principals) == 0 {
		return nil, nil
	}
	firstToEnd := slices.MinFunc(caller.Principals, func(a, b *access.Principal) int {
		return a.Expires.Compare(b.Expires)
	})
	lease := &Lease{
		marks:      view.Marks,
		basis:      basis(),
		until:      firstToEnd.Expires,
		session:    view.Session.ID,
		sessionEnd: view.Session.Expires,
	}
	lease.seen.Store(view.Seen.UnixNano())
	return &Found{Caller: caller, Lease: lease, cookieHost: view.CookieHost, size: view.Size}, nil
}

// Drop takes a caller out of the cache. They are read again when next needed.
func (f *Finder) Drop(found *Found) {
	if cache := f.cache.Load(); cache != nil {
		cache.Invalidate(found.credential)
	}
}

// Recheck reads anew, past the cache, the subject that a JWT was issued for,
// in the session or token that its sid names.
// The decision is what they have at the JWT's scope, or nil if they may not enter it any more.
func (f *Finder) Recheck(
	ctx context.Context, connections *connection.Snapshot, id *token.Identity,
) (*Found, *access.Decision, error) {
	found, err := f.read(connections, func(views *people.Views) (*people.View, error) {
		if people.IsTokenID(id.Session) {
			return views.ByToken(ctx, id.Session)
		}
		return views.BySession(ctx, id.Session, id.Subject)
	})
	if found == nil {
		return nil, nil, err
	}
	return found, found.DecideAgain(id.Subject, access.Scope{Org: id.Org, Account: id.Account}), nil
}

// Holds reports whether the caller that lease covers can be used under connections, without a look at the store.
func (f *Finder) Holds(lease *Lease, connections *connection.Snapshot, at time.Time) bool {
	timeout := f.db.Activity.Timeout()
	if timeout > 0 && lease.session != "" && at.UnixNano()-lease.seen.Load() >= int64(timeout) {
		return false
	}
	return at.Before(lease.until) && connections.Supports(&lease.basis) && f.db.Unchanged(lease.marks, at)
}

// Touch notes a request for the idle timeout, unless one was noted a short while ago.
func (f *Finder) Touch(lease *Lease, at time.Time) {
	activity := f.db.Activity
	if activity.Timeout() == 0 || lease.session == "" {
		return
	}
	seen := lease.seen.Load()
	isDue := at.UnixNano()-seen >= int64(activity.TouchEvery())
	if isDue && lease.seen.CompareAndSwap(seen, at.UnixNano()) {
		activity.Touch(lease.session, lease.sessionEnd, at)
	}
}
