package console

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

var seeds = flag.Int("histories", 6, "how many random histories to play on each store")

// TestHistories plays random histories against the model. After each step, every session and token must
// pass exactly as the model says, also from a cache, and each members page must list exactly its own people.
func TestHistories(t *testing.T) {
	onBothStores(t, func(t *testing.T, kind string) {
		for seed := range *seeds {
			t.Run(fmt.Sprint(seed), func(t *testing.T) {
				h := newHistory(t, kind, uint64(seed))
				for range 150 {
					h.step()
					if h.check(); t.Failed() {
						t.FailNow()
					}
				}
			})
		}
	})
}

type history struct {
	t      *testing.T
	random *rand.Rand
	w      *world
	m      *model
	// clock counts the steps, and late holds assertions that are yet to be delivered.
	clock int
	late  []func()
	// bound is the IdP that each connection's people came from.
	bound    map[string]string
	browsers map[*credential]browser
	cached   map[*credential]*people.View
	steps    []string
}

func newHistory(t *testing.T, kind string, seed uint64) *history {
	h := &history{t: t, random: rand.New(rand.NewPCG(seed, 0)), bound: map[string]string{}, browsers: map[*credential]browser{}, cached: map[*credential]*people.View{}}
	h.w = newWorldOn(t, kind,
		tenant{name: "own", orgs: "a b", owners: "owner-own@acme.example", domains: "acme.example"},
		tenant{name: "big", governs: "a c", owners: "owner-big@acme.example", domains: "acme.example"},
		tenant{name: "two", orgs: "z", owners: "owner-two@acme.example"})
	h.m = &model{
		mode: disabled, changed: map[string]bool{}, used: map[string]bool{}, people: map[string]*modelPerson{},
		heirs: map[string]string{}, revoked: map[string]int{},
	}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(strings.Join(h.steps, "\n"))
		}
	})
	return h
}

func pick[T any](h *history, among ...T) T { return among[h.random.IntN(len(among))] }

func (h *history) note(words ...string) { h.steps = append(h.steps, strings.Join(words, " ")) }

func (h *history) subject() string {
	return pick(h, "own|ada", "own|ada", "own|Ada", "own|bo", "big|e1", "big|e1", "big|e2", "two|ada")
}

func (h *history) orgOf(subject string) string {
	return pick(h, strings.Split(modelReach[connectionOf(subject)], "")...)
}

func (h *history) step() {
	h.clock++
	steps := []struct {
		weight int
		take   func()
	}{
		{22, h.login}, {4, h.deliverLate}, {10, h.token}, {14, h.give}, {6, h.withdraw}, {7, h.invite}, {6, h.remove}, {5, h.appoint},
		{3, h.revoke}, {2, h.forget}, {7, h.switchMode}, {4, h.changeIdP}, {2, h.reload}, {1, h.lowercase}, {7, h.members},
	}
	for i, n := 0, h.random.IntN(100); n >= 0; i++ {
		if n -= steps[i].weight; n < 0 {
			steps[i].take()
		}
	}
}

func (h *history) keep(c *credential, b browser) *credential {
	h.m.credentials, h.browsers[c] = append(h.m.credentials, c), b
	return c
}

// issue returns the delivery of an assertion, which gives a session or nil.
func (h *history) issue(subject string, groups []string, denies string) func() *credential {
	values := groups
	if denies != "" {
		values = []string{"SPOTINST-" + denies + "-NO_ACCESS", "SPOTINST-oops"}
	}
	h.clock++
	l, issued := h.w.assert(subject, addressOf(subject), values...), h.clock
	return func() *credential {
		connection := connectionOf(subject)
		if l.IdP != h.w.tenant(connection).entityID() {
			return nil // its signature no longer verifies
		}
		subject = h.m.spell(subject)
		l.Profile.User, l.Handoff.Identity.User = subject[4:], subject[4:]
		h.note("login", subject, fmt.Sprint(values, issued))
		b, code := h.w.deliver(l)
		testenv.Equal(h.t, "the refusal", string(code), h.m.login(subject, groups, issued, denies))
		if h.m.used[connection] && !h.m.changed[connection] {
			h.bound[connection] = l.IdP
		}
		if code != "" {
			return nil
		}
		return h.keep(&credential{subject: subject}, b)
	}
}

func (h *history) login() {
	subject := h.subject()
	x, y := h.orgOf(subject), h.orgOf(subject)
	groups := pick(h, nil, []string{"admin"}, []string{"admin", x + ":tester"}, []string{x + ":tester"}, []string{x + ":admin"}, []string{x + ":account_manager", y + ":tester"})
	deliver := h.issue(subject, groups, pick(h, "", "", "", "", "", "", x))
	if h.random.IntN(5) == 0 {
		h.late = append(h.late, func() { deliver() })
	} else {
		deliver()
	}
}

