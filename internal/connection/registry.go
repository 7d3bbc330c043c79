package connection

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal/option"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
)

// Registry holds the connections of a configuration, and keeps their IdPs' metadata current.
// It is safe for concurrent use. A request takes one Snapshot, and keeps it to its end.
type Registry struct {
	current  atomic.Pointer[Snapshot]
	metadata *idp.Scheduler
	// changing is held while the next snapshot is made.
	changing sync.Mutex
}

// NewRegistry returns a Registry that begins with the connections of first. It fetches nothing until Run.
// It reads their metadata files, and fails for one that has never loaded.
//
// previous, unless nil, has the connections that these are to replace. Metadata that they share is not parsed again.
func NewRegistry(ctx context.Context, first, previous *Snapshot, now func() time.Time) (*Registry, error) {
	if err := prepareSources(ctx, first.All(), previous); err != nil {
		return nil, err
	}
	r := &Registry{metadata: idp.NewScheduler(now)}
	for _, c := range first.All() {
		r.metadata.Add(c.Source)
	}
	r.current.Store(first)
	return r, nil
}

// Snapshot returns the connections as they are at this moment. It takes no lock.
func (r *Registry) Snapshot() *Snapshot { return r.current.Load() }

// Put adds connections, each in place of any with its name. It reads their metadata files as NewRegistry does.
// If it fails, nothing changes.
func (r *Registry) Put(ctx context.Context, connections ...*Connection) error {
	if err := prepareSources(ctx, connections, r.Snapshot()); err != nil {
		return err
	}
	r.changing.Lock()
	defer r.changing.Unlock()
	before := r.Snapshot()
	next, err := before.With(connections...)
	if err != nil {
		return err
	}
	for _, c := range connections {
		if old := before.Named(c.Name); old != nil {
			r.metadata.Remove(old.Source)
		}
		r.metadata.Add(c.Source)
	}
	r.current.Store(next)
	return nil
}

// Remove takes out the connection of that name, if there is one. Its people's records stay in the store.
func (r *Registry) Remove(name string) {
	r.changing.Lock()
	defer r.changing.Unlock()
	before := r.Snapshot()
	if old := before.Named(name); old != nil {
		r.current.Store(before.Without(name))
		r.metadata.Remove(old.Source)
	}
}

// Run fetches, refreshes and saves the metadata of all connections, those that are added later too, until ctx ends.
func (r *Registry) Run(ctx context.Context) { r.metadata.Run(ctx) }

// prepareSources has each of connections inherit from its namesake in previous, which may be nil,
// and reads the metadata of those that have it in a file.
func prepareSources(ctx context.Context, connections []*Connection, previous *Snapshot) error {
	for _, c := range connections {
		if previous != nil && previous.Named(c.Name) != nil {
			c.Source.Inherit(previous.Named(c.Name).Source)
		}
		if err := c.Source.LoadFile(ctx); err != nil {
			return option.Within("connection "+c.Name, option.Within("idp_metadata", err))
		}
	}
	return nil
}
