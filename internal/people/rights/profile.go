package rights

import (
	"cmp"
	"maps"
	"reflect"
	"slices"
	"time"

	"github.com/caddysaml/caddy-saml/internal/grant"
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
	// Epoch is the later of the connection's Erased and ProvidedSince at the login.
	Epoch Epoch `json:"epoch,omitempty"`
	// Listed is whether the console was on. Scopes are the organizations under which it finds the profile.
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

// SaysAlike reports whether two profiles give the same under any rules.
func (p *Profile) SaysAlike(other *Profile) bool {
	return p.Org == other.Org && p.Email == other.Email && reflect.DeepEqual(p.Attributes, other.Attributes)
}

// isOlder reports whether other comes from a later login.
func (p *Profile) isOlder(other *Profile) bool {
	return cmp.Or(p.Issued.Compare(other.Issued), p.Keep.Compare(other.Keep)) < 0
}

// Profile returns what is known from the logins of subject's spellings. It does not exist if there were none.
func (p *Person) Profile(subject string) Profile {
	rules := &p.Connections[ConnectionOf(subject)].Rules
	var profile Profile
	var lastEmail string
	for _, n := range p.spellings(subject) {
		lastEmail = cmp.Or(n.Email, lastEmail)
		switch {
		case !n.Profile.Exists():
		case !profile.Exists():
			profile = n.Profile
		case profile.isOlder(&n.Profile):
			profile = merge(rules, profile, n.Profile)
		default:
			profile = merge(rules, n.Profile, profile)
		}
	}
	if !profile.Exists() {
		profile.Email = lastEmail
	}
	profile.Connection = ConnectionOf(subject)
	profile.User = UserOf(p.Spell(subject))
	return profile
}

// SignIn records a login, unless a later one is on record. needed is when its session ends.
func (e Editor) SignIn(news Profile, needed time.Time) {
	c := e.Connections[news.Connection]
	subject := news.Subject()
	news.Epoch = max(c.Erased, c.ProvidedSince)
	news.Groups = e.Name(subject).Provision.Groups
	merged := merge(&c.Rules, e.Profile(subject), news)
	merged.list(c, e.Console)
	unserved := c.Rules.Reach.Except(c.Serves)

	// The other spellings keep a profile of their own, for nodes that do not have lowercase_user yet.
	for _, n := range e.spellings(subject) {
		before := n.Profile
		if !before.Exists() && n.User != news.User {
			continue
		}
		n.Profile = merged
		n.Profile.User = n.User
		// Logins that come at once need not compete to write the same profile.
		isRepeat := !before.Keep.Before(needed) && merged.Keep.Sub(before.Keep) < time.Minute
		if isRepeat || n.User != news.User {
			n.Profile.Keep = before.Keep
		}
		if FoldEmail(n.Email) != FoldEmail(merged.Email) {
			n.Unserved = unserved
		}
		n.Unserved = filter(n.Unserved, func(org string) bool { return slices.Contains(unserved, org) })
		n.NoteProfile()
	}
}

// Deny keeps the denials of a refused login until keep at least, or until a later login. It returns those that are new.
func (e Editor) Deny(news Profile, denials []grant.Grant, keep time.Time) (added []grant.Grant) {
	c := e.Connections[news.Connection]
	known := e.Profile(news.Subject())
	wasStored := news.Issued.Equal(known.Issued) && news.SaysAlike(&known)
	if news.Issued.Before(known.Issued) || wasStored {
		return nil
	}
	had := len(known.Denied)
	for _, g := range denials {
		known.deny(Denied{Grant: g, Issued: news.Issued})
	}
	for _, d := range known.Denied[had:] {
		added = append(added, d.Grant)
	}
	if !known.Exists() {
		known = Profile{Connection: news.Connection, Denied: known.Denied, Epoch: max(c.Erased, c.ProvidedSince)}
	}
	known.Keep = later(known.Keep, keep)
	for _, n := range e.spellings(news.Subject()) {
		if n.Profile.Exists() || n.User == news.User {
			n.Profile = known
			n.Profile.User = n.User
			n.NoteProfile()
		}
	}
	return added
}

// maxEarlierOrgs is how many organizations are remembered for the attribute Role.
const maxEarlierOrgs = 1000

// merge returns what is known from two logins of one person. Of two that were issued at once, b counts.
func merge(rules *grant.Rules, a, b Profile) Profile {
	older := a
	p := b
	if b.Issued.Before(a.Issued) {
		older = b
		p = a
	}
	p.Keep = later(a.Keep, b.Keep)
	earlier := map[string]string{}
	maps.Copy(earlier, older.Earlier)
	if role := grant.LoginRole(rules.Remap(older.Attributes, older.Org)); role != "" {
		earlier[older.Org] = role
	}
	maps.Copy(earlier, p.Earlier)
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
	p.Earlier = nil
	if len(earlier) > 0 && grant.LoginRole(rules.Remap(p.Attributes, p.Org)) != "" {
		p.Earlier = earlier
	}
	return p
}

// deny keeps the latest denial at each scope. It changes no list that p shares with another profile.
func (p *Profile) deny(d Denied) {
	p.Denied = slices.Clone(p.Denied)
	i := slices.IndexFunc(p.Denied, func(have Denied) bool {
		return have.Grant.Org == d.Grant.Org && have.Grant.Account == d.Grant.Account
	})
	if i < 0 {
		p.Denied = append(p.Denied, d)
	} else if d.Issued.After(p.Denied[i].Issued) {
		p.Denied[i] = d
	}
}

// maxScopes bounds what a login writes. Someone with more is listed as if they had a global role.
const maxScopes = 50

// list sets Listed and Scopes under c's rules.
func (p *Profile) list(c *Connection, console bool) {
	p.Listed = console && c.IsConfigured
	p.Scopes = nil
	if !p.Listed {
		return
	}
	scopes := slices.Collect(maps.Keys(p.Earlier))
	if c.Rules.Provided != "" { // they can gain a role anywhere without a login
		scopes = append(scopes, "")
	}
	for _, g := range c.Rules.Remap(c.Rules.Provide(p.Attributes, p.Groups), p.Org) {
		if g.Org != "" || g.IsGlobalRole() {
			scopes = append(scopes, g.Org)
		}
	}
	slices.Sort(scopes)
	p.Scopes = slices.Compact(scopes)
	if len(p.Scopes) > maxScopes {
		p.Scopes = union([]string{""}, p.Scopes[:maxScopes]...)
	}
}
