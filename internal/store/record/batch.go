package record

import (
	"context"
	"slices"

	"github.com/caddysaml/caddy-saml/internal/store"
)

// maxKeysPerRead keeps one round trip short.
const maxKeysPerRead = 2000

// Batch reads records that lead to further records, with one round trip for each step along the way.
// It reads each key once, so it is for one look at the store. It is not safe for concurrent use.
type Batch struct {
	from store.Reader
	// values has an entry for each key that was asked for. It is nil for one that is absent, or is among unread.
	values  map[string][]byte
	unread  []string
	waiting []func() error
}

// NewBatch returns a Batch that has read nothing.
func NewBatch(from store.Reader) *Batch {
	return &Batch{from: from, values: map[string][]byte{}}
}

// Want has Run call then with the record at key and its stored form. If there is none, those are zero and nil.
// then may keep and change the record, and may want others.
func Want[T any](b *Batch, key string, then func(v *T, raw []byte)) {
	b.Prefetch(key)
	b.waiting = append(b.waiting, func() error {
		v := new(T)
		raw := b.values[key]
		if raw != nil {
			if err := decode(key, raw, v); err != nil {
				return err
			}
		}
		then(v, raw)
		return nil
	})
}

// Prefetch has keys read with the next round trip, so that a later Want or Read of them takes none.
func (b *Batch) Prefetch(keys ...string) {
	for _, key := range keys {
		if _, asked := b.values[key]; !asked {
			b.values[key] = nil
			b.unread = append(b.unread, key)
		}
	}
}

// Run reads until nothing more is wanted. After an error, the Batch is of no further use.
func (b *Batch) Run(ctx context.Context) error {
	for len(b.waiting) > 0 {
		for keys := range slices.Chunk(b.unread, maxKeysPerRead) {
			values, err := b.from.GetMany(ctx, keys)
			if err != nil {
				return unavailable(err)
			}
			for i, key := range keys {
				b.values[key] = values[i]
			}
		}
		answered := b.waiting
		b.unread = nil
		b.waiting = nil
		for _, deliver := range answered {
			if err := deliver(); err != nil {
				return err
			}
		}
	}
	return nil
}

// Read is Get through a Batch, which it runs.
func Read[T any](ctx context.Context, b *Batch, key string) (v *T, raw []byte, err error) {
	Want(b, key, func(found *T, stored []byte) {
		v = found
		raw = stored
	})
	err = b.Run(ctx)
	return v, raw, err
}

// Stored returns the stored form of a record that has been read, or nil if there is none.
func (b *Batch) Stored(key string) []byte { return b.values[key] }

// Reread returns another copy of a record that has been read, or nil if there is none.
func Reread[T any](b *Batch, key string) *T {
	v := new(T)
	if raw := b.values[key]; raw == nil || decode(key, raw, v) != nil {
		return nil
	}
	return v
}
