package pass

import (
	"context"
	"strconv"
	"sync/atomic"

	"github.com/maypok86/otter/v2"
	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/keys/token"
	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// Config is what a Cache decides with.
type Config struct {
	// Connections is for the requests that stay open. Others bring their snapshot.
	Connections *connection.Registry
	Callers     *caller.Finder
	Issuer      *token.Issuer
	// Matchers are what each `saml` matcher asks.
	Matchers [][]access.Requirement
	Log      *zap.Logger
}

// Cache decides the requests of one configuration, and remembers the passes.
type Cache struct {
	config Config
	// passes is nil in a Cache that remembers nothing.
	passes atomic.Pointer[otter.Cache[string, *Pass]]
}

// NewCache returns a Cache that keeps about that many bytes. Close must follow.
func NewCache(config Config, bytes uint64) *Cache {
	c := &Cache{config: config}
	c.passes.Store(otter.Must(&otter.Options[string, *Pass]{
		MaximumWeight: bytes,
		Weigher:       func(key string, p *Pass) uint32 { return uint32(len(key) + p.size()) },
	}))
	return c
}

// Uncached returns a Cache that decides as c does, for the directives and matchers of another configuration.
// It remembers nothing, and needs no Close.
func (c *Cache) Uncached(matchers [][]access.Requirement) *Cache {
	config := c.config
	config.Matchers = matchers
	return &Cache{config: config}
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

// Request is all that a request is decided by: its credentials, and the directives that it has met so far.
type Request struct {
	caller.Query
	// Host is the request's, whether or not it is one of our origins.
	Host  string
	Steps []gate.Step
}

// Refused is a verdict with a denial, and the caller who was denied. Caller is nil if nobody is signed in.
type Refused struct {
	gate.Verdict
	Caller *access.Caller
}

// Refuse turns err into a Refused, for a request that could not be decided or forwarded. It writes no answer.
func Refuse(err error) *Refused {
	return &Refused{Verdict: gate.Verdict{Denial: &access.Denial{Error: refusal.From(err)}}}
}

// Decide returns a pass, or a refusal, or neither for a request that goes on without an identity.
//
// A pass is remembered, and used again while its lease holds. The lease covers the caller's own connections and no
// others: which connections could take a new login matters only to a refusal, and those are not remembered.
// With or without a remembered pass, the request counts as activity for the session's idle timeout.
func (c *Cache) Decide(ctx context.Context, request *Request) (*Pass, *Refused) {
	callers := c.config.Callers
	key := request.key()
	cached := c.recall(key)
	if cached != nil && request.At.Before(cached.until) && callers.Holds(cached.lease, request.Connections,
		request.At) {
		callers.Touch(cached.lease, request.At)
		return cached, nil
	}

	found, err := c.findCaller(ctx, request)
	who := gate.Who{Err: err, At: request.At}
	if found != nil {
		who.Caller = found.Caller
	}
	verdict := gate.Decide(access.NewDirectory(request.Connections), who, request.Steps)
	if verdict.Decision == nil && verdict.Denial == nil {
		return nil, nil
	}
	if verdict.Decision == nil {
		return nil, &Refused{Verdict: verdict, Caller: who.Caller}
	}

	p, err := c.newPass(request, found, verdict)
	if err != nil {
		return nil, Refuse(err)
	}
	p.pack()
	c.remember(key, p)
	// The Finder has cached the caller too. Later requests find the pass first, so that copy is dropped:
	// keeping the grants would cost more than reading them again.
	callers.Drop(found)
	return p, nil
}

// findCaller returns nil for nobody. It refuses a host that is not ours.
func (c *Cache) findCaller(ctx context.Context, request *Request) (*caller.Found, error) {
	if request.Origin.Host == "" {
		return nil, refusal.Host(request.Host)
	}
	return c.config.Callers.Find(ctx, &request.Query)
}

// key returns the request's key in the cache: its host, the steps that apply, and its credentials. A verdict also
// depends on the records, the connections and the time, which Decide checks through the pass's lease.
func (r *Request) key() string {
	key := make([]byte, 0, 192)
	key = appendText(key, r.Origin.Host)
	for i := range r.Steps {
		step := &r.Steps[i]
		if !step.Applies {
			continue
		}
		key = strconv.AppendInt(key, int64(step.ID), 10)
		key = strconv.AppendBool(key, step.IsPublic)
		key = strconv.AppendBool(key, step.ScopeErr == nil && !step.IsPreflight)
		key = appendText(key, step.Scope.Org)
		key = appendText(key, step.Scope.Account)
		key = appendText(key, step.Audience)
		if step.Claims != nil {
			key = appendText(key, step.Claims.Key)
		}
	}
	key = append(key, ' ')
	return string(r.Credentials.AppendKey(key))
}

// appendText puts the length first, so that no two lists of texts give the same key.
func appendText(key []byte, text string) []byte {
	key = strconv.AppendInt(key, int64(len(text)), 10)
	key = append(key, ':')
	return append(key, text...)
}
