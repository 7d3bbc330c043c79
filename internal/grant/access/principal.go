package access

import (
	"slices"
	"time"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/people/rights"
)

// Principal is a subject with the grants they have under the present configuration.
type Principal struct {
	// Standing has no Person and no Connection unless the kind's traits say that it has one.
	rights.Standing
	Kind people.Kind
	// SignedInAt is the connection's display name, or what stands in its place.
	SignedInAt string
	// Serves is where the principal counts. For a token that is where it is authorized.
	Serves grant.Reach
	// Identity is the login. It is zero for a token.
	Identity people.Identity
	Expires  time.Time

	// rules bound the grants.
	rules *grant.Rules
	// countsWithoutOrg is whether the principal counts on a route that has no organization.
	countsWithoutOrg bool
}

// Traits returns what holds for the principal's kind.
func (p *Principal) Traits() people.Traits { return p.Kind.Traits() }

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
			p.Identity = id
			p.Expires = id.Expires
			c.Principals = append(c.Principals, p)
		}
	}
	if v.Token != nil && d.Console {
		c.Principals = tokenPrincipals(v)
	}
	return c
}

// principalOf returns the principal of one of v's identities, or nil. Only here does an identity get its kind.
func (d *Directory) principalOf(id people.Identity, v *people.View) *Principal {
	if id.Kind() == people.KindRescue {
		return rescuePrincipal(id, d.Catalog)
	}
	person := v.People[id.Subject()]
	holding := person.Holds(v.Session.Credential(id))
	standing := person.Standing(holding.Acting, id.Org)
	if holding.Ended || !standing.Counts() {
		return nil
	}
	p := NewPrincipal(standing)
	if len(holding.EndedIn) > 0 {
		p.Serves = p.Serves.Without(holding.EndedIn)
	}
	return p
}

// NewPrincipal returns the principal of a person, who counts wherever their connection serves.
func NewPrincipal(s *rights.Standing) *Principal {
	return &Principal{
		Standing:         *s,
		Kind:             people.KindPerson,
		SignedInAt:       s.Connection.DisplayName,
		Serves:           s.Connection.Serves,
		rules:            &s.Connection.Rules,
		countsWithoutOrg: s.Connection.Serves.All(),
	}
}

// Admits reports whether a person may sign in to org ("" for none): something is open to them, or they are an owner.
func (d *Directory) Admits(person *rights.Standing, org string) bool {
	s := person.Person.Own(person.Subject, org)
	return s.Suspended == nil && (d.Console && s.IsOwner || s.Grants.OpensAny(s.Connection.Serves))
}

// InForce lists the grants of a principal that count now, each with its origin.
func (d *Directory) InForce(p *Principal) []grant.Grant {
	return slices.DeleteFunc(append([]grant.Grant{}, p.Granted...), func(g grant.Grant) bool {
		return g.Name == "" || g.Org != "" && !p.Serves.Has(g.Org)
	})
}

// tokenPrincipals confines each subject to where the token acts as them.
// A dormant connection still counts: that is how tokens outlive a switch to an enterprise.
func tokenPrincipals(v *people.View) (principals []*Principal) {
	type authorized struct {
		person *rights.Person
		acting rights.Acting
		orgs   []string
	}
	var all []authorized
	for _, a := range v.Token.Authorizations {
		person := v.People[a.Subject]
		acting := person.Holds(v.Token.Credential(a)).Acting
		i := slices.IndexFunc(all, func(other authorized) bool { return other.acting == acting })
		if i < 0 {
			i = len(all)
			all = append(all, authorized{person: person, acting: acting})
		}
		all[i].orgs = append(all[i].orgs, a.Org)
	}
	for _, a := range all {
		if s := a.person.Standing(a.acting, a.orgs...); s.Counts() {
			p := NewPrincipal(s)
			p.Serves = grant.Only(a.orgs...).Without([]string{""})
			p.Expires = v.Token.Expires
			p.countsWithoutOrg = slices.Contains(a.orgs, "") && s.Connection.Rules.Reach.All()
			principals = append(principals, p)
		}
	}
	return principals
}

// Only returns the caller, who may be nil, with no other principals than subject's. It is nil if there are none.
// A token has several where it acts as one subject on the word of different names.
func (c *Caller) Only(subject string) *Caller {
	if c == nil {
		return nil
	}
	theirs := slices.DeleteFunc(slices.Clone(c.Principals), func(p *Principal) bool { return p.Subject != subject })
	if len(theirs) == 0 {
		return nil
	}
	return &Caller{Principals: theirs, Session: c.Session, Token: c.Token}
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
			return slices.ContainsFunc(p.Grants.Entry(org, "").Roles, func(role string) bool {
				return isDefaultRole(role) && role != grant.Tester
			})
		})
	})
}