func (h *history) deliverLate() {
	if len(h.late) > 0 {
		h.late[0]()
		h.late = h.late[1:]
	}
}

func (h *history) owner(connection string) *credential {
	return h.issue(connection+"|owner", nil, "")()
}

// someone returns a session that counts, or nil.
func (h *history) someone() *credential {
	live := slices.DeleteFunc(slices.Clone(h.m.credentials), func(c *credential) bool {
		connection := connectionOf(c.subject)
		return c.org != "" || c.ended || h.m.changed[connection] || connection == "big" && h.m.mode == disabled
	})
	if len(live) == 0 {
		return nil
	}
	return pick(h, live...)
}

// answers checks that r succeeded just if allowed, and was otherwise refused with one of codes.
func (h *history) answers(r reply, allowed bool, codes ...refusal.Code) bool {
	if allowed && r.status/100 != 2 || !allowed && !slices.Contains(codes, r.code) {
		h.t.Fatalf("allowed should be %t, got %s", allowed, r)
	}
	return allowed
}

func (h *history) token() {
	c := h.someone()
	if c == nil {
		return
	}
	org := h.orgOf(c.subject)
	h.note("token", c.subject, org)
	subject, _ := h.m.passes(c, org)
	if r := h.browsers[c].api(http.MethodPost, "tokens", `{"name": "ci", "organizations": ["`+org+`"]}`); h.answers(r, subject != "", refusal.NoAccess) {
		h.keep(&credential{subject: c.subject, org: org}, browser{h.w, decode[made](r).Token})
	}
}

// act picks an actor, who may be nil, a subject, an organization and a role.
func (h *history) act(verb string) (c *credential, subject, org, role string, may bool) {
	if c = h.someone(); c == nil {
		return c, subject, org, role, false
	}
	for subject = h.subject(); connectionOf(subject) != connectionOf(c.subject) && h.random.IntN(4) > 0; {
		subject = h.subject()
	}
	subject, org, role = h.m.spell(subject), h.orgOf(c.subject), pick(h, modelRoles...)
	h.note(c.subject, verb, subject, org, role)
	return c, subject, org, role, h.m.serves(connectionOf(c.subject), org) && h.m.mayGive(c.subject, org, role)
}

// exists is also true for someone of whom only a denial is known.
func (h *history) exists(subject string) bool {
	return h.m.person(subject).known || len(h.m.person(subject).denied) > 0
}

func (h *history) give() {
	c, subject, org, role, may := h.act("gives")
	if c == nil || h.exists(subject) && !h.m.person(subject).known {
		return
	}
	guest := slices.ContainsFunc(modelRoles, func(role string) bool { return h.m.stored(subject, org, role) })
	found := h.exists(subject) && h.m.serves(connectionOf(subject), org) && !h.m.changed[connectionOf(subject)] && (connectionOf(subject) == connectionOf(c.subject) || guest)
	if h.answers(h.browsers[c].give(subject, org, role), may && found, map[bool]refusal.Code{false: refusal.Forbidden, true: refusal.NotFound}[may]) {
		h.m.give(subject, org, role, c.subject)
	}
}

func (h *history) withdraw() {
	c, subject, org, role, may := h.act("withdraws")
	if c == nil || !h.m.stored(subject, org, role) && h.dormantWithToken(subject) {
		return
	}
	if h.answers(h.browsers[c].withdraw(subject, org, role), may && h.m.stored(subject, org, role), refusal.Forbidden, refusal.NotFound) {
		h.m.withdraw(subject, org, role)
	}
}

func (h *history) dormantWithToken(subject string) bool {
	for _, c := range h.m.credentials {
		if c.org == "a" && !c.ended && h.m.actsAs(c) == subject && !h.m.serves(connectionOf(subject), "a") {
			return true
		}
	}
	return false
}

func (h *history) invite() {
	c, subject, org, role, may := h.act("invites")
	// The order in which two for one site are claimed is not promised.
	waiting := slices.ContainsFunc(h.m.invitations, func(inv *modelInvitation) bool { return c != nil && inv.email == addressOf(subject) && inv.org == org })
	if c != nil && !waiting && h.answers(h.browsers[c].invite(addressOf(subject), org, role), may, refusal.Forbidden) {
		h.m.invitations = append(h.m.invitations, &modelInvitation{addressOf(subject), org, role, c.subject})
	}
}

func (h *history) remove() {
	subject := h.m.spell(h.subject())
	connection := connectionOf(subject)
	if !h.m.person(subject).known {
		return
	}
	if connection == "own" && h.m.mode == enforced && (h.dormantWithToken(subject) || h.m.heirs[subject] != "") && h.random.IntN(2) == 0 {
		connection = "big"
	}
	if c := h.owner(connection); c != nil {
		h.note(c.subject, "removes", subject)
		h.browsers[c].remove(subject).is(http.StatusNoContent)
		h.m.remove(connection, subject)
	}
}

