package laws

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/connection"
)

// Most steps are about the first.
var humans = []string{"ada", "bo"}

// weights say how common each step is. One history leaves many of them out, so that the others meet more often.
var weights = map[verb]int{
	signIn: 30, signOut: 1, signOutAtIdP: 1, endSession: 1, chooseOrg: 1, viewAsTester: 1,

	createToken: 12, authorizeToken: 2, revokeToken: 2, giveRole: 8, withdrawRole: 6, stopTokens: 3, invite: 6,
	withdrawInvitation: 1, propose: 4, approve: 5, reject: 1, removeManager: 5, createSite: 1,

	provision: 10, rename: 8, editUser: 2, deactivate: 7, reactivate: 4, deleteUser: 3,
	joinGroup: 3, leaveGroup: 3, deleteGroup: 1,

	revokeSession: 1, revokeSubject: 4, revokeConnection: 1, forgetSubject: 2, forgetConnection: 1, rescue: 1,
	reload: 18, refusedReload: 1, lowerLimit: 1, restart: 1, stayIdle: 1,
}

// alwaysDrawn is the least weight of a step that no history leaves out.
const alwaysDrawn = 10

var allOptions = []option{
	modeOption, modeOption, modeOption, reachOption, reachOption, consoleOption, idleOption, presenceOption,
	lowercaseOption, domainsOption, scimOption, groupsOption, requiredOption, strangeIdPOption, acceptOption,
}

// generator draws the steps of one history. It looks at what the earlier ones have made, so that few are refused.
type generator struct {
	random *rand.Rand
	player *player
	count  int
	// withFaults makes it cut and interleave writes.
	withFaults bool

	// Each of these is drawn from. What is in one several times is more common.
	verbs       []verb
	options     []option
	connections []string
	suffixes    []string
	hasCapitals bool

	// provisioned has the names that SCIM has been given.
	provisioned []name
	given       []*step
}

func newGenerator(seed uint64, p *player, withFaults bool) *generator {
	g := &generator{random: rand.New(rand.NewPCG(seed, 0)), player: p, withFaults: withFaults}
	for _, v := range slices.Sorted(maps.Keys(weights)) {
		switch {
		case weights[v] >= alwaysDrawn:
			g.verbs = append(g.verbs, slices.Repeat([]verb{v}, weights[v])...)
		case g.oneIn(2):
			g.verbs = append(g.verbs, slices.Repeat([]verb{v}, 2*weights[v])...)
		}
	}
	g.options = []option{modeOption, pick(g, allOptions), pick(g, allOptions), pick(g, allOptions)}
	g.connections = pick(g, [][]string{
		{acme}, {acme, holding}, {acme, holding}, {acme, holding}, {acme, holding, initech}, {acme, holding, globex},
	})
	g.suffixes = pick(g, [][]string{{""}, {"", "", "2"}})
	g.hasCapitals = g.oneIn(4) || slices.Contains(g.options, lowercaseOption)
	if len(g.suffixes) == 1 {
		g.verbs = slices.DeleteFunc(g.verbs, func(v verb) bool { return v == rename })
	}
	return g
}

func pick[T any](g *generator, among []T) (picked T) {
	if len(among) == 0 {
		return picked
	}
	return among[g.random.IntN(len(among))]
}

func (g *generator) oneIn(n int) bool { return g.random.IntN(n) == 0 }

// next returns a step, perhaps with a fault.
func (g *generator) next() *step {
	s := g.draw(func(*step) bool { return true })
	isRolling := s.verb == reload && g.oneIn(4)
	isDisturbed := isRolling || g.withFaults && canFail(s) && g.oneIn(2)
	if !isDisturbed {
		return s
	}
	s.fault.after = g.random.IntN(1 + g.random.IntN(16))
	if isRolling || g.oneIn(2) {
		s.fault.meanwhile = g.draw(func(other *step) bool { return canFail(other) && other.verb != reload })
		return s
	}
	s.fault.isCut = true
	s.fault.isRetried = !g.oneIn(3)
	return s
}

// canFail is false for a step of several requests, and for a login whose lost answer would take the browser's cookie.
func canFail(s *step) bool {
	switch s.verb {
	case viewAsTester, refusedReload, lowerLimit, restart, stayIdle:
		return false
	}
	return s.verb != signIn || s.browser == 0
}

