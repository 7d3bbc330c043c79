package rights

import (
	"slices"
	"time"
)

// Credential is something that a name has made, and that acts for the person later.
type Credential struct {
	// Subject is the exact name that made it. Epoch is the person's at that moment, and Made the time.
	Subject string
	Epoch   Epoch
	Made    time.Time
	// Org is where a token's authorization or an invitation is held.
	// It is "" for a login, a proposal, and a token for routes without an organization.
	Org string
}

// Holding is what has become of a credential.
type Holding struct {
	// Ended is true if it has been taken away for good.
	Ended bool
	// EndedIn lists the organizations in which one without an Org has been.
	EndedIn []string
	Acting
}

// Acting says whose word a credential acts on. Its subjects are spelled as the configuration has it.
type Acting struct {
	// Maker made it. Actor is who it acts as, which is Maker unless another connection serves its organization.
	Maker, Actor string
	// Bound is "", or a name of the person at the serving connection that the credential does not pass to.
	Bound string
}

// Holds says whether a credential has ended, and through whom it acts. Standing then says with what.
// Sessions, tokens, invitations and proposals all ask these two, so a new reason to deny belongs in one of them.
func (p *Person) Holds(c Credential) Holding {
	maker := p.Spell(c.Subject)
	a := p.Account(maker)
	conn := p.Connections[a.Connection]
	h := Holding{Ended: c.Epoch < max(conn.Revoked, conn.Erased, a.Since)}
	if handover := p.Handover(c); handover != nil {
		if handover.To == "" {
			return Holding{Ended: true, Acting: Acting{Maker: maker, Actor: maker}}
		}
		maker = p.Spell(handover.To)
		a = p.Account(maker)
		h.Ended = false
	}
	for _, e := range a.Ends {
		switch {
		case !c.precedes(e):
		case c.Org != "":
			h.Ended = h.Ended || e.Has(c.Org)
		case !e.Partial:
			h.Ended = true
		default:
			h.EndedIn = union(h.EndedIn, e.Orgs...)
		}
	}
	h.Acting = p.Acting(maker, c.Org)
	return h
}

// Acting returns whose word counts for what maker holds in org: its own while its connection serves there,
// else its heir's, else its own last word.
func (p *Person) Acting(maker, org string) Acting {
	maker = p.Spell(maker)
	acting := Acting{Maker: maker, Actor: maker}
	if org == "" || p.Connections[ConnectionOf(maker)].Serves.Has(org) {
		return acting
	}
	for _, n := range p.spellings(maker) {
		if heir := p.heir(n, org); heir != "" && new(p.Profile(heir)).Exists() {
			acting.Actor = p.Spell(heir)
			return acting
		}
	}
	serves := func(n *Name) bool { return p.Connections[n.Connection].Serves.Has(org) }
	if bound := latestLogin(filter(NamesOf(p.LinkedIn(maker, org)), serves)); bound != nil {
		acting.Bound = p.Spell(bound.Subject())
	}
	return acting
}

// latestLogin returns the one of names that signed in last, or nil. It passes over a name that may be somebody else's.
func latestLogin(names []*Name) *Name {
	var latest *Name
	for _, n := range names {
		hasSpoken := n.Profile.Exists() && (len(n.Profile.Denied) == 0 || !n.Profile.Issued.IsZero())
		if hasSpoken && !n.Provision.Reused && (latest == nil || latest.Profile.isOlder(&n.Profile)) {
			latest = n
		}
	}
	return latest
}

// Sees reports whether someone who is signed in as subject may see and end a credential: it is of that name,
// of a name that they were renamed from or to, or of one whose tokens a link passes to theirs in its organization.
func (p *Person) Sees(subject string, c Credential) bool {
	if p.Account(c.Subject) == nil {
		return false
	}
	h := p.Holds(c)
	if h.Ended {
		return false
	}
	own := p.spellings(subject)
	isTheirs := func(n *Name) bool { return n.isRenamed() && !n.Provision.Reused }
	if slices.ContainsFunc(own, isTheirs) {
		own = union(own, filter(p.renames(subject), isTheirs)...)
	}
	for _, maker := range p.spellings(h.Maker) {
		for _, n := range own {
			if n == maker || slices.Contains(maker.PassesTo(n), c.Org) {
				return true
			}
		}
	}
	return false
}
