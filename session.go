package caddysaml

import (
	"context"
	"math"
	"strings"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/caddysaml/caddy-saml/internal/access"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/session"
	"github.com/caddysaml/caddy-saml/internal/site"
	"github.com/caddysaml/caddy-saml/internal/store"
)

// visitor is a cookie or token, resolved under one configuration. Each
// configuration has its own cache of them, so a reload applies to live sessions at once.
type visitor struct {
	caller *access.Caller
	// credential is its key in the cache.
	credential string
	jar        string
	marks      []store.Mark
	// until is when the first of its identities ends.
	until time.Time
	size  int

	seen   atomic.Int64 // Unix nanoseconds
	passes atomic.Pointer[[]*pass]
}

// What a visitor and a pass hold beside their text, as measured by BenchmarkVisitorMemory.
const (
	visitorOverhead = 900
	passOverhead    = 600
)

func newVisitorCache(bytes uint64) *otter.Cache[string, *visitor] {
	return otter.Must(&otter.Options[string, *visitor]{
		MaximumWeight: bytes,
		Weigher: func(_ string, v *visitor) uint32 {
			weight := visitorOverhead + 2*v.size
			for _, p := range v.cachedPasses() {
				weight += passOverhead + p.size()
			}
			return uint32(min(weight, math.MaxUint32))
		},
	})
}

// findVisitor returns who sent a request, or nil for nobody. A token that is not good is an error.
func (a *App) findVisitor(ctx context.Context, c *credentials, origin site.Origin, at time.Time) (*visitor, error) {
	if c.token != "" {
		v, err := a.cachedVisitor(c.token, at, func() (*session.View, error) { return a.keeper.ByToken(ctx, session.TokenID(c.token)) })
		if v == nil && err == nil {
			err = refusal.New(refusal.InvalidToken, "the access token is unknown, expired or revoked, its connection is gone, or `console` is off")
		}
		return v, err
	}
	for _, cookie := range c.cookies() {
		v, err := a.cachedVisitor(cookie, at, func() (*session.View, error) { return a.keeper.ByCookie(ctx, cookie) })
		if err != nil {
			return nil, err
		}
		if v != nil && v.jar == origin.Hostname() {
			a.noteActivity(v, at)
			return v, nil
		}
	}
	return nil, nil
}

func (a *App) cachedVisitor(credential string, at time.Time, load func() (*session.View, error)) (*visitor, error) {
	v, cached := a.visitors.GetIfPresent(credential)
	if cached && a.isFresh(v, at) {
		return v, nil
	}
	v, err := a.newVisitor(load())
	if v != nil {
		v.credential = strings.Clone(credential)
		a.visitors.Set(v.credential, v)
	} else if cached {
		a.visitors.Invalidate(credential)
	}
	return v, err
}

// reloadVisitor reads one subject's part in the session or token that a JWT's sid names.
func (a *App) reloadVisitor(ctx context.Context, sid, subject string) (*visitor, error) {
	if session.IsTokenID(sid) {
		return a.newVisitor(a.keeper.ByToken(ctx, sid))
	}
	return a.newVisitor(a.keeper.BySession(ctx, sid, subject))
}

func (a *App) newVisitor(view *session.View, err error) (*visitor, error) {
	if view == nil {
		return nil, err
	}
	caller := a.directory.Caller(view)
	if len(caller.Principals) == 0 {
		return nil, nil
	}
	v := &visitor{caller: caller, jar: view.Jar, marks: view.Marks, size: view.Size, until: caller.Principals[0].Expires}
	for _, p := range caller.Principals {
		if p.Expires.Before(v.until) {
			v.until = p.Expires
		}
	}
	v.seen.Store(view.Seen.UnixNano())
	return v, nil
}

// isFresh reports whether v can be used without a look at the store.
func (a *App) isFresh(v *visitor, at time.Time) bool {
	idle := a.idleTimeout > 0 && v.caller.Token == nil && at.UnixNano()-v.seen.Load() >= int64(a.idleTimeout)
	return at.Before(v.until) && !idle && a.keeper.Store.Changes().Unchanged(v.marks, at)
}

func (a *App) noteActivity(v *visitor, at time.Time) {
	if a.idleTimeout == 0 {
		return
	}
	if seen := v.seen.Load(); at.UnixNano()-seen >= int64(a.keeper.TouchEvery()) && v.seen.CompareAndSwap(seen, at.UnixNano()) {
		a.keeper.Touch(&v.caller.Session, at)
	}
}
