// Package ledger keeps the users and groups that one connection's IdP has provisioned.
// Its errors are refusals, ErrAllowance, or of type *Error.
//
// A change is one write that begins by swapping the connection's head. So changes
// take turns, across nodes too, and each is stored whole or not at all. One that moves
// many members stores them as a backlog, which is applied before anything else happens.
package ledger

import (
	"cmp"
	"context"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// The limits on one connection.
const (
	MaxResources = 1_000_000
	// MaxGroups is for one user, and MaxSharers for one address or externalId.
	MaxGroups  = 5000
	MaxSharers = 1000
	// MaxMoves is how many members one request can add and remove.
	MaxMoves = 100_000
	// MaxFormer is how many earlier names of a user are followed. What an older one holds is ended.
	MaxFormer = 100
)

// Ledger is one connection's records.
type Ledger struct {
	store store.Store
	keys  keys
	now   func() time.Time
	// match is the attribute whose value is a user's name at login.
	match string
	turns *Turns
	// settled is the head that Settle read, which spares the next change a round trip.
	settled *latest
	// allowance is set by Within.
	allowance allowance
}

// New returns a connection's ledger.
// match is UserName, Emails or ExternalID, or "" for a connection without SCIM.
func New(s store.Store, connection, match string, now func() time.Time) *Ledger {
	return &Ledger{
		store:   s,
		keys:    keysOf(connection),
		now:     now,
		match:   match,
		turns:   new(Turns),
		settled: new(latest),
	}
}

// head changes with every write.
type head struct {
	Revision int64 `json:"revision"`
	Users    order `json:"users,omitempty"`
	Groups   order `json:"groups,omitempty"`
	// Backlog is how many steps of the last change are yet to be applied. The highest is next.
	Backlog int `json:"backlog,omitempty"`
}

func (h *head) order(kind Kind) *order {
	if kind == User {
		return &h.Users
	}
	return &h.Groups
}

// entry is a user, or a group without its members.
type entry struct {
	Attributes Attributes `json:"attributes"`
	// Chunk is its place in the order.
	Chunk int `json:"chunk"`
	// Former are the names that a user had before, oldest first.
	Former []Key `json:"former,omitempty"`
	// Ending is set from a user's deactivation until their holdings have been ended.
	Ending bool `json:"ending,omitempty"`
}

func (e *entry) id() string { return e.Attributes.Text(ID) }

// account is all that a request needs to know of a user.
type account struct {
	Inactive bool `json:"inactive,omitempty"`
	// Groups are IDs. For a moment, or after a crash, some may be of deleted groups.
	Groups []string `json:"groups,omitempty"`
}

// getAll reads the record of each ID, several at once. Those that are absent are nil.
func getAll[T any](ctx context.Context, from store.Reader, ids []string, key func(id string) string) ([]*T, error) {
	all := make([]*T, len(ids))
	read := func(first int) error {
		for i := first; i < len(ids); i += maxReaders {
			if !record.IsID(ids[i]) {
				continue
			}
			v, raw, err := record.Get[T](ctx, from, key(ids[i]))
			if err != nil {
				return err
			}
			if raw != nil {
				all[i] = &v
			}
		}
		return nil
	}
	var others errgroup.Group
	for first := 1; first < min(len(ids), maxReaders); first++ {
		others.Go(func() error { return read(first) })
	}
	return all, cmp.Or(read(0), others.Wait())
}
