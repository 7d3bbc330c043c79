// Package laws tests what becomes of people's access, from outside the packages that keep it.
//
// It plays seeded random histories, and checks four laws after every step:
//
//  1. Taking follows every name.
//  2. A connection acts only inside its reach.
//  3. What has ended stays ended, and what was acknowledged holds.
//  4. Nothing is lost that nobody took.
package laws

import (
	"fmt"
	"maps"
	"slices"
)

type law int

const (
	takingFollowsNames law = iota + 1
	actsInsideReach
	endedStaysEnded
	nothingIsLost
)

// violation is a broken law. Its rule is the same wherever one check fails, and its detail says how.
type violation struct {
	law    law
	rule   string
	detail string
}

func (v violation) String() string { return fmt.Sprintf("law %d: %s: %s", v.law, v.rule, v.detail) }

// judge plays steps and checks the laws after each.
type judge struct {
	player *player
	ledger *ledger
	// past has an entry for the start, and one for each step.
	past       []entry
	violations []violation
	// unfinished has what the steps that were cut may yet take.
	unfinished []excuse
}

// entry is what was seen after a step, and what that step may have taken.
type entry struct {
	outcomes []outcome
	seen     observation
	taken    []excuse
}

func newJudge(p *player) *judge {
	return &judge{player: p, ledger: newLedger(), past: []entry{{seen: p.observe()}}}
}

func (j *judge) report(broken law, rule, format string, args ...any) {
	j.violations = append(j.violations, violation{law: broken, rule: rule, detail: fmt.Sprintf(format, args...)})
}

func (j *judge) latest() observation { return j.past[len(j.past)-1].seen }

// play adds what the step breaks to j.violations.
func (j *judge) play(s *step) {
	reach := j.reachOf(s)
	members := j.player.membersOutside(reach, j.ledger.names.connections())
	m := &moment{before: j.latest()}
	m.outcomes = j.player.play(s)
	m.after = j.player.observe()
	m.identities = maps.Clone(j.player.identities)

	current := entry{outcomes: m.outcomes, seen: m.after}
	var suspended []excuse
	for _, o := range m.outcomes {
		if o.reply.code == panicked {
			j.report(0, "the product panics", "%s", o.reply.body)
		}
		taken := j.ledger.takenBy(o, m)
		current.taken = append(current.taken, taken)
		j.unfinished = append(j.unfinished, unfinished(o, taken))
		suspended = append(suspended, j.ledger.suspendedBy(o))
	}
	current.taken = append(current.taken, j.unfinished...)
	j.ledger.note(m)

	j.checkReach(m, reach, members)
	for _, key := range sortedHeld(m.after.passes) {
		j.checkNotEnded(key, m.after)
		j.checkRolesAreGiven(key, m.after)
		j.checkNotRemoved(key, m.after.passes[key])
	}
	j.checkNoLoss("a step took what it had no cause to take", m.before, m, append(suspended, current.taken...))
	j.checkResumed(m, current.taken)
	j.checkTokensLiveOn(m.after)
	j.checkGiftsLiveOn(m.after)
	j.checkTokensAreListed(m.after)
	j.past = append(j.past, current)
}

// reachOf returns the organizations in which a step may change something.
func (j *judge) reachOf(s *step) []string {
	c := &j.player.node.config
	var reach []string
	switch s.verb {
	case signOut, signOutAtIdP, endSession, revokeToken, viewAsTester:
		return allOrgs // a user's own act, on a whole session or token
	case revokeSession, revokeSubject, revokeConnection, forgetSubject, forgetConnection:
		return allOrgs
	case reload, lowerLimit, stayIdle:
		return allOrgs
	case rescue, refusedReload, restart:
	case signIn:
		reach = c.reachOf(s.name.conn())
	default:
		if s.isSCIM() {
			reach = c.reachOf(s.name.conn())
		} else if s.browser == 0 {
			reach = c.reachOf(s.conn)
		}
		for _, login := range j.player.loginsIn(j.player.browsers[s.browser]) {
			reach = append(reach, c.reachOf(j.player.identities[login].name.conn())...)
		}
	}
	if s.fault.meanwhile != nil {
		reach = append(reach, j.reachOf(s.fault.meanwhile)...)
	}
	return reach
}

