package laws

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// moment is a step, or two at once, and what was seen on either side.
type moment struct {
	outcomes      []outcome
	before, after observation
	// identities are those of the player afterwards.
	identities map[int]identity
}

func (m *moment) isRace() bool { return len(m.outcomes) > 1 }

// number is that of the history's step.
func (m *moment) number() int { return m.outcomes[len(m.outcomes)-1].number }

// sessionEndedBy returns the ID of the session that a logout or a revocation names.
func (m *moment) sessionEndedBy(o outcome) string {
	if o.verb == signOut && len(o.logins) > 0 {
		return m.identities[slices.Max(o.logins)].session
	}
	return m.identities[o.target].session
}

// mayHaveActed is false for a step that was refused.
func (o outcome) mayHaveActed() bool { return o.reply.isOK() || o.wasCut }

// rank orders two steps that ran at once, so that only what holds in either order is demanded.
// What a session makes comes first: had it come after the session's end, it would have been refused.
func rank(v verb) int {
	switch v {
	case createToken, authorizeToken, invite, propose:
		return 0
	case forgetSubject, forgetConnection:
		return 2
	case giveRole, approve, provision, rename, reactivate, joinGroup:
		return 3
	case signIn:
		return 4
	case reload:
		return 5
	}
	return 1
}

// scribe writes one outcome into the ledger.
type scribe struct {
	*ledger
	outcome
	moment *moment
}

// note brings the ledger up to date.
func (l *ledger) note(m *moment) {
	l.current = m.number()
	ordered := slices.Clone(m.outcomes)
	slices.SortStableFunc(ordered, func(a, b outcome) int { return cmp.Compare(rank(a.verb), rank(b.verb)) })
	for _, o := range ordered {
		scribe{ledger: l, outcome: o, moment: m}.doubtAddresses()
	}
	var erased []func(name) bool
	for _, o := range ordered {
		s := scribe{ledger: l, outcome: o, moment: m}
		if matches := l.erasedBy(o); matches != nil {
			erased = append(erased, matches)
		}
		s.write()
		l.spread()
	}
	for _, matches := range erased {
		if m.isRace() {
			l.erase(matches)
		}
	}
	for _, conn := range allConnections {
		l.hasFolded[conn] = l.hasFolded[conn] || m.after.config.of(conn).lowercase
		if m.after.config.providesGroups(conn) && m.after.config.isSound(conn) {
			l.words.edit(at(conn), func(w *word) { w.isManager = false })
		}
	}
	for _, o := range ordered {
		scribe{ledger: l, outcome: o, moment: m}.endInvitationsOfDemoted()
	}
}

func at(conn string) func(name) bool { return func(each name) bool { return each.conn() == conn } }

func spelledLike(n name) func(name) bool {
	return func(each name) bool { return each.folded() == n.folded() }
}

func sameHuman(n name) func(name) bool {
	return func(each name) bool { return each.human() == n.human() }
}

// newName is the one that a SCIM user has after the step.
func (s *step) newName() name { return nameAt(s.name.conn(), cmp.Or(s.newUser, s.name.user())) }

// doubtAddresses drops the addresses that the step may change.
func (s scribe) doubtAddresses() {
	folded := s.name.folded()
	switch s.verb {
	case signIn:
		s.names.use(s.name, s.address)
		if s.names.loginAddress[folded] != s.address && (s.mayHaveActed() || s.reply.code == refusal.NoGrants) {
			delete(s.names.loginAddress, folded)
		}
	case provision, rename:
		s.names.use(s.newName(), s.address)
		fallthrough
	case deleteUser:
		if s.mayHaveActed() && (s.verb != deleteUser || s.moment.isRace() || !s.reply.isOK()) {
			delete(s.names.scimAddress, folded)
		}
	}
}

