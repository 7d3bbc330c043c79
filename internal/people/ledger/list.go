package ledger

import (
	"context"
	"errors"
	"slices"

	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// scanMemory is charged for reading every resource, which is too slow with the few readers of a small allowance.
const scanMemory = 1 << 20

// Filter chooses resources.
type Filter interface {
	Matches(Resource) bool
	// Keys returns values of the indexed attributes, of which whatever matches has at least one,
	// or nil if there are none.
	Keys(indexed ...string) []Key
	// Reads returns the part of an attribute that Matches depends on.
	Reads(attribute string) Part
}

// Query asks for Count of the resources that Filter matches, after skipping some.
type Query struct {
	// Filter is nil for all.
	Filter      Filter
	Skip, Count int
	// Related asks for each resource's related attribute.
	Related bool
	// MayBeShort ends the page where the allowance does, unless that leaves it empty.
	MayBeShort bool
}

// Page is the answer to a Query.
type Page struct {
	Resources []Resource
	// Total is how many resources match in all.
	Total int
}

// listing is a List under way.
type listing struct {
	relations
	query Query
	page  Page
	// matched counts the resources that have been read and match. skip is how many of them come before the page.
	matched, skip int
}

// List returns a page of resources. Without an index to go by, they are oldest first.
func (l *Ledger) List(ctx context.Context, kind Kind, q Query) (Page, error) {
	list := listing{relations: relations{Ledger: l, kind: kind, groupNames: map[string]string{}}, query: q}
	var err error
	if q.Filter == nil {
		err = list.readPage(ctx)
	} else {
		err = list.search(ctx)
	}
	return list.page, err
}

// readPage reads only the resources of the page.
func (l *listing) readPage(ctx context.Context) error {
	h, _, err := record.Get[head](ctx, l.store, l.keys.head())
	if err != nil {
		return err
	}
	o := *h.order(l.kind)
	l.page.Total = o.total()
	ids, err := l.ids(ctx, l.kind, o, l.query.Skip, l.query.Count)
	if err != nil {
		return err
	}
	return l.consider(ctx, ids)
}

// search reads every resource that the filter could match, since it has to count them.
func (l *listing) search(ctx context.Context) error {
	l.skip = l.query.Skip
	var err error
	if keys := l.query.Filter.Keys(append(indexed(l.kind), ID)...); keys != nil {
		err = l.considerHolders(ctx, keys)
	} else {
		err = l.considerAll(ctx)
	}
	l.page.Total = l.matched
	return err
}

func (l *listing) considerHolders(ctx context.Context, keys []Key) error {
	var ids []string
	for _, key := range keys {
		if key.Attribute == ID {
			ids = append(ids, key.Value)
			continue
		}
		c, _, err := record.Get[claim](ctx, l.store, l.keys.claim(l.kind, key))
		if err != nil {
			return err
		}
		if err := l.allowance.spend(memoryPerID * len(c.Holders)); err != nil {
			return err
		}
		for _, h := range c.Holders {
			ids = append(ids, h.ID)
		}
	}
	return l.consider(ctx, distinct(ids))
}

func (l *listing) considerAll(ctx context.Context) error {
	if err := l.allowance.spend(scanMemory); err != nil {
		return err
	}
	h, _, err := record.Get[head](ctx, l.store, l.keys.head())
	if err != nil {
		return err
	}
	for n, length := range *h.order(l.kind) {
		if length == 0 {
			continue
		}
		ids, err := l.chunk(ctx, l.kind, n)
		if err != nil {
			return err
		}
		if err := l.consider(ctx, ids); err != nil {
			return err
		}
	}
	return nil
}

func (l *listing) isFull() bool { return len(l.page.Resources) >= l.query.Count }

// consider reads resources, a few at a time, and adds to the page those that belong on it.
func (l *listing) consider(ctx context.Context, ids []string) error {
	var filtered Part
	if l.query.Filter != nil {
		filtered = l.query.Filter.Reads(l.kind.Related())
	}
	for batch := range slices.Chunk(ids, l.allowance.batch()) {
		if l.query.Filter == nil && l.isFull() {
			return nil
		}
		entries, err := getAll[entry](ctx, l.store, batch, l.keys.entry(l.kind))
		if err != nil {
			return err
		}
		if !filtered.isEmpty() {
			err = l.prepare(ctx, batch)
		} else if l.query.Related && !l.isFull() {
			err = l.endPageAt(l.prepare(ctx, batch))
		}
		if err != nil {
			return err
		}
		for _, e := range without(entries, nil) {
			if err := l.considerOne(ctx, e.Attributes, filtered); err != nil {
				return err
			}
		}
	}
	return nil
}

// considerOne adds a resource to the page if it belongs there. The filter looks at that part of its related attribute.
func (l *listing) considerOne(ctx context.Context, attributes Attributes, filtered Part) error {
	r := Resource{Attributes: attributes}
	if !filtered.isEmpty() {
		passing := allowance{limited: l.allowance.limited, left: l.allowance.whole}
		if err := l.add(ctx, &r, filtered, &passing); err != nil {
			return err
		}
	}
	if l.query.Filter != nil && !l.query.Filter.Matches(r) {
		return nil
	}
	l.matched++
	if l.matched <= l.skip || l.isFull() {
		return nil
	}
	delete(attributes, Groups)
	r.Members = nil
	err := l.allowance.spend(attributes.memory())
	if err == nil && l.query.Related {
		err = l.add(ctx, &r, Part{All: true}, &l.allowance)
	}
	if err == nil {
		l.page.Resources = append(l.page.Resources, r)
	}
	return l.endPageAt(err)
}

// endPageAt returns err, unless that is the end of the allowance and the page may end there too.
func (l *listing) endPageAt(err error) error {
	if errors.Is(err, ErrAllowance) && l.query.MayBeShort && len(l.page.Resources) > 0 {
		l.query.Count = len(l.page.Resources)
		return nil
	}
	return err
}
