package console

import (
	"maps"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/connection"
)

// model is the manual, in maps, for three connections: own has a and b, the enterprise big has a and c, and two has z.
// It shares no code with what it checks. Everyone keeps one address.
type model struct {
	mode      connection.Mode
	lowercase bool // of own
	// changed is the connections whose IdP is not the one that their people came from.
	changed map[string]bool
	used    map[string]bool

	people      map[string]*modelPerson
	removals    []*modelRemoval
	heirs       map[string]string // at a, by former
	invitations []*modelInvitation
	credentials []*credential
	// revoked is when each subject, in lower case, or connection last was.
	revoked map[string]int
}

type modelPerson struct {
	groups []string
	issued int
	// denied is when a refused login last said NO_ACCESS, by organization.
	denied map[string]int
	// given is who gave each "org:role". The role of a site manager is ":admin".
	given map[string]string
	// except is where that has been withdrawn.
	except map[string]bool
	// known is whether there is an address on record.
	known bool
}

type modelRemoval struct {
	connection string
	// names are subjects in lower case, and addresses.
	names    map[string]bool
	pardoned map[string]bool
	lifted   bool
}

type modelInvitation struct{ email, org, role, by string }

// credential is a session or, with org, a token.
type credential struct {
	subject, org string
	ended        bool
}

var (
	modelReach     = map[string]string{"own": "ab", "big": "ac", "two": "z"}
	modelAddresses = map[string]string{"e1": "ada", "e2": "bo"}
	modelRoles     = []string{"admin", "account_manager", "tester"}
)

func connectionOf(subject string) string { return subject[:3] }

func addressOf(subject string) string {
	user := strings.ToLower(subject[4:])
	if user == "owner" {
		user += "-" + connectionOf(subject)
	} else if name, ok := modelAddresses[user]; ok {
		user = name
	}
	return user + "@acme.example"
}

func (m *model) spell(subject string) string {
	if m.lowercase {
		return strings.ToLower(subject)
	}
	return subject
}

func (m *model) person(subject string) *modelPerson {
	if m.people[subject] == nil {
		m.people[subject] = &modelPerson{denied: map[string]int{}, given: map[string]string{}, except: map[string]bool{}}
	}
	return m.people[subject]
}

func (m *model) serves(connection, org string) bool {
	dormant := connection == "own" && org == "a" && m.mode == enforced || connection == "big" && m.mode == disabled
	return strings.Contains(modelReach[connection], org) && !dormant
}

// linked lists the other ends of a subject's links.
func (m *model) linked(subject string) (others []string) {
	for former, heir := range m.heirs {
		if former == subject {
			others = append(others, heir)
		} else if heir == subject {
			others = append(others, former)
		}
	}
	return others
}

func (m *model) naming(subject string) (found []*modelRemoval) {
	for _, r := range m.removals {
		named := func(s string) bool { return r.names[strings.ToLower(s)] || r.names[addressOf(s)] }
		if named(subject) || slices.ContainsFunc(m.linked(subject), named) {
			found = append(found, r)
		}
	}
	return found
}

func (m *model) bars(r *modelRemoval, subject, org string) bool {
	connection := connectionOf(subject)
	if r.connection == connection {
		return !r.pardoned[subject]
	}
	return org == "a" && r.connection != "two" && connection != "two" && !r.lifted && (!r.pardoned[subject] || !m.serves(connection, org))
}

func (m *model) removed(subject, org string) bool {
	return slices.ContainsFunc(m.naming(subject), func(r *modelRemoval) bool { return m.bars(r, subject, org) })
}

func (m *model) manages(subject, org string) bool {
	p := m.person(subject)
	return (slices.Contains(p.groups, "admin") || p.given[":admin"] != "" && !p.except[org]) && !m.removed(subject, org)
}

// inherits reports whether subject has a stored role from someone whom they took over from.
func (m *model) inherits(subject, org, role string, removed bool) bool {
	return org == "a" && slices.ContainsFunc(m.linked(subject), func(former string) bool {
		p := m.person(former)
		return m.heirs[former] == subject && (p.given["a:"+role] != "" || role == "admin" && p.given[":admin"] != "" && !p.except["a"] && !removed)
	})
}

// held is a subject's roles in org, but for a denial.
func (m *model) held(subject, org string) []string {
	p := m.person(subject)
	return slices.DeleteFunc(slices.Clone(modelRoles), func(role string) bool {
		has := slices.Contains(p.groups, org+":"+role) || p.given[org+":"+role] != "" || role == "admin" && m.manages(subject, org) || m.inherits(subject, org, role, m.removed(subject, org))
		return !has || !strings.Contains(modelReach[connectionOf(subject)], org) || m.changed[connectionOf(subject)]
	})
}