// erasedBy returns which names' records the step may have erased, or nil.
func (l *ledger) erasedBy(o outcome) func(name) bool {
	_, mayBeRetired := l.retired[o.newName().folded()]
	switch {
	case !o.mayHaveActed():
		return nil
	case o.verb == forgetSubject:
		return sameHuman(o.name)
	case o.verb == forgetConnection:
		return at(o.conn)
	case o.verb == reload && o.change.value == newPeople:
		return at(o.change.conn)
	case (o.verb == provision || o.verb == rename) && mayBeRetired:
		return spelledLike(o.newName())
	}
	return nil
}

func (s scribe) write() {
	switch {
	case s.verb == signIn:
		s.writeLogin()
	case !s.mayHaveActed():
	case s.isSCIM():
		s.writeSCIM()
	default:
		s.writeGiving()
		s.writeTaking()
	}
}

// madeAt is the time that a credential of this step counts as made. See rank.
func (s scribe) madeAt() time.Time {
	switch {
	case !s.moment.isRace():
		return s.at
	case s.verb == signIn:
		return s.at.Add(stepTime / 4)
	}
	return s.at.Add(-stepTime / 4)
}

func (s scribe) writeLogin() {
	subject := s.name
	if s.config.of(subject.conn()).lowercase {
		subject = subject.folded()
	}
	issued := s.at.Add(-s.login().age)
	isStored := s.reply.isOK() || s.reply.code == refusal.NoGrants
	if isStored || s.wasCut {
		isManager := s.role == manager && !s.config.providesGroups(subject.conn())
		s.words.add(subject, word{issued: issued, isManager: isManager, viewerIn: s.orgs, isSure: isStored})
		maps.DeleteFunc(s.denials, func(d denial, since time.Time) bool {
			return d.name.folded() == subject.folded() && since.Before(issued)
		})
		s.claimInvitations(subject)
	}
	if s.deniedIn != "" {
		s.lastTaken[subject.human()] = s.at
		isHeard := isStored || s.reply.code == refusal.ConnectionOverridden && s.names.signedIn[subject]
		if isHeard && !s.isLate && !s.moment.isRace() && s.config.reaches(subject.conn(), s.deniedIn) {
			s.denials[denial{name: subject, org: s.deniedIn}] = issued
		}
	}
	if !s.reply.isOK() {
		return
	}
	s.names.signedIn[subject] = true
	if !s.isLate && !s.moment.isRace() {
		s.names.loginAddress[subject.folded()] = s.address
		s.names.seeLinks(subject, &s.config)
	}
	for _, org := range allOrgs {
		h := &credential{owner: subject, made: s.madeAt(), issued: s.madeAt().Add(-s.login().age)}
		if step, ok := s.inactive[subject.folded()]; ok && !s.config.of(subject.conn()).noSCIM {
			if s.config.reaches(subject.conn(), org) {
				h.ended = &ending{law: endedStaysEnded, step: step}
			}
		}
		s.credentials[held{kind: sessionKind, step: s.number, org: org}] = h
	}
}

func (s scribe) claimInvitations(subject name) {
	for key, h := range s.credentials {
		if key.kind != invitationKind || h.address != s.address || !s.config.serves(subject.conn(), key.org) {
			continue
		}
		claimed := h.offer
		claimed.to = subject
		if !s.wasLive(h) {
			claimed.ended = h.ended
		}
		s.gifts = append(s.gifts, &claimed)
	}
}

// endInvitationsOfDemoted is for a step by which an IdP may have taken the role of site manager.
func (s scribe) endInvitationsOfDemoted() {
	isStoredLogin := s.verb == signIn && (s.reply.isOK() || s.reply.code == refusal.NoGrants)
	isGroupChange := (s.verb == leaveGroup || s.verb == deleteGroup) && s.reply.isOK()
	if !isStoredLogin && !isGroupChange || s.config != s.moment.after.config {
		return
	}
	if isGroupChange != s.config.providesGroups(s.name.conn()) {
		return
	}
	s.endCredentials(s.name, func(key held, h *credential) bool {
		if key.kind != invitationKind || h.owner == "" || s.names.actor(h.owner, key.org, &s.config) != s.name {
			return false
		}
		// The role must have been there to take: a configuration may have suspended it before.
		wasManager := slices.ContainsFunc(slices.Collect(maps.Keys(s.moment.before.passes)), func(other held) bool {
			passed := s.moment.before.passes[other]
			return other.org == key.org && passed.subject == s.name && passed.has(manager)
		})
		return wasManager && !s.mayHave(s.name, key.org, manager, &s.config)
	})
}

