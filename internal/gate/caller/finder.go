// Package caller finds who sent a request: from its cookie or token to the identities and grants on record.
package caller

import (
	"context"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/keys/token"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/web"
)

// Found is a cookie or token, resolved under one configuration.
type Found struct {
	*access.Caller
	Lease *Lease

	// credential is its key in the cache.
	credential, jar string
	size            int
}

// Lease says how long what was read from the store stays good. Only seen ever changes.
type Lease struct {
	// session is "" for a token.
	session    string
	sessionEnd time.Time
	marks      []store.Mark
	// until is when the first of its identities ends.
	until time.Time
	seen  atomic.Int64 // Unix nanoseconds
}

// Finder caches what it reads. Each configuration has its own, so a reload applies to live sessions at once.
type Finder struct {
	directory *access.Directory
	views     *people.Views
	activity  *people.Activity
	// cache is nil after Close.
	cache atomic.Pointer[otter.Cache[string, *Found]]
}

// foundOverhead is what the cache holds for a caller beside the text of their records.
const foundOverhead = 1650

// NewFinder returns a Finder that keeps about that many bytes. Close must follow.
func NewFinder(d *access.Directory, views *people.Views, activity *people.Activity, bytes uint64) *Finder {
	f := &Finder{directory: d, views: views, activity: activity}
	f.cache.Store(otter.Must(&otter.Options[string, *Found]{
		MaximumWeight: bytes,
		Weigher:       func(_ string, f *Found) uint32 { return uint32(foundOverhead + 2*f.size) },
	}))
	return f
}

// Close lets go of the cache, since an open request can keep f reachable for days. Find still works.
func (f *Finder) Close() {
	if cache := f.cache.Swap(nil); cache != nil {
		cache.StopAllGoroutines()
	}
}

// Find returns who has c, or nil for nobody. A token that is not good is an error.
func (f *Finder) Find(ctx context.Context, c *Credentials, origin web.Origin, at time.Time) (*Found, error) {
	if c.Token != "" {
		found, err := f.cached(c.Token, at, func() (*people.View, error) { return f.views.ByToken(ctx, people.TokenID(c.Token)) })
		if found == nil && err == nil {
			err = refusal.New(refusal.InvalidToken, "the access token is unknown, expired or revoked, its connection is gone, or `console` is off")
		}
		return found, err
	}
	for _, cookie := range c.Handles() {
		found, err := f.cached(cookie, at, func() (*people.View, error) { return f.views.ByCookie(ctx, cookie) })
		if err != nil {
			return nil, err
		}
		if found != nil && found.jar == origin.Hostname() {
			f.Touch(found.Lease, at)
			return found, nil
		}
	}
	return nil, nil
}

func (f *Finder) cached(credential string, at time.Time, load func() (*people.View, error)) (*Found, error) {
	cache := f.cache.Load()
	if cache == nil {
		return f.resolve(load())
	}
	cached, _ := cache.GetIfPresent(credential)
	if cached != nil && f.Holds(cached.Lease, at) {
		return cached, nil
	}
	found, err := f.resolve(load())
	if found != nil {
		found.credential = strings.Clone(credential)
		cache.Set(found.credential, found)
	} else if cached != nil && err == nil {
		f.Drop(cached)
	}
	return found, err
}

// Drop takes a caller out of the cache. They are read again when next needed.
func (f *Finder) Drop(found *Found) {
	if cache := f.cache.Load(); cache != nil {
		cache.Invalidate(found.credential)
	}
}

// Again reads one subject's part in the session or token that a JWT's sid names, and what they have now at its scope.
// The decision is nil if they may no longer enter.
func (f *Finder) Again(ctx context.Context, id *token.Identity) (found *Found, d *access.Decision, err error) {
	if people.IsTokenID(id.Session) {
		found, err = f.resolve(f.views.ByToken(ctx, id.Session))
	} else {
		found, err = f.resolve(f.views.BySession(ctx, id.Session, id.Subject))
	}
	if found == nil {
		return nil, nil, err
	}
	return found, found.Again(id.Subject, access.Scope{Org: id.Org, Account: id.Account}), nil
}

func (f *Finder) resolve(view *people.View, err error) (*Found, error) {
	if view == nil {
		return nil, err
	}
	caller := f.directory.Caller(view)
	if len(caller.Principals) == 0 {
		return nil, nil
	}
	first := slices.MinFunc(caller.Principals, func(a, b *access.Principal) int { return a.Expires.Compare(b.Expires) })
	lease := &Lease{session: view.Session.ID, sessionEnd: view.Session.Expires, marks: view.Marks, until: first.Expires}
	lease.seen.Store(view.Seen.UnixNano())
	return &Found{Caller: caller, Lease: lease, jar: view.Jar, size: view.Size}, nil
}

// Holds reports whether what l covers can be used without a look at the store.
func (f *Finder) Holds(l *Lease, at time.Time) bool {
	timeout := f.activity.Timeout()
	idle := timeout > 0 && l.session != "" && at.UnixNano()-l.seen.Load() >= int64(timeout)
	return at.Before(l.until) && !idle && f.views.Unchanged(l.marks, at)
}

// Touch notes a request, for the idle timeout.
func (f *Finder) Touch(l *Lease, at time.Time) {
	if f.activity.Timeout() == 0 || l.session == "" {
		return
	}
	if seen := l.seen.Load(); at.UnixNano()-seen >= int64(f.activity.TouchEvery()) && l.seen.CompareAndSwap(seen, at.UnixNano()) {
		f.activity.Touch(l.session, l.sessionEnd, at)
	}
}
