package laws

import (
	"maps"
	"slices"
)

// anyOrg stands for every organization.
const anyOrg = "*"

// names is what the product has been told, for certain, about which names are one person's.
// It errs on the side of knowing less, as the laws are demanded of what it knows.
type names struct {
	joins []join
	// loginAddress and scimAddress are by folded name.
	loginAddress map[name]string
	scimAddress  map[name]string
	// renamedTo leads from a folded name to the one that SCIM has for that user today.
	renamedTo map[name]name
	signedIn  map[name]bool

	// used has every name and address that a step has sent, with whatever result.
	used      map[name]bool
	addresses map[string]map[string]bool
}

// join says that two folded names are one person's: a rename in anyOrg, or a link in one organization.
type join struct {
	a, b name
	org  string
	// gives is whether both addresses came from logins.
	gives bool
}

func newNames() *names {
	return &names{
		loginAddress: map[name]string{},
		scimAddress:  map[name]string{},
		renamedTo:    map[name]name{},
		signedIn:     map[name]bool{},
		used:         map[name]bool{},
		addresses:    map[string]map[string]bool{},
	}
}

func (n *names) use(used name, address string) {
	n.used[used] = true
	if n.addresses[used.human()] == nil {
		n.addresses[used.human()] = map[string]bool{}
	}
	n.addresses[used.human()][address] = true
}

// connections returns those at which a name has been used.
func (n *names) connections() []string {
	var connections []string
	for used := range n.used {
		connections = append(connections, used.conn())
	}
	slices.Sort(connections)
	return slices.Compact(connections)
}

// same returns the folded names of the person who has that name in org.
func (n *names) same(start name, org string) map[name]bool {
	found := map[name]bool{start.folded(): true}
	for size := 0; size != len(found); {
		size = len(found)
		for _, j := range n.joins {
			holds := j.org == org || j.org == anyOrg || org == anyOrg
			if holds && (found[j.a] || found[j.b]) {
				found[j.a] = true
				found[j.b] = true
			}
		}
	}
	return found
}

// seeLinks notes the links that a name has under c.
func (n *names) seeLinks(seen name, c *config) {
	seen = seen.folded()
	for used := range n.used {
		other := used.folded()
		shares := func(address string) bool {
			return address != "" && (address == n.loginAddress[other] || address == n.scimAddress[other])
		}
		if !shares(n.loginAddress[seen]) && !shares(n.scimAddress[seen]) {
			continue
		}
		gives := n.loginAddress[seen] != "" && n.loginAddress[seen] == n.loginAddress[other]
		for _, org := range allOrgs {
			link := join{a: min(seen, other), b: max(seen, other), org: org, gives: gives}
			if c.links(seen.conn(), other.conn(), org) && !slices.Contains(n.joins, link) {
				n.joins = append(n.joins, link)
			}
		}
	}
}

// seeAllLinks notes the links of each name that start leads to.
func (n *names) seeAllLinks(start name, c *config) {
	for size := -1; size != len(n.joins); {
		size = len(n.joins)
		for each := range n.same(start, anyOrg) {
			n.seeLinks(each, c)
		}
	}
}

func (n *names) rename(from, to name) {
	n.joins = append(n.joins, join{a: from.folded(), b: to.folded(), org: anyOrg})
	for earlier, latest := range n.renamedTo {
		if latest.folded() == from.folded() {
			n.renamedTo[earlier] = to
		}
	}
	n.renamedTo[from.folded()] = to
	delete(n.renamedTo, to.folded())
}

// forget drops all that is certain of the names that match.
func (n *names) forget(matches func(name) bool) {
	n.joins = slices.DeleteFunc(n.joins, func(j join) bool { return matches(j.a) || matches(j.b) })
	maps.DeleteFunc(n.loginAddress, func(each name, _ string) bool { return matches(each) })
	maps.DeleteFunc(n.scimAddress, func(each name, _ string) bool { return matches(each) })
	maps.DeleteFunc(n.renamedTo, func(from, to name) bool { return matches(from) || matches(to) })
	maps.DeleteFunc(n.signedIn, func(each name, _ bool) bool { return matches(each) })
}

// gives reports whether what one name holds in org is certain to pass to the other.
func (n *names) gives(a, b name, org string) bool {
	link := join{a: min(a, b), b: max(a, b), org: org, gives: true}
	return n.isSimple(a.human()) && slices.Contains(n.joins, link)
}

// isSimple reports whether a human has had one address, and one user in lower case at all connections.
func (n *names) isSimple(human string) bool {
	return len(n.addresses[human]) <= 1 && !n.hasUsed(human, func(each name) bool { return each.user() != human })
}

func (n *names) hasUsed(human string, matches func(name) bool) bool {
	for each := range n.used {
		if each.human() == human && matches(each) {
			return true
		}
	}
	return false
}

// isElsewhere reports whether the human has had a name at another connection.
func (n *names) isElsewhere(of name) bool {
	return n.hasUsed(of.human(), func(each name) bool { return each.conn() != of.conn() })
}

// actor returns the name through which a token or an invitation must act in org, or "" if that is open.
func (n *names) actor(maker name, org string, c *config) name {
	if c.serves(maker.conn(), org) && c.isSound(maker.conn()) {
		return maker
	}
	var serving []name
	for _, conn := range allConnections {
		if other := nameAt(conn, maker.user()); c.serves(conn, org) && n.used[other] {
			serving = append(serving, other)
		}
	}
	if len(serving) == 1 && c.isSound(serving[0].conn()) && n.gives(maker, serving[0], org) {
		return serving[0]
	}
	return ""
}
