package access

import (
	"slices"
	"time"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/people"
)

// Principal is a subject with the grants they have under the present configuration.
type Principal struct {
	people.Person
	Kind people.Kind
	// Connection is nil unless the kind's traits say that it has one.
	Connection *connection.Connection
	Subject    string
	// SignedInAt is the connection's display name, or what stands in its place.
	SignedInAt string
	Grants     *grant.Set
	// Serves is where the principal counts. For a token that is where it is authorized.
	Serves grant.Reach
	// Identity is the login. It is zero for a token.
	Identity people.Identity
	Expires  time.Time

	// rules bound the grants. brought are the grants of a principal without a connection.
	rules   *grant.Rules
	brought []grant.Grant
	// outside is whether the principal counts on a route that has no organization.
	outside bool
	// entered are the organizations that the login or the token is for.
	entered []string
}

// Traits returns what holds for the principal's kind.
func (p *Principal) Traits() people.Traits { return p.Kind.Traits() }

// IsOwner reports whether the principal is an account owner of their connection.
func (p *Principal) IsOwner() bool {
	return p.Traits().UsesConsole && p.Connection.IsOwner(p.Profile.Email)
}

// IsDelegable reports whether the principal's roles are the default ones, which the console can give.
func (p *Principal) IsDelegable() bool { return p.Traits().UsesConsole && p.Connection.Delegable() }

// Caller is who sent a request: a browser's session or a token.
type Caller struct {
	// Principals are newest first.
	Principals []*Principal
	Session    people.Session
	Token      *people.Token
}

// Caller applies the present configuration to what is on record.
func (d *Directory) Caller(v *people.View) *Caller {
	c := &Caller{Session: v.Session, Token: v.Token}
	for _, id := range v.Session.Identities {
		p := d.principalOf(id, v)
		if p != nil && !p.Serves.Empty() {
			p.Identity, p.Expires = id, id.Expires
			c.Principals = append(c.Principals, p)
		}
	}
	if v.Token != nil && d.Console {
		c.Principals = d.tokenPrincipals(v)
	}
	return c
}

// principalOf returns the principal of one of v's identities, or nil. Only here does an identity get its kind.
func (d *Directory) principalOf(id people.Identity, v *people.View) *Principal {
	switch id.Kind() {
	case people.KindRescue:
		return rescuePrincipal(id, d.Catalog)
	case people.KindPerson:
		if person, known := v.People[id.Subject()]; known {
			return d.Principal(person, id.Org)
		}
	}
	return nil
}

// Principal returns nil for a person who is suspended, or whose connection is gone or may no longer assert their address.
// orgs are those that the login or the token is for: there the attribute Role outlasts a login to another organization.
func (d *Directory) Principal(person people.Person, orgs ...string) *Principal {
	conn := d.Named(person.Profile.Connection)
	if conn == nil || person.Suspended != nil || conn.Foreign(person.Profile.User, person.Profile.Email) != "" {
		return nil
	}
	p := &Principal{
		Person:     person,
		Kind:       people.KindPerson,
		Connection: conn,
		Subject:    person.Profile.Subject(),
		SignedInAt: conn.DisplayName,
		Serves:     conn.Serves,
		rules:      &conn.Rules,
		outside:    conn.Serves.All(),
		entered:    orgs,
	}
	p.Profile.Attributes = conn.Rules.Provide(p.Profile.Attributes, p.Provision.Groups)
	p.Grants = conn.Rules.Index(d.grants(p))
	return p
}

// Admits reports whether a person may sign in: something is open to them, or they are an owner.
func (d *Directory) Admits(person *people.Person, org string) bool {
	p := d.Principal(*person, org)
	return p != nil && (d.Console && p.IsOwner() || p.Grants.OpensAny(p.Serves))
}

// InForce lists the grants of a principal that count now, each with its origin.
func (d *Directory) InForce(p *Principal) []grant.Grant {
	return slices.DeleteFunc(append([]grant.Grant{}, d.grants(p)...), func(g grant.Grant) bool {
		return g.Name == "" || g.Org != "" && !p.Serves.Has(g.Org)
	})
}

