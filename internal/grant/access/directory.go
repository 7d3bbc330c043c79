// Package access decides who may pass a route. Like the grant rules it builds
// on, it is pure: no HTTP, no store.
package access

import (
	"maps"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal/option"
)

// Connection is one IdP application, as far as access goes.
type Connection struct {
	Name, DisplayName string
	// Rules hold the reach as configured, whatever the enterprises' modes.
	Rules grant.Rules
	// Serves is the part of that reach in which its logins count now.
	Serves grant.Reach
	// Domains and Owners are in the form of people.FoldEmail.
	Domains, Owners []string
	// Governs lists the organizations of the enterprises that name it, and Enforces those of them that only it serves.
	Governs, Enforces []string
	// Lowercase is lowercase_user.
	Lowercase bool
	SCIM      people.Provisioning
}

// Mode is how an enterprise shares its organizations with their own connections.
type Mode string

// The modes.
const (
	Enforced Mode = "enforced"
	Trial    Mode = "trial"
	Disabled Mode = "disabled"
)

// Enterprise puts several organizations under one connection.
type Enterprise struct {
	Connection *Connection
	Orgs       []string
	Mode       Mode
}

// Directory finds connections. It never changes once made.
type Directory struct {
	Catalog *grant.Catalog
	// Console is whether stored grants and tokens count.
	Console bool

	all        []*Connection
	byName     map[string]*Connection
	byDomain   map[string][]*Connection
	own        map[string][]*Connection // by an organization that their own reach lists
	enterprise map[string]*Connection
	everywhere []*Connection
}

// NewDirectory completes each connection's reach, which on entry holds only its own organizations.
// No organization may be in two enterprises.
func NewDirectory(connections []*Connection, enterprises []Enterprise, catalog *grant.Catalog, console bool) *Directory {
	d := &Directory{
		Catalog: catalog, Console: console, all: connections,
		byName: map[string]*Connection{}, byDomain: map[string][]*Connection{},
		own: map[string][]*Connection{}, enterprise: map[string]*Connection{},
	}
	for _, c := range connections {
		c.Rules.Catalog, c.Serves = catalog, c.Rules.Reach
		d.byName[c.Name] = c
		for _, domain := range c.Domains {
			d.byDomain[domain] = append(d.byDomain[domain], c)
		}
		for _, org := range c.Serves.Listed() {
			d.own[org] = append(d.own[org], c)
		}
		if c.Serves.All() {
			d.everywhere = append(d.everywhere, c)
		}
	}
	for _, e := range enterprises {
		d.addEnterprise(e)
	}
	return d
}

func (d *Directory) addEnterprise(e Enterprise) {
	c := e.Connection
	c.Governs = append(c.Governs, e.Orgs...)
	c.Rules.Reach = c.Rules.Reach.With(e.Orgs)
	if e.Mode == Disabled {
		return
	}
	if e.Mode == Enforced {
		c.Enforces = append(c.Enforces, e.Orgs...)
		for _, other := range d.everywhere {
			other.Serves = other.Serves.Without(e.Orgs)
		}
		for _, org := range e.Orgs {
			for _, other := range d.own[org] {
				other.Serves = other.Serves.Without([]string{org})
			}
		}
	}
	c.Serves = c.Serves.With(e.Orgs)
	for _, org := range e.Orgs {
		d.enterprise[org] = c
	}
}

// Named returns a connection, or nil.
func (d *Directory) Named(name string) *Connection { return d.byName[name] }

// All lists every connection, dormant ones too.
func (d *Directory) All() []*Connection { return d.all }

// Reaching lists every connection whose logins count in org ("" for any). If among is not empty, only those it names do.
func (d *Directory) Reaching(org string, among []string) (reaching []*Connection) {
	if org == "" {
		return d.Logins("", among)
	}
	for _, c := range filter(slices.Concat(d.tiers(org)...), org, among) {
		if !slices.Contains(reaching, c) {
			reaching = append(reaching, c)
		}
	}
	return reaching
}

func (d *Directory) tiers(org string) [][]*Connection {
	if c := d.enterprise[org]; c != nil {
		return [][]*Connection{d.own[org], {c}, d.everywhere}
	}
	return [][]*Connection{d.own[org], d.everywhere}
}

// Logins lists the connections that a new login for org ("" for any) may go to:
// the organization's own, else its enterprise's, else those that reach everywhere.
// If among is not empty, only the connections it names count.
func (d *Directory) Logins(org string, among []string) []*Connection {
	tiers := [][]*Connection{d.all}
	if org != "" {
		tiers = d.tiers(org)
	} else if len(among) > 0 {
		tiers[0] = d.allNamed(among)
	}
	for _, tier := range tiers {
		if usable := filter(tier, org, among); len(usable) > 0 {
			return usable
		}
	}
	return nil
}

