package console

import (
	"slices"
	"time"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/people"
)

// actor is a principal as an administrator. Its power ends where its connection stops serving.
type actor struct{ *access.Principal }

// gives lists the roles that the actor may give, and so withdraw, at a site.
func (a actor) gives(org string) []string {
	if !a.Serves.Has(org) {
		return nil
	}
	return a.Gives(org)
}

// mayCutOff reports whether the actor could withdraw all of roles, which a dormant connection's person has at a site.
func (a actor) mayCutOff(org string, roles []grant.Grant) bool {
	if a.IsOwner {
		return a.Serves.Has(org)
	}
	isManager := slices.Contains(a.gives(org), grant.AccountManager)
	isAbove := func(g grant.Grant) bool {
		return isManagersRole(g) || !isManager && !slices.Contains(a.gives(org), g.Name)
	}
	return (isManager || len(roles) > 0) && !slices.ContainsFunc(roles, isAbove)
}

func isManagersRole(g grant.Grant) bool { return g.IsGlobalRole() && g.Name == grant.Admin }

// sites lists those that the actor's own grants or reach name, and in which they may give a role.
func (a actor) sites() []string {
	sites := slices.Concat(a.Serves.Listed(), a.Grants.OpenOrgs(a.Serves))
	slices.Sort(sites)
	return slices.DeleteFunc(slices.Compact(sites), func(org string) bool { return len(a.gives(org)) == 0 })
}

// offer returns an invitation or a proposal that the actor makes at now, with the rest yet to be filled in.
func (a actor) offer(now time.Time, lifetime time.Duration) people.Waiting {
	return people.Waiting{By: a.Exact, Epoch: a.Person.Epoch(), Created: now.UTC(), Expires: now.UTC().Add(lifetime)}
}

// actorsOf lists the caller's principals that may administer anything.
func actorsOf(caller *access.Caller) (actors []actor) {
	if caller.Session.AsTester {
		return nil
	}
	for _, p := range caller.Principals {
		a := actor{Principal: p}
		if p.IsDelegable() && (a.IsManager() || a.Grants.HasGlobalRole(grant.AccountManager, "") || len(a.sites()) > 0) {
			actors = append(actors, a)
		}
	}
	return actors
}

// requireActor returns the caller's first actor at a connection ("" for any) for whom may is true.
// Otherwise it returns Forbidden, with denied as the reason.
func requireActor(r *Request, connection string, may func(actor) bool, denied string, args ...any) (actor, error) {
	for _, a := range actorsOf(r.Caller) {
		if (connection == "" || a.Connection.Name == connection) && may(a) {
			return a, nil
		}
	}
	return actor{}, forbidden(denied, args...)
}

// requireGiver returns the actor by whom the caller may give role at a site, or a refusal.
func requireGiver(r *Request, org, role string) (actor, error) {
	if !grant.ValidID(org) || !slices.Contains(grant.DefaultRoles(), role) {
		return actor{}, invalid("Name a site in org, and one of the roles admin, account_manager and tester.")
	}
	gives := func(a actor) bool { return slices.Contains(a.gives(org), role) }
	return requireActor(r, "", gives, "You may not give or withdraw the role %s in %q.", role, org)
}

// requireManager returns the caller's site manager or owner at a connection ("" for any), or Forbidden.
func requireManager(r *Request, connection string) (actor, error) {
	return requireActor(r, connection, actor.IsManager, "Only a site manager or an account owner may do this.")
}

// requireOwner returns the caller's account owner at a connection ("" for any), or Forbidden.
func requireOwner(r *Request, connection string) (actor, error) {
	return requireActor(r, connection, func(a actor) bool { return a.IsOwner }, "Only an account owner may do this.")
}

// requireViewer returns the actor through whom the caller may see the members of a site or, for "", the site managers.
func requireViewer(r *Request, connection, org string) (actor, error) {
	if org == "" {
		return requireManager(r, connection)
	}
	administers := func(a actor) bool { return len(a.gives(org)) > 0 }
	return requireActor(r, connection, administers, "You do not administer %.200q.", org)
}
