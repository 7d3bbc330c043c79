package connection

import (
	"maps"
	"slices"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/saml/ascii"
	"github.com/caddysaml/caddy-saml/internal/saml/mailbox"
)

// Snapshot is all connections at one moment. It is immutable, and safe for concurrent use.
// The lists that it returns are in the order of names, unless they say otherwise.
type Snapshot struct {
	// Catalog has the declared organizations.
	Catalog *grant.Catalog
	// Console is whether the console is on, and so whether stored grants and access tokens count.
	Console bool

	index *index
	// recorder is nil except in a snapshot from Recording.
	recorder *recorder
}

// NewSnapshot returns a snapshot with no connection.
func NewSnapshot(catalog *grant.Catalog, console bool) *Snapshot {
	return &Snapshot{Catalog: catalog, Console: console, index: new(index).next()}
}

// String keeps the connections out of the placeholder that Caddy has for each variable of a request.
func (*Snapshot) String() string { return "" }

// Named returns the connection of that name, or nil.
func (s *Snapshot) Named(name string) *Connection {
	c := s.index.byName.get(name)
	s.recorder.noteName(name, c)
	return c
}

// search returns the index for a look-up other than by name, whose answer a change to any connection can alter.
func (s *Snapshot) search() *index {
	s.recorder.noteSearch()
	return s.index
}

// NamedInAnyCase lists the connections whose names differ from name in case at most.
func (s *Snapshot) NamedInAnyCase(name string) []*Connection {
	return s.search().find(lowerCaseName, ascii.Lower(name))
}

// Len is the number of connections.
func (s *Snapshot) Len() int { return s.search().count }

// All lists every connection, dormant ones too. The caller must not change the list.
func (s *Snapshot) All() []*Connection { return s.search().all() }

// Adopted is a connection's endpoint at an address of the operator's choice.
type Adopted struct {
	AdoptedEndpoint
	Connection *Connection
}

// AdoptedAt lists the endpoints that acs_url and slo_url have put at path, on any host.
func (s *Snapshot) AdoptedAt(path string) []Adopted {
	if !s.search().hasAdopted {
		return nil
	}
	var found []Adopted
	for _, c := range s.search().find(adoptedPath, path) {
		for _, endpoint := range c.adopted {
			if endpoint.Path == path {
				found = append(found, Adopted{AdoptedEndpoint: endpoint, Connection: c})
			}
		}
	}
	return found
}

// Listing lists the connections whose own `organizations` name org, dormant ones too.
func (s *Snapshot) Listing(org string) []*Connection { return s.search().find(ownOrg, org) }

// tiers lists the connections that may serve org, in the order in which they get its logins:
// its own, its enterprise's, and those that reach everywhere.
func (s *Snapshot) tiers(org string) [][]*Connection {
	i := s.search()
	return [][]*Connection{i.find(ownOrg, org), i.find(enterpriseOrg, org), i.find(reachesEverywhere, "")}
}

// Reaching lists every connection whose logins count in org ("" for any), tier by tier.
// If among is not empty, only the connections that it names count.
func (s *Snapshot) Reaching(org string, among []string) []*Connection {
	if org == "" {
		return slices.Clone(s.Logins("", among))
	}
	return withoutRepeats(serving(slices.Concat(s.tiers(org)...), org, among))
}

// Logins lists the connections that a new login for org ("" for any) may go to: the first tier that has any.
// If among is not empty, only the connections that it names count. The caller must not change the list.
func (s *Snapshot) Logins(org string, among []string) []*Connection {
	switch {
	case org != "":
		for _, tier := range s.tiers(org) {
			if usable := serving(tier, org, among); len(usable) > 0 {
				return usable
			}
		}
		return nil
	case len(among) == 0:
		return s.search().awake()
	}
	var named []*Connection
	for _, name := range among {
		if c := s.Named(name); c != nil && !c.IsDormant() {
			named = append(named, c)
		}
	}
	return withoutRepeats(named)
}

// Vouching lists the connections that have the domain of an address in email_domains, dormant ones too.
func (s *Snapshot) Vouching(address string) []*Connection {
	return s.search().find(emailDomain, mailbox.Domain(address))
}

// LoginsByEmail is Logins for the connections that vouch for an address.
// While an enterprise is on trial, the organization's own connection comes first.
func (s *Snapshot) LoginsByEmail(address, org string, among []string) []*Connection {
	usable := serving(s.Vouching(address), org, among)
	isOnTrial := func(c *Connection) bool { return len(c.Governs) > 0 && len(c.Enforces) == 0 }
	if settled := slices.DeleteFunc(slices.Clone(usable), isOnTrial); len(settled) > 0 {
		return settled
	}
	return usable
}

// serving returns those of connections whose logins count in org ("" for any) and,
// unless among is empty, that it names.
func serving(connections []*Connection, org string, among []string) []*Connection {
	var usable []*Connection
	for _, c := range connections {
		serves := c.Serves.Has(org) || org == "" && !c.IsDormant()
		if serves && (len(among) == 0 || slices.Contains(among, c.Name)) {
			usable = append(usable, c)
		}
	}
	return usable
}

// withoutRepeats keeps the first of each connection. It changes the list.
func withoutRepeats(connections []*Connection) []*Connection {
	seen := map[*Connection]bool{}
	return slices.DeleteFunc(connections, func(c *Connection) bool {
		isRepeat := seen[c]
		seen[c] = true
		return isRepeat
	})
}

// Successor returns the one connection that gets the logins of a dormant one for org ("" for all of its own), or nil.
func (s *Snapshot) Successor(dormant *Connection, org string) *Connection {
	orgs := dormant.Rules.Reach.Listed()
	if org != "" {
		orgs = []string{org}
	}
	var successor *Connection
	for _, org := range orgs {
		logins := s.Logins(org, nil)
		if len(logins) != 1 || successor != nil && successor != logins[0] {
			return nil
		}
		successor = logins[0]
	}
	return successor
}

// Dormant lists the connections that reach one of orgs, but do not serve it.
func (s *Snapshot) Dormant(orgs []string) []*Connection {
	i := s.search()
	everywhere := i.find(reachesEverywhere, "")
	var dormant []*Connection
	for _, org := range orgs {
		for _, c := range slices.Concat(i.find(ownOrg, org), i.find(governedOrg, org), everywhere) {
			if c.Rules.Reach.Has(org) && !c.Serves.Has(org) {
				dormant = append(dormant, c)
			}
		}
	}
	slices.SortFunc(dormant, compareNames)
	return slices.Compact(dormant)
}

// Knows reports whether org is declared, or named by a connection or by an enterprise that is not disabled.
func (s *Snapshot) Knows(org string) bool {
	_, declared := s.Catalog.Orgs[org]
	return declared || s.search().has(ownOrg, org) || s.search().has(enterpriseOrg, org)
}

// KnownOrgs lists the organizations that s Knows, in no order and perhaps twice.
func (s *Snapshot) KnownOrgs() []string {
	orgs := slices.Collect(maps.Keys(s.Catalog.Orgs))
	for _, c := range s.All() {
		orgs = append(orgs, c.own.Listed()...)
		orgs = append(orgs, c.enterprise.Listed()...)
	}
	return orgs
}