func (s scribe) writeSCIM() {
	folded := s.name.folded()
	isDone := s.reply.isOK()
	switch s.verb {
	case provision, rename:
		s.writeNaming()
	case deactivate, deleteUser:
		s.lastTaken[s.name.human()] = s.at
		if isDone && s.user.Active {
			s.names.seeAllLinks(s.name, &s.config)
			s.ends = append(s.ends, end{name: s.name, orgs: s.config.reachOf(s.name.conn()), at: s.at})
			s.endWhatVanished(sessionKind, tokenKind)
		}
		if isDone {
			s.inactive[folded] = s.current
		}
		if s.verb == deleteUser {
			s.retired[folded] = isDone && !s.moment.isRace()
			delete(s.names.scimAddress, folded)
		}
	case reactivate:
		delete(s.inactive, folded)
	case joinGroup:
		s.groupMembers[s.user.ID] = s.name
	case leaveGroup, deleteGroup:
		maps.DeleteFunc(s.groupMembers, func(id string, member name) bool {
			return isDone && member.conn() == s.name.conn() && (id == s.user.ID || s.verb == deleteGroup)
		})
	}
}

// writeNaming is for a step that gives a SCIM user a name.
func (s scribe) writeNaming() {
	to := s.newName()
	isDone := s.reply.isOK()
	isNewName := s.verb == provision || to.folded() != s.name.folded()
	if s.verb == provision && isDone && s.retired[to.folded()] {
		reach := s.config.reachOf(to.conn())
		s.endCredentials("", func(key held, h *credential) bool {
			return h.owner.folded() == to.folded() && slices.Contains(reach, key.org)
		})
		s.endGifts(to, func(g *gift) bool {
			return g.to.folded() == to.folded() && slices.Contains(reach, g.org) && !s.names.isElsewhere(to)
		})
	}
	if matches := s.erasedBy(s.outcome); matches != nil {
		s.lastTaken[to.human()] = s.at
		s.erase(matches)
		s.retired[to.folded()] = false
	}
	if isNewName {
		delete(s.inactive, to.folded())
	}
	if s.verb == rename && isNewName {
		delete(s.inactive, s.name.folded())
		s.retired[s.name.folded()] = isDone && !s.moment.isRace()
	}
	if s.verb == rename && isDone {
		s.names.rename(s.name, to)
	} else if s.verb == rename {
		maps.DeleteFunc(s.names.renamedTo, func(from, _ name) bool { return from.human() == to.human() })
	}
	if isDone && !s.moment.isRace() {
		s.names.scimAddress[to.folded()] = s.address
		s.names.seeLinks(to, &s.config)
	}
}

// endWhatVanished is for an act that ends, and does not suspend. Whatever it has stopped stays ended.
func (s scribe) endWhatVanished(kinds ...kind) {
	if s.moment.isRace() {
		return
	}
	s.endCredentials("", func(key held, _ *credential) bool {
		worked := !s.moment.before.passes[key].isRefused()
		return slices.Contains(kinds, key.kind) && worked && s.moment.after.passes[key].isRefused()
	})
}

// actorIn returns the one name with which the acting browser had a role in org, or "" if there is not just one.
func (s scribe) actorIn(org, role string) name {
	var found []name
	for _, login := range s.logins {
		key := held{kind: sessionKind, step: login, org: org}
		passed := s.moment.before.passes[key]
		if !passed.isRefused() && (role == "" || passed.has(role)) {
			found = append(found, s.credentials[key].owner)
		}
	}
	if len(found) != 1 {
		return ""
	}
	return found[0]
}

