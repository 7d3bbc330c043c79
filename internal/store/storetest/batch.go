package storetest

import (
	"context"

	"github.com/caddysaml/caddy-saml/internal/store"
)

// Batch keeps writes back, so that a store can be filled in few commits.
// That is sound for the logins of new users, which read nothing that they wrote.
type Batch struct {
	store.Store
	Ops []store.Op
}

// Write implements store.Store.
func (b *Batch) Write(_ context.Context, ops ...store.Op) error {
	b.Ops = append(b.Ops, ops...)
	return nil
}
