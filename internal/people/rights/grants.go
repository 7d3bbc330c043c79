package rights

import (
	"slices"
	"time"
)

// StoredGrant is a role given in the console. Without Org it is global, in the reach of the name's connection.
type StoredGrant struct {
	Org  string    `json:"org,omitempty"`
	Role string    `json:"role"`
	By   string    `json:"by"`
	At   time.Time `json:"at"`
	// NotIn lists the organizations in which a global grant has been withdrawn.
	NotIn []string `json:"not_in,omitempty"`
	// NotPassed lists those in which no link passes it on.
	NotPassed []string `json:"not_passed,omitempty"`
}

// Is reports whether g gives role in org or, for "", globally.
func (g StoredGrant) Is(org, role string) bool { return g.Org == org && g.Role == role }

// Has reports whether the name was given role in org or, for "", globally.
func (n *Name) Has(org, role string) bool {
	return slices.ContainsFunc(n.Grants, func(g StoredGrant) bool { return g.Is(org, role) })
}

// Give adds a grant, unless the name has it.
func (n *Name) Give(g StoredGrant) {
	if !n.Has(g.Org, g.Role) {
		n.Grants = append(n.Grants, g)
	}
}

// Withdraw undoes Give.
func (n *Name) Withdraw(org, role string) {
	n.Grants = slices.DeleteFunc(n.Grants, func(g StoredGrant) bool { return g.Is(org, role) })
}

// except makes a global grant of role stop at orgs.
func (n *Name) except(role string, orgs ...string) {
	for i, g := range n.Grants {
		if g.Is("", role) {
			n.Grants[i].NotIn = union(g.NotIn, orgs...)
		}
	}
}

// passed returns the stored grants of n that a link would pass in org, to someone who is removed so.
// A global one must not spread over a whole enterprise, so it becomes one for org.
func passed(p *Person, n *Name, org string, removed Removed) []StoredGrant {
	c := p.Connections[n.Connection]
	isInReach := !c.IsConfigured || c.Rules.Reach.Has(org)
	var grants []StoredGrant
	for _, g := range n.Grants {
		holds := g.Org == org || g.Org == "" && isInReach && !removed.In(org)
		if holds && !slices.Contains(g.NotIn, org) && !slices.Contains(g.NotPassed, org) {
			grants = append(grants, StoredGrant{Org: org, Role: g.Role, By: g.By, At: g.At})
		}
	}
	return grants
}

// Inherited lists the stored grants that links pass to subject where its connection serves, each with whose it is.
func (p *Person) Inherited(subject string) []Gift {
	var gifts []Gift
	serves := p.Connections[ConnectionOf(subject)].Serves
	for _, heir := range p.spellings(subject) {
		for _, back := range heir.Links {
			from := p.Name(back.Subject)
			if from == nil || len(from.Grants) == 0 {
				continue
			}
			if c := p.Connections[from.Connection]; c.IsConfigured && !c.Delegable() {
				continue
			}
			for _, org := range filter(from.PassesTo(heir), serves.Has) {
				for _, g := range passed(p, from, org, p.Removed(subject)) {
					gifts = append(gifts, Gift{Subject: back.Subject, StoredGrant: g})
				}
			}
		}
	}
	return gifts
}

// PassesTo lists the organizations in which what n has passes to heir.
func (n *Name) PassesTo(heir *Name) []string {
	for _, l := range n.Links {
		if l.Subject == heir.Subject() {
			return l.Passes
		}
	}
	return nil
}

// storedGrants lists those that count for subject: of its spellings, and inherited.
func storedGrants(p *Person, subject string) []StoredGrant {
	var all Name
	for _, n := range p.spellings(subject) {
		for _, g := range n.Grants {
			all.Give(g)
		}
	}
	for _, gift := range p.Inherited(subject) {
		all.Give(gift.StoredGrant)
	}
	return all.Grants
}

// Withdraw takes a stored role at a site from the person under every name, so that no switch or rename brings it back.
// It reports whether they had it.
func (e Editor) Withdraw(subject, org, role string) (had bool) {
	for _, gift := range e.Inherited(subject) {
		if gift.Is(org, role) {
			e.Name(gift.Subject).except(role, org)
			had = true
		}
	}
	for _, n := range NamesOf(e.LinkedIn(subject, org)) {
		had = had || n.Has(org, role)
		n.Withdraw(org, role)
	}
	return had
}

// EmailsIn lists the addresses of the names that are one person with subject in org.
func (p *Person) EmailsIn(subject, org string) []string {
	var emails []string
	for _, n := range NamesOf(p.LinkedIn(subject, org)) {
		for _, email := range n.Emails() {
			emails = union(emails, FoldEmail(email))
		}
	}
	return emails
}
