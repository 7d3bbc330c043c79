package rights

import (
	"slices"
	"time"
)

// Forgotten stands in a stored grant for a giver who has been erased.
const Forgotten = "|someone erased"

// Handover says what becomes of the tokens that From authorized in Org before an erasure.
// They are To's or, if that is "", they end. A writer rewrites them before it stores the person.
type Handover struct {
	From, To, Org string
	Before        Epoch
}

// Handover returns the one that applies to a credential, or nil.
func (p *Person) Handover(c Credential) *Handover {
	for i, h := range p.Handovers {
		if h.Org == c.Org && c.Epoch < h.Before && AccountID(h.From) == AccountID(c.Subject) &&
			p.Spell(h.From) == p.Spell(c.Subject) {
			return &p.Handovers[i]
		}
	}
	return nil
}

// dropErased applies the erasures of whole connections, which the records may be older than.
func (p propagator) dropErased() {
	isCleared := func(r Removal) bool { return r.Epoch < p.Connections[r.Connection].Cleared }
	for _, address := range p.Addresses {
		address.Removals = slices.DeleteFunc(address.Removals, isCleared)
	}
	for _, a := range p.Accounts {
		c := p.Connections[a.Connection]
		a.Removals = slices.DeleteFunc(a.Removals, isCleared)
		isOld := a.Generation < c.Erased
		if isOld {
			p.handOver(a, c.Erased, false)
			a.Ends = slices.DeleteFunc(a.Ends, func(e End) bool { return e.Epoch <= c.Erased })
			if a.Generation < c.Cleared {
				a.Removals = nil
			}
			a.Generation = c.Erased
			a.TokensUntil = time.Time{}
		}
		for _, n := range a.Names {
			profile := n.Profile
			switch {
			case profile.Epoch >= c.Erased && isOld:
				*n = Name{Connection: n.Connection, User: n.User, Provision: n.Provision, Profile: profile}
				n.NoteProfile()
			case isOld, profile.Exists() && profile.Epoch < c.Erased && !a.storesForGood(n):
				p.blank(n)
			case profile.Epoch < c.Erased:
				n.Profile = Profile{}
			}
		}
	}
}

// blank leaves nothing under n, and notes in p.Retired what it had.
func (p propagator) blank(n *Name) {
	if n.SignedIn {
		p.Retired = append(p.Retired, *n)
	}
	*n = Name{Connection: n.Connection, User: n.User, Provision: n.Provision}
}

// handOver parts a, whose names are about to be erased, from the others. An heir keeps the tokens and stored grants
// that only they can use, and tokens that act through a end.
// If isOneName, and not the whole connection, is erased, what passed to a never passes to its connection again.
func (p propagator) handOver(a *Account, before Epoch, isOneName bool) {
	for _, n := range a.Names {
		for _, l := range n.Links {
			for _, org := range l.Passes {
				if p.heir(n, org) != l.Subject {
					continue
				}
				p.bequeath(n, p.Name(l.Subject), org)
				if isOneName || p.Connections[ConnectionOf(l.Subject)].TakesOver(org) {
					p.Handovers = append(p.Handovers, Handover{From: n.Subject(), To: l.Subject, Org: org, Before: before})
				}
			}
		}
	}
	for _, n := range NamesOf(p.Accounts) {
		leadsHere := func(l Link) bool { return AccountID(l.Subject) == a.ID }
		var spent []string
		for _, l := range filter(n.Links, leadsHere) {
			spent = union(spent, p.Connections[a.Connection].Reached(l.Passes)...)
			for _, org := range l.Passes {
				if p.heir(n, org) == l.Subject {
					p.Handovers = append(p.Handovers, Handover{From: n.Subject(), Org: org, Before: before})
				}
			}
		}
		n.Links = slices.DeleteFunc(n.Links, leadsHere)
		if isOneName && len(spent) > 0 {
			n.addLink(Link{Subject: Subject(a.Connection, ""), Passes: spent})
		}
	}
}

// bequeath makes the stored grants that pass from n to heir in org the heir's own.
func (p propagator) bequeath(n, heir *Name, org string) {
	for _, g := range passed(p.Person, n, org, p.Removed(heir.Subject())) {
		if AccountID(g.By) == AccountID(n.Subject()) {
			g.By = heir.Subject() // a removal must still see that they gave it to themselves
		}
		heir.Give(g)
	}
}

// Vacate leaves nothing under any spelling of subject for another person to inherit. The removals stay.
// The rest of the person goes on under their other names. keep is when all that the name held would have expired.
func (e Editor) Vacate(subject string, now, keep time.Time) {
	a := e.Account(subject)
	epoch := e.Epoch().Next(now)
	// The other names may have been linked only through this one.
	var renamed []*Name
	for _, n := range e.renames(subject) {
		if AccountID(n.Subject()) != a.ID && n.isRenamed() {
			renamed = append(renamed, n)
		}
	}
	e.handOver(a, epoch, true)
	for i := 1; i < len(renamed); i++ {
		if !slices.Contains(e.renames(renamed[0].Subject()), renamed[i]) {
			renamed[0].addLink(Link{Subject: renamed[i].Subject(), Renamed: true, Since: epoch})
			renamed[i].addLink(Link{Subject: renamed[0].Subject(), Renamed: true, Since: epoch})
		}
	}
	e.erase(a, epoch, keep)
}

// Forget erases the person under every name. Their removals stay, unless all.
func (e Editor) Forget(subject string, all bool, now, keep time.Time) {
	epoch := e.Epoch().Next(now)
	for _, a := range e.Linked(subject) {
		if all {
			for _, address := range e.Addresses {
				address.Removals = slices.DeleteFunc(address.Removals, func(r Removal) bool {
					return HasRemoval(a.Removals, r)
				})
			}
			a.Removals = nil
			a.FiledUnder = nil
		}
		e.erase(a, epoch, keep)
	}
}

// erase blanks a's names, and ends their credentials.
// Unlike an End, that does not reach whoever is linked with them next.
func (e Editor) erase(a *Account, epoch Epoch, keep time.Time) {
	for _, n := range a.Names {
		e.blank(n)
	}
	a.Since = epoch
	a.Ends = nil
	a.Keep = later(a.Keep, keep)
	a.TokensUntil = time.Time{}
}
