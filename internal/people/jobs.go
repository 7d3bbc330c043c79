package people

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

const (
	// leaseLength is how long the other nodes wait for one that has died in a job.
	leaseLength = 4 * time.Second
	leasePoll   = 50 * time.Millisecond
	// chunkSize is how many people a long job reads and writes at once.
	chunkSize = 100
)

// lockJob waits until nothing else on this node is doing the job of that name.
func (d *DB) lockJob(ctx context.Context, name string) (unlock func(), err error) {
	stored, _ := d.jobs.LoadOrStore(name, make(chan struct{}, 1))
	lock := stored.(chan struct{})
	select {
	case lock <- struct{}{}:
		return func() { <-lock }, nil
	case <-ctx.Done():
		return nil, refusal.New(refusal.Busy, "the request ended while the job %q was under way", name)
	}
}

// exclusively runs a job once no other node is running it. work's context ends if the lease is lost.
// That spares work, but is no guarantee: each job must be safe to run twice at once.
func (d *DB) exclusively(ctx context.Context, name string, work func(context.Context) error) error {
	unlock, err := d.lockJob(ctx, name)
	if err != nil {
		return err
	}
	defer unlock()
	if !d.options.Shared {
		return work(ctx)
	}
	key := leasePrefix + record.Digest(name)
	holder := record.Encode(record.NewID())
	for {
		conflict, err := record.Write(ctx, d.store, store.Create(key, holder, time.Now().Add(leaseLength)))
		if err != nil {
			return err
		}
		if conflict < 0 {
			break
		}
		if err := pause(ctx, leasePoll); err != nil {
			return err
		}
	}
	leased, stop := context.WithCancel(ctx)
	var renewing sync.WaitGroup
	renewing.Go(func() {
		defer stop()
		for pause(leased, leaseLength/4) == nil {
			conflict, _ := record.Write(leased, d.store, store.Swap(key, holder, holder, time.Now().Add(leaseLength)))
			if conflict >= 0 {
				return
			}
		}
	})
	err = work(leased)
	stop()
	renewing.Wait()
	_ = record.Apply(ctx, d.store, record.Erase(key, holder)) // else it lapses
	return err
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return refusal.New(refusal.StoreUnavailable, "%v", ctx.Err())
	}
}

// pace says how a long job shares the machine with requests.
type pace struct {
	workers int
	// rest is how many times as long as a chunk took its worker then waits.
	rest time.Duration
	// progress, if set, is called after each chunk.
	progress func(done, total int)
}

// The paces of a job that requests wait for, of one that an operator waits for, and of one that nobody waits for.
var (
	hurried   = pace{workers: 8}
	steady    = pace{workers: 1}
	leisurely = pace{workers: 1, rest: 4}
)

// inChunks calls work for the members of sets, a chunk at a time. Each chunk has a Batch of its own.
func (s *scope) inChunks(ctx context.Context, p pace, set string, work func(*record.Batch, []string) error) error {
	members, err := membersOf(ctx, s.store, set)
	if err != nil {
		return err
	}
	var done atomic.Int64
	return inParallel(ctx, p.workers, slices.Collect(slices.Chunk(members, chunkSize)), func(chunk []string) error {
		began := time.Now()
		if err := work(record.NewBatch(s.store), chunk); err != nil {
			return err
		}
		if p.progress != nil {
			p.progress(int(done.Add(int64(len(chunk)))), len(members))
		}
		if p.rest == 0 || len(members) <= chunkSize {
			return nil
		}
		return pause(ctx, p.rest*time.Since(began))
	})
}

// profileSubjects returns the subjects of the profiles that have these digests.
func profileSubjects(ctx context.Context, batch *record.Batch, digests []string) ([]string, error) {
	found, err := recordsAt[struct{ Connection, User string }](ctx, batch, profilePrefix, digests)
	var subjects []string
	for _, names := range found {
		subjects = append(subjects, rights.Subject(names.Connection, names.User))
	}
	return subjects, err
}

// accountSubjects returns a subject of each account that has one of these digests, and a name.
func accountSubjects(ctx context.Context, batch *record.Batch, digests []string) ([]string, error) {
	accounts, err := recordsAt[rights.Account](ctx, batch, accountPrefix, digests)
	var subjects []string
	for _, a := range accounts {
		if len(a.Names) > 0 {
			subjects = append(subjects, rights.Subject(a.Connection, a.Names[0].User))
		}
	}
	return subjects, err
}

// subjectReader is profileSubjects or accountSubjects.
type subjectReader func(context.Context, *record.Batch, []string) ([]string, error)

// changeListed applies edit to everyone in a set. Unless nil, then is called with each person once they are stored.
func (s *scope) changeListed(
	ctx context.Context, p pace, set string, subjectsOf subjectReader, edit, then func(*rights.Person) error,
) error {
	return s.inChunks(ctx, p, set, func(batch *record.Batch, digests []string) error {
		subjects, err := subjectsOf(ctx, batch, digests)
		if err != nil {
			return err
		}
		lookups := make([]lookup, len(subjects))
		for i, subject := range subjects {
			lookups[i].subject = subject
		}
		persons, err := s.changeAll(ctx, batch, lookups, func(_ int, p *rights.Person) error { return edit(p) })
		if err != nil || then == nil {
			return err
		}
		return inParallel(ctx, 8, persons, then)
	})
}

// changeEveryone is changeListed for all the people of a connection.
func (s *scope) changeEveryone(ctx context.Context, p pace, name string, edit, then func(*rights.Person) error) error {
	if err := s.changeListed(ctx, p, accountsVia(name), accountSubjects, edit, then); err != nil {
		return err
	}
	return s.changeListed(ctx, p, profilesVia(name), profileSubjects, edit, then)
}
