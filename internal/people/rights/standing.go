package rights

import (
	"cmp"
	"slices"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// Standing is what a person has under one name, by the present configuration.
type Standing struct {
	Person *Person
	// Subject is spelled as the configuration has it. Exact is the spelling to record in what they make or are given.
	Subject, Exact string
	Connection     *connection.Connection
	// Profile has only the names of someone who has long not signed in. Its attributes are those that count.
	Profile   Profile
	Provision Provision
	// Suspended is why nothing of theirs counts for now, or nil. The rest is then what they would have.
	Suspended error
	// IsKnown is false for a name that has never signed in, or has been erased.
	IsKnown bool
	// IsOwner is true for an account owner of their connection.
	IsOwner bool
	Removed Removed
	// Granted lists their grants, each with its origin, and Grants indexes them.
	Granted []grant.Grant
	Grants  *grant.Set
}

// Own returns the Standing of a subject under its own name.
func (p *Person) Own(subject string, entered ...string) *Standing {
	return p.Standing(Acting{Maker: subject, Actor: subject}, entered...)
}

// Standing returns what holds for a credential that acts so. entered are the organizations that it is for:
// there the attribute Role outlasts a login to another organization.
func (p *Person) Standing(acting Acting, entered ...string) *Standing {
	c := p.Connections[ConnectionOf(acting.Actor)]
	names := p.spellings(acting.Actor)
	s := &Standing{
		Person:     p,
		Subject:    p.Spell(acting.Actor),
		Connection: c.Connection,
		Provision:  names[0].Provision,
		IsKnown:    slices.ContainsFunc(names, func(n *Name) bool { return n.SignedIn }),
		Removed:    p.Removed(acting.Actor),
	}
	s.Exact = s.Subject
	if latest := latestLogin(names); latest != nil && !p.Name(s.Subject).Profile.Exists() {
		s.Exact = latest.Subject()
	}
	var granted []grant.Grant
	s.Profile, granted = mapped(p, s.Subject, entered)
	granted = confine(granted, s.Removed, c.Rules.Reach) // first too, as what follows can narrow it to a site
	s.Suspended = cmp.Or(c.Suspended, s.Provision.Refusal, c.checkAsserts(&s.Profile))
	s.IsOwner = c.IsOwner(s.Profile.Email)

	// What the IdP has said since, under another name of the person, can take away but not give.
	if renamed := latestLogin(p.renames(s.Subject)); renamed != nil && !slices.Contains(names, renamed) &&
		!renamed.Profile.Issued.Before(s.Profile.Issued) && !s.isPresentAt(renamed) {
		theirs, allowed := mapped(p, renamed.Subject(), entered)
		granted = grant.Common(granted, allowed)
		s.Profile.Attributes = s.Profile.Attributes.Common(theirs.Attributes)
		s.IsOwner = s.IsOwner && c.IsOwner(theirs.Email)
	}
	if acting.Bound != "" && p.Connections[ConnectionOf(acting.Bound)].Rules.Restricts() {
		_, allowed := mapped(p, acting.Bound, entered)
		granted = grant.Common(granted, allowed)
	}
	for _, n := range union(p.renames(s.Subject), p.spellings(acting.Maker)...) {
		for _, denied := range n.Profile.Denied {
			if !slices.Contains(names, n) && !denied.Issued.Before(s.Profile.Issued) {
				granted = append(granted, denied.Grant)
			}
		}
	}

	if p.Console && c.Delegable() {
		for _, g := range storedGrants(p, s.Subject) {
			if g.Org == "" || c.Rules.Reach.Has(g.Org) {
				granted = append(granted,
					grant.Grant{Kind: grant.Role, Name: g.Role, Org: g.Org, GrantedBy: g.By, NotIn: g.NotIn})
			}
		}
	}
	s.Granted = confine(granted, s.Removed, c.Rules.Reach)
	s.Grants = c.Rules.Index(s.Granted)
	return s
}

// isPresentAt breaks a tie between the logins of two names, in favor of the one that the user has not left.
func (s *Standing) isPresentAt(other *Name) bool {
	return other.Profile.Issued.Equal(s.Profile.Issued) && other.Provision.Left && !s.Provision.Left
}

// checkAsserts returns why c cannot vouch for a profile under the present configuration, or nil.
func (c *Connection) checkAsserts(profile *Profile) error {
	if !c.IsConfigured {
		return refusal.New(refusal.NoAccess, "connection %q is not configured", c.Name)
	}
	if foreign := c.Foreign(profile.User, profile.Email); foreign != "" {
		return refusal.New(refusal.EmailDomain, "expected an address in %q, got %q", c.Domains, foreign)
	}
	return nil
}

// mapped returns subject's profile, with the attributes that count, and the grants that their IdP gives.
func mapped(p *Person, subject string, entered []string) (Profile, []grant.Grant) {
	c := p.Connections[ConnectionOf(subject)]
	profile := p.Profile(subject)
	if profile.Epoch < c.ProvidedSince {
		void := grant.Rules{Provided: c.Provided}
		profile.Attributes = void.Provide(profile.Attributes, nil)
	}
	provision := p.spellings(subject)[0].Provision
	if provision.Deactivated { // the console lists them where they last had a role
		provision.Groups = profile.Groups
	}
	profile.Attributes = c.Rules.Provide(profile.Attributes, provision.Groups)

	granted := c.Rules.Remap(profile.Attributes, profile.Org)
	if latest := grant.LoginRole(granted); latest != "" {
		for _, org := range entered {
			if then := profile.Earlier[org]; then != "" {
				granted = append(granted, grant.Earlier(org, then, latest))
			}
		}
	}
	for _, denied := range profile.Denied {
		granted = append(granted, denied.Grant)
	}
	return profile, granted
}

// confine takes a site manager's role out of grants where removed says so, and drops a global
// role that is left nowhere.
func confine(grants []grant.Grant, removed Removed, reach grant.Reach) []grant.Grant {
	kept := grants[:0]
	for _, g := range grants {
		if g.IsGlobalRole() && g.Name == grant.Admin {
			if removed.Wholly {
				continue
			}
			g.NotIn = union(g.NotIn, removed.Orgs...)
		}
		if len(g.NotIn) == 0 || !reach.Without(g.NotIn).Empty() {
			kept = append(kept, g)
		}
	}
	return kept
}

// Counts reports whether a session or a token can act with s now.
func (s *Standing) Counts() bool { return s.Suspended == nil && s.Profile.Exists() }

// Opens reports whether s's grants open anything in org, whichever connection serves it.
func (s *Standing) Opens(org string) bool { return s.Grants.OpensAny(grant.Only(org)) }

// IsManager is true for site managers, who are global admins, and for owners, who may do all that those may.
func (s *Standing) IsManager() bool { return s.IsOwner || s.Grants.HasGlobalRole(grant.Admin, "") }

// Gives lists the roles that s may give, and so withdraw, at a site in its connection's reach.
func (s *Standing) Gives(org string) []string {
	if !s.Connection.Rules.Reach.Has(org) {
		return nil
	}
	if s.IsOwner {
		return []string{grant.Tester, grant.Admin, grant.AccountManager}
	}
	roles := s.Grants.Entry(org, "").Roles
	isManager := s.Grants.HasGlobalRole(grant.Admin, org) && len(roles) > 0
	var gives []string
	if slices.Contains(roles, grant.Admin) {
		gives = append(gives, grant.Tester)
	}
	if isManager || slices.Contains(roles, grant.AccountManager) {
		gives = append(gives, grant.Admin)
	}
	if isManager {
		gives = append(gives, grant.AccountManager)
	}
	return gives
}

// RolesAt lists s's roles at a site or, for "", their global ones, also where their connection is dormant.
func (s *Standing) RolesAt(org string) []grant.Grant {
	roles := []grant.Grant{}
	for _, g := range s.Granted {
		isThere := (g.Org == org || g.Org == "") && !slices.Contains(g.NotIn, org)
		if g.Kind == grant.Role && g.Name != "" && g.Account == "" && isThere {
			roles = append(roles, g)
		}
	}
	return roles
}