func (d *Directory) allNamed(names []string) (named []*Connection) {
	for _, name := range names {
		if c := d.byName[name]; c != nil && !slices.Contains(named, c) {
			named = append(named, c)
		}
	}
	return named
}

func filter(connections []*Connection, org string, among []string) (usable []*Connection) {
	for _, c := range connections {
		if c.serves(org) && (len(among) == 0 || slices.Contains(among, c.Name)) {
			usable = append(usable, c)
		}
	}
	return usable
}

// serves reports whether c's logins count in org or, for "", anywhere.
func (c *Connection) serves(org string) bool {
	return org == "" && !c.Serves.Empty() || c.Serves.Has(org)
}

// LoginsByEmail is Logins for the connections that vouch for an address.
// While an enterprise is on trial, the organization's own connection comes first.
func (d *Directory) LoginsByEmail(address, org string, among []string) []*Connection {
	usable := filter(d.byDomain[domainOf(address)], org, among)
	own := slices.DeleteFunc(slices.Clone(usable), func(c *Connection) bool { return len(c.Governs) > 0 && len(c.Enforces) == 0 })
	if len(own) > 0 {
		return own
	}
	return usable
}

// Successor returns the connection that now gets the logins of a dormant one for org ("" for any), or nil.
func (d *Directory) Successor(dormant *Connection, org string) *Connection {
	orgs := dormant.Rules.Reach.Listed()
	if org != "" {
		orgs = []string{org}
	}
	var successor *Connection
	for _, org := range orgs {
		logins := d.Logins(org, nil)
		if len(logins) != 1 || successor != nil && successor != logins[0] {
			return nil
		}
		successor = logins[0]
	}
	return successor
}

// Knows reports whether the configuration names org.
func (d *Directory) Knows(org string) bool {
	_, declared := d.Catalog.Orgs[org]
	return declared || len(d.own[org]) > 0 || d.enterprise[org] != nil
}

// KnownOrgs lists the organizations that the configuration names, in no order and perhaps twice.
func (d *Directory) KnownOrgs() []string {
	orgs := slices.Collect(maps.Keys(d.Catalog.Orgs))
	return slices.AppendSeq(slices.AppendSeq(orgs, maps.Keys(d.own)), maps.Keys(d.enterprise))
}

// domainOf returns "" for what is not one plain address.
func domainOf(address string) string {
	local, domain, _ := strings.Cut(people.FoldEmail(address), "@")
	if local == "" || strings.ContainsAny(local, " \t\r\n,;<>") || strings.Contains(domain, "@") {
		return ""
	}
	return domain
}

// IsAddress reports whether text has the shape of one e-mail address.
func IsAddress(text string) bool {
	domain := domainOf(text)
	return domain != "" && !strings.ContainsAny(domain, " \t\r\n,;<>/")
}

// SetAddresses takes the options email_domains and owners.
func (c *Connection) SetAddresses(domains, owners []string) error {
	for _, domain := range domains {
		if !isDomain(domain) {
			return option.Bad("email_domains", "%q is not a domain; write it like example.com, and list each subdomain", domain)
		}
		if domain = people.FoldEmail(domain); !slices.Contains(c.Domains, domain) {
			c.Domains = append(c.Domains, domain)
		}
	}
	for _, owner := range owners {
		if !IsAddress(owner) || c.Foreign("", owner) != "" {
			return option.Bad("owners", "%q is not an address that this connection may assert; correct it, or add its domain to email_domains", owner)
		}
		c.Owners = append(c.Owners, people.FoldEmail(owner))
	}
	return nil
}

// vouches reports whether address is in one of the connection's e-mail domains.
func (c *Connection) vouches(address string) bool {
	return slices.Contains(c.Domains, domainOf(address))
}

// Foreign returns the address, as user or e-mail, that the connection may not assert, or "".
func (c *Connection) Foreign(user, email string) string {
	switch {
	case len(c.Domains) == 0:
		return ""
	case email != "" && !c.vouches(email):
		return email
	case strings.Contains(user, "@") && !c.vouches(user):
		return user
	}
	return ""
}

// Delegable reports whether the console can give roles through the connection:
// it has a groups map with the default role words.
func (c *Connection) Delegable() bool {
	return c.Rules.Restricts() && slices.ContainsFunc(c.Rules.Maps, func(m grant.Map) bool { return slices.Equal(m.Roles(), grant.DefaultRoles()) })
}

// IsOwner reports whether address is one of the account owners.
func (c *Connection) IsOwner(address string) bool {
	return slices.Contains(c.Owners, people.FoldEmail(address))
}

// Stored returns what the records need to know of c.
func (c *Connection) Stored(console bool, idp people.IdP) *people.Connection {
	return &people.Connection{
		Name: c.Name, Rules: &c.Rules, Serves: c.Serves, Governs: c.Governs, Enforces: c.Enforces,
		Listed: console, Lowercase: c.Lowercase, IdP: idp, SCIM: c.SCIM,
	}
}
