package pass

import (
	"context"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"
	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/keys/token"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/web"
)

// Cache decides the requests of one configuration, and remembers the passes.
type Cache struct {
	directory *access.Directory
	callers   *caller.Finder
	issuer    *token.Issuer
	matchers  [][]access.Requirement
	log       *zap.Logger
	// passes is nil in a Cache that remembers nothing.
	passes atomic.Pointer[otter.Cache[string, *Pass]]
}

// NewCache returns a Cache that keeps about that many bytes. matchers are what each `saml` matcher asks. Close must follow.
func NewCache(d *access.Directory, callers *caller.Finder, issuer *token.Issuer, matchers [][]access.Requirement, log *zap.Logger, bytes uint64) *Cache {
	c := &Cache{directory: d, callers: callers, issuer: issuer, matchers: matchers, log: log}
	c.passes.Store(otter.Must(&otter.Options[string, *Pass]{
		MaximumWeight: bytes,
		Weigher:       func(key string, p *Pass) uint32 { return uint32(len(key) + p.size()) },
	}))
	return c
}

// Uncached returns a Cache that decides as c does, for the directives and matchers of another configuration.
// It remembers nothing, and needs no Close.
func (c *Cache) Uncached(matchers [][]access.Requirement) *Cache {
	return &Cache{directory: c.directory, callers: c.callers, issuer: c.issuer, matchers: matchers, log: c.log}
}

// Close lets go of the passes, since an open request can keep c reachable for days. Decide still works.
func (c *Cache) Close() {
	if passes := c.passes.Swap(nil); passes != nil {
		passes.StopAllGoroutines()
	}
}

// Size returns the bytes that the passes are taken to hold.
func (c *Cache) Size() uint64 {
	passes := c.passes.Load()
	if passes == nil {
		return 0
	}
	passes.CleanUp()
	return passes.WeightedSize()
}

// recall returns the pass that is kept under key, or nil.
func (c *Cache) recall(key string) *Pass {
	passes := c.passes.Load()
	if passes == nil {
		return nil
	}
	p, _ := passes.GetIfPresent(key)
	return p
}

func (c *Cache) remember(key string, p *Pass) {
	if passes := c.passes.Load(); passes != nil {
		passes.Set(key, p)
	}
}

// Ask is a request, and the directives that it has met.
type Ask struct {
	Credentials caller.Credentials
	// Host is the request's. Origin is zero if that is not ours.
	Host   string
	Origin web.Origin
	Steps  []gate.Step
	At     time.Time
}

// Refused is a verdict with a denial, and whom it met. Caller is nil for nobody.
type Refused struct {
	gate.Verdict
	Caller *access.Caller
}

// Refuse is for a request that could not be decided, or forwarded.
func Refuse(err error) *Refused {
	return &Refused{Verdict: gate.Verdict{Denial: &access.Denial{Error: refusal.From(err)}}}
}

// Decide returns a pass, or a denial, or neither for a request that goes on without an identity.
func (c *Cache) Decide(ctx context.Context, ask *Ask) (*Pass, *Refused) {
	key := ask.key()
	if p := c.recall(key); p != nil && ask.At.Before(p.until) && c.callers.Holds(p.lease, ask.At) {
		c.callers.Touch(p.lease, ask.At)
		return p, nil
	}
	who := gate.Who{At: ask.At}
	var found *caller.Found
	if ask.Origin.Host == "" {
		who.Err = refusal.Host(ask.Host)
	} else if found, who.Err = c.callers.Find(ctx, &ask.Credentials, ask.Origin, ask.At); found != nil {
		who.Caller = found.Caller
	}
	v := gate.Decide(c.directory, who, ask.Steps)
	if v.Decision != nil {
		p, err := c.newPass(ask, found, v)
		if err == nil {
			p.pack()
			c.remember(key, p)
			// The pass answers from now on. Keeping the grants too would cost more than reading them again.
			c.callers.Drop(found)
			return p, nil
		}
		return nil, Refuse(err)
	}
	if v.Denial == nil {
		return nil, nil
	}
	return nil, &Refused{v, who.Caller}
}

// key holds all that a verdict depends on, but the records and the time.
func (ask *Ask) key() string {
	key := make([]byte, 0, 192)
	add := func(text string) { key = append(append(strconv.AppendInt(key, int64(len(text)), 10), ':'), text...) }
	add(ask.Origin.Host)
	for i := range ask.Steps {
		if s := &ask.Steps[i]; s.Applies {
			key = strconv.AppendBool(strconv.AppendBool(strconv.AppendInt(key, int64(s.ID), 10), s.IsPublic), s.Unreadable == nil && !s.IsPreflight)
			add(s.Scope.Org)
			add(s.Scope.Account)
			add(s.Audience)
		}
	}
	return string(ask.Credentials.AppendKey(append(key, ' ')))
}

// Open is a request's claim, while it is open, to the access that it began with. It implements stream.Pass.
type Open struct {
	pass  *Pass
	cache *Cache
	lease *caller.Lease
	// newest returns the cache of the configuration in force, which a request can outlive, or nil.
	newest func() *Cache
	now    func() time.Time
}

// Open returns the claim of a request that p let in.
func (c *Cache) Open(p *Pass, newest func() *Cache, now func() time.Time) *Open {
	return &Open{p, c, p.lease, newest, now}
}

// Holds is a cheap check that nothing has changed.
func (o *Open) Holds() bool { return o.cache == o.newest() && o.cache.callers.Holds(o.lease, o.now()) }

// Renew looks again. The app was told of certain roles and groups, so any
// change to them ends the request. Step-up is asked only at its start.
func (o *Open) Renew(ctx context.Context) bool {
	if o.cache = o.newest(); o.cache == nil {
		return false
	}
	found, d, _ := o.cache.callers.Again(ctx, &o.pass.claims.Identity) // in doubt, it ends
	if d == nil {
		return false
	}
	o.lease = found.Lease
	_, unmet := d.Unmet(o.pass.require)
	return !unmet && digestOf(d) == o.pass.granted
}