func (m *model) roles(subject, org string) []string {
	if m.person(subject).denied[org] > 0 {
		return nil
	}
	return m.held(subject, org)
}

func (m *model) actsAs(c *credential) string {
	if heir := m.heirs[c.subject]; heir != "" && c.org == "a" && m.mode == enforced {
		return heir
	}
	return c.subject
}

// passes returns the subject and roles with which c passes in org, or "" twice.
func (m *model) passes(c *credential, org string) (subject, roles string) {
	subject = m.actsAs(c)
	roles = strings.Join(m.roles(subject, org), ",")
	if c.ended || roles == "" || c.org == "" && !m.serves(connectionOf(subject), org) || c.org != "" && c.org != org {
		return "", ""
	}
	return subject, roles
}

// mayGive leaves out whether the subject's connection serves org now.
func (m *model) mayGive(subject, org, role string) bool {
	roles := m.roles(subject, org)
	if strings.HasSuffix(subject, "|owner") {
		return strings.Contains(modelReach[connectionOf(subject)], org) && !m.changed[connectionOf(subject)]
	}
	manager := len(roles) > 0 && m.manages(subject, org)
	return role == "tester" && slices.Contains(roles, "admin") || role == "admin" && slices.Contains(roles, "account_manager") || role != "tester" && manager
}

// login returns the code of its refusal. denies is an organization for which a malformed login says NO_ACCESS.
func (m *model) login(subject string, groups []string, issued int, denies string) string {
	connection, p := connectionOf(subject), m.person(subject)
	switch {
	case m.changed[connection]:
		return "idp_changed"
	case connection == "big" && m.mode == disabled:
		return "connection_overridden"
	case denies != "":
		if m.used[connection] = true; issued > p.issued {
			p.denied[denies] = max(p.denied[denies], issued)
		}
		return "malformed_grant"
	}
	if m.used[connection] = true; issued < max(m.revoked[strings.ToLower(subject)], m.revoked[connection]) {
		return "expired"
	}
	if p.known = true; issued > p.issued {
		p.groups, p.issued = groups, issued
		maps.DeleteFunc(p.denied, func(_ string, at int) bool { return at < issued })
	}
	m.welcome(subject)
	for _, org := range strings.Split(modelReach[connection], "") {
		if strings.HasSuffix(subject, "|owner") || m.serves(connection, org) && len(m.roles(subject, org)) > 0 {
			return ""
		}
	}
	return "no_grants"
}

func (m *model) welcome(subject string) {
	var claimed []*modelInvitation
	for _, inv := range m.invitations {
		if inv.email == addressOf(subject) && m.serves(connectionOf(subject), inv.org) && m.mayGive(inv.by, inv.org, inv.role) {
			claimed = append(claimed, inv)
			m.give(subject, inv.org, inv.role, inv.by)
		}
	}
	m.invitations = slices.DeleteFunc(m.invitations, func(inv *modelInvitation) bool { return slices.Contains(claimed, inv) })
	for former, p := range m.people {
		takes := connectionOf(subject) == "big" && m.mode == enforced && connectionOf(former) == "own" && !m.changed["own"]
		if takes && p.known && addressOf(former) == addressOf(subject) && m.heirs[former] == "" {
			m.heirs[former] = subject
		}
	}
}

func (m *model) give(subject, org, role, by string) {
	if given := m.person(subject).given; given[org+":"+role] == "" {
		given[org+":"+role] = by
	}
}

func (m *model) stored(subject, org, role string) bool {
	return m.person(subject).given[org+":"+role] != "" || m.inherits(subject, org, role, false)
}

func (m *model) withdraw(subject, org, role string) {
	delete(m.person(subject).given, org+":"+role)
	for _, other := range m.linked(subject) {
		if p := m.person(other); org == "a" {
			delete(p.given, "a:"+role)
			p.except["a"] = p.except["a"] || role == "admin" && m.heirs[other] == subject
		}
	}
}

func (m *model) remove(connection, subject string) {
	r := &modelRemoval{connection: connection, names: map[string]bool{strings.ToLower(subject): true, addressOf(subject): true}, pardoned: map[string]bool{}}
	for _, earlier := range m.removals {
		if earlier.connection == connection {
			maps.DeleteFunc(earlier.names, func(name string, _ bool) bool { return r.names[name] })
		}
	}
	m.removals = append(m.removals, r)
	herself := func(s string) bool { return len(s) > 4 && addressOf(s) == addressOf(subject) }
	for other, p := range m.people {
		if !herself(other) {
			continue
		}
		maps.DeleteFunc(p.given, func(grant, by string) bool {
			org, _, _ := strings.Cut(grant, ":")
			return (org == "" || herself(by)) && m.bars(r, other, org)
		})
		p.except["a"] = p.except["a"] || m.bars(r, other, "a")
	}
	m.invitations = slices.DeleteFunc(m.invitations, func(inv *modelInvitation) bool {
		return herself(inv.by) && m.bars(r, inv.by, inv.org) && (inv.email == addressOf(subject) || !m.mayGive(inv.by, inv.org, inv.role))
	})
}