func (g *generator) draw(fits func(*step) bool) *step {
	g.count++
	for {
		s := &step{number: g.count, verb: pick(g, g.verbs)}
		if g.fill(s) && fits(s) {
			return s
		}
	}
}

// fill reports false if there is nothing for the step to be about.
func (g *generator) fill(s *step) bool {
	switch s.verb {
	case signIn:
		g.fillLogin(s)
	case revokeSubject, forgetSubject:
		s.name = g.knownName()
		s.all = s.verb == forgetSubject && g.oneIn(3)
	case revokeConnection, forgetConnection:
		s.conn = pick(g, g.connections)
		s.all = s.verb == forgetConnection && g.oneIn(3)
	case revokeSession, signOutAtIdP:
		s.target = g.login()
		return s.target != 0
	case reload, refusedReload:
		s.change = g.change()
		return s.change.appliedTo(g.player.node.config) != g.player.node.config
	case lowerLimit:
		s.limit = pick(g, []kind{sessionKind, tokenKind, invitationKind})
	case stayIdle:
		g.prepare(s, change{option: idleOption, value: on})
	case rescue, restart:
	case signOut, endSession, chooseOrg, viewAsTester, createToken, authorizeToken, revokeToken:
		return g.fillOwn(s)
	default:
		if s.isSCIM() {
			return g.fillSCIM(s)
		}
		return g.fillDelegation(s)
	}
	return true
}

func (g *generator) name() name {
	user := pick(g, []string{humans[0], humans[0], humans[0], humans[1]})
	return nameAt(pick(g, g.connections), g.userOf(user))
}

func (g *generator) userOf(human string) string {
	user := human + pick(g, g.suffixes)
	if g.hasCapitals && g.oneIn(3) {
		return strings.ToUpper(user[:1]) + user[1:]
	}
	return user
}

// knownName is mostly one that has signed in.
func (g *generator) knownName() name {
	if login := g.login(); login != 0 && !g.oneIn(8) {
		return g.player.identities[login].name
	}
	return g.name()
}

// addressOf is the name's own, or the one that its human began with.
func (g *generator) addressOf(n name) string {
	return pick(g, []string{n.address(), n.human() + "@" + domain})
}

// login returns the number of one, or 0. Mostly it is one that works.
func (g *generator) login() int { return g.loginWith("") }

// loginWith is login for one that mostly has a role.
func (g *generator) loginWith(role string) int {
	seen := g.player.seen.passes
	working := slices.DeleteFunc(sortedHeld(seen), func(key held) bool {
		return key.kind != sessionKind || role != "" && !seen[key].has(role)
	})
	if len(working) > 0 && !g.oneIn(6) {
		return pick(g, working).step
	}
	return pick(g, slices.Sorted(maps.Keys(g.player.identities)))
}

func (g *generator) orgOf(conn string) string {
	reach := g.player.node.config.reachOf(conn)
	if len(reach) == 0 || g.oneIn(12) {
		return pick(g, allOrgs)
	}
	return pick(g, append(reach, reach[0]))
}

func (g *generator) fillLogin(s *step) {
	s.name = g.name()
	s.address = g.addressOf(s.name)
	if g.oneIn(2) {
		s.role = manager
	}
	if !g.oneIn(4) {
		s.orgs = g.player.node.config.reachOf(s.name.conn())
	}
	if g.oneIn(25) {
		s.deniedIn = g.orgOf(s.name.conn())
	}
	s.isLate = g.oneIn(12)
	if login := g.login(); g.oneIn(4) && g.player.identities[login].name.human() == s.name.human() {
		s.browser = login
	}
	s.isForOtherSite = s.browser == 0 && g.oneIn(20)
}

// fillOwn is for what users do with their own sessions and tokens.
func (g *generator) fillOwn(s *step) bool {
	s.browser = g.login()
	if s.browser == 0 {
		return false
	}
	logins := g.player.loginsIn(g.player.browsers[s.browser])
	org := func() string { return g.orgOf(g.player.identities[pick(g, logins)].name.conn()) }
	switch s.verb {
	case endSession:
		s.target = g.login()
	case chooseOrg:
		s.orgs = []string{org()}
	case createToken:
		s.orgs = slices.Compact(slices.Sorted(slices.Values([]string{org(), org()})))
	case authorizeToken, revokeToken:
		s.target = g.madeBy(tokenKind)
		if s.verb == authorizeToken {
			s.orgs = []string{org()}
		}
		return s.target != 0
	}
	return true
}