// checkReach is law 2: outside the reach, the gate answers as before, and the members pages list the same.
func (j *judge) checkReach(m *moment, reach []string, membersBefore map[string][]string) {
	either := maps.Clone(m.before.passes)
	maps.Copy(either, m.after.passes)
	for _, key := range sortedHeld(either) {
		if _, isInBrowser := m.identities[key.step]; key.kind == sessionKind && !isInBrowser {
			continue
		}
		was := m.before.passes[key].String()
		is := m.after.passes[key].String()
		if !slices.Contains(reach, key.org) && was != is {
			j.report(actsInsideReach, "access changed outside the reach", "%s was %s, and is %s", key, was, is)
		}
	}
	membersAfter := j.player.membersOutside(reach, j.ledger.names.connections())
	for page, was := range membersBefore {
		if is := membersAfter[page]; !slices.Equal(was, is) {
			j.report(actsInsideReach, "a members page changed outside the reach",
				"%s had %q, and has %q", page, was, is)
		}
	}
}

// checkNotEnded is laws 1 and 3 for a credential that works.
func (j *judge) checkNotEnded(key held, seen observation) {
	passed := seen.passes[key]
	h := j.ledger.credentials[key]
	switch {
	case h == nil:
		j.report(endedStaysEnded, "a token works where nobody authorized it", "%s is %s", key, passed)
	case h.ended != nil:
		j.report(h.ended.law, "what was ended works", "%s is %s, though step %d ended it", key, passed, h.ended.step)
	case passed.subject.human() != h.owner.human():
		j.report(endedStaysEnded, "a credential acts as another person", "%s is %s", key, passed)
	}
	if _, isDenied := j.ledger.denials[denial{name: passed.subject, org: key.org}]; isDenied {
		if !j.ledger.hasFolded[passed.subject.conn()] {
			j.report(endedStaysEnded, "a NO_ACCESS does not count", "%s is %s", key, passed)
		}
	}
	if key.kind == tokenKind && !seen.config.serves(passed.subject.conn(), key.org) {
		if actor := j.ledger.names.actor(passed.subject, key.org, &seen.config); actor != "" {
			j.report(takingFollowsNames, "a token escapes the connection that serves",
				"%s is %s, not %s", key, passed, actor)
		}
	}
}

// checkRolesAreGiven is laws 1 and 3 for roles: each has a source that has not ended.
func (j *judge) checkRolesAreGiven(key held, seen observation) {
	l := j.ledger
	passed := seen.passes[key]
	for _, role := range passed.roles {
		g := l.findGift(passed.subject, key.org, role)
		switch {
		case !l.mayHave(passed.subject, key.org, role, &seen.config) && g != nil:
			j.report(g.ended.law, "a stored role is back",
				"%s is %s, though step %d ended %s", key, passed, g.ended.step, role)
		case !l.mayHave(passed.subject, key.org, role, &seen.config):
			j.report(endedStaysEnded, "nothing gives a role", "%s is %s, with no source of %s", key, passed, role)
		case key.kind == tokenKind && g == nil:
			renamed := l.names.renamedTo[passed.subject.folded()]
			// A later login under the old name may be another person's.
			said, isSure := l.words.latest(renamed)
			isLater := isSure && !l.words.hasSince(passed.subject, said.issued)
			if isLater && !l.mayHave(renamed, key.org, role, &seen.config) {
				j.report(takingFollowsNames, "a token has more than the new name",
					"%s is %s, though %s is not %s", key, passed, renamed, role)
			}
		}
	}
}

// checkNotRemoved is laws 1 and 3 for the role of site manager.
func (j *judge) checkNotRemoved(key held, passed pass) {
	mayLift := func(approved name) bool {
		return approved.folded() == passed.subject.folded() || j.ledger.names.isElsewhere(approved)
	}
	for _, r := range j.ledger.removals {
		isRemoved := r.reached[key.org][passed.subject.folded()]
		if passed.has(manager) && isRemoved && !slices.ContainsFunc(r.pardoned, mayLift) {
			j.report(lawFor(r.name, passed.subject), "a removed manager is one again",
				"%s is %s, though step %d removed %s", key, passed, r.step, r.name)
		}
	}
}

