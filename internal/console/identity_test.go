package console

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// These tests are about who a person is, as seen through what the console has given them.

// holder has everything that a person can have.
type holder struct{ owner, ada, script, bob browser }

func withEverything(w *world) holder {
	h := holder{owner: w.member("one", "owner"), ada: w.member("one", "Ada", "admin", "a:tester"), bob: w.member("one", "bob", "a:tester")}
	h.owner.give("one|Ada", "b", "account_manager").is(http.StatusCreated)
	h.owner.remove("one|Ada").is(http.StatusNoContent)
	h.ada.give("one|bob", "b", "admin").is(http.StatusCreated)
	h.ada.invite("kim@one.example", "b", "admin").is(http.StatusCreated)
	h.owner.invite("ada@one.example", "a", "account_manager").is(http.StatusCreated)
	h.owner.create("proposals", `{"subject": "one|Ada"}`)
	h.script = h.ada.token("b")
	return h
}

func TestAnotherIdPInheritsNothing(t *testing.T) {
	onBothStores(t, func(t *testing.T, kind string) {
		w := newWorldOn(t, kind, one, everywhere)
		w.tenant("one").idp = "tried before any login"
		w.load()
		w.tenant("one").idp = "first"
		w.load()
		h := withEverything(w)
		counts := func(want string) {
			t.Helper()
			w.load()
			h.ada.has("b", want)
			h.script.has("b", want)
		}
		idp := w.tenant("one")
		idp.idp, idp.accept = "second", "third"
		counts("")
		w.logged("idp_changed", "accept_idp second same_people", "accept_idp second new_people")
		_, code := w.arrive("one|Ada", "ada@one.example", "admin")
		testenv.Equal(t, "a login", code, refusal.IdPChanged)
		w.member("staff", "sam", "admin").list("org=b").lacks("one|bob")

		idp.idp = "first"
		counts("account_manager")
		idp.idp, idp.accept, idp.samePeople = "second", "second", true
		counts("account_manager")
		w.logged("idp_accepted", "first", "second", "true")

		// The line that confirmed an earlier change is still there on a node that is yet to be reloaded.
		idp.samePeople = false
		counts("account_manager")
		behind := w.records
		idp.idp, idp.accept, idp.samePeople = "third", "third", true
		w.load()
		testenv.Equal(t, "on that node", refusal.CodeOf(behind.Bindings.Check(t.Context(), "one")), refusal.IdPChanged)
		counts("account_manager")

		underWay, err := w.records.Logins.Accept(t.Context(), w.assert("one|Ada", "", "admin"))
		testenv.Must(t, err)
		idp.idp, idp.accept, idp.samePeople = "fourth", "fourth", false
		counts("")
		ada := w.member("one", "Ada", "admin")
		ada.has("a", "admin")
		ada.has("b", "admin")
		counts("")
		_, code = w.finish(underWay.Code)
		testenv.Equal(t, "a login from before", code, refusal.Expired)
		_, code = w.arrive("one|kim", "kim@one.example")
		testenv.Equal(t, "an invitation from before", code, refusal.NoGrants)
		ada.has("a", "admin")
	})
}

func TestAnErasureThatIsCutShortIsFinished(t *testing.T) {
	for ops := 0; ; ops += 5 {
		w := newWorld(t, one)
		h := withEverything(w)
		w.tenant("one").idp, w.tenant("one").accept = "second", "second"
		finished := w.loadAndCrash(ops)
		w.restart()
		h.script.has("b", "")
		w.member("one", "Ada", "admin").has("b", "admin")
		if left := w.dump(); strings.Contains(left, "bob") || strings.Contains(left, "owner") {
			t.Fatalf("after a crash at op %d, the store has:\n%s", ops, left)
		}
		if finished {
			return
		}
	}
}

func TestForgetAPerson(t *testing.T) {
	for all, want := range map[bool]string{false: "tester", true: "admin,tester"} {
		w := newWorld(t, one)
		h := withEverything(w)
		w.advance(people.HandoffLifetime)
		tally := w.forget(people.Filter{Subject: "one|ada"}, false)
		testenv.Equal(t, "the tally", [5]int{tally.People, tally.Sessions, tally.Tokens, tally.Grants, tally.Invitations}, [5]int{1, 1, 1, 1, 3})
		if left := strings.ToLower(w.dump()); strings.Contains(left, "|ada") || strings.Contains(left, `"ada`) {
			t.Errorf("the store has:\n%s", left)
		}
		h.bob.has("b", "admin")
		h.owner.send(http.MethodGet, "members?org=b", "").contains("given by someone erased")

		w.forget(people.Filter{Subject: "one|ada"}, all)
		w.signIn("one|Ada", "", "admin", "a:tester").has("a", want)
		w.signIn("one|new", "ada@one.example", "admin", "a:tester").has("a", want)
		h.ada.has("a", "")
		h.script.has("b", "")
	}
}

