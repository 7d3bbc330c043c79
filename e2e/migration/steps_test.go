package migration

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/caddysaml/caddy-saml/internal/testkit/scimclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
)

// action is what a step did.
type action string

const (
	reloaded            action = "configuration"
	signedIn            action = "login"
	refusedLogin        action = "refused login"
	signedOut           action = "logout"
	madeToken           action = "token"
	deletedToken        action = "token deleted"
	given               action = "role given"
	withdrawn           action = "role withdrawn"
	invited             action = "invited"
	invitedGuest        action = "invites a guest"
	proposed            action = "proposed as site manager"
	appointed           action = "approved as site manager"
	removed             action = "removed as site manager"
	revoked             action = "revoke"
	forgotten           action = "forget"
	connectionRevoked   action = "revoke --connection"
	connectionForgotten action = "forget --connection"
	provisioned         action = "SCIM creates"
	renamed             action = "SCIM renames"
	deactivated         action = "SCIM deactivates"
	reactivated         action = "SCIM reactivates"
	deleted             action = "SCIM deletes"
	joinedGroup         action = "SCIM adds to a group"
	leftGroup           action = "SCIM takes out of a group"
)

const (
	admin          = "admin"
	accountManager = "account_manager"
	tester         = "tester"
)

var roles = []string{admin, accountManager, tester}

// turn is one step of one person, at one of their connections.
type turn struct {
	*player
	person   *person
	customer customer
	side     side
	account  *account
	began    time.Time
}

// moves are what a step can be. weight is how often, beside the others.
var moves = []struct {
	weight    int
	needsSCIM bool
	take      func(turn)
}{
	{weight: 14, take: turn.signIn},
	{weight: 1, take: turn.signOut},
	{weight: 12, take: turn.makeToken},
	{weight: 1, take: turn.deleteToken},
	{weight: 7, take: turn.giveRole},
	{weight: 2, take: turn.withdrawRole},
	{weight: 2, take: turn.invite},
	{weight: 4, take: turn.inviteGuest},
	{weight: 3, take: turn.propose},
	{weight: 3, take: turn.removeManager},
	{weight: 1, take: turn.revoke},
	{weight: 1, needsSCIM: true, take: turn.forget},
	{weight: 12, needsSCIM: true, take: turn.provision},
}

// step takes a random step, which the release may refuse.
func (p *player) step(someone *person) {
	t := turn{player: p, person: someone, customer: p.customers[someone.customer], side: pick(p, sides)}
	if len(t.customer.served(t.side)) == 0 && !p.oneIn(5) {
		t.side = t.side.other()
	}
	t.began = time.Now()
	t.account = someone.accounts[t.side]
	if t.session() == nil && !p.oneIn(4) {
		t.signIn()
		return
	}
	var choices []func(turn)
	for _, m := range moves {
		if p.withSCIM || !m.needsSCIM {
			choices = append(choices, slices.Repeat([]func(turn){m.take}, m.weight)...)
		}
	}
	pick(p, choices)(t)
}

// record notes e in the story if reply acknowledges it, and reports that.
func (t turn) record(reply testclient.Reply, e event) bool {
	done := t.acknowledged(reply)
	if done {
		t.note(t.person, e)
	}
	return done
}

// name is usually the person's present one, and else another spelling or an earlier one.
func (t turn) name() name {
	user := t.account.user
	switch {
	case t.oneIn(8) && user == strings.ToLower(user):
		user = strings.ToUpper(user)
	case t.oneIn(8):
		user = strings.ToLower(user)
	case t.oneIn(10) && len(t.account.earlier) > 0:
		user = pick(t.player, t.account.earlier)
	}
	return name{side: t.side, user: user}
}

// org is usually one that the connection serves.
func (t turn) org() string {
	if served := t.customer.served(t.side); len(served) > 0 {
		return pick(t.player, served)
	}
	return hq
}

// group is a value that gives a role: a global one, or one in an organization.
func (t turn) group() string {
	if t.oneIn(3) {
		return admin
	}
	return t.customer.org(t.org()) + ":" + pick(t.player, roles)
}

// session returns the person's latest at the connection, which may have ended, or nil.
func (t turn) session() *credential {
	for _, c := range slices.Backward(t.person.credentials) {
		if c.tokenID == "" && c.login.side == t.side {
			return c
		}
	}
	return nil
}

// owner returns a session of the connection's owner. It reports false if the connection is dormant.
func (t turn) owner() (proof, bool) {
	connection := t.customer.connection(t.side)
	if session, ok := t.owners[connection]; ok {
		return session, true
	}
	session, reply := t.node.signIn(t.customer, ownerAt(t.customer, t.side))
	if !t.acknowledged(reply) {
		return proof{}, false
	}
	t.owners[connection] = session
	return session, true
}

