package laws

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// player takes steps in a world, and keeps what they make, by the numbers of the steps.
type player struct {
	*world
	// browsers has one for each login. identities lacks the logins that a later one has replaced in its browser.
	browsers   map[int]*browser
	identities map[int]identity
	made       map[kind]map[int]made
	forgotten  map[string]bool
	// seen is the latest observation.
	seen observation
}

// identity is a login in a browser.
type identity struct {
	name    name
	browser *browser
	// session is the ID that the operator sees.
	session string
}

// outcome is a step that has been taken.
type outcome struct {
	*step
	reply reply
	at    time.Time
	// config is that of the node that took it.
	config config
	// wasCut is whether it lost the store. Unless the reply is OK, it may then have had any part of its effect.
	wasCut bool
	// logins are those in the acting browser, and human is whose they are. An owner's browser has none.
	logins []int
	human  string
	// user is the step's SCIM user, as it was before.
	user scimResource
}

// newPlayer signs the owners in, so that each connection knows its IdP. close must follow.
func newPlayer(t testing.TB, b backend, onWrite func()) *player {
	p := &player{
		world:      newWorld(t, b),
		browsers:   map[int]*browser{},
		identities: map[int]identity{},
		made:       map[kind]map[int]made{tokenKind: {}, invitationKind: {}, proposalKind: {}},
		forgotten:  map[string]bool{},
	}
	p.onWrite = onWrite
	p.load(newConfig(connection.Trial))
	for _, conn := range allConnections {
		p.owner(conn)
	}
	return p
}

// play takes a step with its fault. The outcome of a step that was taken meanwhile comes first.
func (p *player) play(s *step) []outcome {
	p.clock.advance(stepTime)
	if !p.keepsIdPsApart(s) {
		return []outcome{{step: s, config: p.node.config}}
	}
	if s.verb == reload {
		return p.reload(s)
	}
	o, act := p.prepare(s)
	var outcomes []outcome
	switch {
	case s.fault.isCut:
		p.cut(&o, act)
	case s.fault.meanwhile != nil:
		other := newNode(p.world, p.node.config)
		defer other.stop()
		outcomes = append(outcomes, p.interleave(&o, act, other))
	default:
		o.reply = act()
	}
	p.keep(o)
	return append(outcomes, o)
}

// keepsIdPsApart is false for a step after which the configuration alone would not tell whether an IdP is confirmed:
// a connection that has been forgotten takes any. It notes a connection that the step forgets.
func (p *player) keepsIdPsApart(s *step) bool {
	c := &p.node.config
	if s.verb == reload && (s.change.option == strangeIdPOption || s.change.option == acceptOption) {
		isRace := s.fault.meanwhile != nil && s.fault.meanwhile.verb == forgetConnection
		return !isRace && !p.forgotten[s.change.conn] && !c.of(s.change.conn).absent
	}
	if s.verb == forgetConnection {
		p.forgotten[s.conn] = true
		return !c.of(s.conn).hasStrangeIdP()
	}
	return s.fault.meanwhile == nil || p.keepsIdPsApart(s.fault.meanwhile)
}

// leaseTime is how long a lock may outlast a node that has died.
const leaseTime = 2 * time.Minute

// cut runs act on a node that loses the store in the middle, and then restarts it.
func (p *player) cut(o *outcome, act func() reply) {
	fail := failAfter(o.fault.after)
	dying := p.node.store
	dying.hook = func() error {
		err := fail()
		o.wasCut = err != nil
		return err
	}
	o.reply = act()
	dying.hook = nil
	if !o.wasCut {
		return
	}
	p.clock.advance(leaseTime)
	p.load(p.node.config)
	if o.fault.isRetried && !o.reply.isOK() {
		o.reply = act()
		if o.verb == signIn {
			o.at = p.now() // the IdP has issued another assertion
		}
	}
}

// interleave runs act, and has the other node take a step in the middle of its writes, or else after them.
func (p *player) interleave(o *outcome, act func() reply, other *node) outcome {
	var inner outcome
	takeInner := func() {
		p.clock.advance(time.Second)
		p.through(other, func() { inner = p.playBeside(o.fault.meanwhile) })
	}
	places := o.fault.after
	paused := p.node.store
	paused.hook = func() error {
		if places == 0 {
			takeInner()
		}
		places--
		return nil
	}
	o.reply = act()
	paused.hook = nil
	if inner.step == nil {
		takeInner()
	}
	return inner
}

