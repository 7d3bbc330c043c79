package rights

import (
	"slices"
	"time"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant"
)

// Removal says that an owner has removed someone as a site manager.
type Removal struct {
	ID string `json:"id"`
	By string `json:"by"`
	// Epoch is zero for a removal that an earlier release made.
	Epoch Epoch `json:"epoch,omitempty"`
	// Connection is the owner's. Extent, and the organizations of its enterprises in Governs,
	// are as they were configured then, since the removal must outlast that.
	Connection string `json:"connection"`
	Extent
	Governs []string `json:"governs,omitempty"`
	// Lifted is set once an owner of that connection has made the person a site manager again.
	// It then holds at no other connection. At its own, it holds for every name that has no pardon.
	Lifted bool `json:"lifted,omitempty"`
}

// NewRemoval returns a removal by an owner of c.
func NewRemoval(id, by string, c *connection.Connection) Removal {
	return Removal{ID: id, By: by, Connection: c.Name, Extent: ExtentOf(c), Governs: c.Governs}
}

// HasRemoval reports whether a list has a copy of r.
func HasRemoval(removals []Removal, r Removal) bool {
	return slices.ContainsFunc(removals, func(have Removal) bool { return have.ID == r.ID })
}

// addRemoval adds r to a list, or lifts its copy there if r is lifted. It reports whether the list has changed.
func addRemoval(removals *[]Removal, r Removal) bool {
	for i, have := range *removals {
		if have.ID == r.ID {
			(*removals)[i].Lifted = have.Lifted || r.Lifted
			return r.Lifted && !have.Lifted
		}
	}
	*removals = append(*removals, r)
	return true
}

// Removed is where someone is no site manager, whatever the IdP sends.
type Removed struct {
	// By is an owner who removed them, or "" if none did.
	By string
	// Wholly is throughout their connection's reach. Otherwise it is in Orgs.
	Wholly bool
	Orgs   []string
}

// In reports whether the removal holds in org.
func (r Removed) In(org string) bool { return r.Wholly || slices.Contains(r.Orgs, org) }

// Removed returns where the person's removals hold for subject.
func (p *Person) Removed(subject string) Removed {
	var all Removed
	for _, r := range p.Account(subject).Removals {
		one := p.RemovedBy(r, subject)
		if one.Wholly {
			return one
		}
		if len(one.Orgs) > 0 {
			all = Removed{By: r.By, Orgs: union(all.Orgs, one.Orgs...)}
		}
	}
	slices.Sort(all.Orgs)
	return all
}

// RemovedBy returns where one removal holds for subject.
func (p *Person) RemovedBy(r Removal, subject string) Removed {
	a := p.Account(subject)
	if !HasRemoval(a.Removals, r) {
		return Removed{}
	}
	pardoned := isPardoned(p, subject, r)
	if r.Connection == a.Connection {
		return Removed{By: r.By, Wholly: !pardoned}
	}
	// An owner's pardon, like their other powers, ends where their connection stops serving.
	holds := func(org string) bool { return !pardoned || !p.Connections[a.Connection].Serves.Has(org) }
	return Removed{By: r.By, Orgs: filter(crossing(p, r, a), holds)}
}

func isPardoned(p *Person, subject string, r Removal) bool {
	return slices.ContainsFunc(p.spellings(subject), func(n *Name) bool { return slices.Contains(n.Pardons, r.ID) })
}

// crossing lists the organizations in which a removal holds for an account of another connection: those that
// an enterprise switch passes between the two, in any mode, and those in its extent where the account is linked.
func crossing(p *Person, r Removal, a *Account) []string {
	if r.Lifted {
		return nil
	}
	from := p.Connections[r.Connection]
	to := p.Connections[a.Connection]
	orgs := filter(to.Governs, func(org string) bool { return r.Has(org) || from.Rules.Reach.Has(org) })
	orgs = union(orgs, to.Reached(slices.Concat(r.Governs, from.Governs))...)
	for _, n := range a.Names {
		for _, l := range n.Links {
			orgs = union(orgs, filter(l.Orgs, r.Has)...)
		}
	}
	return orgs
}