func (g *generator) madeBy(of kind) int { return pick(g, slices.Sorted(maps.Keys(g.player.made[of]))) }

// fillDelegation is for what owners and managers do to others.
func (g *generator) fillDelegation(s *step) bool {
	subject := g.knownName()
	org := g.orgOf(subject.conn())
	role := pick(g, []string{tester, tester, accountManager})
	s.conn = pick(g, []string{subject.conn(), subject.conn(), subject.conn(), pick(g, g.connections)})
	switch s.verb {
	case giveRole, withdrawRole:
		s.name = subject
		s.orgs = []string{org}
		s.role = role
		if s.verb == giveRole {
			g.given = append(g.given, s)
		} else if earlier := pick(g, g.given); earlier != nil && !g.oneIn(4) {
			s.orgs = earlier.orgs
			s.role = earlier.role
		}
	case invite:
		s.address = g.addressOf(g.name())
		s.orgs = []string{org}
		s.role = role
		g.given = append(g.given, s)
	case stopTokens:
		return g.fillStop(s)
	case propose, removeManager:
		s.name = subject
	case createSite:
		s.conn = globex
		g.prepare(s, change{conn: globex, option: reachOption, value: "*"})
		return true
	case withdrawInvitation:
		s.target = g.madeBy(invitationKind)
		return s.target != 0
	case approve, reject:
		s.target = g.madeBy(proposalKind)
		return s.target != 0
	}
	if login := g.loginWith(manager); login != 0 && s.verb != removeManager && g.oneIn(2) {
		s.conn = ""
		s.browser = login
	}
	return true
}

// fillStop is about a token that acts through a connection that does not serve.
func (g *generator) fillStop(s *step) bool {
	seen := g.player.seen
	dormant := slices.DeleteFunc(sortedHeld(seen.passes), func(key held) bool {
		return seen.config.serves(seen.passes[key].subject.conn(), key.org)
	})
	token := pick(g, dormant)
	s.name = seen.passes[token].subject
	s.orgs = []string{token.org}
	s.conn = pick(g, []string{holding, token.org})
	return len(dormant) > 0
}

// prepare turns s into the reload that it needs, unless that change has been made.
func (g *generator) prepare(s *step, needed change) {
	if current := g.player.node.config; needed.appliedTo(current) != current {
		*s = step{number: s.number, verb: reload, change: needed}
	}
}

func (g *generator) fillSCIM(s *step) bool {
	if s.verb == provision {
		s.name = g.knownName()
		if g.oneIn(3) {
			s.name = g.name()
		}
		s.address = g.addressOf(s.name)
		g.provisioned = append(g.provisioned, s.name)
		return true
	}
	s.name = pick(g, g.provisioned)
	if s.name == "" {
		return false
	}
	if s.verb == rename {
		s.newUser = pick(g, []string{s.name.human() + "2", g.userOf(s.name.human())})
		s.address = g.addressOf(s.newName())
		g.provisioned = append(g.provisioned, s.newName(), s.newName())
	}
	return true
}

// change may be one that changes nothing.
func (g *generator) change() change {
	c := change{option: pick(g, g.options), conn: pick(g, g.connections), value: pick(g, []string{on, off})}
	switch c.option {
	case modeOption:
		c.conn = ""
		c.value = string(pick(g, []connection.Mode{connection.Enforced, connection.Trial, connection.Disabled}))
	case consoleOption, idleOption:
		c.conn = ""
	case acceptOption:
		c.value = pick(g, []string{"same_people", newPeople})
	case reachOption:
		c.value = pick(g, map[string][]string{
			acme:    {"acme", "acme globex", "globex"},
			initech: {"initech", "acme initech"},
			globex:  {"globex", "*"},
			holding: {"acme initech", "initech", "acme"},
		}[c.conn])
	}
	return c
}
