package migration

import (
	"fmt"
	"slices"
	"strings"
)

// story has the steps that concerned one person and were acknowledged, oldest first.
// Its methods say what happened. None says what a node makes of it.
type story []event

func (s story) String() string {
	var text strings.Builder
	for i, e := range s {
		fmt.Fprintf(&text, "%4d. %s\n", i, e)
	}
	return text.String()
}

func (e event) is(actions ...action) bool { return slices.Contains(actions, e.action) }

func (s story) has(test func(event) bool) bool { return slices.ContainsFunc(s, test) }

// last returns the place of the last event that passes test, or -1.
func (s story) last(test func(event) bool) int {
	for i, e := range slices.Backward(s) {
		if test(e) {
			return i
		}
	}
	return -1
}

// after returns what happened after the event at a place. After -1 that is everything.
func (s story) after(place int) story { return s[place+1:] }

// config is the customer's at the end of the story.
func (s story) config() customer { return s[len(s)-1].config }

// same reports whether two names are one subject at the end of the story.
func (s story) same(a, b name) bool {
	return a == b || s.config().lowercase && a.folded() == b.folded()
}

// isLoginAs reports whether an IdP vouched for a name in e. While lowercase_user was on, it did so in lower case.
func (s story) isLoginAs(e event, n name) bool {
	return e.is(signedIn, refusedLogin) && (s.same(e.name, n) || e.config.lowercase && e.name.folded() == n)
}

func (s story) signedInAs(n name) bool {
	return s.has(func(e event) bool { return s.isLoginAs(e, n) })
}

// signedInAt reports whether a connection's IdP has vouched for any of the person's names.
func (s story) signedInAt(through side) bool {
	return s.has(func(e event) bool { return e.is(signedIn, refusedLogin) && e.name.side == through })
}

// laterNames lists the names that SCIM has given to n since, oldest first.
func (s story) laterNames(n name) (names []name) {
	for _, e := range s {
		if e.is(renamed) && e.former.folded() == n.folded() {
			n = e.name
			names = append(names, n)
		}
	}
	return names
}

// isProvisioned reports whether SCIM has given that spelling to the person,
// and nobody has signed in with it after a rename.
func (s story) isProvisioned(n name) bool {
	place := s.last(func(e event) bool { return e.is(provisioned, renamed) && s.same(e.name, n) })
	left := s.last(func(e event) bool { return e.is(renamed) && s.same(e.former, n) })
	return place >= 0 && (left < place || !s.after(left).signedInAs(n))
}

// isDeactivatedAt reports whether SCIM's last word at a connection was a deactivation or a deletion.
func (s story) isDeactivatedAt(through side) bool {
	place := s.last(func(e event) bool {
		return e.name.side == through && e.is(deactivated, deleted, reactivated, provisioned)
	})
	return place >= 0 && s[place].is(deactivated, deleted)
}

// groups returns what the IdP last said of a name: at a login or, with SCIM's groups, by SCIM.
func (s story) groups(n name) (groups []string) {
	if s.config().scimGroups && !s.isProvisioned(n) {
		return nil
	}
	for _, e := range s {
		switch {
		case !s.config().scimGroups:
			if s.isLoginAs(e, n) {
				groups = e.groups
			}
		case e.name.side != n.side:
		case e.is(joinedGroup):
			groups = append(groups, e.groups...)
		case e.is(leftGroup):
			groups = slices.DeleteFunc(groups, func(g string) bool { return g == e.groups[0] })
		case e.is(deleted, connectionForgotten):
			groups = nil
		}
	}
	return groups
}

// idpGives reports whether the IdP's last word on a name gives a role in org.
func (s story) idpGives(n name, org, role string) bool {
	groups := s.groups(n)
	return slices.Contains(groups, role) || slices.Contains(groups, s.config().org(org)+":"+role)
}

// offers reports whether e gave a role in org, or an invitation to it.
func (e event) offers(org, role string) bool {
	return e.is(given, invited) && e.org == org && e.role == role || e.is(appointed) && role == admin
}

// stored lists the events that gave or offered a role in org since it was last withdrawn, under whatever name.
func (s story) stored(org, role string) (found []event) {
	for i, e := range s {
		taken := s.after(i).has(func(later event) bool {
			if e.is(appointed) {
				return later.is(removed) && later.config.reaches(later.name.side, org)
			}
			return later.is(withdrawn) && later.org == org && later.role == role
		})
		if e.offers(org, role) && !taken {
			found = append(found, e)
		}
	}
	return found
}

// shared reports whether both connections have at some time reached org.
func (s story) shared(org string) bool {
	return s.has(func(e event) bool { return e.config.reaches(own, org) && e.config.reaches(enterprise, org) })
}
