package laws

import (
	"slices"

	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// loss is a role that a credential had, and has no more.
type loss struct {
	held
	*credential
	// was is whom it acted as.
	was  name
	role string
}

func (l loss) isOfIdP() bool { return l.role == viewer || l.role == manager }

func (l loss) involves(conn string) bool {
	return l.was.conn() == conn || l.owner.conn() == conn || l.owner == unknownName(l.was.human())
}

// excuse reports whether a step accounts for a loss.
type excuse func(loss) bool

// takenBy returns what a step may take for good. The ledger must be as it was before the step.
func (l *ledger) takenBy(o outcome, m *moment) excuse {
	var excuses []excuse
	if o.verb == signIn || o.mayHaveActed() {
		excuses = append(excuses, l.takenDirectly(o, m), l.broughtByJoin(o))
	}
	return func(lost loss) bool { return isExcused(lost, excuses) }
}

// unfinished returns what a step that was cut, and never acknowledged, may take when a later write completes it.
func unfinished(o outcome, taken excuse) excuse {
	if !o.wasCut || o.reply.isOK() {
		return nil
	}
	return func(lost loss) bool {
		return taken(lost) && (lost.role != viewer || lost.issued.Before(o.at.Add(stepTime)))
	}
}

func isExcused(lost loss, excuses []excuse) bool {
	return slices.ContainsFunc(excuses, func(e excuse) bool { return e != nil && e(lost) })
}

func (l *ledger) takenDirectly(o outcome, m *moment) excuse {
	isHers := func(lost loss) bool { return lost.was.human() == o.name.human() }
	isHersInReach := func(lost loss) bool { return isHers(lost) && o.config.reaches(o.name.conn(), lost.org) }
	switch o.verb {
	case signIn:
		// The IdP's roles are state, also where its connection does not reach at present.
		return func(lost loss) bool {
			return (isHersInReach(lost) || isHers(lost) && lost.involves(o.name.conn())) && o.unsays(lost)
		}
	case signOut, signOutAtIdP, endSession, revokeSession:
		ended := m.sessionEndedBy(o)
		return func(lost loss) bool { return lost.kind == sessionKind && m.identities[lost.step].session == ended }
	case revokeToken:
		return func(lost loss) bool { return lost.kind == tokenKind && lost.step == o.target }
	case authorizeToken: // it then acts as the identity that authorized it last
		return func(lost loss) bool { return lost.held == held{kind: tokenKind, step: o.target, org: o.orgs[0]} }
	case withdrawRole, stopTokens:
		return func(lost loss) bool {
			isStopped := lost.kind == tokenKind && !o.config.serves(o.name.conn(), lost.org)
			return isHers(lost) && lost.org == o.orgs[0] && (lost.role == o.role || isStopped)
		}
	case removeManager:
		return func(lost loss) bool {
			return isHers(lost) && o.config.reaches(o.conn, lost.org) && lost.role != viewer
		}
	case deactivate, deleteUser:
		return func(lost loss) bool {
			isOwnLogin := isHers(lost) && lost.involves(o.name.conn())
			return isOwnLogin || isHersInReach(lost) && (o.user.Active || m.isRace())
		}
	case provision, rename:
		passesOnDeactivation := o.verb == rename && !o.user.Active && o.newName().folded() != o.name.folded()
		if l.erasedBy(o) != nil || passesOnDeactivation {
			return isHersInReach
		}
	case leaveGroup, deleteGroup:
		return func(lost loss) bool {
			return lost.role == manager && lost.involves(o.name.conn()) && (isHers(lost) || o.verb == deleteGroup)
		}
	case revokeSubject, forgetSubject:
		return isHers
	case revokeConnection, forgetConnection:
		return l.endedWith(o.conn, m)
	case lowerLimit:
		return func(lost loss) bool { return lost.kind == o.limit }
	case stayIdle:
		return func(lost loss) bool { return lost.kind == sessionKind }
	case viewAsTester:
		return func(lost loss) bool { return o.wasCut && slices.Contains(o.logins, lost.step) }
	case reload:
		if o.change.value == newPeople {
			return l.endedWith(o.change.conn, m)
		}
		return func(lost loss) bool {
			mayBeIdle := o.change.option == idleOption && lost.kind == sessionKind
			losesGroups := lost.role == manager && o.config.providesGroups(lost.was.conn())
			return mayBeIdle || losesGroups
		}
	}
	return nil
}

// unsays reports whether a login's attributes lack the role that was lost.
func (o outcome) unsays(lost loss) bool {
	isHeard := o.mayHaveActed() || o.reply.code == refusal.NoGrants || o.reply.code == refusal.ConnectionOverridden
	isManager := o.role == manager && !o.config.providesGroups(o.name.conn())
	said := word{isManager: isManager, viewerIn: o.orgs}
	return o.deniedIn == lost.org || isHeard && lost.isOfIdP() && !said.gives(lost.role, lost.org)
}

// endedWith returns what goes with a connection's people. What acts through another connection lives on.
func (l *ledger) endedWith(conn string, m *moment) excuse {
	return func(lost loss) bool {
		now := m.before.passes[lost.held]
		if !now.isRefused() && now.subject == lost.was {
			// The operator ends a whole session. Nobody has taken over a role while its connection serves.
			isInSession := lost.kind == sessionKind && m.sharesBrowserWith(lost.step, conn)
			mayBeItsRole := lost.role != viewer && m.before.config.serves(conn, lost.org)
			return lost.was.conn() == conn || isInSession || mayBeItsRole && l.names.hasUsed(lost.was.human(), at(conn))
		}
		return l.names.hasUsed(lost.was.human(), at(conn))
	}
}

func (m *moment) sharesBrowserWith(login int, conn string) bool {
	for _, id := range m.identities {
		if id.browser == m.identities[login].browser && id.name.conn() == conn {
			return true
		}
	}
	return false
}

// broughtByJoin returns what a step may cost because it shows that two names are one person's.
func (l *ledger) broughtByJoin(o outcome) excuse {
	isNewLogin := !l.names.signedIn[o.name] || l.names.loginAddress[o.name.folded()] != o.address
	mayJoin := o.verb == signIn && isNewLogin || o.verb == provision || o.verb == rename || o.verb == reload
	if !mayJoin {
		return nil
	}
	return func(lost loss) bool {
		human := lost.was.human()
		if o.verb != reload && human != o.name.human() {
			return false
		}
		// An end reaches what was made before it. A removal or a withdrawal reaches every credential.
		taken := l.lastTaken[human]
		isOlder := lost.issued.Before(taken.Add(stepTime / 2))
		hasOtherName := !l.names.isSimple(human) || l.names.isElsewhere(lost.was)
		if hasOtherName && !taken.IsZero() && (isOlder || lost.role != viewer) {
			return true
		}
		// Across a rename there is only what both names' attributes give, and the stored grants are left behind.
		isRenamed := l.names.hasUsed(human, func(each name) bool { return each.folded().user() != human })
		return isRenamed && o.verb != reload && (lost.kind == tokenKind || lost.isOfIdP())
	}
}

// suspendedBy returns what a change of configuration may take for as long as it lasts.
func (l *ledger) suspendedBy(o outcome) excuse {
	if o.verb != reload {
		return nil
	}
	return func(lost loss) bool {
		switch {
		case o.config.noConsole && (lost.kind == tokenKind || lost.role != viewer):
			return true
		case lost.kind == sessionKind && !o.config.serves(lost.was.conn(), lost.org):
			return true
		case o.change.conn == "" || o.change.option == domainsOption:
			return l.mayActAsAnother(lost, o)
		}
		return lost.involves(o.change.conn) && l.suspendsPeople(o, lost) || l.mayActAsAnother(lost, o)
	}
}

// suspendsPeople reports whether the change of a connection's option accounts for a loss at that connection.
func (l *ledger) suspendsPeople(o outcome, lost loss) bool {
	conn := o.change.conn
	switch o.change.option {
	case reachOption:
		return !o.config.reaches(conn, lost.org)
	case lowercaseOption:
		return !l.names.isSimple(lost.was.human())
	case groupsOption:
		return lost.role == manager
	case scimOption:
		return lost.role == manager || o.change.value == on
	}
	return !o.config.isSound(conn)
}

// mayActAsAnother reports whether a token may have passed to another connection's name, which has less.
func (l *ledger) mayActAsAnother(lost loss, o outcome) bool {
	if lost.kind != tokenKind || !l.names.isElsewhere(lost.was) {
		return false
	}
	isUnsound := func(conn string) bool { return !o.config.isSound(conn) }
	return lost.isOfIdP() || !l.isUntouched(lost.was.human()) || slices.ContainsFunc(allConnections[:], isUnsound)
}