// adopt files r under a, if it holds there or always is set, and reports whether that was news.
// A removal that is new to an account strips it.
func (p propagator) adopt(a *Account, r Removal, always bool) bool {
	if HasRemoval(a.Removals, r) {
		return addRemoval(&a.Removals, r)
	}
	if !always && r.Connection != a.Connection && len(crossing(p.Person, r, a)) == 0 {
		return false
	}
	a.Removals = append(a.Removals, r)
	for _, n := range a.Names {
		p.strip(n, r)
	}
	return true
}

// Gift is a stored grant of Subject's. In Person.Stripped, RemovedBy is the owner whose removal took it.
type Gift struct {
	Subject string
	StoredGrant
	RemovedBy string
}

// strip withdraws, where r holds for n, its stored role of site manager and the roles that the person gave themselves.
func (p propagator) strip(n *Name, r Removal) {
	removed := p.RemovedBy(r, n.Subject())
	for _, g := range slices.Clone(n.Grants) {
		isInReach := r.Has(g.Org) || !removed.Wholly
		switch {
		case g.Is("", grant.Admin) && removed.Wholly:
			n.Withdraw(g.Org, g.Role)
		case g.Is("", grant.Admin):
			n.except(g.Role, removed.Orgs...)
		case removed.In(g.Org) && isInReach && p.IsSelf(n.Subject(), g.By):
			n.Withdraw(g.Org, g.Role)
			p.Stripped = append(p.Stripped, Gift{Subject: n.Subject(), StoredGrant: g, RemovedBy: r.By})
		}
	}
}

// IsSelf reports whether a removal takes other for the same person as subject: they are linked, or share an address.
func (p *Person) IsSelf(subject, other string) bool {
	id := AccountID(other)
	isOther := func(h Holder) bool { return AccountID(h.Subject) == id }
	for _, a := range p.Linked(subject) {
		sharesAddress := slices.ContainsFunc(p.Addresses, func(address *Address) bool {
			return slices.ContainsFunc(a.Names, address.isOf) && slices.ContainsFunc(address.Holders, isOther)
		})
		if a.ID == id || sharesAddress {
			return true
		}
	}
	return false
}

// IsOrWasManager reports whether the person is a site manager under any name, or has been removed as one.
func (p *Person) IsOrWasManager(subject string) bool {
	return slices.ContainsFunc(NamesOf(p.Linked(subject)), func(n *Name) bool {
		s := p.Own(n.Subject())
		return s.Removed.By != "" || s.Grants.HasGlobalRole(grant.Admin, "") || n.Has("", grant.Admin)
	})
}

// Remove files a new removal under subject and its addresses, in place of any that it repeats.
func (e Editor) Remove(subject string, r Removal, now time.Time) {
	r.Epoch = max(e.Epoch(), e.Connections[r.Connection].Cleared).Next(now)
	isRepeated := func(old Removal) bool {
		return old.Connection == r.Connection && r.includes(old.Extent) && slices.Equal(old.Governs, r.Governs)
	}
	for _, a := range e.Linked(subject) {
		a.Removals = slices.DeleteFunc(a.Removals, isRepeated)
	}
	a := e.Account(subject)
	for _, address := range e.Addresses {
		if slices.ContainsFunc(a.Names, address.isOf) {
			address.Removals = append(slices.DeleteFunc(address.Removals, isRepeated), r)
		}
	}
	e.adopt(a, r, true)
}

// Appoint makes one exact name a site manager, and pardons its removals.
func (e Editor) Appoint(subject, by string, now time.Time) {
	a := e.Account(subject)
	c := e.Connections[a.Connection]
	for _, n := range e.spellings(subject) {
		n.Withdraw("", grant.Admin)
	}
	n := e.Name(subject)
	// An owner cannot give where their connection is dormant.
	n.Give(StoredGrant{Role: grant.Admin, By: by, At: now.UTC(), NotPassed: c.Rules.Reach.Except(c.Serves)})
	for i, r := range a.Removals {
		n.Pardons = union(n.Pardons, r.ID)
		a.Removals[i].Lifted = r.Lifted || r.Connection == a.Connection
	}
}