func (s scribe) writeGiving() {
	fresh := func(owner name) *credential {
		return &credential{owner: owner, made: s.madeAt(), issued: s.madeAt()}
	}
	switch s.verb {
	case createToken, authorizeToken:
		for _, org := range s.orgs {
			key := held{kind: tokenKind, step: cmp.Or(s.target, s.number), org: org}
			owner := s.actorIn(org, "")
			if owner == "" || !s.reply.isOK() {
				owner = unknownName(s.human)
			}
			s.credentials[key] = fresh(owner)
		}
	case giveRole:
		org := s.orgs[0]
		isSure := s.reply.isOK() && !s.moment.isRace()
		giver := s.actorIn(org, manager)
		s.gifts = append(s.gifts, &gift{to: s.name, by: giver, org: org, role: s.role, isSure: isSure})
	case invite:
		h := fresh(s.actorIn(s.orgs[0], manager))
		h.address = s.address
		h.offer = gift{by: h.owner, org: s.orgs[0], role: s.role}
		s.credentials[held{kind: invitationKind, step: s.number, org: s.orgs[0]}] = h
	case propose:
		// A second proposal of a person takes the place of the first, and its ID.
		for key, h := range s.credentials {
			if key.kind == proposalKind && h.offer.to.folded() == s.name.folded() {
				h.owner = ""
				h.ended = nil
			}
		}
		h := fresh("")
		for _, login := range s.logins {
			if id := s.moment.identities[login]; id.name.conn() == s.name.conn() {
				h.owner = id.name
			}
		}
		h.offer = gift{to: s.name, role: manager}
		s.credentials[held{kind: proposalKind, step: s.number}] = h
	case approve:
		h := s.credentials[held{kind: proposalKind, step: s.target}]
		if h == nil {
			return
		}
		approved := h.offer
		s.gifts = append(s.gifts, &approved)
		if !s.wasLive(h) {
			approved.ended = h.ended
			return
		}
		for _, r := range s.removals {
			r.pardoned = append(r.pardoned, approved.to)
		}
	}
}

// unknownName is the maker of a token that a browser with several identities made.
func unknownName(human string) name { return nameAt("?", human) }

func (s scribe) writeTaking() {
	if !isTaking(s.step) {
		return
	}
	for _, human := range humans {
		if s.human == human || s.name.human() == human || s.name == "" && s.human == "" {
			s.lastTaken[human] = s.at
		}
	}
	matches := s.erasedBy(s.outcome)
	if s.reply.isOK() {
		s.writeEnds()
		s.spread()
	}
	if matches != nil {
		s.erase(matches)
		for each := range s.retired {
			s.retired[each] = s.retired[each] && !matches(each)
		}
	}
	if matches != nil && (s.all || s.verb == reload) {
		s.pardon(matches)
	}
}

// isTaking reports whether a step that is neither a login nor SCIM's is an act that ends something.
func isTaking(s *step) bool {
	switch s.verb {
	case signOut, signOutAtIdP, endSession, revokeSession, revokeToken, withdrawRole, stopTokens, withdrawInvitation,
		removeManager, revokeSubject, revokeConnection, forgetSubject, forgetConnection, lowerLimit, stayIdle:
		return true
	}
	return s.verb == reload && (s.change.value == newPeople || s.change.option == idleOption)
}

// writeEnds notes what an acknowledged step must have ended.
func (s scribe) writeEnds() {
	switch s.verb {
	case signOut, signOutAtIdP, endSession, revokeSession:
		s.endSessions()
	case revokeToken:
		s.endCredentials("", func(key held, _ *credential) bool {
			return key.kind == tokenKind && key.step == s.target && s.actorIn(key.org, "") != ""
		})
		s.endWhatVanished(tokenKind)
	case stopTokens:
		s.endCredentials("", func(key held, _ *credential) bool {
			return key.kind == tokenKind && key.org == s.orgs[0] && s.moment.before.passes[key].subject == s.name
		})
	case withdrawRole:
		s.writeWithdrawal()
	case withdrawInvitation:
		s.endCredentials("", func(key held, _ *credential) bool {
			return key.kind == invitationKind && key.step == s.target
		})
	case removeManager:
		s.writeRemoval()
	case revokeSubject, forgetSubject:
		s.endSubject()
	case revokeConnection, forgetConnection:
		s.endConnection(s.conn)
	case reload:
		if s.change.value == newPeople {
			s.endConnection(s.change.conn)
		}
	case lowerLimit:
		s.endCredentials("", func(key held, _ *credential) bool {
			return key.kind == s.limit && (key.kind == sessionKind || !s.config.noConsole)
		})
	case stayIdle:
		s.endWhatVanished(sessionKind)
	}
}