func (h *history) appoint() {
	subject := h.m.spell(h.subject())
	if c := h.owner(connectionOf(subject)); c != nil && h.m.person(subject).known {
		h.note(c.subject, "appoints", subject)
		h.browsers[c].appoint(subject)
		h.m.appoint(subject, c.subject)
	}
}

func (h *history) target() (name string, f people.Filter) {
	if name = h.subject(); h.random.IntN(3) == 0 {
		return connectionOf(name), people.Filter{Connection: connectionOf(name)}
	}
	return name, people.Filter{Subject: name}
}

func (h *history) revoke() {
	name, f := h.target()
	h.note("revoke", name)
	h.w.revoke(f)
	h.m.revoke(name, h.clock)
}

func (h *history) forget() {
	name, f := h.target()
	all := f.Connection != "" && h.random.IntN(2) == 0
	h.note("forget", name, fmt.Sprint(all))
	h.w.forget(f, all)
	h.m.forget(name, all, h.clock)
}

func (h *history) switchMode() {
	h.m.mode = pick(h, disabled, connection.Trial, enforced, enforced)
	h.note("mode", string(h.m.mode))
	h.w.mode = h.m.mode
	h.reload()
}

func (h *history) changeIdP() {
	name := pick(h, "own", "big", "two")
	for _, other := range []string{"own", "big", "two"} {
		if h.m.changed[other] {
			name = other
		}
	}
	t, how := h.w.tenant(name), "swap"
	if h.m.changed[name] {
		how = pick(h, "undo", "same_people", "new_people")
	}
	h.note("IdP", name, how)
	switch h.m.changed[name] = false; how {
	case "swap":
		t.idp, t.accept, h.m.changed[name] = fmt.Sprint("idp-", h.clock), "", h.m.used[name]
	case "undo":
		t.idp = h.bound[name]
	default:
		t.accept, t.samePeople, h.bound[name] = t.idp, how == "same_people", t.idp
	}
	if how == "new_people" {
		revoked := h.m.revoked[name]
		h.m.forget(name, true, h.clock)
		h.m.used[name], h.m.revoked[name] = true, revoked
	}
	h.reload()
}

func (h *history) lowercase() {
	h.note("lowercase_user")
	h.w.tenant("own").lowercase = true
	h.m.fold()
	h.reload()
}

func (h *history) reload() {
	clear(h.cached)
	if h.random.IntN(6) > 0 {
		h.w.load()
		return
	}
	h.note("restart")
	h.w.restart()
}

// members has an owner list a site: all of their own people with a role there, guests, and those whose tokens still work.
func (h *history) members() {
	connection := pick(h, "own", "big", "two")
	c, org := h.owner(connection), h.orgOf(connection)
	if c == nil || !h.m.serves(connection, org) {
		return
	}
	h.note(c.subject, "lists", org)
	var want []string
	for subject, p := range h.m.people {
		listed := len(h.m.held(subject, org)) > 0
		if other := connectionOf(subject); other != connection && h.m.serves(other, org) {
			listed = listed && slices.ContainsFunc(modelRoles, func(role string) bool {
				return p.given[org+":"+role] != "" || h.m.inherits(subject, org, role, h.m.removed(subject, org))
			})
		} else if other != connection {
			listed = org == "a" && h.dormantWithToken(subject) && len(h.m.roles(subject, org)) > 0
		}
		if listed {
			want = append(want, subject)
		}
	}
	slices.Sort(want)
	testenv.Equal(h.t, "the members", fmt.Sprint(h.browsers[c].subjects("limit=2&org="+org)), fmt.Sprint(want))
	foreign := map[bool][]string{true: {"own|", "big|", "-own@", "-big@"}, false: {"two|", "-two@"}}[connection == "two"]
	for _, path := range []string{"members", "members?org=" + org, "api/members?q=ada@acme.example", "api/members?q=ada&org=" + org} {
		h.browsers[c].send(http.MethodGet, path, "").is(http.StatusOK).lacks(foreign...)
	}
}

func (h *history) check() {
	for _, c := range h.m.credentials {
		if v := h.cached[c]; v == nil || !h.w.store.Changes().Unchanged(v.Marks, time.Now()) {
			h.cached[c] = h.browsers[c].view()
		}
		caller := h.w.callerOf(h.cached[c])
		for _, org := range []string{"a", "b", "c", "z"} {
			subject, roles := h.w.passes(caller, org)
			if wantSubject, wantRoles := h.m.passes(c, org); subject != wantSubject || roles != wantRoles {
				h.t.Errorf("%+v passes in %s as %q with %q, want %q with %q", *c, org, subject, roles, wantSubject, wantRoles)
			}
		}
	}
}