// playBeside takes a step while another stands still. If it waits for that one, it is cut.
func (p *player) playBeside(s *step) outcome {
	const mostConflicts = 3
	var isWaiting bool
	beside := p.node.store
	beside.conflicts = 0
	beside.hook = func() error {
		isWaiting = beside.conflicts > mostConflicts
		if isWaiting {
			return errCut
		}
		return nil
	}
	o, act := p.prepare(s)
	o.reply = act()
	o.wasCut = isWaiting
	beside.hook = nil
	p.keep(o)
	return o
}

// reload puts a changed configuration in force. With a step meanwhile, it is a rolling one.
func (p *player) reload(s *step) []outcome {
	old := p.node
	defer old.stop()
	p.node = newNode(p.world, s.change.appliedTo(old.config))
	o := outcome{step: s, at: p.now(), config: p.node.config}
	act := func() reply {
		if p.node.takeEffect(p.world) != nil {
			return reply{status: http.StatusServiceUnavailable}
		}
		return reply{status: http.StatusOK}
	}
	var outcomes []outcome
	switch {
	case s.fault.isCut:
		p.cut(&o, act)
	case s.fault.meanwhile != nil:
		outcomes = append(outcomes, p.interleave(&o, act, old))
	}
	testenv.Must(p.t, p.node.takeEffect(p.world))
	o.reply = reply{status: http.StatusOK}
	return append(outcomes, o)
}

// prepare looks up what a step needs, and returns the function that takes it. That can be called again.
func (p *player) prepare(s *step) (outcome, func() reply) {
	o := outcome{step: s, at: p.now(), config: p.node.config}
	if s.isSCIM() {
		client := p.scim(s.name.conn())
		o.user = client.user(s.name.user())
		return o, func() reply { return actInSCIM(client, s, o.user) }
	}
	if s.verb == signIn {
		p.browsers[s.number] = p.newBrowser()
		if earlier := p.browsers[s.browser]; earlier != nil && !p.hasRival(earlier, s.name) {
			p.browsers[s.number] = earlier
		}
		return o, func() reply { return p.browsers[s.number].signIn(s.login()) }
	}
	if act := p.operatorsAct(s); act != nil {
		return o, act
	}
	b := p.browsers[s.browser]
	if s.browser == 0 {
		b = p.owner(s.conn)
	}
	if b == nil {
		return o, func() reply { return reply{} }
	}
	o.logins = p.loginsIn(b)
	for _, login := range o.logins {
		o.human = p.identities[login].name.human()
	}
	return o, func() reply { return p.actInBrowser(b, s) }
}

// loginsIn returns the numbers of a browser's identities, oldest first.
func (p *player) loginsIn(b *browser) []int {
	logins := slices.Sorted(maps.Keys(p.identities))
	return slices.DeleteFunc(logins, func(login int) bool { return p.identities[login].browser != b })
}

// hasRival reports whether a browser has another user of the connection. A login there would sign that one out.
func (p *player) hasRival(b *browser, of name) bool {
	return slices.ContainsFunc(p.loginsIn(b), func(login int) bool {
		other := p.identities[login].name
		return other.conn() == of.conn() && other != of
	})
}

// keep notes what a step has made.
func (p *player) keep(o outcome) {
	if !o.reply.isOK() {
		return
	}
	switch o.verb {
	case signIn:
		p.keepIdentity(o.step)
	case createToken:
		p.made[tokenKind][o.number] = decode[made](p.t, o.reply)
	case invite:
		p.made[invitationKind][o.number] = decode[made](p.t, o.reply)
	case propose:
		p.made[proposalKind][o.number] = decode[made](p.t, o.reply)
	}
}

func (p *player) keepIdentity(s *step) {
	id := identity{name: s.name, browser: p.browsers[s.number]}
	if who := p.find(id.browser.credentials()); who != nil {
		id.session = who.Session.ID
	}
	for _, login := range p.loginsIn(id.browser) {
		if p.identities[login].name == s.name {
			delete(p.identities, login)
		}
	}
	p.identities[s.number] = id
}

