// Package store defines where sessions live: expiring values and expiring
// sets, with conditional writes. It knows nothing of what the values mean.
package store

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// MaxKey is the longest key, set name or member, in bytes. None is empty or holds a NUL.
const MaxKey = 512

// ErrNotFound reports a key that is absent or has expired.
var ErrNotFound = errors.New("not found")

// Reader reads single values from a store.
type Reader interface {
	// Get returns a value that the caller may keep, or ErrNotFound.
	Get(ctx context.Context, key string) ([]byte, error)

	// GetMany returns the value of each key, or nil where there is none, in one round trip.
	// The values need not be of one moment.
	GetMany(ctx context.Context, keys []string) ([][]byte, error)
	Close() error
}

// Store is safe for concurrent use. Keys and set names are separate name spaces.
type Store interface {
	Reader

	// Write applies ops in order and returns once they are durable. If an op's
	// condition fails, the ops before it stay applied, it and the rest are not,
	// and the error is a *Conflict. After any other error, any prefix may have been applied.
	//
	// Consecutive ops whose keys share a hash tag, the text between their first braces, are all or nothing.
	// Their conditions are tested before any of them is applied, and no crash or other write comes between them.
	Write(ctx context.Context, ops ...Op) error

	// Members returns up to limit live members of a set, starting at cursor ("" for
	// the first page). next is "" after the last page. A member that stays
	// in the set, unchanged, during the whole walk is returned exactly once.
	Members(ctx context.Context, set, cursor string, limit int) (members []string, next string, err error)

	// Ping returns an error while the store is out of reach or refuses writes, as a full one does.
	// It returns nil again once that has ended, whether or not anything has been written since.
	Ping(ctx context.Context) error

	// Changes tells a cache whether the values that it has read are still current.
	Changes() *Changes

	// Upgrade raises the store's format to this release's, which shuts earlier releases out. Opening it does not.
	// It returns once none of them can acknowledge a write any more.
	Upgrade(ctx context.Context) error
}

// Kind is what an Op does.
type Kind uint8

// The kinds of Op. See the functions that make them.
const (
	KindPut Kind = iota + 1
	KindCreate
	KindSwap
	KindDelete
	KindTake
	KindCheck
	KindCheckAbsent
	KindAdd
	KindRemove
)

// Op is one step of a Write. A zero Expires means never.
type Op struct {
	Kind    Kind
	Key     string // or the set's name
	Member  string
	Value   []byte
	Old     []byte
	Expires time.Time
}

// Put sets a key.
func Put(key string, value []byte, expires time.Time) Op {
	return Op{Kind: KindPut, Key: key, Value: value, Expires: expires}
}

// Create sets a key on the condition that it is absent.
func Create(key string, value []byte, expires time.Time) Op {
	return Op{Kind: KindCreate, Key: key, Value: value, Expires: expires}
}

// Swap sets a key on the condition that it exists and holds old.
func Swap(key string, old, value []byte, expires time.Time) Op {
	return Op{Kind: KindSwap, Key: key, Old: old, Value: value, Expires: expires}
}

// Delete removes a key if it exists.
func Delete(key string) Op { return Op{Kind: KindDelete, Key: key} }

// Take removes a key on the condition that it exists.
func Take(key string) Op { return Op{Kind: KindTake, Key: key} }

// Check writes nothing. Its condition is that key holds old or, if that is nil, is absent.
func Check(key string, old []byte) Op {
	if old == nil {
		return Op{Kind: KindCheckAbsent, Key: key}
	}
	return Op{Kind: KindCheck, Key: key, Old: old}
}

// Add puts a member in a set, or changes when it expires.
func Add(set, member string, expires time.Time) Op {
	return Op{Kind: KindAdd, Key: set, Member: member, Expires: expires}
}

// Remove takes a member out of a set if it is there.
func Remove(set, member string) Op { return Op{Kind: KindRemove, Key: set, Member: member} }

// Conflict reports the op of a Write whose condition failed.
type Conflict struct{ Index int }

func (c *Conflict) Error() string { return fmt.Sprintf("the condition of step %d failed", c.Index) }
