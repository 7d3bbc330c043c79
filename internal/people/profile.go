package people

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// Profile is what the IdP said about a subject at their latest login.
type Profile struct {
	Connection string           `json:"connection"`
	User       string           `json:"user"`
	Email      string           `json:"email,omitempty"`
	Name       string           `json:"name,omitempty"`
	Attributes grant.Attributes `json:"attributes,omitempty"`
	// Org is the login's organization.
	Org string `json:"org,omitempty"`
	// Issued is when the IdP said it, on its own clock.
	Issued time.Time `json:"issued,omitzero"`
	// Keep is when the profile is forgotten: after every session and token that needs it.
	Keep time.Time `json:"keep"`

	// Denied is what later logins, which were refused, took away.
	Denied []Denied `json:"denied,omitempty"`
	// Earlier has the grant.LoginRole of the latest login to each other organization.
	Earlier map[string]string `json:"earlier,omitempty"`
	Epoch   Epoch             `json:"epoch,omitempty"`

	// Listed and Scopes say under what the console finds the profile: its address, and organizations.
	Listed bool     `json:"listed,omitempty"`
	Scopes []string `json:"scopes,omitempty"`
	// Groups are the provisioned ones at that login. They too only serve the console's lists, and grant nothing.
	Groups []string `json:"groups,omitempty"`
}

// Denied is a NO_ACCESS, and when the IdP issued it.
type Denied struct {
	Grant  grant.Grant `json:"grant"`
	Issued time.Time   `json:"issued"`
}

// Subject names the profile's user across IdPs.
func (p *Profile) Subject() string { return Subject(p.Connection, p.User) }

// Label names the profile's user for people.
func (p *Profile) Label() string { return cmp.Or(p.Email, p.User) }

// Exists is false for someone who has not signed in, or not for long.
func (p *Profile) Exists() bool { return !p.Keep.IsZero() }

// maxEarlierOrgs is how many organizations are remembered for the attribute Role.
const maxEarlierOrgs = 1000

// merge returns what is known from two logins of one person. Of two that were issued at once, b counts.
func merge(rules *grant.Rules, a, b Profile) Profile {
	older, p := a, b
	if b.Issued.Before(a.Issued) {
		older, p = b, a
	}
	p.Keep = later(a.Keep, b.Keep)
	earlier := map[string]string{}
	maps.Copy(earlier, older.Earlier)
	if role := grant.LoginRole(rules.Remap(older.Attributes, older.Org)); role != "" {
		earlier[older.Org] = role
	}
	maps.Copy(earlier, p.Earlier)
	p.Denied = slices.Clone(p.Denied)
	for _, d := range older.Denied {
		if d.Issued.After(p.Issued) {
			p.deny(d)
		} else if role := grant.LoginRole([]grant.Grant{d.Grant}); role != "" {
			earlier[d.Grant.Org] = role
		}
	}
	delete(earlier, p.Org)
	for org := range earlier {
		if len(earlier) > maxEarlierOrgs && org != older.Org {
			delete(earlier, org)
		}
	}
	if p.Earlier = nil; len(earlier) > 0 && grant.LoginRole(rules.Remap(p.Attributes, p.Org)) != "" {
		p.Earlier = earlier
	}
	return p
}

// deny keeps the latest denial at each scope.
func (p *Profile) deny(d Denied) {
	i := slices.IndexFunc(p.Denied, func(have Denied) bool { return have.Grant.Org == d.Grant.Org && have.Grant.Account == d.Grant.Account })
	if i < 0 {
		p.Denied = append(p.Denied, d)
	} else if d.Issued.After(p.Denied[i].Issued) {
		p.Denied[i] = d
	}
}

// maxScopes bounds what a login writes. Someone with more is listed as if they had a global role.
const maxScopes = 50

// list works out where the console finds p under c's rules. Unless listed, it finds p nowhere.
func (p *Profile) list(c *connection.Connection, listed bool) {
	p.Listed = listed
	p.Scopes = nil
	if !listed {
		return
	}
	p.Scopes = slices.Collect(maps.Keys(p.Earlier))
	if c.Rules.Provided != "" { // they can gain a role anywhere without a login
		p.Scopes = append(p.Scopes, "")
	}
	for _, g := range c.Rules.Remap(c.Rules.Provide(p.Attributes, p.Groups), p.Org) {
		if g.Org != "" || g.IsGlobalRole() {
			p.Scopes = append(p.Scopes, g.Org)
		}
	}
	slices.Sort(p.Scopes)
	if p.Scopes = slices.Compact(p.Scopes); len(p.Scopes) > maxScopes {
		p.Scopes = union([]string{""}, p.Scopes[:maxScopes]...)
	}
}

func (p *Profile) entries() []entry {
	if !p.Exists() {
		return nil
	}
	subject := p.Subject()
	member := record.Digest(subject)
	entries := []entry{{profilesVia(p.Connection), member}}
	if subject != anySpelling(subject) {
		entries = append(entries, entry{spellingsOf(subject), "p" + member})
	}
	if p.Listed && p.Email != "" {
		entries = append(entries, entry{profilesAt(p.Email), member})
	}
	for _, org := range p.Scopes {
		entries = append(entries, entry{mappedAt(p.Connection, org), member})
	}
	return entries
}

// planProfile returns the ops that edit a subject's profile, which is zero if there is none.
// They erase it if edit leaves it so, and are none if edit returns false.
func planProfile(ctx context.Context, at setting, subject string, edit func(*Profile) bool) ([]store.Op, error) {
	key := profileKey(subject)
	p, raw, err := record.Get[Profile](ctx, at.store, key)
	if err != nil {
		return nil, err
	}
	before := p
	if !edit(&p) || raw == nil && !p.Exists() {
		return nil, nil
	}
	if !p.Exists() {
		before.Listed = true // format 1 did not say
		return append([]store.Op{record.Erase(key, raw)}, removing(before.entries())...), nil
	}
	ops := adding(p.entries(), p.Keep)
	for _, org := range p.Scopes {
		if org != "" && at.connections.named(p.Connection).Rules.Reach.All() {
			ops = append(ops, store.Add(sitesMapped(p.Connection), org, p.Keep))
		}
	}
	ops = append(ops, record.Replace(key, raw, p, p.Keep))
	return append(ops, removing(without(before.entries(), p.entries()))...), nil
}

func changeProfile(ctx context.Context, at setting, subject string, edit func(*Profile) bool) error {
	return record.Retry(ctx, at.store, func() ([]store.Op, error) { return planProfile(ctx, at, subject, edit) })
}

// keepProfile keeps a subject's profile, if there is one, until then.
func keepProfile(ctx context.Context, at setting, subject string, until time.Time) error {
	return changeProfile(ctx, at, subject, func(p *Profile) bool {
		if !p.Exists() || !p.Keep.Before(until) {
			return false
		}
		p.Keep = until
		c := at.connections.named(p.Connection)
		p.list(c, at.connections.lists(c))
		return true
	})
}

func eraseProfile(ctx context.Context, at setting, subject string) error {
	return changeProfile(ctx, at, subject, func(p *Profile) bool { *p = Profile{}; return true })
}