func actInSCIM(client scimClient, s *step, user scimResource) reply {
	switch s.verb {
	case provision:
		return client.create(s.name.user(), s.address)
	case rename:
		return client.rename(user, s.newUser, s.address)
	case editUser:
		return client.replace(user, `"title": "Grade %d"`, s.number)
	case deactivate, reactivate:
		return client.setActive(user, s.verb == reactivate)
	case deleteUser:
		return client.delete("Users", user)
	case joinGroup:
		return client.addManager(user)
	case leaveGroup:
		return client.dropManager(user)
	}
	return client.delete("Groups", client.managers())
}

func (p *player) actInBrowser(b *browser, s *step) reply {
	idOf := func(of kind) string { return p.made[of][s.target].ID }
	switch s.verb {
	case signOut:
		return b.signOut()
	case endSession:
		return b.send(http.MethodPost, "sessions", "end="+p.identities[s.target].session)
	case chooseOrg:
		return b.send(http.MethodPost, "organization", "org="+s.orgs[0])
	case viewAsTester:
		b.send(http.MethodPost, "view-as", "role="+tester)
		return b.send(http.MethodPost, "view-as", "role=")
	case createToken:
		return b.createToken(s.orgs...)
	case authorizeToken:
		return b.post("tokens/"+idOf(tokenKind)+"/organizations", `{"org": %q}`, s.orgs[0])
	case revokeToken:
		return b.delete("tokens/" + idOf(tokenKind))
	case giveRole:
		return b.give(s.name, s.orgs[0], s.role)
	case withdrawRole, stopTokens:
		return b.withdraw(s.name, s.orgs[0], s.role)
	case invite:
		return b.invite(s.address, s.orgs[0], s.role)
	case withdrawInvitation:
		return b.delete("invitations/" + idOf(invitationKind))
	case propose:
		return b.post("proposals", `{"subject": %q}`, s.name)
	case approve:
		return b.post("proposals/"+idOf(proposalKind)+"/approve", "")
	case reject:
		return b.post("proposals/"+idOf(proposalKind)+"/reject", "")
	case removeManager:
		return b.removeManager(s.name)
	case createSite:
		return b.post("sites", `{"id": "site%d"}`, s.number)
	}
	panic("no such step: " + s.verb)
}

// operatorsAct returns nil for a step that needs a browser.
func (p *player) operatorsAct(s *step) func() reply {
	all := fmt.Sprint("&all=", s.all)
	done := func(do func()) func() reply {
		return func() reply {
			do()
			return reply{status: http.StatusOK}
		}
	}
	switch s.verb {
	case signOutAtIdP:
		return func() reply {
			id, ok := p.identities[s.target]
			if !ok {
				return reply{}
			}
			return p.signOutAtIdP(id.name, sessionIndexOf(s.target))
		}
	case revokeSession:
		return func() reply { return p.revoke("session=" + p.identities[s.target].session) }
	case revokeSubject:
		return func() reply { return p.revoke("subject=" + string(s.name)) }
	case revokeConnection:
		return func() reply { return p.revoke("connection=" + s.conn) }
	case forgetSubject:
		return func() reply { return p.forget("subject=" + string(s.name) + all) }
	case forgetConnection:
		return func() reply { return p.forget("connection=" + s.conn + all) }
	case rescue:
		return p.rescue
	case refusedReload:
		return done(func() { newNode(p.world, s.change.appliedTo(p.node.config)).stop() })
	case lowerLimit:
		return done(func() { p.lowerLimit(s.limit) })
	case restart:
		return done(p.restart)
	case stayIdle:
		return done(func() { p.clock.advance(idleTimeout) })
	}
	return nil
}

func (p *player) rescue() reply {
	link := p.operate(http.MethodPost, "rescue", `{"user": "ada", "role": "admin"}`)
	if !link.isOK() {
		return link
	}
	return p.newBrowser().finish(decode[made](p.t, link).URL)
}

func (p *player) lowerLimit(of kind) {
	usual := p.node.config
	lowered := usual
	lowered.lowered = of
	lowered.endsIdle = false
	p.load(lowered)
	p.clock.advance(time.Second)
	p.load(usual)
}
