package migration

import (
	"cmp"
	"fmt"
	"math"
	"net"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/scimclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// employee has signed in as a site manager and a tester of hq, and has a token there.
type employee struct {
	name
	session, token  proof
	tokenID, scimID string
}

// office is one customer on one node.
type office struct {
	*node
	customer customer
	owner    proof
}

func newOffice(n *node, c customer) office {
	return office{node: n, customer: c, owner: n.mustSignIn(c, "owner")}
}

// hire reports whether the node acknowledged each part of it.
func (o office) hire(user string) (employee, bool) {
	e := employee{name: name{side: own, user: user}}
	groups := []string{admin, o.customer.org(hq) + ":" + tester}
	session, reply := o.signIn(o.customer, claims{name: e.name, address: o.customer.address(user), groups: groups})
	if !succeeded(reply) {
		return e, false
	}
	token, reply := o.post(session, "tokens", fields{Name: user, Organizations: []string{o.customer.org(hq)}})
	e.session = session
	e.token = bearer(token.Token)
	e.tokenID = token.ID
	if o.customer.scim && succeeded(reply) {
		reply = o.scim(o.customer, own).Send(http.MethodPost, "/Users", fmt.Sprintf(`{"userName": %q}`, user))
		e.scimID = createdBy(reply).ID
	}
	return e, succeeded(reply)
}

func (o office) mustHire(user string) employee {
	e, ok := o.hire(user)
	if !ok {
		o.T.Fatalf("the node refused %s", user)
	}
	return e
}

// rolesOf returns the roles of a credential in hq, or the code of its refusal.
func (o office) rolesOf(p proof) string {
	a := admission(o.T, o.enter(p, o.customer, hq))
	return cmp.Or(a.refusal, a.roleNames())
}

// change is a write about an employee, with what their session and their token get afterwards.
type change struct {
	what           string
	needsSCIM      bool
	make           func(office, employee) testclient.Reply
	session, token string
}

const allRoles = admin + "," + tester

var changes = []change{{
	what:    "nothing but the login and the token",
	make:    func(o office, e employee) testclient.Reply { return testclient.Reply{Status: http.StatusOK} },
	session: allRoles,
	token:   allRoles,
}, {
	what:    "a revocation",
	make:    func(o office, e employee) testclient.Reply { return o.revoke(o.customer.subject(e.name)) },
	session: string(refusal.LoginRequired),
	token:   string(refusal.InvalidToken),
}, {
	what:    "a token's deletion",
	make:    func(o office, e employee) testclient.Reply { return o.delete(e.session, "tokens/"+e.tokenID) },
	session: allRoles,
	token:   string(refusal.InvalidToken),
}, {
	what: "a site manager's removal",
	make: func(o office, e employee) testclient.Reply {
		return o.withdraw(o.owner, o.customer, e.name, noOrg, admin)
	},
	session: tester,
	token:   tester,
}, {
	what: "a stored grant",
	make: func(o office, e employee) testclient.Reply {
		request := fields{Subject: o.customer.subject(e.name), Org: o.customer.org(hq), Role: accountManager}
		_, reply := o.post(o.owner, "grants", request)
		return reply
	},
	session: "admin,account_manager,tester",
	token:   "admin,account_manager,tester",
}, {
	what:      "a deactivation",
	needsSCIM: true,
	make: func(o office, e employee) testclient.Reply {
		body := scimclient.Patch(scimclient.Set("active", "False"))
		return o.scim(o.customer, own).Send(http.MethodPatch, "/Users/"+e.scimID, body)
	},
	session: string(refusal.LoginRequired),
	token:   string(refusal.InvalidToken),
}}

// TestOldNodeOnTheSameRedis keeps a release's node busy while a node of this commit starts beside it.
func TestOldNodeOnTheSameRedis(t *testing.T) {
	t.Parallel()
	forEachRelease(t, func(t *testing.T, release programs.Commit) {
		d := newDeployment(t)
		db := newRedis(t)
		c := customer{name: "c0", mode: disabled, scim: hasSCIM(t, release)}
		next := d.newNode(t, programs.Binary(t), db, c)
		old := newOffice(d.start(t, release.Binary(t), db, c), c)
		oldFormat := db.format(t)
		leaver := old.mustHire("leaver")
		// A second old node loses Redis as the new one starts. It never hears of the format, and has its cache.
		lost := db
		lost.relay = startRelay(t, db.redis.Addr, math.MaxInt64)
		isolated := office{node: d.start(t, release.Binary(t), lost, c), customer: c}

		var hired atomic.Int64
		var mu sync.Mutex
		acknowledged := map[employee]change{}
		var traffic []*fleet.Traffic
		for _, each := range changes {
			if each.needsSCIM && !c.scim {
				continue
			}
			traffic = append(traffic, fleet.StartTraffic(t, 1, 50*time.Millisecond, func() error {
				old.enter(leaver.session, c, hq) // so that both stay in its cache
				old.enter(leaver.token, c, hq)
				e, ok := old.hire(fmt.Sprint("U", hired.Add(1)))
				if ok && succeeded(each.make(old, e)) {
					mu.Lock()
					defer mu.Unlock()
					acknowledged[e] = each
				}
				return nil
			}))
		}
		for _, each := range traffic {
			each.Await(1)
		}
		testenv.Equal(t, "the leaver's roles", old.rolesOf(leaver.session), allRoles)
		testenv.Equal(t, "the leaver's roles on the second node", isolated.rolesOf(leaver.session), allRoles)

		lost.relay.cut.Store(true)
		next.Start()
		next.awaitRecords()
		expect.Status(t, next.revoke(c.subject(leaver.name)), http.StatusOK)
		if db.format(t) == oldFormat {
			// The two are then nodes like any others, and one hears of the other's changes a moment later.
			testenv.Eventually(t, "the revocation to reach the old node", func() bool {
				return old.rolesOf(leaver.session) == string(refusal.LoginRequired) &&
					old.rolesOf(leaver.token) == string(refusal.InvalidToken)
			})
		} else {
			expect.RefusedAs(t, isolated.enter(leaver.session, c, hq), refusal.StoreUnavailable)
			expect.RefusedAs(t, old.enter(leaver.session, c, hq), refusal.StoreUnavailable)
			expect.RefusedAs(t, old.enter(leaver.token, c, hq), refusal.StoreUnavailable)
		}
		for _, each := range traffic {
			each.Await(1)
			each.Stop()
		}

		upgraded := office{node: next, customer: c}
		seen := map[string]bool{}
		for e, made := range acknowledged {
			seen[made.what] = true
			testenv.Equal(t, e.user+"'s session after "+made.what, upgraded.rolesOf(e.session), made.session)
			testenv.Equal(t, e.user+"'s token after "+made.what, upgraded.rolesOf(e.token), made.token)
			// A revocation must find what the old node made last, too.
			expect.Status(t, next.revoke(c.subject(e.name)), http.StatusOK)
			expect.RefusedAs(t, next.enter(e.session, c, hq), refusal.LoginRequired)
			expect.RefusedAs(t, next.enter(e.token, c, hq), refusal.InvalidToken)
		}
		testenv.Equal(t, "the kinds of change that were acknowledged", len(seen), len(traffic))
		t.Logf("the old node acknowledged %d changes of %d", len(acknowledged), hired.Load())
	})
}

// TestOnlyAConfigurationInForceMigrates tries all that an operator may do with a new binary before it serves.
func TestOnlyAConfigurationInForceMigrates(t *testing.T) {
	t.Parallel()
	forEachRelease(t, func(t *testing.T, release programs.Commit) {
		forEachStore(t, func(t *testing.T, newStore func(*testing.T) store) {
			d := newDeployment(t)
			db := newStore(t)
			c := customer{name: "c0", mode: disabled, scim: hasSCIM(t, release)}
			next := d.newNode(t, programs.Binary(t), db, c)
			old := newOffice(d.start(t, release.Binary(t), db, c), c)
			ada := old.mustHire("Ada")
			old.Kill()
			oldFormat := db.format(t)

			next.MustRun("validate", "--config", next.ConfigFile())
			next.MustRun("saml", "check", "--config", next.ConfigFile())
			testenv.Equal(t, "the format after validate and check", db.format(t), oldFormat)
			refuseLoads(t, next, c)
			testenv.Equal(t, "the format after refused loads", db.format(t), oldFormat)

			old.Start()
			old.awaitRecords()
			testenv.Equal(t, "the roles of the session", old.rolesOf(ada.session), allRoles)
			testenv.Equal(t, "the roles of the token", old.rolesOf(ada.token), allRoles)
		})
	})
}

// refuseLoads runs n without the module, sends it a configuration that has a port which is taken, and kills it.
func refuseLoads(t *testing.T, n *node, c customer) {
	n.Configure("", "")
	n.Start()
	defer n.Kill()

	taken, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Must(t, err)
	defer taken.Close()
	n.configure(c)
	caddyfile, err := os.ReadFile(n.ConfigFile())
	testenv.Must(t, err)
	testenv.WriteFile(t, n.ConfigFile(), fmt.Appendf(caddyfile, "http://%s {\nrespond ok\n}\n", taken.Addr()))
	// Apps start in random order, so the port is found taken before our app has started, or after.
	for range 10 {
		expect.Printed(t, n.load().Body, "address already in use")
	}
}