func (s scribe) endSessions() {
	s.endWhatVanished(sessionKind)
	if s.verb == endSession {
		return // it is acknowledged even if the session is not the caller's
	}
	ended := s.moment.sessionEndedBy(s.outcome)
	isNamed := func(key held) bool {
		named := held{kind: sessionKind, step: s.target, org: key.org}
		return s.verb != signOutAtIdP || !s.moment.before.passes[named].isRefused()
	}
	s.endCredentials("", func(key held, _ *credential) bool {
		isOfIt := key.kind == sessionKind && ended != "" && s.moment.identities[key.step].session == ended
		return isOfIt && isNamed(key)
	})
}

func (s scribe) writeWithdrawal() {
	org := s.orgs[0]
	s.names.seeAllLinks(s.name, &s.config)
	same := s.names.same(s.name, org)
	s.endGifts(s.name, func(g *gift) bool { return g.org == org && g.role == s.role && same[g.to.folded()] })
	address := s.names.loginAddress[s.name.folded()]
	s.endCredentials("", func(key held, h *credential) bool {
		return key.kind == invitationKind && key.org == org && h.offer.role == s.role && h.address == address
	})
	if s.names.isSimple(s.name.human()) && !s.names.isElsewhere(s.name) {
		s.endWhatVanished(tokenKind)
	}
}

func (s scribe) writeRemoval() {
	s.names.seeAllLinks(s.name, &s.config)
	r := &removal{
		step:    s.current,
		name:    s.name,
		address: s.names.loginAddress[s.name.folded()],
		reached: map[string]map[name]bool{},
	}
	for _, org := range s.config.reachOf(s.conn) {
		if !s.config.reaches(s.name.conn(), org) {
			continue
		}
		same := s.names.same(s.name, org)
		r.reached[org] = same
		s.endGifts(s.name, func(g *gift) bool { return g.org == org && same[g.to.folded()] && same[g.by.folded()] })
		s.endCredentials(s.name, func(key held, h *credential) bool {
			return key.kind == invitationKind && key.org == org && same[h.owner.folded()]
		})
	}
	s.removals = append(s.removals, r)
}

func (s scribe) endSubject() {
	s.endWhatVanished(sessionKind)
	folded := s.name.folded()
	isKnown := s.names.signedIn[s.name] || s.names.loginAddress[folded] != "" || s.names.scimAddress[folded] != ""
	if !isKnown {
		return
	}
	s.names.seeAllLinks(s.name, &s.config)
	// It reaches everywhere at once. A link that comes later is a connection's act, and carries it only where it holds.
	everywhere := end{name: s.name, at: s.at}
	s.endCredentials(s.name, func(key held, h *credential) bool { return s.reaches(everywhere, key, h) })
	s.ends = append(s.ends, end{name: s.name, orgs: allOrgs, at: s.at})
	if s.verb == forgetSubject {
		same := s.names.same(s.name, anyOrg)
		s.endGifts(s.name, func(g *gift) bool { return same[g.to.folded()] })
	}
}

// endConnection spares what another connection may have taken over.
func (s scribe) endConnection(conn string) {
	s.endCredentials("", func(key held, h *credential) bool {
		return h.owner.conn() == conn && (key.kind == sessionKind || !s.names.isElsewhere(h.owner))
	})
	for _, g := range s.gifts {
		if s.verb != revokeConnection && g.ended == nil && g.to.conn() == conn && !s.names.isElsewhere(g.to) {
			g.ended = &ending{law: endedStaysEnded, step: s.current}
		}
	}
}
