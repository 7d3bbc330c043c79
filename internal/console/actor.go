package console

import (
	"slices"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
)

// actor is a principal as an administrator. Its power ends where its connection stops serving.
type actor struct{ *access.Principal }

func (a actor) isOwner() bool { return a.IsOwner() }

// isManager is true for site managers, who are global admins, and for owners, who may do all that those may.
func (a actor) isManager() bool { return a.isOwner() || a.Grants.HasGlobalRole(grant.Admin, "") }

// gives lists the roles that the actor may give, and so withdraw, at a site.
func (a actor) gives(org string) []string {
	if !a.Serves.Has(org) {
		return nil
	}
	if a.isOwner() {
		return []string{grant.Tester, grant.Admin, grant.AccountManager}
	}
	roles := a.Grants.Entry(org, "").Roles
	var gives []string
	if slices.Contains(roles, grant.Admin) {
		gives = append(gives, grant.Tester)
	}
	manager := a.Grants.HasGlobalRole(grant.Admin, org) && len(roles) > 0
	if manager || slices.Contains(roles, grant.AccountManager) {
		gives = append(gives, grant.Admin)
	}
	if manager {
		gives = append(gives, grant.AccountManager)
	}
	return gives
}

// mayCutOff reports whether the actor could withdraw all of grants, which a dormant connection's person has at a site.
func (a actor) mayCutOff(org string, grants []grant.Grant) bool {
	if a.isOwner() {
		return a.Serves.Has(org)
	}
	manager := slices.Contains(a.gives(org), grant.AccountManager)
	return (manager || len(grants) > 0) && !slices.ContainsFunc(grants, func(g grant.Grant) bool {
		return g.IsGlobalRole() && g.Name == grant.Admin || !manager && !slices.Contains(a.gives(org), g.Name)
	})
}

// sites lists those that the actor's own grants or reach name, and in which they may give a role.
func (a actor) sites() []string {
	sites := slices.Concat(a.Serves.Listed(), a.Grants.OpenOrgs(a.Serves))
	slices.Sort(sites)
	return slices.DeleteFunc(slices.Compact(sites), func(org string) bool { return len(a.gives(org)) == 0 })
}

// actorsOf lists the caller's principals that may administer anything.
func actorsOf(caller *access.Caller) (actors []actor) {
	if caller.Session.AsTester {
		return nil
	}
	for _, p := range caller.Principals {
		a := actor{p}
		if p.IsDelegable() && (a.isManager() || a.Grants.HasGlobalRole(grant.AccountManager, "") || len(a.sites()) > 0) {
			actors = append(actors, a)
		}
	}
	return actors
}

// firstActor returns the caller's first at a connection ("" for any) who may, or else the refusal denied.
func firstActor(r *Request, connection string, may func(actor) bool, denied string, args ...any) (actor, error) {
	for _, a := range actorsOf(r.Caller) {
		if (connection == "" || a.Connection.Name == connection) && may(a) {
			return a, nil
		}
	}
	return actor{}, forbidden(denied, args...)
}

// giver returns the actor by whom the caller may give role at a site.
func giver(r *Request, org, role string) (actor, error) {
	if !grant.ValidID(org) || !slices.Contains(grant.DefaultRoles(), role) {
		return actor{}, invalid("Name a site in org, and one of the roles admin, account_manager and tester.")
	}
	return firstActor(r, "", func(a actor) bool { return slices.Contains(a.gives(org), role) }, "You may not give or withdraw the role %s in %q.", role, org)
}

// manager returns the actor by whom the caller manages a connection ("" for any).
func manager(r *Request, connection string) (actor, error) {
	return firstActor(r, connection, actor.isManager, "Only a site manager or an account owner may do this.")
}

// owner is manager for account owners.
func owner(r *Request, connection string) (actor, error) {
	return firstActor(r, connection, actor.isOwner, "Only an account owner may do this.")
}
