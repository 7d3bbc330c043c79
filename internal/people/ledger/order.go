package ledger

import (
	"context"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// order is the length of each chunk of IDs, oldest first. SCIM pages by position,
// and this finds a position without reading what comes before it.
type order []uint8

const chunkLength = 128

func (o order) total() (n int) {
	for _, length := range o {
		n += int(length)
	}
	return n
}

func (l *Ledger) chunk(ctx context.Context, kind Kind, n int) ([]string, error) {
	ids, _, err := record.Get[string](ctx, l.store, l.keys.chunk(kind, n))
	return strings.Fields(ids), err
}

// ids returns up to count IDs, after skipping some.
func (l *Ledger) ids(ctx context.Context, kind Kind, o order, skip, count int) (ids []string, err error) {
	for n := 0; n < len(o) && len(ids) < count; n++ {
		if skip >= int(o[n]) {
			skip -= int(o[n])
			continue
		}
		chunk, err := l.chunk(ctx, kind, n)
		if err != nil {
			return nil, err
		}
		ids = append(ids, chunk[min(skip, len(chunk)):]...)
		skip = 0
	}
	return ids[:min(count, len(ids))], nil
}

// enlist puts e last in the order.
func (d *draft) enlist(ctx context.Context, kind Kind, e *entry) error {
	o := d.head.order(kind)
	if o.total() >= MaxResources {
		return refuse(TooMany, "a connection can have %d of type %s at most", MaxResources, kind)
	}
	if len(*o) == 0 || (*o)[len(*o)-1] == chunkLength {
		*o = append(*o, 0)
	}
	e.Chunk = len(*o) - 1
	return d.editChunk(ctx, kind, e.Chunk, func(ids []string) []string { return append(ids, e.id()) })
}

// delist deletes e, and its place in the order.
func (d *draft) delist(ctx context.Context, kind Kind, e *entry) error {
	d.delete(d.keys.entry(kind)(e.id()))
	return d.editChunk(ctx, kind, e.Chunk, func(ids []string) []string { return without(ids, e.id()) })
}

func (d *draft) editChunk(ctx context.Context, kind Kind, n int, edit func([]string) []string) error {
	ids, err := d.chunk(ctx, kind, n)
	if err != nil {
		return err
	}
	ids = edit(ids)
	if len(ids) == 0 {
		d.delete(d.keys.chunk(kind, n))
	} else {
		put(d, d.keys.chunk(kind, n), strings.Join(ids, " "))
	}
	if o := *d.head.order(kind); n < len(o) { // else the head is out of date, and the draft will be made again
		o[n] = uint8(len(ids))
	}
	return nil
}

func without[T comparable](list []T, item T) []T {
	return slices.DeleteFunc(list, func(each T) bool { return each == item })
}