func ownerAt(c customer, s side) claims {
	return claims{name: name{side: s, user: "owner"}, address: c.address("owner")}
}

// keep adds a new credential to the person's, and notes as whom it is let in.
func (t turn) keep(c *credential, kind string) {
	c.label = fmt.Sprint(kind, " ", len(t.person.credentials))
	c.made = len(t.person.story)
	c.began = t.began
	c.holders = map[string]name{}
	t.person.credentials = append(t.person.credentials, c)
	if c.tokenID == "" {
		return
	}
	for _, org := range t.customer.scopes() {
		if a := admission(t.node.T, t.node.enter(c.proof, t.customer, org)); a.refusal == "" {
			c.holders[org] = a.subject
		}
	}
}

func (t turn) signIn() {
	if t.customer.scimGroups && t.account.scimID == "" && t.create() {
		t.changeGroup("add", joinedGroup)
	}
	if len(t.account.groups) == 0 || t.oneIn(2) {
		t.account.groups = nil
		for range pick(t.player, []int{0, 1, 1, 2, 2, 2, 3, 3}) {
			t.account.groups = append(t.account.groups, t.group())
		}
	}
	said := claims{name: t.name(), address: t.account.address, groups: t.account.groups}
	session := &credential{login: said.name}
	e := event{action: signedIn, name: said.name, address: said.address, groups: said.groups, credential: session}
	var reply testclient.Reply
	session.proof, reply = t.node.signIn(t.customer, said)
	switch {
	case t.acknowledged(reply):
		t.keep(session, "session")
		t.note(t.person, e)
	case reply.Code() == "no_grants": // its attributes count all the same
		e.action = refusedLogin
		e.credential = nil
		t.note(t.person, e)
	}
}

func (t turn) signOut() {
	if session := t.session(); session != nil {
		reply := t.node.client(session.proof).Post(origin+"/saml/logout", nil)
		t.record(reply, event{action: signedOut, credential: session})
	}
}

func (t turn) makeToken() {
	session := t.session()
	if session == nil {
		return
	}
	request := fields{Name: t.person.id}
	for _, org := range orgs {
		if succeeded(t.node.enter(session.proof, t.customer, org)) && !t.oneIn(4) {
			request.Organizations = append(request.Organizations, t.customer.org(org))
		}
	}
	made, reply := t.node.post(session.proof, "tokens", request)
	if t.acknowledged(reply) {
		token := &credential{proof: bearer(made.Token), tokenID: made.ID, login: session.login}
		t.keep(token, "token")
		e := event{action: madeToken, name: session.login, groups: request.Organizations, credential: token}
		t.note(t.person, e)
	}
}

func (t turn) deleteToken() {
	session := t.session()
	if session == nil {
		return
	}
	if token := pick(t.player, t.person.credentials); token.tokenID != "" {
		t.record(t.node.delete(session.proof, "tokens/"+token.tokenID), event{action: deletedToken, credential: token})
	}
}

// giveRole is done by the owner or, now and then, by the person themselves.
func (t turn) giveRole() {
	e := event{action: given, name: t.name(), org: t.org(), role: pick(t.player, roles)}
	giver, ok := t.owner()
	if session := t.session(); session != nil && t.oneIn(4) {
		giver = session.proof
		e.by = session.login
	}
	if ok {
		request := fields{Subject: t.customer.subject(e.name), Org: t.customer.org(e.org), Role: e.role}
		_, reply := t.node.post(giver, "grants", request)
		t.record(reply, e)
	}
}

// withdrawRole takes back the latest role that was given or offered, perhaps under another name.
func (t turn) withdrawRole() {
	owner, ok := t.owner()
	for _, e := range slices.Backward(t.person.story) {
		if ok && (e.action == given || e.action == invited) {
			from := t.name()
			reply := t.node.withdraw(owner, t.customer, from, e.org, e.role)
			t.record(reply, event{action: withdrawn, name: from, org: e.org, role: e.role})
			return
		}
	}
}

func (t turn) invite() {
	if owner, ok := t.owner(); ok {
		t.offer(owner, event{action: invited, address: t.account.address, org: t.org(), role: pick(t.player, roles)})
	}
}

// inviteGuest invites someone who first signs in after the upgrade.
func (t turn) inviteGuest() {
	if session := t.session(); session != nil {
		address := t.customer.address(fmt.Sprintf("%s-guest%d", t.person.id, len(t.person.story)))
		role := pick(t.player, []string{admin, tester})
		e := event{action: invitedGuest, address: address, org: t.org(), role: role, by: session.login}
		t.offer(session.proof, e)
	}
}

