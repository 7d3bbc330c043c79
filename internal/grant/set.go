package grant

import (
	"maps"
	"slices"
)

// Set is a user's grants, indexed by scope.
type Set struct {
	rules    *Rules
	global   scope
	orgs     map[string]*scope
	accounts map[string]*scope
	// partial are the global roles that do not hold in some organizations.
	partial []Grant
}

// scope is what was granted globally, in one organization, or in one account.
type scope struct {
	roles, groups, userGroups, policies []string
	// hasOwnGrants is true for an account with grants of its own, which then inherits none.
	hasOwnGrants, denied bool
}

// Access is what a user has at one scope.
type Access struct {
	Org, Account string
	// Roles are highest first; the other lists are sorted.
	Roles, Groups, Policies []string
	// GlobalRoles are those of Roles that hold throughout the reach.
	GlobalRoles []string
	// Open is whether the user may enter. Denied is true if NO_ACCESS is the reason they may not.
	Open, Denied bool
}

// Index builds the Set of grants, leaving out any outside the reach.
func (r *Rules) Index(grants []Grant) *Set {
	s := &Set{rules: r}
	for _, g := range grants {
		if g.Org != "" && !r.Reach.Has(g.Org) {
			continue
		}
		if len(g.NotIn) > 0 {
			s.partial = append(s.partial, g)
			continue
		}
		target := &s.global
		if g.Account != "" {
			target = scopeIn(&s.accounts, g.Account)
			target.hasOwnGrants = true
		} else if g.Org != "" {
			target = scopeIn(&s.orgs, g.Org)
		}
		switch g.Kind {
		case Role:
			target.roles = append(target.roles, g.Name)
		case Group:
			target.groups = append(target.groups, g.Name)
		case UserGroup:
			target.userGroups = append(target.userGroups, g.Name)
		case Policy:
			target.policies = append(target.policies, g.Name)
		case Deny:
			target.denied = true
		}
	}
	return s
}

// scopeIn returns the scope with that ID, which it adds to scopes if need be.
func scopeIn(scopes *map[string]*scope, id string) *scope {
	if *scopes == nil {
		*scopes = map[string]*scope{}
	}
	if (*scopes)[id] == nil {
		(*scopes)[id] = &scope{}
	}
	return (*scopes)[id]
}

// lookup returns the scope with that ID, or an empty one.
func lookup(scopes map[string]*scope, id string) scope {
	if target := scopes[id]; target != nil {
		return *target
	}
	return scope{}
}

// At returns the access at an account, at an organization (account is ""),
// or outside any organization (both are ""). An account needs its own organization.
func (s *Set) At(org, account string) Access {
	a := s.Entry(org, account)
	if a.Open {
		inOrg := lookup(s.orgs, org)
		a.Groups = sortedSet(s.global.groups, inOrg.groups, inOrg.userGroups)
		a.GlobalRoles = s.globalRoles(org)
	}
	return a
}

// Entry is At without Groups and GlobalRoles, which are costly and do not decide entry.
func (s *Set) Entry(org, account string) Access {
	closed := Access{Org: org, Account: account}
	declared, isDeclared := s.rules.Catalog.Accounts[account]
	switch {
	case org == "" && !s.rules.Reach.All(),
		org != "" && !s.rules.Reach.Has(org),
		account != "" && (!isDeclared || declared.Org != org):
		return closed
	}
	inOrg := lookup(s.orgs, org)
	inAccount := lookup(s.accounts, account)
	if inOrg.denied || inAccount.denied {
		closed.Denied = true
		return closed
	}

	roles := inOrg.roles
	var policies []string
	for _, group := range inOrg.userGroups {
		policies = append(policies, s.rules.Catalog.Orgs[org].Groups[group]...)
	}
	opened := len(inOrg.userGroups) > 0
	if account != "" {
		roles = inAccount.roles
		if !inAccount.hasOwnGrants {
			roles = inheritedRoles(inOrg.roles)
		}
		policies = slices.DeleteFunc(policies, func(p string) bool { return !slices.Contains(declared.Policies, p) })
		policies = append(policies, inAccount.policies...)
		opened = len(policies) > 0
	}
	roles = sortedSet(s.globalRoles(org), roles)
	if !opened && len(roles) == 0 && s.rules.Restricts() {
		return closed
	}
	s.rules.rank(roles)
	return Access{Org: org, Account: account, Roles: roles, Policies: sortedSet(policies), Open: true}
}

// globalRoles returns the global roles that hold in org.
func (s *Set) globalRoles(org string) []string {
	roles := slices.Clip(s.global.roles)
	for _, g := range s.partial {
		if !slices.Contains(g.NotIn, org) {
			roles = append(roles, g.Name)
		}
	}
	return roles
}

// inheritedRoles returns the roles that orgRoles give in an account that has no grants of its own.
func inheritedRoles(orgRoles []string) []string {
	roles := slices.Clone(orgRoles)
	for i, role := range roles {
		if role == orgAdmin {
			roles[i] = editor
		}
	}
	return roles
}

// Opens reports whether the user may enter an organization.
func (s *Set) Opens(org string) bool { return s.Entry(org, "").Open }

// OpenOrgs lists the open organizations among those that within lists or,
// if it is `*`, among those that the grants name.
func (s *Set) OpenOrgs(within Reach) []string {
	candidates := slices.Clone(within.Listed())
	if within.All() {
		candidates = slices.Sorted(maps.Keys(s.orgs))
	}
	return slices.DeleteFunc(candidates, func(org string) bool { return !within.Has(org) || !s.Opens(org) })
}

// OpensAny reports whether any scope inside within is open.
func (s *Set) OpensAny(within Reach) bool {
	if within.All() && s.Opens("") || len(s.OpenOrgs(within)) > 0 {
		return true
	}
	for id := range s.accounts {
		if org := s.rules.Catalog.Accounts[id].Org; within.Has(org) && s.Entry(org, id).Open {
			return true
		}
	}
	return false
}

// HasGlobalRole reports whether role is a global one in org or, for "", anywhere.
func (s *Set) HasGlobalRole(role, org string) bool { return slices.Contains(s.globalRoles(org), role) }
