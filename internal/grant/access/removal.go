package access

import (
	"slices"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/people"
)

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

// Removed applies a person's removals to their connection. One that was made at another connection
// holds in the organizations that an enterprise switch passes between the two, in any mode.
func (d *Directory) Removed(p *people.Person) (removed Removed) {
	conn := d.Named(p.Profile.Connection)
	if conn == nil {
		return removed
	}
	for _, r := range p.Removals {
		pardoned := slices.Contains(p.Standing.Pardons, r.ID)
		if r.Connection == conn.Name {
			if !pardoned {
				return Removed{By: r.By, Wholly: true}
			}
			continue
		}
		for _, org := range crossing(r, d.Named(r.Connection), conn) {
			// An owner's pardon, like their other powers, ends where their connection stops serving.
			if !r.Lifted && (!pardoned || !conn.Serves.Has(org)) && !slices.Contains(removed.Orgs, org) {
				removed.By, removed.Orgs = r.By, append(removed.Orgs, org)
			}
		}
	}
	slices.Sort(removed.Orgs)
	return removed
}

// crossing lists the organizations in which r holds for the people of conn. from is the connection that made it, or nil.
func crossing(r people.Removal, from, conn *connection.Connection) []string {
	reach, governs := grant.Only(r.Reach...), r.Governs
	if r.Everywhere {
		reach = grant.Everywhere()
	}
	var since grant.Reach
	if from != nil {
		since, governs = from.Rules.Reach, slices.Concat(governs, from.Governs)
	}
	orgs := slices.DeleteFunc(slices.Clone(conn.Governs), func(org string) bool { return !reach.Has(org) && !since.Has(org) })
	return append(orgs, conn.Reached(governs)...)
}

// confine takes a site manager's role out of grants where removed says so, and drops a global role that is left nowhere.
func confine(grants []grant.Grant, removed Removed, reach grant.Reach) []grant.Grant {
	var kept []grant.Grant
	for _, g := range grants {
		if g.IsGlobalRole() && g.Name == grant.Admin {
			if removed.Wholly {
				continue
			}
			g.NotIn = slices.Concat(g.NotIn, removed.Orgs)
		}
		if len(g.NotIn) == 0 || !reach.Without(g.NotIn).Empty() {
			kept = append(kept, g)
		}
	}
	return kept
}
