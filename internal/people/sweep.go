package people

import (
	"context"
	"errors"
	"slices"

	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// An erasure is one write to the connection's binding, after which readers pass over the old records.
// The sweep then deletes them. It takes only what is older than the erasure, so new people can sign in meanwhile.

func sweepJob(connection string) string { return "sweep " + connection }

// sweepErased completes the erasures that this node has come across.
func (r *Reconciler) sweepErased(ctx context.Context) error {
	for key := range r.db.unswept.Range {
		name := key.(string)
		err := r.db.exclusively(ctx, sweepJob(name), func(ctx context.Context) error {
			return r.operator().sweep(ctx, leisurely, name, new(Tally))
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// sweep deletes the records of a connection's earlier generations, if that is yet to be done.
func (o *Operator) sweep(ctx context.Context, p pace, name string, tally *Tally) error {
	for {
		b, _, err := record.Get[binding](ctx, o.store, bindingKey(name))
		if err != nil {
			return err
		}
		if b.Erasing == nil {
			o.db.unswept.Delete(name)
			return nil
		}
		for _, step := range []func(*sweeper, context.Context) error{
			(*sweeper).sites, (*sweeper).people, (*sweeper).credentials, (*sweeper).ledgers, (*sweeper).removals,
		} {
			if err := step(&sweeper{scope: o.scope, pace: p, name: name, binding: b, tally: tally}, ctx); err != nil {
				return err
			}
		}
		_, err = o.changeBinding(ctx, name, func(latest *binding) {
			if latest.Erased == b.Erased {
				latest.Erasing = nil
			}
		})
		if err != nil {
			return err
		}
	}
}

// sweeper has the steps of one sweep.
type sweeper struct {
	*scope
	pace    pace
	name    string
	binding binding
	tally   *Tally
}

// sites forgets the sites that grants have named. The next login or grant names them again.
func (s *sweeper) sites(ctx context.Context) error {
	for _, set := range []string{sitesMapped(s.name), sitesGiven(s.name)} {
		err := s.inChunks(ctx, s.pace, set, func(_ *record.Batch, sites []string) error {
			var ops []store.Op
			for _, site := range sites {
				ops = append(ops, store.Remove(set, site))
			}
			return record.Apply(ctx, s.store, ops...)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// people stores each person as they read, which leaves out the erased names and moves what their heirs keep.
func (s *sweeper) people(ctx context.Context) error {
	erased := s.binding.Erased.Time()
	if err := s.operator().withdrawEnded(ctx, s.name, s.tally); err != nil {
		return err
	}
	err := s.changeEveryone(ctx, s.pace, s.name, unchanged, func(p *rights.Person) error {
		s.tally.countErased(p.Retired)
		if !p.Console {
			return nil
		}
		var names []*rights.Name
		for i := range p.Retired {
			names = append(names, &p.Retired[i])
		}
		return s.operator().eraseTraces(ctx, names, erased, s.tally)
	})
	if err != nil {
		return err
	}
	return s.operator().unsign(ctx, guestsOf(s.name), func(g rights.StoredGrant) bool {
		return rights.ConnectionOf(g.By) == s.name && !g.At.After(erased)
	})
}

func (s *sweeper) credentials(ctx context.Context) error {
	stays := func(_ *rights.Person, _ *Authorization, h rights.Holding) bool { return !h.Ended }
	if err := s.operator().reviseTokensVia(ctx, s.pace, s.name, stays, s.tally); err != nil {
		return err
	}
	if err := s.operator().withdrawEnded(ctx, s.name, s.tally); err != nil {
		return err
	}
	isErased := func(id Identity) bool { return id.Connection == s.name && id.Epoch < s.binding.Erased }
	return s.inChunks(ctx, s.pace, allSessions, func(batch *record.Batch, ids []string) error {
		sessions, err := recordsAt[Session](ctx, batch, sessionPrefix, ids)
		if err != nil {
			return err
		}
		sessions = slices.DeleteFunc(sessions, func(s *Session) bool {
			return !slices.ContainsFunc(s.Identities, isErased)
		})
		return inParallel(ctx, chunkSize, sessions, func(session *Session) error {
			goes := func(_ *Session, id Identity) bool { return isErased(id) }
			return s.operator().endIdentities(ctx, session.ID, goes, false, s.tally.session)
		})
	})
}

// ledgers erases SCIM's records. In the generation that goes on, the names that deny stay.
func (s *sweeper) ledgers(ctx context.Context) error {
	c := s.connection(s.name)
	for _, generation := range s.binding.Erasing.Ledgers {
		guarded := *s.scope
		guarded.store = whileErasing{Store: s.store, connection: s.name, epoch: s.binding.Erased}
		if err := guarded.ledger(c, &binding{Ledger: generation}).Erase(ctx, generation != s.binding.Ledger); err != nil {
			return err
		}
	}
	return nil
}

// whileErasing is a store that takes writes only while an erasure is under way.
// It stops a node whose work another has completed: what it finds next is of new people.
type whileErasing struct {
	store.Store
	connection string
	epoch      Epoch
}

func (w whileErasing) Write(ctx context.Context, ops ...store.Op) error {
	b, _, err := record.Get[binding](ctx, w.Store, bindingKey(w.connection))
	if err != nil {
		return err
	}
	if b.Erasing == nil || b.Erased != w.epoch {
		return errors.New("another node has taken the erasure over")
	}
	return w.Store.Write(ctx, ops...)
}

// removals erases those that the connection's owners made, and all that name its people.
func (s *sweeper) removals(ctx context.Context) error {
	if !s.binding.Erasing.All {
		return nil
	}
	cleared := s.binding.Cleared
	goes := func(a *rights.Account, r rights.Removal) bool {
		return r.Connection == s.name && r.Epoch < cleared || a.Connection == s.name && a.Generation < cleared
	}
	return s.inChunks(ctx, s.pace, removalsVia(s.name), func(_ *record.Batch, keys []string) error {
		return inParallel(ctx, 16, keys, func(key string) error { return s.operator().dropRemovals(ctx, key, goes) })
	})
}