func (d *Directory) grants(p *Principal) []grant.Grant {
	if !p.Traits().HasConnection {
		return p.brought
	}
	rules, removed := &p.Connection.Rules, d.Removed(&p.Person)
	grants := rules.Remap(p.Profile.Attributes, p.Profile.Org)
	if latest := grant.LoginRole(grants); latest != "" {
		for _, org := range p.entered {
			if then := p.Profile.Earlier[org]; then != "" {
				grants = append(grants, grant.Earlier(org, then, latest))
			}
		}
	}
	for _, denied := range p.Profile.Denied {
		grants = append(grants, denied.Grant)
	}
	if d.Console && p.Connection.Delegable() {
		stored := slices.Clone(p.Standing.Grants)
		for _, former := range p.Linked {
			if old := d.Named(former.Profile.Connection); old == nil || old.Delegable() {
				stored = append(stored, former.Standing.Bequeathed(p.Subject, removed.In)...)
			}
		}
		for _, g := range stored {
			if g.Org == "" || rules.Reach.Has(g.Org) {
				grants = append(grants, grant.Grant{Kind: grant.Role, Name: g.Role, Org: g.Org, GrantedBy: g.By, NotIn: g.NotIn})
			}
		}
	}
	return confine(grants, removed, rules.Reach)
}

// tokenPrincipals confines each subject to where the token is authorized as them.
// A dormant connection still counts: that is how tokens outlive a switch to an enterprise.
func (d *Directory) tokenPrincipals(v *people.View) (principals []*Principal) {
	for _, subject := range v.Token.Subjects() {
		var orgs []string
		for _, a := range v.Token.Authorizations {
			if a.Subject == subject {
				orgs = append(orgs, a.Org)
			}
		}
		if p := d.Principal(v.People[subject], orgs...); p != nil {
			p.outside, p.Expires = slices.Contains(orgs, "") && p.Connection.Rules.Reach.All(), v.Token.Expires
			p.Serves = grant.Only(orgs...).Without([]string{""})
			principals = append(principals, p)
		}
	}
	return principals
}

// Find returns the caller's principal for a subject, or nil.
func (c *Caller) Find(subject string) *Principal {
	for _, p := range c.Principals {
		if p.Subject == subject {
			return p
		}
	}
	return nil
}

// Only returns the caller, who may be nil, with no other principal than subject's.
func (c *Caller) Only(subject string) *Caller {
	if c == nil || c.Find(subject) == nil {
		return nil
	}
	return &Caller{[]*Principal{c.Find(subject)}, c.Session, c.Token}
}

func openOrgs(principals []*Principal) []string {
	var orgs []string
	for _, p := range principals {
		orgs = append(orgs, p.Grants.OpenOrgs(p.Serves)...)
	}
	slices.Sort(orgs)
	return slices.DeleteFunc(slices.Compact(orgs), func(org string) bool { return !opens(principals, org) })
}

// Opens reports whether the caller may enter org.
func (c *Caller) Opens(org string) bool { return opens(c.Principals, org) }

func opens(principals []*Principal, org string) bool {
	open := false
	for _, p := range principals {
		if p.Serves.Has(org) {
			entry := p.Grants.Entry(org, "")
			if entry.Denied {
				return false
			}
			open = open || entry.Open
		}
	}
	return open
}

// OpensEverything reports whether a global role opens organizations that nothing names.
func (p *Principal) OpensEverything() bool {
	return p.Serves.All() && p.rules.Restricts() && p.Grants.Opens("")
}

// Choices lists the organizations to offer a caller: those that are open by
// name and, of the declared ones and more, those that the reach `*` opens.
func (d *Directory) Choices(c *Caller, more []string) []string {
	orgs := append(openOrgs(c.Principals), more...)
	if slices.ContainsFunc(c.Principals, func(p *Principal) bool { return p.Serves.All() }) {
		orgs = append(orgs, d.KnownOrgs()...)
	}
	slices.Sort(orgs)
	return slices.DeleteFunc(slices.Compact(orgs), func(org string) bool { return !c.Opens(org) })
}

// MayViewAsTester reports whether the caller has, somewhere, a default role above tester.
func (c *Caller) MayViewAsTester() bool {
	return slices.ContainsFunc(c.Principals, func(p *Principal) bool {
		return p.IsDelegable() && slices.ContainsFunc(append(p.Grants.OpenOrgs(p.Serves), ""), func(org string) bool {
			return slices.ContainsFunc(p.Grants.Entry(org, "").Roles, func(role string) bool { return isDefaultRole(role) && role != grant.Tester })
		})
	})
}
