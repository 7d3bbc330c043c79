package people_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/peopletest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// These tests are about who a person is, as seen through what the console has given them.

// holder has everything that a person can have.
type holder struct{ owner, ada, script, bob peopletest.Browser }

func withEverything(w *peopletest.World) holder {
	h := holder{
		owner: w.Member("one", "owner"),
		ada:   w.Member("one", "Ada", "admin", "a:tester"),
		bob:   w.Member("one", "bob", "a:tester"),
	}
	h.owner.Give("one|Ada", "b", "account_manager").Is(http.StatusCreated)
	h.owner.Remove("one|Ada").Is(http.StatusNoContent)
	h.ada.Give("one|bob", "b", "admin").Is(http.StatusCreated)
	h.ada.Invite("kim@one.example", "b", "admin").Is(http.StatusCreated)
	h.owner.Invite("ada@one.example", "a", "account_manager").Is(http.StatusCreated)
	h.owner.Create("proposals", `{"subject": "one|Ada"}`)
	h.script = h.ada.Token("b")
	return h
}

func TestAnotherIdPInheritsNothing(t *testing.T) {
	peopletest.OnBothStores(t, func(t *testing.T, kind string) {
		w := peopletest.NewWorldOn(t, kind, peopletest.One, peopletest.Everywhere)
		w.Tenant("one").IdP = "tried before any login"
		w.Load()
		w.Tenant("one").IdP = "first"
		w.Load()
		h := withEverything(w)
		counts := func(want string) {
			t.Helper()
			w.Load()
			h.ada.Has("b", want)
			h.script.Has("b", want)
		}
		idp := w.Tenant("one")
		idp.IdP = "second"
		idp.Accept = "third"
		counts("")
		w.Logged("idp_changed", "accept_idp second same_people", "accept_idp second new_people")
		_, code := w.Arrive("one|Ada", "ada@one.example", "admin")
		testenv.Equal(t, "a login", code, refusal.IdPChanged)
		w.Member("staff", "sam", "admin").List("org=b").Lacks("one|bob")

		idp.IdP = "first"
		counts("account_manager")
		idp.IdP = "second"
		idp.Accept = "second"
		idp.SamePeople = true
		counts("account_manager")
		w.Logged("idp_accepted", "first", "second", "true")

		// The line that confirmed an earlier change is still there on a node that is yet to be reloaded.
		idp.SamePeople = false
		counts("account_manager")
		behind := w.Records
		idp.IdP = "third"
		idp.Accept = "third"
		idp.SamePeople = true
		w.Load()
		testenv.Equal(t, "on that node", refusal.CodeOf(behind.Bindings.Check(t.Context(), "one")), refusal.IdPChanged)
		counts("account_manager")

		underWay, err := w.Records.Logins.Accept(t.Context(), w.Assert("one|Ada", "", "admin"))
		testenv.Must(t, err)
		idp.IdP = "fourth"
		idp.Accept = "fourth"
		idp.SamePeople = false
		counts("")
		ada := w.Member("one", "Ada", "admin")
		ada.Has("a", "admin")
		ada.Has("b", "admin")
		counts("")
		_, code = w.Finish(underWay.Code)
		testenv.Equal(t, "a login from before", code, refusal.Expired)
		_, code = w.Arrive("one|kim", "kim@one.example")
		testenv.Equal(t, "an invitation from before", code, refusal.NoGrants)
		ada.Has("a", "admin")
	})
}

func TestAnErasureThatIsCutShortIsFinished(t *testing.T) {
	for ops := 0; ; ops += 5 {
		w := peopletest.NewWorld(t, peopletest.One)
		h := withEverything(w)
		w.Tenant("one").IdP = "second"
		w.Tenant("one").Accept = "second"
		finished := w.LoadAndCrash(ops)
		w.Restart()
		h.script.Has("b", "")
		w.Member("one", "Ada", "admin").Has("b", "admin")
		if left := w.Dump(); strings.Contains(left, "bob") || strings.Contains(left, "owner") {
			t.Fatalf("after a crash at op %d, the store has:\n%s", ops, left)
		}
		if finished {
			return
		}
	}
}

func TestForgetAPerson(t *testing.T) {
	for all, want := range map[bool]string{false: "tester", true: "admin,tester"} {
		w := peopletest.NewWorld(t, peopletest.One)
		h := withEverything(w)
		w.Advance(people.HandoffLifetime)
		tally := w.Forget(people.Filter{Subject: "one|ada"}, false)
		testenv.Equal(t, "the tally", [5]int{tally.People, tally.Sessions, tally.Tokens, tally.Grants, tally.Invitations},
			[5]int{1, 1, 1, 1, 3})
		if left := strings.ToLower(w.Dump()); strings.Contains(left, "|ada") || strings.Contains(left, `"ada`) {
			t.Errorf("the store has:\n%s", left)
		}
		h.bob.Has("b", "admin")
		h.owner.Send(http.MethodGet, "members?org=b", "").Contains("given by someone erased")

		w.Forget(people.Filter{Subject: "one|ada"}, all)
		w.SignIn("one|Ada", "", "admin", "a:tester").Has("a", want)
		w.SignIn("one|new", "ada@one.example", "admin", "a:tester").Has("a", want)
		h.ada.Has("a", "")
		h.script.Has("b", "")
	}
}

