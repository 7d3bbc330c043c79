package people

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

const (
	// lockLease is when a lock lapses if its holder has died. The holder gets half of that for its work.
	lockLease = time.Minute
	lockPoll  = 10 * time.Millisecond
)

// A Lock guards the adding of records to a set whose size is limited.
type Lock string

// SitesLock guards the sites that are made in the console.
const SitesLock Lock = createdSites

// TokensLock guards the tokens of a subject.
func TokensLock(subject string) Lock { return Lock(tokensOf(subject)) }

// InvitationsLock guards the invitations to an organization.
func InvitationsLock(org string) Lock { return Lock(invitationsAt(org)) }

// ProposalsLock guards the proposals of a connection.
func ProposalsLock(connection string) Lock { return Lock(proposalsVia(connection)) }

// Locks makes counting a set and adding to it one step, across all nodes that share the store.
type Locks struct {
	store store.Store
	now   func() time.Time
	// local has a channel for each Lock that a request of this node holds or polls for. It closes when that is done.
	local sync.Map
}

// With calls work while it holds all of locks. work must use the context that it is given.
func (l *Locks) With(ctx context.Context, work func(context.Context) error, locks ...Lock) error {
	if len(locks) == 0 {
		return work(ctx)
	}
	// Everyone takes locks in the same order, so no two wait for each other.
	locks = slices.Compact(slices.Sorted(slices.Values(locks)))
	leave, err := l.queue(ctx, locks[0])
	if err != nil {
		return err
	}
	defer leave()

	key := lockPrefix + string(locks[0])
	holder := record.Encode(record.NewID())
	// This also follows a failure, as a write that timed out may have been applied. The lease covers the rest.
	defer func() { _ = record.Apply(ctx, l.store, record.Erase(key, holder)) }()
	if err := l.acquire(ctx, key, holder); err != nil {
		return err
	}
	leased, cancel := context.WithTimeout(ctx, lockLease/2)
	defer cancel()
	return l.With(leased, work, locks[1:]...)
}

// queue waits for this node's other requests, so that only one of them at a time asks the store for a lock.
func (l *Locks) queue(ctx context.Context, lock Lock) (leave func(), err error) {
	done := make(chan struct{})
	for {
		ahead, taken := l.local.LoadOrStore(lock, done)
		if !taken {
			return func() {
				l.local.Delete(lock)
				close(done)
			}, nil
		}
		select {
		case <-ahead.(chan struct{}):
		case <-ctx.Done():
			return nil, lockBusy()
		}
	}
}

// acquire creates key, once no other node holds it.
func (l *Locks) acquire(ctx context.Context, key string, holder []byte) error {
	ctx, cancel := context.WithTimeout(ctx, 2*lockLease)
	defer cancel()
	for {
		conflict, err := record.Write(ctx, l.store, store.Create(key, holder, l.now().Add(lockLease)))
		if conflict < 0 {
			return err
		}
		select {
		case <-time.After(lockPoll):
		case <-ctx.Done():
			return lockBusy()
		}
	}
}

func lockBusy() error {
	return refusal.New(refusal.Busy, "other requests kept adding to the same tokens, invitations, proposals or sites").
		Fix("Try again. If it lasts, find the script that sends them.")
}
