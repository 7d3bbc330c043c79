package rights

import (
	"slices"
	"time"
)

// propagator has the steps by which one record's change reaches the others of a person.
type propagator struct{ *Person }

// Editor changes a person in memory. A Person by itself only answers questions.
type Editor struct{ propagator }

// Edit returns the Editor of p.
func Edit(p *Person) Editor { return Editor{propagator: propagator{Person: p}} }

// Settle brings the records in line with each other and with the configuration. It drops what a connection's erasure
// has overtaken, makes the links that addresses call for, and carries ends and removals to every linked account.
// It must run after the records are read, and after each change. Running it again changes nothing.
func (e Editor) Settle() {
	e.dropErased()
	e.mendLinks()
	e.enroll()
	e.linkByAddress()
	for changed := true; changed; {
		changed = false
		for _, a := range e.Accounts {
			for _, n := range a.Names {
				overLinks := e.carryOverLinks(a, n)
				overAddresses := e.carryOverAddresses(a, n)
				changed = changed || overLinks || overAddresses
			}
		}
	}
}

// carryOverLinks gives a what the accounts that n is linked with have lost. It reports whether that was anything new.
func (p propagator) carryOverLinks(a *Account, n *Name) (changed bool) {
	for _, l := range n.Links {
		other := p.Account(l.Subject)
		if other == nil || other == a {
			continue
		}
		for _, e := range other.Ends {
			if carried, ok := l.carry(e); ok && a.addEnd(carried) {
				a.Keep = later(a.Keep, other.Keep)
				changed = true
			}
		}
		for _, r := range other.Removals {
			changed = p.adopt(a, r, l.Renamed) || changed
		}
		if other.TokensUntil.After(a.TokensUntil) {
			a.TokensUntil = other.TokensUntil
			changed = true
		}
	}
	return changed
}

// carryOverAddresses keeps the removals that hold for n under both its name and its addresses,
// so that changing first one and then the other does not shake them off. It reports whether that was anything new.
func (p propagator) carryOverAddresses(a *Account, n *Name) (changed bool) {
	for _, address := range p.Addresses {
		if !address.isOf(n) {
			continue
		}
		for _, r := range address.Removals {
			changed = p.adopt(a, r, false) || changed
		}
		for _, r := range a.Removals {
			follows := r.Connection == a.Connection && !isPardoned(p.Person, n.Subject(), r)
			if follows || HasRemoval(address.Removals, r) {
				changed = addRemoval(&address.Removals, r) || changed
			}
		}
	}
	return changed
}

// slack is how much longer than a profile the records that lead to it are kept, so that not every login writes them.
const slack = 24 * time.Hour

// Tidy sets how long each record is to be kept, and where the console finds it. It follows Settle, before a write.
func (e Editor) Tidy(now time.Time) {
	for _, a := range e.Accounts {
		if !now.Before(a.Keep) {
			a.Ends = nil
			a.Keep = time.Time{}
		}
		if !now.Before(a.TokensUntil) {
			a.TokensUntil = time.Time{}
		}
		for _, n := range a.Names {
			if !n.Profile.Exists() {
				continue
			}
			n.Profile.Keep = later(n.Profile.Keep, a.TokensUntil)
			if c := e.Connections[a.Connection]; c.IsConfigured { // else it stays listed as it was, for when that is back
				n.Profile.list(c, e.Console)
			}
			if a.stores(n) && a.NamesKeep.Before(n.Profile.Keep) {
				a.NamesKeep = n.Profile.Keep.Add(slack)
			}
		}
		if a.isForGood() || !slices.ContainsFunc(a.Names, a.stores) {
			a.NamesKeep = time.Time{}
		}
	}
	for _, address := range e.Addresses {
		for i, h := range address.Holders {
			if n := e.Name(h.Subject); n != nil {
				address.Holders[i].Until = e.Account(h.Subject).holdsAddressUntil(n, h.Until, now)
			}
		}
		address.Holders = slices.DeleteFunc(address.Holders, func(h Holder) bool {
			return !h.Until.IsZero() && !now.Before(h.Until)
		})
	}
}

// holdsAddressUntil returns the Until for n as a Holder, which so far had until.
func (a *Account) holdsAddressUntil(n *Name, until, now time.Time) time.Time {
	switch {
	case a.storesForGood(n):
		return time.Time{}
	case !n.Profile.Exists():
		return now
	case until.Before(n.Profile.Keep):
		return n.Profile.Keep.Add(slack)
	}
	return until
}

// storesForGood reports whether n has something that only an act takes away.
func (a *Account) storesForGood(n *Name) bool {
	return len(n.Grants)+len(n.Links)+len(n.Pardons) > 0 || n.ProvisionedEmail != "" || n.SignedIn && len(a.Removals) > 0
}

// stores reports whether a's record must list n. A name in lower case that has only a profile is found without that.
func (a *Account) stores(n *Name) bool {
	isPlain := n.User == UserOf(a.ID) && len(n.Unserved) == 0 && a.TokensUntil.IsZero()
	return a.storesForGood(n) || n.Profile.Exists() && !isPlain
}

// Stored returns a as it is to be stored, and when that expires, which is zero for never.
// It is nil if there is no need.
func (a *Account) Stored() (stored *Account, expires time.Time) {
	stored = new(*a)
	stored.Names = filter(a.Names, a.stores)
	expires = later(a.Keep, a.NamesKeep)
	switch {
	case a.isForGood():
		return stored, time.Time{}
	case expires.IsZero():
		return nil, time.Time{}
	}
	return stored, expires
}

func (a *Account) isForGood() bool {
	return len(a.Removals) > 0 || slices.ContainsFunc(a.Names, a.storesForGood)
}

// Stored is Account.Stored for an address.
func (a *Address) Stored() (stored *Address, expires time.Time) {
	if len(a.Holders)+len(a.Removals) == 0 {
		return nil, time.Time{}
	}
	for _, h := range a.Holders {
		if h.Until.IsZero() || len(a.Removals) > 0 {
			return a, time.Time{}
		}
		expires = later(expires, h.Until)
	}
	return a, expires
}
