package people

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// watchEvery keeps the promise that a change of IdP stops sessions within a second.
const watchEvery = 500 * time.Millisecond

// Reconciler does to the records what the configuration commands: it migrates them, lowers limits, accepts
// another IdP, erases the people of the one before, and lists people anew. Only a configuration in force may call it.
// Its loop does all that ahead of time, and a request that finds something due waits for the same work.
type Reconciler struct{ *scope }

func (s *scope) reconciler() *Reconciler { return &Reconciler{scope: s} }

// Settle migrates the store, puts the limits on record, and compares each connection's IdP with its binding.
// It leaves the long jobs to Finish.
func (r *Reconciler) Settle(ctx context.Context) error {
	if _, err := r.prepare(ctx); err != nil {
		return err
	}
	for _, c := range r.snapshot.All() {
		if isSighted(&c.Sightings.Latest, c.IdPEntityID()) {
			continue
		}
		if _, _, err := r.reconcile(ctx, c, c.IdPEntityID()); err != nil {
			return err
		}
	}
	return nil
}

// ready implements reconciling. A client that hangs up does not stop a migration.
func (r *Reconciler) ready(ctx context.Context) (*longest, error) {
	if l := r.db.longest.Load(); l != nil {
		return l, nil
	}
	return r.prepare(context.WithoutCancel(ctx))
}

// prepare migrates the store and records the limits, once for each configuration.
func (r *Reconciler) prepare(ctx context.Context) (*longest, error) {
	if l := r.db.longest.Load(); l != nil {
		return l, nil
	}
	// This comes first, so that requests do not queue up to learn that the store is out of reach.
	if err := r.Ping(ctx); err != nil {
		return nil, err
	}
	unlock, err := r.db.lockJob(ctx, "prepare")
	if err != nil {
		return nil, err
	}
	defer unlock()
	if l := r.db.longest.Load(); l != nil {
		return l, nil
	}
	if err := r.migrator().migrateStore(ctx); err != nil {
		return nil, err
	}
	l, err := r.recordLimits(ctx)
	if err != nil {
		return nil, err
	}
	r.db.longest.Store(l)
	return l, nil
}

// reconcile implements reconciling. It may migrate the connection's records, or begin their erasure.
func (r *Reconciler) reconcile(
	ctx context.Context, c *connection.Connection, current string,
) (*binding, []byte, error) {
	b, raw, err := record.Get[binding](ctx, r.store, bindingKey(c.Name))
	if err == nil && b.Layout != presentLayout {
		// A connection that was not configured at the upgrade is migrated when it is first used.
		if err := r.migrator().migrate(context.WithoutCancel(ctx), []string{c.Name}); err != nil {
			return nil, nil, err
		}
		b, raw, err = record.Get[binding](ctx, r.store, bindingKey(c.Name))
	}
	if err != nil {
		return nil, nil, err
	}
	isNew := r.snapshot.Named(c.Name) != nil && !isSighted(&c.Sightings.Latest, current)
	if raw != nil && (isNew || b.isToRebind(c, current)) {
		changed, err := r.rebind(ctx, c, current)
		if err != nil {
			return nil, nil, err
		}
		b = *changed
		raw = record.Encode(b)
	}
	if b.Erasing != nil {
		r.db.unswept.Store(c.Name, true)
	}
	if current != "" && b.IdP == current && !isSighted(&c.Sightings.Agreed, current) {
		c.Sightings.Agreed.Store(new(current))
	}
	if isNew {
		r.noteIdP(c, &b, current)
	}
	return &b, raw, nil
}

// rebind stores in a binding what the configuration says of the connection's IdP and of its groups.
func (r *Reconciler) rebind(ctx context.Context, c *connection.Connection, current string) (*binding, error) {
	var before binding
	b, err := r.changeBinding(ctx, c.Name, func(b *binding) {
		before = *b
		if b.isToRebind(c, current) {
			b.bind(c, current)
			if accepts(c, current) && !c.Accept.SamePeople {
				b.erase(true, r.now())
			}
		}
		if current != "" && b.IdP == current {
			b.Source = c.Source.Place()
			b.Naming = cmp.Or(b.Naming, namingOf(c))
			b.provide(c, r.now())
		}
	})
	if err == nil && before.IdP != b.IdP && (before.IdP != "" || before.Erased != b.Erased) {
		r.audit.Warn("idp_accepted", zap.String("connection", c.Name), zap.String("known", before.IdP),
			zap.String("idp_entity_id", b.IdP), zap.Bool("same_people", c.Accept.SamePeople))
	}
	return b, err
}

// noteIdP acts once on each entity ID that a connection is found with.
func (r *Reconciler) noteIdP(c *connection.Connection, b *binding, current string) {
	before := c.Sightings.Latest.Swap(&current)
	if before != nil && *before == current {
		return
	}
	if before != nil {
		r.store.Changes().Changed(bindingKey(c.Name)) // no record has changed, but copies are out of date
	}
	if warning := NamingChanged(c, b.Naming); warning != "" && before == nil {
		r.audit.Warn("subject_changed", zap.String("connection", c.Name), zap.String("detail", warning))
	}
	if suspended := b.check(c); refusal.CodeOf(suspended) == refusal.IdPChanged {
		r.audit.Error("idp_changed", zap.String("connection", c.Name), zap.String("known", b.IdP),
			zap.String("idp_entity_id", current), zap.String("remedy", refusal.From(suspended).Remedy()))
	}
}

// Ping fails if the store does not answer.
func (r *Reconciler) Ping(ctx context.Context) error {
	_, _, err := record.Get[longest](ctx, r.store, lifetimesKey)
	return err
}

// Finish does the long jobs that follow Settle. It sweeps away erased people, completes SCIM's large changes,
// and lists and links people anew where the configuration has changed.
func (r *Reconciler) Finish(ctx context.Context) error {
	if err := r.sweepErased(ctx); err != nil {
		return err
	}
	for _, c := range r.snapshot.All() {
		if c.SCIM.IsOn() {
			b, err := r.binding(ctx, c, false)
			if err != nil {
				return err
			}
			if err := r.ledger(c, b).Settle(ctx); err != nil {
				return err
			}
		}
		if r.snapshot.Console || len(c.Domains) > 0 || c.SCIM.IsOn() {
			if err := r.roster().index(ctx, c); err != nil {
				return err
			}
		}
	}
	return nil
}

// RunUpkeep reconciles the records with the registry's newest snapshot until ctx ends.
// It calls failed for the first failure in a row.
func (d *DB) RunUpkeep(ctx context.Context, registry *connection.Registry, failed func(error)) {
	repeat := func(job func(*Reconciler) error) {
		wasFailing := false
		for ticks := time.Tick(watchEvery); ctx.Err() == nil; {
			err := job(d.scope(registry.Snapshot()).reconciler())
			if err != nil && !wasFailing && ctx.Err() == nil {
				failed(err)
			}
			wasFailing = err != nil
			select {
			case <-ticks:
			case <-ctx.Done():
			}
		}
	}
	var loops sync.WaitGroup
	var isSettled atomic.Bool
	isFinished := false
	loops.Go(func() {
		repeat(func(r *Reconciler) (err error) {
			switch {
			case isFinished:
				return r.sweepErased(ctx)
			case isSettled.Load():
				err = r.Finish(ctx)
				isFinished = err == nil
			}
			return err
		})
	})
	repeat(func(r *Reconciler) error {
		err := r.Settle(ctx)
		isSettled.Store(err == nil)
		return err
	})
	loops.Wait()
}
