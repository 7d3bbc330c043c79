package connection

import (
	"fmt"
	"slices"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/refusal/option"
)

// With returns a snapshot that also has the given connections, each in place of any with its name. s stays as it is.
//
// It fails if two connections would share an address or an enterprise's organization. Of the other connections,
// only those get a new version that an enterprise among the given ones makes dormant somewhere, or wakes.
func (s *Snapshot) With(connections ...*Connection) (*Snapshot, error) {
	var replaced, added []*Connection
	for i, given := range slices.SortedFunc(slices.Values(connections), compareNames) {
		if i > 0 && added[i-1].Name == given.Name {
			return nil, fmt.Errorf("connection %q is given twice", given.Name)
		}
		if old := s.index.byName.get(given.Name); old != nil {
			replaced = append(replaced, old)
		}
		c := *given
		c.Rules.Catalog = s.Catalog
		c.version = lastVersion.Add(1)
		added = append(added, &c)
	}
	next := s.changed(replaced, added)
	for _, c := range slices.Backward(added) { // of two that clash, the later by name is at fault
		if err := next.index.checkClashes(c); err != nil {
			return nil, option.Within("connection "+c.Name, err)
		}
	}
	return next, nil
}

// Without returns a snapshot that lacks the connection of that name. s stays as it is.
func (s *Snapshot) Without(name string) *Snapshot {
	c := s.index.byName.get(name)
	if c == nil {
		return s
	}
	return s.changed([]*Connection{c}, nil)
}

// changed returns the next snapshot. It sets Serves in each of added, which no snapshot has yet.
func (s *Snapshot) changed(removed, added []*Connection) *Snapshot {
	next := s.index.next()
	next.replace(removed, added)
	for _, c := range added {
		c.Serves = next.servedBy(c)
	}

	var switched []string // the organizations where an enterprise may have begun or ceased to be enforced
	for _, c := range slices.Concat(removed, added) {
		switched = append(switched, c.Enforces...)
	}
	for _, org := range switched {
		next.updateServes(next.find(ownOrg, org))
	}
	if len(switched) > 0 {
		next.updateServes(next.find(reachesEverywhere, ""))
	}
	return &Snapshot{Catalog: s.Catalog, Console: s.Console, index: next}
}

// updateServes puts a new version in place of each of connections whose Serves is out of date.
func (i *index) updateServes(connections []*Connection) {
	for _, old := range connections {
		serves := i.servedBy(old)
		if serves.Equal(old.Serves) {
			continue
		}
		c := *old
		c.Serves = serves
		c.version = lastVersion.Add(1)
		i.byName.set(c.Name, &c)
	}
}

// servedBy returns where c's logins count: in its own reach, less where any enterprise is enforced,
// and in its own enterprises, unless they are disabled.
func (i *index) servedBy(c *Connection) grant.Reach {
	var enforced []string
	if c.own.All() {
		for _, other := range i.find(enforcesAny, "") {
			enforced = append(enforced, other.Enforces...)
		}
	}
	for _, org := range c.own.Listed() {
		if i.has(enforcedOrg, org) {
			enforced = append(enforced, org)
		}
	}
	if len(enforced) == 0 && c.enterprise.Empty() {
		return c.own
	}
	return c.own.Without(enforced).With(c.enterprise.Listed())
}

// checkClashes refuses c, which i has,
// if another connection has one of its addresses or governs one of its organizations.
func (i *index) checkClashes(c *Connection) error {
	for _, endpoint := range c.adopted {
		for _, other := range i.find(adoptedPath, endpoint.Path) {
			if other == c {
				continue
			}
			if err := c.checkAdoption(endpoint, other); err != nil {
				return err
			}
		}
	}
	for _, org := range c.Governs {
		for _, other := range i.find(governedOrg, org) {
			if other != c {
				return option.Bad("enterprise", "%q is in an enterprise of connection %q too; keep it in one", org,
					other.Name)
			}
		}
	}
	return nil
}