// checkNoLoss is law 4: each role that was seen earlier is still there, or has an excuse.
func (j *judge) checkNoLoss(rule string, earlier observation, m *moment, excuses []excuse) {
	for _, key := range sortedHeld(earlier.passes) {
		_, isInBrowser := m.identities[key.step]
		h := j.ledger.credentials[key]
		if h == nil || h.ended != nil || key.kind == sessionKind && !isInBrowser {
			continue
		}
		was := earlier.passes[key]
		is := m.after.passes[key]
		for _, role := range was.roles {
			if !is.has(role) && !isExcused(loss{held: key, credential: h, was: was.subject, role: role}, excuses) {
				j.report(nothingIsLost, rule, "%s was %s, and is %s", key, was, is)
			}
		}
	}
}

// checkResumed is law 4 for a return to an earlier configuration: what the ones between have suspended is back.
func (j *judge) checkResumed(m *moment, taken []excuse) {
	if m.before.config == m.after.config {
		return
	}
	taken = slices.Clone(taken)
	for _, earlier := range slices.Backward(j.past) {
		if earlier.seen.config == m.after.config {
			j.checkNoLoss("what a configuration suspended is not back", earlier.seen, m, taken)
			return
		}
		taken = append(taken, earlier.taken...)
	}
}

// checkTokensLiveOn is law 4: a token acts with what the connection that serves says.
func (j *judge) checkTokensLiveOn(seen observation) {
	l := j.ledger
	for _, key := range sortedHeld(l.credentials) {
		owner := l.credentials[key].owner
		isOwed := key.kind == tokenKind && !seen.config.noConsole && l.isUntouched(owner.human())
		if !isOwed || owner == unknownName(owner.human()) {
			continue
		}
		actor := l.names.actor(owner, key.org, &seen.config)
		said, isSure := l.words.latest(actor)
		passed := seen.passes[key]
		if isSure && said.gives(viewer, key.org) && (passed.subject != actor || !passed.has(viewer)) {
			j.report(nothingIsLost, "a token does not act through the connection that serves",
				"%s is %s, though %s is a viewer there", key, passed, actor)
		}
	}
}

// checkGiftsLiveOn is law 4: a stored role is hers under every name to which a link gives it.
func (j *judge) checkGiftsLiveOn(seen observation) {
	l := j.ledger
	for _, g := range l.gifts {
		if !g.isSure || seen.config.noConsole || !l.isUntouched(g.to.human()) {
			continue
		}
		for _, key := range sortedHeld(seen.passes) {
			passed := seen.passes[key]
			isHers := passed.subject == g.to || l.names.gives(g.to, passed.subject, g.org)
			if key.org == g.org && isHers && !passed.has(g.role) {
				j.report(nothingIsLost, "a stored role is missing",
					"%s is %s, though %s was given %s", key, passed, g.to, g.role)
			}
		}
	}
}

// checkTokensAreListed is law 4: the owner sees a token that works, under the name that it acts as or a later one.
func (j *judge) checkTokensAreListed(seen observation) {
	listed := map[int][]string{}
	for _, token := range sortedHeld(seen.passes) {
		if token.kind != tokenKind {
			continue
		}
		subject := seen.passes[token].subject
		// A mere spelling shares nothing, and so is not renamed with the other.
		hasCapitals := j.ledger.names.hasUsed(subject.human(), func(each name) bool { return each != each.folded() })
		for _, session := range sortedHeld(seen.passes) {
			viewer := seen.passes[session].subject
			isOwner := viewer == subject || viewer == j.ledger.names.renamedTo[subject] && !hasCapitals
			if session.kind != sessionKind || session.org != token.org || !isOwner {
				continue
			}
			if listed[session.step] == nil {
				listed[session.step] = j.player.identities[session.step].browser.tokenIDs()
			}
			if !slices.Contains(listed[session.step], j.player.made[tokenKind][token.step].ID) {
				j.report(nothingIsLost, "an owner cannot see a token", "%s is not listed for %s", token, session)
			}
			break
		}
	}
}
