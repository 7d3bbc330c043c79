package budget

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// MaxWaiting is how many requests of one tenant may wait for one kind of turn.
const MaxWaiting = 256

type laneLimits struct {
	// bytes and turns are for all tenants together, and turnsEach for one.
	bytes, turns, turnsEach int
	// wait is how long a request waits for its turn.
	wait time.Duration
}

// lane hands out turns. Tenants are served in rotation, and each tenant's smallest request comes first.
type lane struct {
	limits laneLimits

	mu           sync.Mutex
	bytes, turns int
	// queues has the tenants that have a turn or wait for one.
	queues map[string]*queue
	// lastPlace is the end of the rotation.
	lastPlace uint64
}

// queue is one tenant's part of a lane.
type queue struct {
	// place is lowest for the tenant that is served next.
	place uint64
	turns int
	// waiting is in the order of service.
	waiting []*turn
}

type turn struct {
	bytes int
	// granted is closed when the turn begins.
	granted chan struct{}
}

func newLane(limits laneLimits) *lane {
	return &lane{limits: limits, queues: map[string]*queue{}}
}

// run calls work in a turn of that many bytes, or of the whole lane if that is less.
func (l *lane) run(ctx context.Context, tenant string, bytes int, work func() error) error {
	t := &turn{bytes: min(bytes, l.limits.bytes), granted: make(chan struct{})}
	if !l.join(tenant, t) {
		return refusal.New(refusal.Busy, "%d requests of this tenant are already waiting for a turn", MaxWaiting)
	}
	defer l.leave(tenant, t)
	select {
	case <-t.granted:
		return work()
	case <-time.After(l.limits.wait):
		return refusal.New(refusal.Busy, "no turn came within %s", l.limits.wait)
	case <-ctx.Done():
		if refused, ok := errors.AsType[*refusal.Error](context.Cause(ctx)); ok {
			return refused
		}
		return refusal.New(refusal.Busy, "the request ended while it waited for a turn")
	}
}

// join puts t in the tenant's queue, unless that is full.
func (l *lane) join(tenant string, t *turn) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	q := l.queues[tenant]
	if q == nil {
		q = new(queue)
		l.moveToEnd(q)
		l.queues[tenant] = q
	}
	if len(q.waiting) >= MaxWaiting {
		return false
	}
	firstLarger, _ := slices.BinarySearchFunc(q.waiting, t.bytes+1, func(other *turn, bytes int) int {
		return cmp.Compare(other.bytes, bytes)
	})
	q.waiting = slices.Insert(q.waiting, firstLarger, t)
	l.grant()
	return true
}

// leave ends t, or its wait.
func (l *lane) leave(tenant string, t *turn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	q := l.queues[tenant]
	if i := slices.Index(q.waiting, t); i >= 0 {
		q.waiting = slices.Delete(q.waiting, i, i+1)
	} else {
		l.bytes -= t.bytes
		l.turns--
		q.turns--
		l.moveToEnd(q)
	}
	if q.turns == 0 && len(q.waiting) == 0 {
		delete(l.queues, tenant)
	}
	l.grant()
}

// grant begins turns until the next one does not fit. Nothing passes that one, so small turns cannot starve it.
func (l *lane) grant() {
	for l.turns < l.limits.turns {
		q := l.next()
		if q == nil || l.bytes+q.waiting[0].bytes > l.limits.bytes {
			return
		}
		t := q.waiting[0]
		q.waiting = slices.Delete(q.waiting, 0, 1)
		l.bytes += t.bytes
		l.turns++
		q.turns++
		l.moveToEnd(q)
		close(t.granted)
	}
}

// next returns the first queue in the rotation that waits for a turn and may have one, or nil.
func (l *lane) next() *queue {
	var first *queue
	for _, q := range l.queues {
		mayBegin := len(q.waiting) > 0 && q.turns < l.limits.turnsEach
		if mayBegin && (first == nil || q.place < first.place) {
			first = q
		}
	}
	return first
}

func (l *lane) moveToEnd(q *queue) {
	l.lastPlace++
	q.place = l.lastPlace
}
