package laws

import (
	"fmt"
	"strings"
	"time"

	"github.com/caddysaml/caddy-saml/internal/connection"
)

// verb is what a step does.
type verb string

// What users and their IdPs do.
const (
	signIn       verb = "sign in"
	signOut      verb = "sign out"
	signOutAtIdP verb = "sign out at the IdP"
	endSession   verb = "end a session from the account page"
	chooseOrg    verb = "choose an organization"
	viewAsTester verb = "view as tester, and return"
)

// What the console does.
const (
	createToken        verb = "create a token"
	authorizeToken     verb = "authorize a token"
	revokeToken        verb = "revoke a token"
	giveRole           verb = "give a role"
	withdrawRole       verb = "withdraw a role"
	stopTokens         verb = "stop a dormant person's tokens"
	invite             verb = "invite"
	withdrawInvitation verb = "withdraw an invitation"
	propose            verb = "propose a manager"
	approve            verb = "approve a proposal"
	reject             verb = "reject a proposal"
	removeManager      verb = "remove a manager"
	createSite         verb = "create a site"
)

// What SCIM does.
const (
	provision   verb = "SCIM: create"
	rename      verb = "SCIM: rename"
	editUser    verb = "SCIM: edit"
	deactivate  verb = "SCIM: deactivate"
	reactivate  verb = "SCIM: reactivate"
	deleteUser  verb = "SCIM: delete"
	joinGroup   verb = "SCIM: add to the managers"
	leaveGroup  verb = "SCIM: take out of the managers"
	deleteGroup verb = "SCIM: delete the managers' group"
)

// What the operator does.
const (
	revokeSession    verb = "revoke --session"
	revokeSubject    verb = "revoke --subject"
	revokeConnection verb = "revoke --connection"
	forgetSubject    verb = "forget --subject"
	forgetConnection verb = "forget --connection"
	rescue           verb = "rescue"
	reload           verb = "reload"
	refusedReload    verb = "a reload that is refused"
	lowerLimit       verb = "lower a limit, and raise it again"
	restart          verb = "restart"
	stayIdle         verb = "nobody comes for half a day"
)

// step is plain data, so that a history can be played again with steps left out.
// A step that refers to one that is missing does nothing.
type step struct {
	// number names the step, and what it makes.
	number int
	verb   verb

	// conn is the connection whose owner acts, or that the step is about.
	conn string
	// browser is the number of a login. If it is set, that browser acts, and not the owner.
	browser int
	// name is whom the step is about, and newUser their user after a rename.
	name    name
	newUser string
	address string
	orgs    []string
	role    string
	// target is the number of the step that made the session, token, invitation or proposal that this one is about.
	target int
	all    bool
	limit  kind
	change change

	// For a login. It makes the user a viewer in orgs.
	deniedIn       string
	isLate         bool
	isForOtherSite bool

	fault fault
}

// lateBy is the age of a late assertion: it was issued before the two steps before it.
const lateBy = 2*stepTime + stepTime/2

func (s *step) login() login {
	l := login{
		name:           s.name,
		address:        s.address,
		isManager:      s.role == manager,
		viewerIn:       s.orgs,
		deniedIn:       s.deniedIn,
		sessionIndex:   sessionIndexOf(s.number),
		isForOtherSite: s.isForOtherSite,
	}
	if s.isLate {
		l.age = lateBy
	}
	return l
}

func sessionIndexOf(login int) string { return fmt.Sprint("login-", login) }

func (s *step) isSCIM() bool { return strings.HasPrefix(string(s.verb), "SCIM") }

// fault is what happens in the middle of a step.
type fault struct {
	// after counts the places in the step's writes that come before it. Each piece has one before it and one after.
	after int
	// isCut makes the node lose the store there, and restart. With isRetried, the step is then taken again.
	isCut     bool
	isRetried bool
	// meanwhile is taken there on another node. In a reload, that node still has the configuration from before.
	meanwhile *step
}

// stepTime passes before each step.
const stepTime = time.Minute

func (s *step) String() string {
	text := fmt.Sprintf("%d. %s", s.number, s.verb)
	add := func(isSet bool, format string, args ...any) {
		if isSet {
			text += fmt.Sprintf(format, args...)
		}
	}
	add(s.name != "", " %s", s.name)
	add(s.newUser != "", " to %s", s.newUser)
	add(s.address != "", " <%s>", s.address)
	add(s.target != 0, " of step %d", s.target)
	add(s.role != "", ", role %s", s.role)
	add(len(s.orgs) > 0, ", in %s", strings.Join(s.orgs, " "))
	add(s.deniedIn != "", ", NO_ACCESS in %s", s.deniedIn)
	add(s.isLate, ", issued %s earlier", lateBy)
	add(s.isForOtherSite, ", for the other site")
	add(s.all, " --all")
	add(s.limit != "", ": that of each %s", s.limit)
	add(s.change.option != "", ": %s", s.change)
	add(s.browser != 0, ", in the browser of step %d", s.browser)
	add(s.conn != "", " (%s)", s.conn)
	add(s.fault.isCut, "; cut at place %d", s.fault.after)
	add(s.fault.isRetried, ", and tried again")
	add(s.fault.meanwhile != nil, "; at place %d another node has [%s]", s.fault.after, s.fault.meanwhile)
	return text
}

// option is a part of the configuration.
type option string

const (
	modeOption       option = "mode"
	reachOption      option = "organizations"
	consoleOption    option = "console"
	idleOption       option = "idle_timeout"
	presenceOption   option = "connection"
	lowercaseOption  option = "lowercase_user"
	domainsOption    option = "email_domains"
	scimOption       option = "scim"
	groupsOption     option = "scim groups"
	requiredOption   option = "require_provisioned"
	strangeIdPOption option = "an unconfirmed IdP"
	acceptOption     option = "accept_idp"
)

const (
	on        = "on"
	off       = "off"
	newPeople = "new_people"
)

// change sets one option.
type change struct {
	conn   string
	option option
	value  string
}

func (c change) String() string {
	return strings.TrimSpace(fmt.Sprintf("%s %s %s", c.conn, c.option, c.value))
}

// appliedTo returns the changed configuration. Confirmed IdPs have even numbers, and no two have the same.
func (c change) appliedTo(next config) config {
	isOn := c.value == on
	switch c.option {
	case modeOption:
		next.mode = connection.Mode(c.value)
	case consoleOption:
		next.noConsole = !isOn
	case idleOption:
		next.endsIdle = isOn
	case reachOption:
		next.of(c.conn).reach = c.value
	case presenceOption:
		next.of(c.conn).absent = !isOn
	case lowercaseOption:
		next.of(c.conn).lowercase = isOn
	case domainsOption:
		next.of(c.conn).noDomains = !isOn
	case scimOption:
		next.of(c.conn).noSCIM = !isOn
	case groupsOption:
		next.of(c.conn).groups = isOn
	case requiredOption:
		next.of(c.conn).requireProvisioned = isOn
	case strangeIdPOption:
		o := next.of(c.conn)
		o.accept = ""
		o.idp &^= 1
		if isOn {
			o.idp++
		}
	case acceptOption:
		o := next.of(c.conn)
		o.accept = c.value
		o.idp = o.idp&^1 + 2
	}
	return next
}
