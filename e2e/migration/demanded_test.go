package migration

import (
	"net/http"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/scimclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// A correction acts on a release while the enterprise is on trial, and returns what must hold after the upgrade,
// with the enterprise in the same mode or in another.
type correction struct {
	what      string
	needsSCIM bool
	mode      string
	act       func(o office, e employee) (check func(t *testing.T))
}

var corrections = []correction{
	{what: "a removal follows a rename", needsSCIM: true, mode: trial, act: removedThenRenamed},
	{what: "a removal reaches an earlier name", needsSCIM: true, mode: trial, act: renamedThenRemoved},
	{what: "a revocation reaches an earlier name", needsSCIM: true, mode: trial, act: renamedThenRevoked},
	{what: "a demotion reaches an earlier name", needsSCIM: true, mode: trial, act: renamedThenDemoted},
	{what: "an invitation ends with a demotion", mode: trial, act: invitedThenDemoted},
	{what: "an invitation whose maker keeps the role is accepted", mode: trial, act: invitedAndKept},
	{what: "a deactivation on trial counts", needsSCIM: true, mode: enforced, act: deactivatedOnTrial},
	{what: "a login on trial links", mode: enforced, act: signedInOnTrial},
	{what: "the enterprise's token and role outlast a roll-back", mode: disabled, act: madeThroughEnterprise},
}

// TestLawsReachWhatWasStored shows that the answers do differ from a release's where a law demands it.
func TestLawsReachWhatWasStored(t *testing.T) {
	t.Parallel()
	forEachRelease(t, func(t *testing.T, release programs.Commit) {
		forEachStore(t, func(t *testing.T, newStore func(*testing.T) store) {
			current := programs.Binary(t)
			c := customer{name: "c0", mode: trial, scim: hasSCIM(t, release)}
			o := newOffice(newDeployment(t).start(t, release.Binary(t), newStore(t), c), c)
			checks := map[string]func(*testing.T){}
			for i, each := range corrections {
				if c.scim || !each.needsSCIM {
					checks[each.what] = each.act(o, o.mustHire(string(rune('a'+i))))
				}
			}
			o.Kill()
			o.Binary = current
			o.Start()
			o.awaitRecords()
			for _, each := range corrections {
				if each.mode != c.mode {
					c.mode = each.mode
					o.reload(c)
				}
				if check := checks[each.what]; check != nil {
					t.Run(each.what, check)
				}
			}
		})
	})
}

// rename gives an employee a new user and address, and returns the user.
func (o office) rename(e employee) string {
	user := e.user + "-married"
	o.scim(o.customer, own).PatchUser(e.scimID, renaming(user, o.customer.address(user))...)
	return user
}

// signInAsTester signs a user in at the customer's own connection as a tester of hq, with further groups.
func (o office) signInAsTester(user string, groups ...string) proof {
	return o.mustSignIn(o.customer, user, append(groups, o.customer.org(hq)+":"+tester)...)
}

// signInAtEnterprise signs an employee in there, as a tester of hq with further groups.
func (o office) signInAtEnterprise(e employee, groups ...string) (name, proof) {
	said := claims{
		name:    name{side: enterprise, user: e.user + "-e"},
		address: o.customer.address(e.user),
		groups:  append(groups, o.customer.org(hq)+":"+tester),
	}
	session, reply := o.signIn(o.customer, said)
	expect.Status(o.T, reply, http.StatusOK)
	return said.name, session
}

// give stores the role account_manager in hq.
func (o office) give(giver proof, to name) {
	request := fields{Subject: o.customer.subject(to), Org: o.customer.org(hq), Role: accountManager}
	_, reply := o.post(giver, "grants", request)
	expect.Status(o.T, reply, http.StatusCreated)
}

func (o office) removeManager(user string) {
	reply := o.withdraw(o.owner, o.customer, name{side: own, user: user}, noOrg, admin)
	expect.Status(o.T, reply, http.StatusNoContent)
}

func removedThenRenamed(o office, e employee) func(*testing.T) {
	o.removeManager(e.user)
	user := o.rename(e)
	return func(t *testing.T) { testenv.Equal(t, "her roles", o.rolesOf(o.signInAsTester(user, admin)), tester) }
}

func renamedThenRemoved(o office, e employee) func(*testing.T) {
	o.give(e.session, e.name)
	user := o.rename(e)
	o.signInAsTester(user, admin)
	o.removeManager(user)
	return func(t *testing.T) { testenv.Equal(t, "the token's roles", o.rolesOf(e.token), tester) }
}

func renamedThenRevoked(o office, e employee) func(*testing.T) {
	expect.Status(o.T, o.revoke(o.customer.subject(name{side: own, user: o.rename(e)})), http.StatusOK)
	return func(t *testing.T) {
		testenv.Equal(t, "the session", o.rolesOf(e.session), string(refusal.LoginRequired))
		testenv.Equal(t, "the token", o.rolesOf(e.token), string(refusal.InvalidToken))
	}
}

func renamedThenDemoted(o office, e employee) func(*testing.T) {
	session := o.signInAsTester(o.rename(e))
	return func(t *testing.T) {
		testenv.Equal(t, "the token's roles", o.rolesOf(e.token), tester)
		expect.Printed(t, o.get(session, "tokens").Body, e.tokenID)
	}
}

func invitedThenDemoted(o office, e employee) func(*testing.T) {
	guest := claims{name: name{side: own, user: "guest"}, address: o.customer.address("guest")}
	_, reply := o.post(e.session, "invitations", fields{Email: guest.address, Org: o.customer.org(hq), Role: tester})
	expect.Status(o.T, reply, http.StatusCreated)
	o.signInAsTester(e.user)
	return func(t *testing.T) {
		testenv.Equal(t, "the inviter's roles", o.rolesOf(o.signInAsTester(e.user, admin)), allRoles)
		_, reply := o.signIn(o.customer, guest)
		expect.RefusedAs(t, reply, refusal.NoGrants)
	}
}

func invitedAndKept(o office, e employee) func(*testing.T) {
	request := fields{Email: o.customer.address("welcome"), Org: o.customer.org(hq), Role: tester}
	_, reply := o.post(e.session, "invitations", request)
	expect.Status(o.T, reply, http.StatusCreated)
	return func(t *testing.T) {
		testenv.Equal(t, "the guest's roles", o.rolesOf(o.mustSignIn(o.customer, "welcome")), tester)
	}
}

func deactivatedOnTrial(o office, e employee) func(*testing.T) {
	service := o.scim(o.customer, enterprise)
	id := service.NewUser(e.user + "-e")
	service.PatchUser(id, renaming(e.user+"-e", o.customer.address(e.user))...)
	service.PatchUser(id, scimclient.Set("active", "False"))
	return func(t *testing.T) { testenv.Equal(t, "the token", o.rolesOf(e.token), string(refusal.InvalidToken)) }
}

func signedInOnTrial(o office, e employee) func(*testing.T) {
	o.give(o.owner, e.name)
	heir, session := o.signInAtEnterprise(e)
	return func(t *testing.T) {
		testenv.Equal(t, "the session's roles", o.rolesOf(session), "account_manager,tester")
		testenv.Equal(t, "the token's roles", o.rolesOf(e.token), "account_manager,tester")
		expect.Status(t, o.revoke(o.customer.subject(heir)), http.StatusOK)
		testenv.Equal(t, "the token", o.rolesOf(e.token), string(refusal.InvalidToken))
	}
}

func madeThroughEnterprise(o office, e employee) func(*testing.T) {
	heir, session := o.signInAtEnterprise(e, admin)
	o.give(session, heir)
	token, reply := o.post(session, "tokens", fields{Name: e.user, Organizations: []string{o.customer.org(hq)}})
	expect.Status(o.T, reply, http.StatusCreated)
	return func(t *testing.T) {
		session := o.signInAsTester(e.user)
		testenv.Equal(t, "the token's roles", o.rolesOf(bearer(token.Token)), "account_manager,tester")
		expect.Status(t, o.delete(session, "tokens/"+token.ID), http.StatusNoContent)
		testenv.Equal(t, "the token", o.rolesOf(bearer(token.Token)), string(refusal.InvalidToken))
	}
}
