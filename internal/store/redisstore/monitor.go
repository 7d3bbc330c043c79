package redisstore

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/caddysaml/caddy-saml/internal/store"
)

const (
	heartbeatInterval = 250 * time.Millisecond

	// reconnectWait is how long into an outage calls wait for its end, so that a start
	// or a quick reconnection fails none. Later calls fail at once.
	reconnectWait = 1500 * time.Millisecond

	// While changes may go unannounced, copies are dropped at every other heartbeat, and none
	// outlasts untrackedTrust. That leaves time to end a stream within a second of the change.
	untrackedResetInterval = heartbeatInterval * 7 / 4
	untrackedTrust         = 700 * time.Millisecond
)

var errConnecting = errors.New("not connected yet")

// state is the immutable outcome of a heartbeat: a link that works, or the reason why there is none.
type state struct {
	link           *link
	layout         layout
	mayMissChanges bool
	err            error
	deadline       time.Time     // until when link may be used or, without one, callers wait for the next state
	replaced       chan struct{} // closed when a newer state is published
}

// monitor sends the heartbeats. From them it keeps the current state, and tells changes how long copies may be used.
type monitor struct {
	settings  *settings
	changes   *store.Changes
	sentinels *sentinels // nil without Sentinel
	state     atomic.Pointer[state]
	stop      context.CancelFunc
	stopped   chan struct{}

	writes  writeHealth
	reserve reserve

	// Only run's goroutine uses these.
	loss        lossDetector
	link        *link
	lastConnect time.Time // when a link was last tried
	lastReset   time.Time // when copies were last dropped
}

// startMonitor starts the goroutine that connects to Redis. It runs until close.
func startMonitor(s *settings, changes *store.Changes) *monitor {
	ctx, stop := context.WithCancel(context.Background())
	m := &monitor{settings: s, changes: changes, stop: stop, stopped: make(chan struct{})}
	m.reserve.size = s.reserveSize
	m.loss.markers = map[string]string{}
	masterChanged := make(chan struct{}, 1)
	if s.SentinelMaster != "" {
		m.sentinels = &sentinels{
			settings:      s,
			masterChanged: masterChanged,
			votes:         map[string]vote{},
			stop:          map[string]context.CancelFunc{},
		}
	}
	changes.TrustUntil(time.Unix(0, 0))
	m.state.Store(&state{err: errConnecting, deadline: time.Now().Add(reconnectWait), replaced: make(chan struct{})})
	go m.run(ctx, masterChanged)
	return m
}

func (m *monitor) close() {
	m.stop()
	<-m.stopped
}

// await returns a state with a link, and waits for one early in an outage. Without one nothing
// is read or written: a master that still answers may have been replaced.
func (m *monitor) await(ctx context.Context) (*state, error) {
	for {
		st := m.state.Load()
		left := time.Until(st.deadline)
		switch {
		case st.link != nil && left > 0:
			return st, nil
		case st.link != nil:
			return nil, errors.New("heartbeats are overdue")
		case left <= 0:
			return nil, st.err
		}
		select {
		case <-st.replaced:
		case <-time.After(left):
		case <-ctx.Done():
			return nil, fmt.Errorf("%w: %w", st.err, ctx.Err())
		}
	}
}

// run sends a heartbeat at each interval, and whenever a sentinel names another master, until ctx ends.
func (m *monitor) run(ctx context.Context, masterChanged <-chan struct{}) {
	defer close(m.stopped)
	reports := reporter{settings: m.settings}
	for ticks := time.Tick(heartbeatInterval); ctx.Err() == nil; {
		st := m.heartbeat(ctx)
		if ctx.Err() != nil {
			break
		}
		m.publish(st)
		if st.err == nil {
			m.watchWrites(ctx)
			if !m.settings.Passive {
				m.watchForLoss(ctx)
			}
			reports.reachable(st.link.tracked, m.writes.err())
		} else {
			reports.unreachable(st.err)
		}
		select {
		case <-ctx.Done():
		case <-ticks:
		case <-masterChanged:
		}
	}
	m.publish(&state{err: store.ErrClosed})
	if m.link != nil {
		m.link.close()
	}
	if m.sentinels != nil {
		m.sentinels.running.Wait()
	}
}

// heartbeat finds the master, replaces m.link if need be, and probes it.
func (m *monitor) heartbeat(ctx context.Context) *state {
	var err error
	addrs := m.settings.seeds
	confirmedAt := time.Now()
	if m.sentinels != nil {
		addrs = make([]string, 1)
		if addrs[0], confirmedAt, err = m.sentinels.master(ctx); err != nil {
			return &state{err: err}
		}
	}
	if m.link != nil && m.link.addr != addrs[0] {
		m.publish(&state{err: errConnecting})
		m.link.close()
		m.link = nil
	}
	if m.link == nil {
		err = m.reconnect(ctx, addrs, true)
	} else if !m.link.tracked && time.Since(m.lastConnect) >= m.settings.trackingRetry {
		_ = m.reconnect(ctx, addrs, true) // the untracked link goes on otherwise
	}
	var mayMissChanges bool
	if err == nil {
		mayMissChanges, err = m.link.probe(ctx)
	}
	if refusesTracking(err) {
		err = m.reconnect(ctx, addrs, false)
		if err == nil {
			m.settings.OnWarning(errUntracked)
			mayMissChanges, err = m.link.probe(ctx)
		}
	}
	if err != nil {
		return &state{err: err}
	}
	return &state{link: m.link, layout: m.link.layout, mayMissChanges: mayMissChanges, deadline: confirmedAt.Add(Trust)}
}

// reconnect replaces m.link, unless it cannot connect. Calls on the old one have time to finish.
func (m *monitor) reconnect(ctx context.Context, addrs []string, tracked bool) error {
	old := m.link
	if old != nil && m.settings.Cluster { // the configured nodes may all be gone
		addrs = slices.AppendSeq(slices.Clone(addrs), maps.Keys(old.Nodes()))
	}
	m.lastConnect = time.Now()
	l, err := newLink(ctx, m.settings, m.changes, addrs, tracked)
	if err != nil {
		return err
	}
	m.link = l
	if old != nil {
		time.AfterFunc(timeout, old.close)
	}
	return nil
}

// publish makes st the current state, and outdates every copy if a change may have been missed.
// It does so in that order, so that nothing read through the old link can carry a mark taken after the reset.
func (m *monitor) publish(st *state) {
	old := m.state.Load()
	now := time.Now()
	trust := time.Unix(0, 0)
	switch {
	case st.link != nil:
		trust = st.deadline
	case errors.Is(st.err, store.ErrClosed):
	case old.link != nil:
		st.deadline = now.Add(reconnectWait)
	default:
		st.deadline = old.deadline
	}
	st.replaced = make(chan struct{})
	m.state.Store(st)
	connectionsChanged := st.link != old.link || st.mayMissChanges != old.mayMissChanges ||
		!slices.Equal(st.layout, old.layout)
	resetIsDue := st.mayMissChanges && now.Sub(m.lastReset) >= untrackedResetInterval
	if connectionsChanged || resetIsDue {
		m.changes.Reset()
		m.lastReset = now
	}
	if brief := m.lastReset.Add(untrackedTrust); st.mayMissChanges && brief.Before(trust) {
		trust = brief
	}
	m.changes.TrustUntil(trust)
	close(old.replaced)
}
