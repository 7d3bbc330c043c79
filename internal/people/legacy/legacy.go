// Package legacy reads the records of earlier formats, which the migration in package people turns into present ones.
//
// Format 1 kept a removal as a field of the standing, and copied tokens and grants at an enterprise's takeover.
// Formats 2 and 3 kept a standing for each exact subject, with links in one direction, and a denial for all spellings.
// Their sessions, profiles, tokens, invitations and SCIM records are read as they are.
package legacy

import (
	"cmp"
	"slices"
	"time"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// Account reads an account, or the denial that formats 2 and 3 kept under the same key.
// Those cannot be listed, and so are read where they are.
type Account struct {
	rights.Account
	// Revoked ended all that the subject held. Whose act that was is not on record.
	Revoked rights.Epoch `json:"revoked,omitempty"`
}

// Upgrade returns the account, whose ID is id. A revocation becomes an act of the account's own connection,
// so that it follows a new link only where that connection reaches.
func (a *Account) Upgrade(id string) rights.Account {
	account := a.Account
	account.ID = id
	account.Connection = rights.ConnectionOf(id)
	if a.Revoked != 0 {
		end := rights.End{Epoch: a.Revoked, By: account.Connection, Extent: rights.Extent{Everywhere: true}}
		account.Ends = append(account.Ends, end)
	}
	return account
}

// StandingPrefix begins the key of a standing. The digest of its subject follows.
const StandingPrefix = store.Watched + "m:"

// StandingsVia is the set of the digests of a connection's standings.
func StandingsVia(connection string) string { return "standings:" + record.Digest(connection) }

// Standing is what the console had given to one exact subject.
type Standing struct {
	Connection string   `json:"connection"`
	User       string   `json:"user"`
	Email      string   `json:"email"`
	Grants     []Grant  `json:"grants"`
	Links      []Link   `json:"links"`
	DemotedBy  string   `json:"demoted_by"`
	Pardons    []string `json:"pardons"`
}

// Grant is a stored grant. In format 1, Former marks a copy that was made at a takeover, and
// TakenOver the organizations
// that an original was copied for. In later formats, TakenOver has only those whose copy had been withdrawn.
type Grant struct {
	rights.StoredGrant
	Former    string   `json:"former"`
	TakenOver []string `json:"taken_over"`
}

// Link gave Heir the tokens and stored grants of Former in Orgs. Both standings had it, and the former's counted.
type Link struct {
	Former string   `json:"former"`
	Heir   string   `json:"heir"`
	Orgs   []string `json:"orgs"`
}

// Subject names the standing's user across IdPs.
func (s *Standing) Subject() string { return rights.Subject(s.Connection, s.User) }

// Others lists the subjects at the other ends of the standing's links and copies.
func (s *Standing) Others() []string {
	var others []string
	for _, l := range s.Links {
		others = append(others, l.Former, l.Heir)
	}
	for _, g := range s.Grants {
		if g.Former != "" {
			others = append(others, g.Former)
		}
	}
	return others
}

// Import gives p what the standing holds, but for the copies of format 1. It may be applied again.
func (s *Standing) Import(p *rights.Person) {
	n := p.Name(s.Subject())
	n.SignedIn = true
	n.Email = cmp.Or(n.Email, s.Email)
	n.Pardons = s.Pardons
	for _, g := range s.Grants {
		if g.Former == "" {
			g.NotPassed = g.TakenOver
			n.Give(g.StoredGrant)
		}
	}
	for _, l := range s.Links {
		if rights.AccountID(l.Former) != rights.AccountID(s.Subject()) {
			continue
		}
		link(p, n, p.Name(l.Heir), l.Orgs...)
	}
}

// link links two names both ways. The heir on record comes before anyone whom their address has just led to.
func link(p *rights.Person, former, heir *rights.Name, orgs ...string) {
	for i, l := range former.Links {
		if rights.ConnectionOf(l.Subject) == heir.Connection {
			former.Links[i].Passes = slices.DeleteFunc(slices.Clone(l.Passes), func(org string) bool {
				return slices.Contains(orgs, org)
			})
		}
	}
	rights.Edit(p).Link(former, heir, orgs, orgs)
	rights.Edit(p).Link(heir, former, orgs, orgs)
}

// ImportRemoval files the removal that format 1 kept in the standing, if there is one. c is the standing's connection.
func (s *Standing) ImportRemoval(p *rights.Person, c *connection.Connection) {
	if s.DemotedBy == "" {
		return
	}
	a := p.Account(s.Subject())
	r := rights.NewRemoval(record.Digest(a.ID), s.DemotedBy, c)
	if !rights.HasRemoval(a.Removals, r) {
		a.Removals = append(a.Removals, r)
	}
	if address := p.Address(s.Email); address != nil && !rights.HasRemoval(address.Removals, r) {
		address.Removals = append(address.Removals, r)
	}
}

// ImportCopies turns the copies of format 1 into links. It follows the Import of every standing.
// A copy that has no original stays the heir's own, unless a removal has taken the original.
// The roles that a removed site manager gave themselves go.
func (s *Standing) ImportCopies(p *rights.Person) {
	heir := p.Name(s.Subject())
	for _, g := range s.Grants {
		if g.Former == "" {
			continue
		}
		former := p.Name(g.Former)
		link(p, former, heir, g.Org)
		isCarried := len(p.Account(g.Former).Removals) > 0 && rights.AccountID(g.By) == rights.AccountID(g.Former)
		for i, original := range former.Grants {
			if original.Is(g.Org, g.Role) || original.Is("", g.Role) {
				former.Grants[i].NotPassed = slices.DeleteFunc(original.NotPassed,
					func(org string) bool { return org == g.Org })
				isCarried = true
			}
		}
		if !isCarried {
			heir.Give(g.StoredGrant)
		}
	}
	removed := p.Removed(s.Subject())
	heir.Grants = slices.DeleteFunc(heir.Grants, func(g rights.StoredGrant) bool {
		return removed.In(g.Org) && p.IsSelf(s.Subject(), g.By)
	})
}

// Erasure returns the ops that erase the standing, and take it off the lists that had it.
func (s *Standing) Erasure() []store.Op {
	subject := s.Subject()
	member := record.Digest(subject)
	orgs := []string{""}
	ops := []store.Op{
		store.Remove("standings-at:"+record.Digest(rights.FoldEmail(s.Email)), member),
		store.Remove("spellings:"+record.Digest(rights.AccountID(subject)), "s"+member),
	}
	for _, g := range s.Grants {
		orgs = append(orgs, g.Org)
		ops = append(ops, store.Remove("given-by:"+record.Digest(rights.AccountID(g.By)), member))
	}
	for _, l := range s.Links {
		orgs = append(orgs, l.Orgs...)
	}
	for _, org := range orgs {
		ops = append(ops, store.Remove("given:"+record.Digest(rights.Subject(s.Connection, org)), member))
	}
	return append(ops, store.Delete(StandingPrefix+member), store.Remove(StandingsVia(s.Connection), member))
}

// Token is as much of an access token as the migration reads.
type Token struct {
	ID             string          `json:"id"`
	Expires        time.Time       `json:"expires"`
	Authorizations []Authorization `json:"authorizations"`
}

// Authorization has Former if format 1 rewrote its Subject at a takeover.
type Authorization struct {
	Org     string `json:"org"`
	Subject string `json:"subject"`
	Former  string `json:"former"`
}

// ImportTakeover links the subjects of a rewritten authorization, so that it can be Former's again.
func (a Authorization) ImportTakeover(p *rights.Person) {
	link(p, p.Name(a.Former), p.Name(a.Subject), a.Org)
}
