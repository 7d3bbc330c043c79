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

	// patience is how long into an outage calls wait for its end. It hides a start
	// or a reconnection; later calls fail at once.
	patience = 1500 * time.Millisecond

	// While changes may go unannounced, copies are dropped at every other heartbeat, and none
	// outlasts deafTrust. That leaves time to end a stream within a second of the change.
	deafReset = heartbeatInterval * 7 / 4
	deafTrust = 700 * time.Millisecond
)

var errConnecting = errors.New("not connected yet")

// state is what callers see: a link that a heartbeat has proved, or why there is none.
type state struct {
	link     *link
	layout   layout
	deaf     bool
	err      error
	deadline time.Time     // of the proof, or of the callers' patience
	replaced chan struct{} // closed when a newer state is published
}

// monitor turns heartbeats into the current state, and into trust in copies.
type monitor struct {
	settings  *settings
	changes   *store.Changes
	sentinels *sentinels // nil without Sentinel
	state     atomic.Pointer[state]
	stop      context.CancelFunc
	stopped   chan struct{}

	writes  writeHealth
	reserve reserve

	// These belong to run.
	loss  lossDetector
	link  *link
	asked time.Time // when a link was last tried
	reset time.Time // when copies were last dropped
}

func startMonitor(s *settings, changes *store.Changes) *monitor {
	ctx, stop := context.WithCancel(context.Background())
	m := &monitor{settings: s, changes: changes, stop: stop, stopped: make(chan struct{})}
	m.reserve.size = s.reserveSize
	m.loss.markers = map[string]string{}
	news := make(chan struct{}, 1)
	if s.SentinelMaster != "" {
		m.sentinels = &sentinels{settings: s, news: news, votes: map[string]vote{}, stop: map[string]context.CancelFunc{}}
	}
	changes.TrustUntil(time.Unix(0, 0))
	m.state.Store(&state{err: errConnecting, deadline: time.Now().Add(patience), replaced: make(chan struct{})})
	go m.run(ctx, news)
	return m
}

func (m *monitor) close() {
	m.stop()
	<-m.stopped
}

// await returns a state with a link. Without one nothing is read or written: a
// master that still answers may have been deposed.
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

func (m *monitor) run(ctx context.Context, news <-chan struct{}) {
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
		case <-news:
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

func (m *monitor) heartbeat(ctx context.Context) *state {
	var err error
	addrs, proved := m.settings.seeds, time.Now()
	if m.sentinels != nil {
		addrs = make([]string, 1)
		if addrs[0], proved, err = m.sentinels.master(ctx); err != nil {
			return &state{err: err}
		}
	}
	if m.link != nil && m.link.addr != addrs[0] {
		m.publish(&state{err: errConnecting})
		m.link.close()
		m.link = nil
	}
	if m.link == nil {
		err = m.relink(ctx, addrs, true)
	} else if !m.link.tracked && time.Since(m.asked) >= m.settings.retrack {
		_ = m.relink(ctx, addrs, true) // the untracked link goes on otherwise
	}
	var deaf bool
	if err == nil {
		deaf, err = m.link.probe(ctx)
	}
	if refusesTracking(err) {
		if err = m.relink(ctx, addrs, false); err == nil {
			m.settings.OnWarning(errUntracked)
			deaf, err = m.link.probe(ctx)
		}
	}
	if err != nil {
		return &state{err: err}
	}
	return &state{link: m.link, layout: m.link.layout, deaf: deaf, deadline: proved.Add(Trust)}
}

// relink replaces the link, if it can. Calls on the old one have time to finish.
func (m *monitor) relink(ctx context.Context, addrs []string, tracked bool) error {
	old := m.link
	if old != nil && m.settings.Cluster { // the configured nodes may all be gone
		addrs = slices.AppendSeq(slices.Clone(addrs), maps.Keys(old.Nodes()))
	}
	m.asked = time.Now()
	l, err := newLink(ctx, m.settings, m.changes, addrs, tracked)
	if err != nil {
		return err
	}
	if m.link = l; old != nil {
		time.AfterFunc(timeout, old.close)
	}
	return nil
}

// publish changes the state before it resets the copies, so that nothing read
// through the old link can carry a mark taken after the reset.
func (m *monitor) publish(st *state) {
	old, now := m.state.Load(), time.Now()
	trust := time.Unix(0, 0)
	switch {
	case st.link != nil:
		trust = st.deadline
	case errors.Is(st.err, store.ErrClosed):
	case old.link != nil:
		st.deadline = now.Add(patience)
	default:
		st.deadline = old.deadline
	}
	st.replaced = make(chan struct{})
	m.state.Store(st)
	if st.link != old.link || st.deaf != old.deaf || !slices.Equal(st.layout, old.layout) || st.deaf && now.Sub(m.reset) >= deafReset {
		m.changes.Reset()
		m.reset = now
	}
	if brief := m.reset.Add(deafTrust); st.deaf && brief.Before(trust) {
		trust = brief
	}
	m.changes.TrustUntil(trust)
	close(old.replaced)
}
