package ledger

import (
	"context"
	"sync"

	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// Turns keeps the changes of one node to one store from competing for a connection's head.
// It has nothing of a connection whose ledger nobody is changing. The zero value is ready for use.
type Turns struct {
	mu     sync.Mutex
	queues map[keys]*queue
}

// queue is the changes to one ledger that are under way or waiting.
type queue struct {
	// turn is full while one is under way.
	turn    chan struct{}
	changes int
	latest  latest
}

// Sharing returns the same ledger, whose changes take turns with those of every other that shares t.
func (l *Ledger) Sharing(t *Turns) *Ledger {
	shared := *l
	shared.turns = t
	return &shared
}

// take runs change once the earlier changes to that ledger have ended, with the newest head that they saw.
func (t *Turns) take(ctx context.Context, ledger keys, change func(*latest) error) error {
	q := t.join(ledger)
	defer t.leave(ledger, q)
	select {
	case q.turn <- struct{}{}:
		defer func() { <-q.turn }()
		return change(&q.latest)
	case <-ctx.Done():
		return refusal.New(refusal.Busy, "the request ended while it waited for earlier changes")
	}
}

func (t *Turns) join(ledger keys) *queue {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.queues == nil {
		t.queues = map[keys]*queue{}
	}
	q := t.queues[ledger]
	if q == nil {
		q = &queue{turn: make(chan struct{}, 1)}
		t.queues[ledger] = q
	}
	q.changes++
	return q
}

func (t *Turns) leave(ledger keys, q *queue) {
	t.mu.Lock()
	defer t.mu.Unlock()
	q.changes--
	if q.changes == 0 {
		delete(t.queues, ledger)
	}
}

// latest is the newest head that has been seen. Changes take turns, so each round trip that one is spared
// raises their rate. If it is out of date the write fails, and the next draft reads the head.
type latest struct {
	mu   sync.Mutex
	head head
}

func (l *latest) note(h head) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if h.Revision > l.head.Revision {
		l.head = h
	}
}

// take returns the head once. Its Revision is 0 if there is none.
func (l *latest) take() head {
	l.mu.Lock()
	defer l.mu.Unlock()
	h := l.head
	l.head = head{}
	return h
}