func (t turn) offer(inviter proof, e event) {
	_, reply := t.node.post(inviter, "invitations", fields{Email: e.address, Org: t.customer.org(e.org), Role: e.role})
	t.record(reply, e)
}

// propose leaves some proposals open, and approves the others.
func (t turn) propose() {
	owner, ok := t.owner()
	if !ok {
		return
	}
	candidate := t.name()
	proposal, reply := t.node.post(owner, "proposals", fields{Subject: t.customer.subject(candidate)})
	if t.record(reply, event{action: proposed, name: candidate}) && !t.oneIn(3) {
		_, reply = t.node.post(owner, "proposals/"+proposal.ID+"/approve", fields{})
		t.record(reply, event{action: appointed, name: candidate})
	}
}

func (t turn) removeManager() {
	if owner, ok := t.owner(); ok {
		manager := t.name()
		t.record(t.node.withdraw(owner, t.customer, manager, noOrg, admin), event{action: removed, name: manager})
	}
}

func (t turn) revoke() {
	leaver := t.name()
	t.record(t.node.revoke(t.customer.subject(leaver)), event{action: revoked, name: leaver})
}

func (t turn) forget() {
	leaver := t.name()
	path := "/saml/people?subject=" + url.QueryEscape(t.customer.subject(leaver))
	t.record(t.node.CallAdmin(http.MethodDelete, path, nil), event{action: forgotten, name: leaver})
}

// provision takes one of SCIM's steps.
func (t turn) provision() {
	if t.account.scimID == "" && (!t.create() || t.oneIn(2)) {
		return
	}
	switch n := t.random.IntN(12); {
	case n < 4:
		t.rename()
	case n < 6:
		t.patchUser(event{action: deactivated}, scimclient.Set("active", "False"))
	case n < 8:
		t.patchUser(event{action: reactivated}, scimclient.Set("active", "True"))
	case n < 10:
		t.changeGroup("add", joinedGroup)
	case n < 11:
		t.changeGroup("remove", leftGroup)
	default:
		t.send(event{action: deleted}, http.MethodDelete, "/Users/"+t.account.scimID, "")
		t.account.scimID = ""
	}
}

// send makes a SCIM request about the person's present name, and returns the answer's ID.
func (t turn) send(e event, method, path, body string) (id string, done bool) {
	reply := t.node.scim(t.customer, t.side).Send(method, path, body)
	if e.name.user == "" {
		e.name = name{side: t.side, user: t.account.user}
	}
	return createdBy(reply).ID, t.record(reply, e)
}

func (t turn) create() (done bool) {
	const user = `{"userName": %q, "externalId": %q, "name": {"givenName": "Zoë"},
		"emails": [{"type": "work", "primary": true, "value": %q}]}`
	body := fmt.Sprintf(user, t.account.user, t.person.id, t.account.address)
	e := event{action: provisioned, address: t.account.address}
	t.account.scimID, done = t.send(e, http.MethodPost, "/Users", body)
	return done
}

func (t turn) patchUser(e event, operations ...string) bool {
	_, done := t.send(e, http.MethodPatch, "/Users/"+t.account.scimID, scimclient.Patch(operations...))
	return done
}

// rename gives the person a new user and, half of the time, a new address.
func (t turn) rename() {
	user := fmt.Sprintf("%s-r%d", t.person.id, len(t.person.story))
	e := event{
		action:  renamed,
		former:  name{side: t.side, user: t.account.user},
		name:    name{side: t.side, user: user},
		address: t.account.address,
	}
	if t.oneIn(2) {
		e.address = t.customer.address(user)
	}
	if t.patchUser(e, renaming(user, e.address)...) {
		t.account.earlier = append(t.account.earlier, t.account.user)
		t.account.user = user
		t.account.address = e.address
	}
}

// renaming is the operations that give a SCIM user another name and address.
func renaming(user, address string) []string {
	return []string{scimclient.Set("userName", user), scimclient.Set(`emails[type eq "work"].value`, address)}
}

// changeGroup adds the person to a group, or removes them from the last that they joined.
func (t turn) changeGroup(op string, what action) {
	group := t.group()
	for _, e := range t.person.story {
		if what == leftGroup && e.action == joinedGroup && e.name.side == t.side {
			group = e.groups[0]
		}
	}
	service := t.node.scim(t.customer, t.side)
	ids := service.Get(scimclient.Filtered("/Groups", fmt.Sprintf("displayName eq %q", group))).IDs()
	if len(ids) == 0 {
		ids = append(ids, service.NewGroup(group))
	}
	body := scimclient.Patch(scimclient.Members(op, t.account.scimID))
	t.send(event{action: what, groups: []string{group}}, http.MethodPatch, "/Groups/"+ids[0], body)
}
