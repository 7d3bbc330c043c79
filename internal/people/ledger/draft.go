package ledger

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// draft is a change that is being planned. Its Ledger has an allowance of its own, and spares repeated reads.
type draft struct {
	*Ledger
	// head is as it is to become, and old as it was stored.
	head head
	old  []byte
	ops  []store.Op
	// written counts the bytes of the records in ops.
	written int
	// claims has those that ops change, as they are to become.
	claims map[string]claim
	// first is what must be done before the change is stored, once nothing can refuse it.
	first []func() error
}

// change stores what plan drafts, planning again if another node came between.
func (l *Ledger) change(ctx context.Context, plan func(*draft) error) error {
	return l.turns.take(ctx, l.keys, func(seen *latest) error {
		seen.note(l.settled.take())
		return l.commit(ctx, seen, plan)
	})
}

// commit applies any backlog, then what plan drafts, then the backlog that this leaves.
func (l *Ledger) commit(ctx context.Context, seen *latest, plan func(*draft) error) error {
	planned := false
	for {
		var d *draft
		var behind bool
		err := record.Retry(ctx, l.store, func() (_ []store.Op, err error) {
			d, err = l.newDraft(ctx, seen.take())
			if err != nil {
				return nil, err
			}
			behind = d.head.Backlog > 0
			if behind {
				err = d.advance(ctx)
			} else if !planned {
				err = plan(d)
			}
			if err != nil || len(d.ops) == 0 {
				return nil, err
			}
			return d.finish()
		})
		if err != nil {
			return err
		}
		seen.note(d.head)
		if !behind {
			planned = true
			ctx = context.WithoutCancel(ctx) // a client that hangs up must not leave a backlog
		}
		if planned && d.head.Backlog == 0 {
			return nil
		}
	}
}

// newDraft begins at the head that was seen or, if none was, at the stored one.
func (l *Ledger) newDraft(ctx context.Context, seen head) (d *draft, err error) {
	reads := &memo{Store: l.store}
	if seen.Revision > 0 {
		reads.values.Store(l.keys.head(), record.Encode(seen))
	}
	own := *l
	own.store = reads
	d = &draft{Ledger: &own, claims: map[string]claim{}}
	d.head, d.old, err = record.Get[head](ctx, reads, l.keys.head())
	return d, err
}

// finish returns the write that stores the draft, if no other has been stored since its head.
func (d *draft) finish() ([]store.Op, error) {
	for _, step := range d.first {
		if err := step(); err != nil {
			return nil, err
		}
	}
	d.head.Revision++
	return append([]store.Op{record.Replace(d.keys.head(), d.old, d.head, never)}, d.ops...), nil
}

func put[T any](d *draft, key string, v T) {
	value := record.Encode(v)
	d.ops = append(d.ops, store.Put(key, value, never))
	d.written += len(value)
}

func (d *draft) delete(keys ...string) {
	for _, key := range keys {
		d.ops = append(d.ops, store.Delete(key))
	}
}

// maxMemo is how many bytes of keys and values a memo keeps.
const maxMemo = 128 << 10

// memo is a store that remembers the first records that it finds. Any later one is read again if it is needed again:
// should another node have changed it in between, the draft's write fails on the head.
type memo struct {
	store.Store
	values sync.Map
	size   atomic.Int64
}

func (m *memo) Get(ctx context.Context, key string) ([]byte, error) {
	if value, ok := m.values.Load(key); ok {
		return value.([]byte), nil
	}
	value, err := m.Store.Get(ctx, key)
	if err == nil && m.size.Add(int64(len(key)+len(value))) <= maxMemo {
		m.values.Store(key, value)
	}
	return value, err
}
