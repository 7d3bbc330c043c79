package caddysaml

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2"
	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/audit/metrics"
	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/gate/pass"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/sso"
)

// Caddy can refuse a configuration after our Start has run, and while its listeners already take requests.
// Reading a record can migrate or erase others, so only a configuration that is in force reads any:
//
//	Provision, Start    pending: the store is open and unread, no loop runs, and requests wait
//	  ├─ takeEffect     in force: the loops run, and streams, metrics and the admin API turn to it
//	  └─ standAside     refused: the requests that waited are served by the parts of the one in force
//
// Caddy calls nothing when it accepts a configuration. Only caddy.ActiveContext tells.

const (
	// outcomePoll is how often a pending configuration asks whether Caddy has accepted it.
	outcomePoll = 2 * time.Millisecond

	// outcomeWait is how long a request waits for that. It ends the deadlock of a load that calls its own listeners.
	outcomeWait = time.Minute
)

var (
	errStillLoading = errors.New("the configuration is still being loaded")
	errNotInForce   = errors.New("the running configuration has no saml app")
)

// inForce is the app of the configuration in force, or nil. It passes from one app straight to the next.
var inForce atomic.Pointer[App]

// lifecycle is how far an App has come.
type lifecycle struct {
	// readSites is bindSites, run once. A configuration can be refused, with requests waiting, before Start.
	readSites func() error

	// deciding runs either takeEffect or standAside. Each closes decided, and sets unusable before that.
	deciding sync.Once
	decided  chan struct{}
	unusable error

	// stopLoops is nil unless the configuration came into force.
	stopLoops context.CancelFunc
	loops     sync.WaitGroup

	// release closes the caches and the store. It is nil unless open succeeded.
	release func() error
}

// bindSites tells the directives and our pages what stands around them, once all of that is provisioned.
func (a *App) bindSites() error {
	if err := a.surroundings.Bind(a.http, a.log); err != nil {
		return err
	}
	for _, site := range a.surroundings.Sites {
		a.refuser.Pages.Avoid(site.Delimiters()...)
	}
	return nil
}

// Start implements caddy.App. It fails if the keys or the store cannot be opened.
func (a *App) Start() error {
	currentApp() // configurations take effect in the order in which Caddy accepted them
	if err := a.readSites(); err != nil {
		return err
	}
	if err := a.open(); err != nil {
		return err
	}
	go a.awaitOutcome()
	return nil
}

// Stop implements caddy.App. At a reload it puts the next configuration in force, before the load returns.
// The rest is left to Cleanup, which comes after the HTTP servers have stopped.
func (*App) Stop() error {
	currentApp()
	return nil
}

// Cleanup implements caddy.CleanerUpper. It also follows a failed Provision or Start.
func (a *App) Cleanup() error {
	a.deciding.Do(a.standAside)
	inForce.CompareAndSwap(a, nil)
	if a.stopLoops != nil {
		a.stopLoops()
		a.loops.Wait()
	}
	if a.release == nil {
		return nil
	}
	return a.release()
}

// currentApp returns the app in force, or nil. If Caddy has just accepted a configuration, it puts that in force first.
func currentApp() *App {
	if accepted, err := appOf(caddy.ActiveContext()); err == nil {
		accepted.deciding.Do(accepted.takeEffect)
	}
	return inForce.Load()
}

// awaitOutcome notices that a configuration was accepted, where there is no earlier app whose Stop would.
func (a *App) awaitOutcome() {
	ticks := time.Tick(outcomePoll)
	for {
		select {
		case <-ticks:
			currentApp()
		case <-a.decided:
			return
		}
	}
}

// takeEffect lets requests in and starts the loops. It may migrate the store, or erase a connection's people.
func (a *App) takeEffect() {
	ctx, stop := context.WithCancel(context.Background())
	a.stopLoops = stop
	inForce.Store(a)
	close(a.decided)

	a.loops.Go(func() { a.connections.Run(ctx) })
	if a.setup.Sessions.IdleTimeout > 0 {
		failed := func(err error) { a.log.Error("recording activity for idle_timeout", zap.Error(err)) }
		a.loops.Go(func() { a.db.Activity.Run(ctx, failed) })
	}
	if a.peers != nil {
		a.loops.Go(func() { a.peers.Run(ctx, now, a.log) })
	} else {
		// A reload waits for a file to be settled, and not for Redis, which may be out of reach.
		_ = a.db.Records(a.connections.Snapshot()).Upkeep.Settle(ctx) // RunUpkeep tries again, and logs a failure
	}
	unsettled := func(err error) { a.log.Error("readying the store's records", zap.Error(err)) }
	a.loops.Go(func() { a.db.RunUpkeep(ctx, a.connections, unsettled) })
}

// standAside replaces the setup and the parts of a refused configuration with those of the one in force.
// The two share their ports for a moment, so the refused one may have taken requests that were meant for the other.
func (a *App) standAside() {
	defer close(a.decided)
	current := inForce.Load()
	if current == nil {
		a.unusable = errors.New("the configuration was refused, and none with the saml app is in force")
		return
	}
	a.setup = current.setup
	a.parts = current.parts
	a.passes = current.passes.Uncached(a.matchers)
}

// ready waits until Caddy has accepted or refused the configuration. The parts may be used only if it returns nil.
func (a *App) ready() error {
	if !a.isDecided() {
		select {
		case <-a.decided:
		case <-time.After(outcomeWait):
		}
	}
	return a.whyUnready()
}

func (a *App) isDecided() bool {
	select {
	case <-a.decided:
		return true
	default:
		return false
	}
}

// whyUnready is ready without the wait.
func (a *App) whyUnready() error {
	if err := a.readSites(); err != nil {
		return err
	}
	if !a.isDecided() {
		return errStillLoading
	}
	return a.unusable
}

// refuseUnready answers a request that ready has failed.
func (a *App) refuseUnready(w http.ResponseWriter, r *http.Request) error {
	return a.refuser.Refuse(w, r, sso.Failure{Error: a.unready()})
}

// unready is the refusal for a request that ready has failed.
func (a *App) unready() *refusal.Error {
	cause := cmp.Or(a.whyUnready(), errStillLoading)
	return refusal.New(refusal.StoreUnavailable, "%v", cause).Fix("Caddy's log says how the load ended.")
}

// connectionsInForce returns nil if no configuration with the saml app is in force.
func connectionsInForce() *connection.Snapshot {
	if a := inForce.Load(); a != nil {
		return a.connections.Snapshot()
	}
	return nil
}

// passesInForce is for a request that outlives its configuration. It returns nil if there is no saml app any more.
func passesInForce() *pass.Cache {
	if a := inForce.Load(); a != nil {
		return a.passes
	}
	return nil
}

// newGauges describes the app in force: after a refused load, Caddy's admin endpoint serves the refused one's metrics.
func newGauges() *metrics.Gauges {
	health := func(ctx context.Context) metrics.Health {
		if a := currentApp(); a != nil {
			return a.admin.Health(ctx)
		}
		return metrics.Health{StoreError: errNotInForce.Error()}
	}
	count := func(ctx context.Context) (int, error) {
		if a := currentApp(); a != nil {
			return a.db.Records(a.connections.Snapshot()).Sessions.Count(ctx)
		}
		return 0, errNotInForce
	}
	return &metrics.Gauges{Health: health, Count: count}
}