func (m *model) appoint(subject, by string) {
	p := m.person(subject)
	p.given[":admin"], p.except = by, map[string]bool{}
	for _, r := range m.naming(subject) {
		r.pardoned[subject], r.lifted = true, r.lifted || r.connection == connectionOf(subject)
	}
}

// revoke takes a subject or a connection, and returns whom it reached.
func (m *model) revoke(name string, at int) (reached func(subject string) bool) {
	names := map[string]bool{strings.ToLower(name): true}
	for range 2 {
		for former, heir := range m.heirs {
			if former = strings.ToLower(former); names[former] || names[heir] {
				names[former], names[heir] = true, true
			}
		}
	}
	for name := range names {
		m.revoked[name] = at
	}
	reached = func(s string) bool { return len(s) > 4 && (names[strings.ToLower(s)] || names[connectionOf(s)]) }
	for _, c := range m.credentials {
		c.ended = c.ended || reached(m.actsAs(c))
	}
	m.invitations = slices.DeleteFunc(m.invitations, func(inv *modelInvitation) bool { return reached(inv.by) })
	return reached
}

func (m *model) forget(name string, all bool, at int) {
	reached := m.revoke(name, at)
	for former, heir := range m.heirs {
		if name == "own" && m.mode == enforced { // what was taken over stays with its heir
			for _, role := range modelRoles {
				if p := m.person(former); strings.EqualFold(p.given["a:"+role], former) {
					m.give(heir, "a", role, heir)
				} else if p.given["a:"+role] != "" {
					m.give(heir, "a", role, p.given["a:"+role])
				} else if role == "admin" && p.given[":admin"] != "" && !p.except["a"] {
					m.give(heir, "a", role, "gone")
				}
			}
			for _, c := range m.credentials {
				c.subject = m.actsAs(c)
			}
		}
	}
	maps.DeleteFunc(m.heirs, func(former, heir string) bool { return reached(former) || reached(heir) })
	for subject, p := range m.people {
		if !reached(subject) {
			continue
		}
		m.invitations = slices.DeleteFunc(m.invitations, func(inv *modelInvitation) bool {
			return p.known && inv.email == addressOf(subject) && strings.Contains(modelReach[connectionOf(subject)], inv.org)
		})
		delete(m.people, subject)
	}
	for _, p := range m.people {
		for grant, by := range p.given {
			if reached(by) {
				p.given[grant] = "gone"
			}
		}
	}
	for _, r := range m.removals {
		maps.DeleteFunc(r.pardoned, func(subject string, _ bool) bool { return reached(subject) })
		if all && r.connection == name {
			clear(r.names)
		} else if all {
			maps.DeleteFunc(r.names, func(s string, _ bool) bool { return strings.Contains(s, "|") && reached(s) })
		}
	}
	if modelReach[name] != "" {
		m.changed[name], m.used[name] = false, false
	}
}

// fold turns lowercase_user on.
func (m *model) fold() {
	m.lowercase = true
	for _, subject := range slices.Sorted(maps.Keys(m.people)) {
		lower, from := strings.ToLower(subject), m.people[subject]
		if lower == subject {
			continue
		}
		to := m.person(lower)
		if to.known = to.known || from.known; from.issued > to.issued {
			to.groups, to.issued = from.groups, from.issued
		}
		for org, at := range from.denied {
			to.denied[org] = max(to.denied[org], at)
		}
		maps.DeleteFunc(to.denied, func(_ string, at int) bool { return at < to.issued })
		if to.given[":admin"] == "" {
			to.except = from.except
		}
		for grant, by := range from.given {
			org, role, _ := strings.Cut(grant, ":")
			m.give(lower, org, role, by)
		}
		if heir := m.heirs[subject]; heir != "" {
			m.heirs[lower] = heir
		}
		for _, r := range m.removals {
			r.pardoned[lower] = r.pardoned[lower] || r.pardoned[subject]
		}
		delete(m.people, subject)
		delete(m.heirs, subject)
	}
	for _, c := range m.credentials {
		c.subject = m.spell(c.subject)
	}
	for _, inv := range m.invitations {
		inv.by = m.spell(inv.by)
	}
}
