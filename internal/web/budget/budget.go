// Package budget bounds the memory that requests take: the bodies that we hold, the work on them, and our answers.
//
// The process has one budget, which spans reloads. Tenants share it, and have no state while they use none of it.
// Its parts are fixed, so that no request waits for memory that another waiting request holds:
//
//   - Bytes that travel at a client's pace are in a [Buffer]. They are charged as they arrive, and nobody waits
//     for room: when there is none, the heaviest tenant loses a buffer.
//   - Work that goes at our own pace takes a turn in a lane, for the most memory that it can need.
//     Tenants take turns in rotation, and a turn is never taken away.
package budget

import (
	"context"
	"runtime"
	"time"
)

// Strangers is the tenant of requests that belong to no connection. No connection has this name.
const Strangers = ""

const (
	// MaxBuffered is the most bytes that all buffers hold together.
	MaxBuffered = 32 << 20
	// SmallWork is the most memory, in bytes, of work that never waits behind large work.
	SmallWork = 1 << 20
	// LargeWork is the memory of all large work together. Work that asks for more gets this, and runs alone.
	LargeWork = 48 << 20

	smallMessages  = 6 << 20
	mediumMessages = 24 << 20
	allSmallWork   = 8 << 20
)

type budget struct {
	buffers *pool
	// Verifying a message only computes. It has lanes of its own, so that a login never waits for work that waits
	// for the store, unless the message is too large for them.
	smallMessages, mediumMessages *lane
	smallWork, largeWork          *lane
}

var process = newBudget(runtime.GOMAXPROCS(0))

func newBudget(processors int) *budget {
	half := max(1, processors/2)
	const messageWait, workWait = 10 * time.Second, 30 * time.Second
	return &budget{
		buffers:        newPool(MaxBuffered),
		smallMessages:  newLane(laneLimits{bytes: smallMessages, turns: 2 * half, turnsEach: half, wait: messageWait}),
		mediumMessages: newLane(laneLimits{bytes: mediumMessages, turns: half, turnsEach: 1, wait: messageWait}),
		smallWork:      newLane(laneLimits{bytes: allSmallWork, turns: 128, turnsEach: 4, wait: workWait}),
		largeWork:      newLane(laneLimits{bytes: LargeWork, turns: 4, turnsEach: 1, wait: workWait}),
	}
}

// Tenant is one party's way into the budget.
type Tenant struct {
	budget *budget
	name   string
}

// For returns the tenant that has a connection's name, or Strangers.
func For(name string) Tenant {
	return Tenant{budget: process, name: name}
}

// Verify runs verify, which needs a processor and up to that many bytes, when the tenant's turn comes.
// verify must not wait for the network. If no turn comes, the error is a Busy refusal.
func (t Tenant) Verify(ctx context.Context, bytes int, verify func() error) error {
	switch {
	case bytes <= smallMessages*2/3:
		return t.budget.smallMessages.run(ctx, t.name, bytes, verify)
	case bytes <= mediumMessages:
		return t.budget.mediumMessages.run(ctx, t.name, bytes, verify)
	}
	return t.budget.largeWork.run(ctx, t.name, bytes, verify)
}

// Work runs work, which needs up to that many bytes, when the tenant's turn comes. work may wait for the store,
// but not for the client, nor for another turn. If no turn comes, the error is a Busy refusal.
func (t Tenant) Work(ctx context.Context, bytes int, work func() error) error {
	if bytes <= SmallWork {
		return t.budget.smallWork.run(ctx, t.name, bytes, work)
	}
	return t.budget.largeWork.run(ctx, t.name, bytes, work)
}
