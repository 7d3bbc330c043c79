package main

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/caddysaml/caddy-saml/internal/people/ledger"
	"github.com/caddysaml/caddy-saml/internal/store"
)

// memory takes a ledger's values in place of a store, which spares each of them a commit.
type memory struct {
	store.Store
	values map[string][]byte
}

func (m memory) Get(_ context.Context, key string) ([]byte, error) {
	if value, ok := m.values[key]; ok {
		return value, nil
	}
	return nil, store.ErrNotFound
}

func (m memory) Write(_ context.Context, ops ...store.Op) error {
	for _, op := range ops {
		m.values[op.Key] = op.Value
	}
	return nil
}

// noHoldings is for users who are only created, and have no other name that they could be linked to.
type noHoldings struct{ ledger.Holdings }

func (noHoldings) Link(context.Context, []string, string) error { return nil }

// provision stores the first n users as the IdP of tenant 0 would have created them, and returns their IDs.
func provision(ctx context.Context, target store.Store, n int) (ids []string, err error) {
	m := memory{values: map[string][]byte{}}
	users := ledger.UserEditor{
		Ledger:   ledger.New(m, tenant(0).connection(), ledger.UserName, time.Now),
		Holdings: noHoldings{},
	}
	for u := range user(n) {
		r := ledger.Attributes{ledger.Emails: {{ledger.Value: u.email(), "type": "work", "primary": "true"}}}
		r.Set(ledger.UserName, u.email())
		r.Set(ledger.DisplayName, u.name())
		r.Set(ledger.ExternalID, u.name())
		created, err := users.Save(ctx, "", ledger.Replacement(ledger.Resource{Attributes: r}))
		if err != nil {
			return nil, err
		}
		ids = append(ids, created.After.Text(ledger.ID))
	}
	for keys := range slices.Chunk(slices.Sorted(maps.Keys(m.values)), 5000) {
		ops := make([]store.Op, len(keys))
		for i, key := range keys {
			ops[i] = store.Put(key, m.values[key], time.Time{})
		}
		if err := target.Write(ctx, ops...); err != nil {
			return nil, err
		}
	}
	return ids, nil
}
