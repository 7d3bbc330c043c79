package connection

import (
	"hash/maphash"
	"iter"
	"maps"
)

// tableParts keeps what a change copies to a few dozen entries, with 10,000 connections.
const tableParts = 256

var tableSeed = maphash.MakeSeed()

// table is a map that is split into parts, so that a copy can share all that it does not change.
// The zero table is empty.
type table[K comparable, V any] struct {
	parts [tableParts]map[K]V
	// owned marks the parts that no other table has.
	owned [tableParts]bool
}

func partOf[K comparable](key K) uint64 { return maphash.Comparable(tableSeed, key) % tableParts }

// clone returns a table that can be changed while t is being read. t itself must not be changed again.
func (t *table[K, V]) clone() table[K, V] { return table[K, V]{parts: t.parts} }

// get returns the zero V for a key that t lacks.
func (t *table[K, V]) get(key K) V { return t.parts[partOf(key)][key] }

func (t *table[K, V]) set(key K, value V) { t.ownPart(key)[key] = value }

func (t *table[K, V]) delete(key K) { delete(t.ownPart(key), key) }

// ownPart returns the part that key belongs in, which it first copies if another table shares it.
func (t *table[K, V]) ownPart(key K) map[K]V {
	i := partOf(key)
	if !t.owned[i] {
		part := make(map[K]V, len(t.parts[i]))
		maps.Copy(part, t.parts[i])
		t.parts[i] = part
		t.owned[i] = true
	}
	return t.parts[i]
}

// values yields the values in no order.
func (t *table[K, V]) values() iter.Seq[V] {
	return func(yield func(V) bool) {
		for _, part := range t.parts {
			for _, value := range part {
				if !yield(value) {
					return
				}
			}
		}
	}
}