func TestForgetAConnection(t *testing.T) {
	for all, want := range map[bool]string{false: "tester", true: "admin,tester"} {
		w := newWorld(t, one, two)
		h, other := withEverything(w), w.member("two", "ada", "admin")
		w.advance(people.HandoffLifetime)
		w.tenants = []tenant{two}
		w.load()
		testenv.Equal(t, "people", w.forget(people.Filter{Connection: "one"}, all).People, 3)
		if left := w.dump(); strings.Contains(left, "one.example") || strings.Contains(left, "bob") || all && strings.Contains(left, "one|") {
			t.Errorf("the store has:\n%s", left)
		}
		other.has("z", "admin")
		w.tenants = []tenant{one, two}
		w.tenant("one").idp = "second"
		w.load()
		w.member("one", "Ada", "admin", "a:tester").has("a", want)
		h.ada.has("a", "")
		h.script.has("b", "")
	}
}

func TestLowercaseUserJoinsSpellings(t *testing.T) {
	onBothStores(t, func(t *testing.T, kind string) {
		w := newWorldOn(t, kind, one, big)
		owner, upper, kelvin := w.member("one", "owner"), w.member("one", "Kim", "a:admin"), w.signIn("one|\u212aim", "", "b:admin")
		script := upper.token("a")
		owner.give("one|Kim", "b", "tester").is(http.StatusCreated)
		upper.invite("lee@one.example", "a", "tester").is(http.StatusCreated)
		proposal := owner.create("proposals", `{"subject": "one|Kim"}`).ID
		capitals := w.member("one", "KIM", "a:admin", "a:account_manager")
		capitals.has("b", "")

		w.tenant("one").lowercase = true
		w.load()
		for _, b := range []browser{script, upper, capitals} {
			b.actsAs("a", "one|kim")
			b.has("a", "admin,account_manager")
		}
		capitals.has("b", "tester")
		kelvin.actsAs("b", "one|\u212aim")
		capitals.api(http.MethodGet, "tokens", "").contains(people.TokenID(script.cookie))
		w.member("one", "lee").has("a", "tester")
		testenv.Equal(t, "members", fmt.Sprint(owner.subjects("org=a")), "[one|kim one|lee]")
		owner.withdraw("one|KiM", "b", "tester").is(http.StatusNoContent)
		owner.api(http.MethodPost, "proposals/"+proposal+"/approve", "").is(http.StatusNoContent)
		w.member("one", "kIm")
		upper.has("b", "admin")

		w.switchTo(connection.Enforced)
		w.signIn("big|E1", "kim@one.example")
		w.tenant("big").lowercase = true
		w.load()
		script.actsAs("a", "big|e1")
		script.has("a", "admin")
	})
}

func TestOlderNewsNeverReplacesNewer(t *testing.T) {
	w := newWorld(t, one)
	session := w.member("one", "ann", "a:admin")
	late, lateDenial := w.assert("one|ann", "", "a:admin"), w.assert("one|ann", "", "SPOTINST-a-NO_ACCESS", "SPOTINST-b-oops")
	w.member("one", "ann", "a:tester")
	second, code := w.deliver(late)
	testenv.Equal(t, "the late login", code, "")
	_, code = w.deliver(lateDenial)
	testenv.Equal(t, "the late denial", code, refusal.MalformedGrant)
	session.has("a", "tester")
	second.has("a", "tester")

	late = w.assert("one|ann", "", "a:admin")
	w.arrive("one|ann", "")
	_, code = w.deliver(late)
	testenv.Equal(t, "a login from before one with no grants", code, refusal.NoGrants)
}

func TestARefusedLoginsDenialsCount(t *testing.T) {
	for fault, want := range map[string]refusal.Code{"SPOTINST-b-oops": refusal.MalformedGrant, "SPOTINST-b": refusal.MalformedGrant} {
		w := newWorld(t, one)
		script := w.member("one", "ann", "admin").token("a", "b")
		late, stranger := w.assert("one|ann", "", "admin"), w.assert("one|new", "", "admin")
		for _, subject := range []string{"one|ann", "one|new"} {
			_, code := w.arrive(subject, "", fault, "SPOTINST-a-NO_ACCESS", "SPOTINST-b-ADMIN")
			testenv.Equal(t, "the refusal", code, want)
		}
		w.deliver(late)
		script.has("a", "")
		script.has("b", "admin")
		b, _ := w.deliver(stranger)
		b.has("a", "")
		w.member("one", "ann", "admin")
		script.has("a", "admin")
	}
}
