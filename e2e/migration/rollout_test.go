package migration

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// TestLowercaseUserRollsOut has one node fold users to lower case while another, on the same Redis, does not yet.
func TestLowercaseUserRollsOut(t *testing.T) {
	t.Parallel()
	d := newDeployment(t)
	db := newRedis(t)
	c := customer{name: "c0", mode: disabled, scim: true}
	folded := c
	folded.lowercase = true
	exact := newOffice(d.start(t, programs.Binary(t), db, c), c)
	folding := newOffice(d.start(t, programs.Binary(t), db, c), c)

	ada := exact.mustHire("Ada")
	exact.give(exact.owner, ada.name)
	folding.reload(folded)

	served := func(o office, p proof, user, roles string) {
		t.Helper()
		a := admission(t, expect.Status(t, o.enter(p, c, hq), http.StatusOK))
		testenv.Equal(t, "the user and the roles", a.subject.user+" "+a.roleNames(), user+" "+roles)
	}
	servedOnBoth := func(user, roles string, proofs ...proof) {
		t.Helper()
		for _, p := range proofs {
			served(folding, p, strings.ToLower(user), roles)
		}
		// A reload empties the cache, which could hide what the other node has done to the records.
		exact.reload(c)
		for _, p := range proofs {
			served(exact, p, user, roles)
		}
	}
	const withStored = "admin,account_manager,tester"
	servedOnBoth("Ada", withStored, ada.session, ada.token)

	// Nor does a login at the folding node, or its members page, take anything from her other credentials.
	again := folding.mustSignIn(c, "Ada", admin, c.org(hq)+":"+tester)
	expect.Printed(t, folding.get(folding.owner, "members?org="+c.org(hq)).Body, `"c0-own|ada"`)
	servedOnBoth("Ada", withStored, ada.session, ada.token)
	expect.Status(t, exact.enter(again, c, hq), http.StatusOK)

	bo := exact.mustHire("Bo")
	servedOnBoth("Bo", allRoles, bo.session, bo.token)

	// What the folding node takes away is gone on the other too.
	expect.Status(t, folding.revoke("c0-own|ada"), http.StatusOK)
	testenv.Eventually(t, "the revocation to reach the other node", func() bool {
		return exact.rolesOf(ada.session) == string(refusal.LoginRequired) &&
			exact.rolesOf(again) == string(refusal.LoginRequired) &&
			exact.rolesOf(ada.token) == string(refusal.InvalidToken)
	})
}
