package redisstore

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddysaml/caddy-saml/internal/store"
)

// patience is how long into an outage calls wait for its end. It hides a start
// or a reconnection; later calls fail at once.
const patience = 1500 * time.Millisecond

var errConnecting = errors.New("not connected yet")

// view is a set of masters that heartbeats have proved current.
type view struct {
	conns  map[string]*conn
	layout layout    // empty unless there is a cluster
	proved time.Time // when the oldest heartbeat that it rests on was sent
}

// restOn makes the view depend on a report.
func (v *view) restOn(r report) {
	if v.proved.IsZero() || r.sent.Before(v.proved) {
		v.proved = r.sent
	}
}

func (v *view) master(key string) *conn {
	if len(v.layout) > 0 {
		if c := v.conns[v.layout.owner(slotOf(key))]; c != nil {
			return c
		}
	}
	for _, c := range v.conns {
		return c
	}
	panic("redisstore: a view has no master")
}

// reports holds the latest report of each server that has made one.
type reports map[target]report

// viewOf returns a view of the given masters, if all are well.
func (rs reports) viewOf(masters ...string) (*view, error) {
	v := &view{conns: make(map[string]*conn, len(masters))}
	for _, addr := range masters {
		r, ok := rs[target{addr: addr}]
		switch {
		case !ok:
			return nil, fmt.Errorf("%s: %w", addr, errConnecting)
		case r.err != nil:
			return nil, r.err
		case r.replica:
			return nil, fmt.Errorf("%s: it is no longer a master", addr)
		}
		v.conns[addr] = r.conn
		v.restOn(r)
	}
	return v, nil
}

// topology is a way of finding the masters. It returns them if the reports
// prove them, and in any case the servers that the reports name.
type topology func(reports) (*view, []target, error)

// state is what callers see: a view, or why there is none.
type state struct {
	view     *view
	err      error
	deadline time.Time     // of the view's trust, or of the callers' patience
	replaced chan struct{} // closed when a newer state is published
}

// monitor turns heartbeats into the current view, and into trust in copies.
type monitor struct {
	settings *settings
	changes  *store.Changes
	topology topology
	seeds    []target
	state    atomic.Pointer[state]
	running  sync.WaitGroup

	mu      sync.Mutex
	peers   map[target]*peer
	reports reports
}

func startMonitor(s *settings, changes *store.Changes) *monitor {
	m := &monitor{settings: s, changes: changes, peers: map[target]*peer{}, reports: reports{}}
	for _, addr := range s.seeds {
		m.seeds = append(m.seeds, target{addr: addr, sentinel: s.SentinelMaster != ""})
	}
	switch {
	case s.SentinelMaster != "":
		m.topology = sentinelTopology
	case s.Cluster:
		m.topology = clusterTopology
	default:
		m.topology = func(rs reports) (*view, []target, error) {
			v, err := rs.viewOf(s.seeds[0])
			return v, nil, err
		}
	}
	changes.TrustUntil(time.Unix(0, 0))
	m.state.Store(&state{err: errConnecting, deadline: time.Now().Add(patience), replaced: make(chan struct{})})

	m.mu.Lock()
	defer m.mu.Unlock()
	m.watch(m.seeds)
	return m
}

// await returns the current view. Without one nothing is read or written: a
// master that still answers may have been deposed.
func (m *monitor) await(ctx context.Context) (*view, error) {
	for {
		st := m.state.Load()
		left := time.Until(st.deadline)
		switch {
		case st.view != nil && left > 0:
			return st.view, nil
		case st.view != nil:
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

func (m *monitor) deliver(p *peer, r report) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.peers[p.target] != p {
		return
	}
	m.reports[p.target] = r
	v, named, err := m.topology(m.reports)
	m.publish(v, err)
	m.watch(named)
	// During an outage any server once known may be the way back.
	if v != nil {
		m.keepOnly(slices.Concat(m.seeds, named))
	}
}

// publish changes the view before it resets the copies, so that nothing read
// through the old view can carry a mark taken after the reset.
func (m *monitor) publish(v *view, err error) {
	old := m.state.Load()
	st := &state{view: v, err: err, deadline: old.deadline, replaced: make(chan struct{})}
	trust := time.Unix(0, 0)
	switch {
	case v != nil:
		st.deadline = v.proved.Add(Trust)
		trust = st.deadline
	case errors.Is(err, store.ErrClosed):
		st.deadline = time.Time{}
	case old.view != nil:
		st.deadline = time.Now().Add(patience)
	}
	m.state.Store(st)
	if v == nil || old.view == nil || !maps.Equal(v.conns, old.view.conns) || !slices.Equal(v.layout, old.view.layout) {
		m.changes.Reset()
	}
	m.changes.TrustUntil(trust)
	close(old.replaced)
}

func (m *monitor) watch(targets []target) {
	for _, t := range targets {
		if m.peers[t] == nil {
			ctx, stop := context.WithCancel(context.Background())
			p := &peer{target: t, settings: m.settings, changes: m.changes, stop: stop}
			m.peers[t] = p
			m.running.Go(func() { p.run(ctx, m.deliver) })
		}
	}
}

func (m *monitor) keepOnly(targets []target) {
	for t, p := range m.peers {
		if !slices.Contains(targets, t) {
			p.stop()
			delete(m.peers, t)
			delete(m.reports, t)
		}
	}
}

func (m *monitor) close() {
	m.mu.Lock()
	m.publish(nil, store.ErrClosed)
	m.keepOnly(nil)
	m.mu.Unlock()
	m.running.Wait()
}