func TestForgetAConnection(t *testing.T) {
	for all, want := range map[bool]string{false: "tester", true: "admin,tester"} {
		w := peopletest.NewWorld(t, peopletest.One, peopletest.Two)
		h := withEverything(w)
		other := w.Member("two", "ada", "admin")
		w.Advance(people.HandoffLifetime)
		w.Tenants = []peopletest.Tenant{peopletest.Two}
		w.Load()
		testenv.Equal(t, "people", w.Forget(people.Filter{Connection: "one"}, all).People, 3)
		left := w.Dump()
		if strings.Contains(left, "one.example") || strings.Contains(left, "bob") || all && strings.Contains(left, "one|") {
			t.Errorf("the store has:\n%s", left)
		}
		other.Has("z", "admin")
		w.Tenants = []peopletest.Tenant{peopletest.One, peopletest.Two}
		w.Tenant("one").IdP = "second"
		w.Load()
		w.Member("one", "Ada", "admin", "a:tester").Has("a", want)
		h.ada.Has("a", "")
		h.script.Has("b", "")
	}
}

func TestLowercaseUserJoinsSpellings(t *testing.T) {
	peopletest.OnBothStores(t, func(t *testing.T, kind string) {
		w := peopletest.NewWorldOn(t, kind, peopletest.One, peopletest.Big)
		owner := w.Member("one", "owner")
		upper := w.Member("one", "Kim", "a:admin")
		kelvin := w.SignIn("one|\u212aim", "", "b:admin")
		script := upper.Token("a")
		owner.Give("one|Kim", "b", "tester").Is(http.StatusCreated)
		upper.Invite("lee@one.example", "a", "tester").Is(http.StatusCreated)
		proposal := owner.Create("proposals", `{"subject": "one|Kim"}`).ID
		capitals := w.Member("one", "KIM", "a:admin", "a:account_manager")
		capitals.Has("b", "")

		w.Tenant("one").Lowercase = true
		w.Load()
		for _, b := range []peopletest.Browser{script, upper, capitals} {
			b.ActsAs("a", "one|kim")
			b.Has("a", "admin,account_manager")
		}
		capitals.Has("b", "tester")
		kelvin.ActsAs("b", "one|\u212aim")
		capitals.API(http.MethodGet, "tokens", "").Contains(people.TokenID(script.Cookie))
		w.Member("one", "lee").Has("a", "tester")
		testenv.Equal(t, "members", fmt.Sprint(owner.Subjects("org=a")), "[one|kim one|lee]")
		owner.Withdraw("one|KiM", "b", "tester").Is(http.StatusNoContent)
		owner.API(http.MethodPost, "proposals/"+proposal+"/approve", "").Is(http.StatusNoContent)
		w.Member("one", "kIm")
		upper.Has("b", "admin")

		w.SwitchTo(connection.Enforced)
		w.SignIn("big|E1", "kim@one.example")
		w.Tenant("big").Lowercase = true
		w.Load()
		script.ActsAs("a", "big|e1")
		script.Has("a", "admin")
	})
}

func TestOlderNewsNeverReplacesNewer(t *testing.T) {
	w := peopletest.NewWorld(t, peopletest.One)
	session := w.Member("one", "ann", "a:admin")
	late := w.Assert("one|ann", "", "a:admin")
	lateDenial := w.Assert("one|ann", "", "SPOTINST-a-NO_ACCESS", "SPOTINST-b-oops")
	w.Member("one", "ann", "a:tester")
	second, code := w.Deliver(late)
	testenv.Equal(t, "the late login", code, "")
	_, code = w.Deliver(lateDenial)
	testenv.Equal(t, "the late denial", code, refusal.MalformedGrant)
	session.Has("a", "tester")
	second.Has("a", "tester")

	late = w.Assert("one|ann", "", "a:admin")
	w.Arrive("one|ann", "")
	_, code = w.Deliver(late)
	testenv.Equal(t, "a login from before one with no grants", code, refusal.NoGrants)
}

func TestARefusedLoginsDenialsCount(t *testing.T) {
	for fault, want := range map[string]refusal.Code{
		"SPOTINST-b-oops": refusal.MalformedGrant,
		"SPOTINST-b":      refusal.MalformedGrant,
	} {
		w := peopletest.NewWorld(t, peopletest.One)
		script := w.Member("one", "ann", "admin").Token("a", "b")
		late := w.Assert("one|ann", "", "admin")
		stranger := w.Assert("one|new", "", "admin")
		for _, subject := range []string{"one|ann", "one|new"} {
			_, code := w.Arrive(subject, "", fault, "SPOTINST-a-NO_ACCESS", "SPOTINST-b-ADMIN")
			testenv.Equal(t, "the refusal", code, want)
		}
		w.Deliver(late)
		script.Has("a", "")
		script.Has("b", "admin")
		b, _ := w.Deliver(stranger)
		b.Has("a", "")
		w.Member("one", "ann", "admin")
		script.Has("a", "admin")
	}
}

func TestRoleHoldsInTheOrganizationOfItsLogin(t *testing.T) {
	w := peopletest.NewWorld(t, peopletest.One)
	to := func(org, role string) peopletest.Browser {
		l := w.Assert("one|ann", "", role)
		l.Profile.Org = org
		b, _ := w.Deliver(l)
		return b
	}
	inA := to("a", "ADMIN")
	script := inA.Token("a")
	inB := to("b", "ADMIN")
	script.Has("a", "ADMIN")
	script.Has("b", "")
	inA.Has("a", "ADMIN")
	inB.Has("a", "")

	to("b", "VIEWER")
	script.Has("a", "VIEWER")
	to("b", "NO_ACCESS")
	script.Has("a", "")
	for then, want := range map[string]string{"VIEWER": "VIEWER", "NO_ACCESS": ""} {
		to("a", then)
		to("b", "ADMIN")
		script.Has("a", want)
	}
	to("a", "ADMIN")
	w.SignIn("one|ann", "", "SPOTINST-b-ADMIN")
	script.Has("a", "")
}
