package connection

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/caddysaml/caddy-saml/internal/saml/ascii"
)

// lastVersion numbers the indexes and the connections in them. No number is used twice in a process, and none is 0.
var lastVersion atomic.Uint64

// index is the connections of a Snapshot. It is immutable once a Snapshot has it.
type index struct {
	version uint64
	byName  table[string, *Connection]
	// names lists, in order, the connections that have each key.
	names table[key, []string]

	count int
	// hasAdopted saves most configurations a look-up in each request.
	hasAdopted bool
	// all lists the connections by name, and awake those that are not dormant. Each is made when first needed.
	all   func() []*Connection
	awake func() []*Connection
}

// key is something other than its name by which a connection is found.
type key struct {
	kind  keyKind
	value string
}

type keyKind int

const (
	// The value of these is an organization.
	ownOrg        keyKind = iota // the connection's own reach lists it
	governedOrg                  // it is in one of the connection's enterprises
	enterpriseOrg                // and that is not disabled
	enforcedOrg                  // and that is enforced

	emailDomain
	adoptedPath
	lowerCaseName

	// These have no value.
	reachesEverywhere
	enforcesAny
	adoptsAny
)

// keysOf lists the keys of c, some perhaps twice.
func keysOf(c *Connection) []key {
	var keys []key
	add := func(kind keyKind, values ...string) {
		for _, value := range values {
			keys = append(keys, key{kind: kind, value: value})
		}
	}
	add(ownOrg, c.own.Listed()...)
	add(governedOrg, c.Governs...)
	add(enterpriseOrg, c.enterprise.Listed()...)
	add(enforcedOrg, c.Enforces...)
	add(emailDomain, c.Domains...)
	add(lowerCaseName, ascii.Lower(c.Name))
	for _, endpoint := range c.adopted {
		add(adoptedPath, endpoint.Path)
		add(adoptsAny, "")
	}
	if c.own.All() {
		add(reachesEverywhere, "")
	}
	if len(c.Enforces) > 0 {
		add(enforcesAny, "")
	}
	return keys
}

// next returns an index with the same connections, to be changed before a Snapshot has it.
func (i *index) next() *index {
	next := &index{version: lastVersion.Add(1), byName: i.byName.clone(), names: i.names.clone(), count: i.count}
	next.all = sync.OnceValue(func() []*Connection {
		return slices.Clip(slices.SortedFunc(next.byName.values(), compareNames))
	})
	next.awake = sync.OnceValue(func() []*Connection {
		return slices.Clip(slices.DeleteFunc(slices.Clone(next.all()), (*Connection).IsDormant))
	})
	return next
}

func compareNames(a, b *Connection) int { return strings.Compare(a.Name, b.Name) }

// find returns the connections that have a key, by name, in a slice that the caller may change.
func (i *index) find(kind keyKind, value string) []*Connection {
	var found []*Connection
	for _, name := range i.names.get(key{kind: kind, value: value}) {
		found = append(found, i.byName.get(name))
	}
	return found
}

// has reports whether any connection has a key.
func (i *index) has(kind keyKind, value string) bool {
	return len(i.names.get(key{kind: kind, value: value})) > 0
}

// replace takes out the connections in removed, which i has, and puts in those in added.
// It writes each key's list once, however many of them have that key.
func (i *index) replace(removed, added []*Connection) {
	isRemoved := map[string]bool{}
	newNames := make(map[key][]string, 2*len(added)) // it also has each key that only loses names
	for _, c := range removed {
		i.byName.delete(c.Name)
		isRemoved[c.Name] = true
		for _, k := range keysOf(c) {
			newNames[k] = nil
		}
	}
	for _, c := range added {
		i.byName.set(c.Name, c)
		for _, k := range keysOf(c) {
			newNames[k] = append(newNames[k], c.Name)
		}
	}
	for k, names := range newNames {
		for _, name := range i.names.get(k) {
			if !isRemoved[name] {
				names = append(names, name)
			}
		}
		if len(names) == 0 {
			i.names.delete(k)
			continue
		}
		slices.Sort(names)
		i.names.set(k, slices.Compact(names))
	}
	i.count += len(added) - len(removed)
	i.hasAdopted = i.has(adoptsAny, "")
}
