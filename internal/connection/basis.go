package connection

import (
	"strings"
	"sync"
)

// Basis is what a cached result rests on: the version of each connection that was looked up to get it.
//
// A name that was looked up in vain counts too, as a connection of that name would change the result.
// An enterprise that makes a connection dormant, or wakes it, gives that connection a new version.
type Basis struct {
	// snapshot is the version of the whole snapshot.
	snapshot uint64
	// searched is true if the result rests on a look-up other than by name, and so on every connection.
	searched    bool
	connections []namedVersion
}

// namedVersion has version 0 for a name that no connection had.
type namedVersion struct {
	name    string
	version uint64
}

// Recording returns a snapshot with the same connections, and a function that returns the Basis
// of all that has been looked up in it so far.
func (s *Snapshot) Recording() (*Snapshot, func() Basis) {
	recording := *s
	recording.recorder = &recorder{basis: Basis{snapshot: s.index.version}}
	return &recording, recording.recorder.result
}

// Supports reports whether a result with that basis, from any snapshot, would be the same in s.
func (s *Snapshot) Supports(basis *Basis) bool {
	if basis.snapshot == s.index.version {
		return true
	}
	if basis.searched || basis.snapshot == 0 {
		return false
	}
	for _, noted := range basis.connections {
		if versionOf(s.index.byName.get(noted.name)) != noted.version {
			return false
		}
	}
	return true
}

// versionOf returns 0 for nil.
func versionOf(c *Connection) uint64 {
	if c == nil {
		return 0
	}
	return c.version
}

// recorder builds a Basis. A nil recorder notes nothing.
type recorder struct {
	mu    sync.Mutex
	basis Basis
}

// noteName notes that name gave c, which may be nil.
func (r *recorder) noteName(name string, c *Connection) {
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, noted := range r.basis.connections {
		if noted.name == name {
			return
		}
	}
	// name may be part of a longer text, which the basis must not keep in memory.
	if c != nil {
		name = c.Name
	} else {
		name = strings.Clone(name)
	}
	r.basis.connections = append(r.basis.connections, namedVersion{name: name, version: versionOf(c)})
}

func (r *recorder) noteSearch() {
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.basis.searched = true
}

func (r *recorder) result() Basis {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.basis
}
