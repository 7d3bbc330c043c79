package console

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestRemovalTakesWhatSheGaveHerself(t *testing.T) {
	w := newWorld(t, one)
	owner, mia, bob := w.member("one", "owner"), w.member("one", "mia", "admin", "b:account_manager"), w.member("one", "bob", "b:tester")
	alias := w.signIn("one|m2", "mia@one.example", "b:tester")
	for _, subject := range []string{"one|mia", "one|m2", "one|bob"} {
		mia.give(subject, "a", "admin").is(http.StatusCreated)
	}
	owner.give("one|mia", "b", "tester").is(http.StatusCreated)
	mia.invite("mia@one.example", "b", "admin").is(http.StatusCreated)
	mia.invite("friend@one.example", "a", "admin").is(http.StatusCreated)
	mia.invite("colleague@one.example", "b", "admin").is(http.StatusCreated)
	proposal := mia.create("proposals", `{"subject": "one|bob"}`).ID

	owner.remove("one|mia").is(http.StatusNoContent)
	w.logged("grant_change", "one|m2", "self_given")
	w.logged("invitation_withdrawn", "friend@")
	w.logged("proposal_withdrawn", "one|bob")
	w.member("one", "mia", "admin", "b:account_manager")
	mia.has("a", "")
	mia.has("b", "account_manager,tester")
	alias.has("a", "")
	bob.has("a", "admin")
	owner.api(http.MethodPost, "proposals/"+proposal+"/approve", "").refused(refusal.NotFound)
	w.member("one", "colleague").has("b", "admin")

	owner.list("").contains(`"gave":[{"subject":"one|bob","org":"a","role":"admin"},{"subject":"one|colleague","org":"b","role":"admin"}]`)
	owner.send(http.MethodGet, "members", "").contains("Removed as site manager by owner@one.example", "Gave bob@one.example admin at a")
	owner.send(http.MethodPost, "members", "do=withdraw&subject=one|bob&site=a&role=admin").is(http.StatusSeeOther)
	bob.has("a", "")

	owner.appoint("one|mia")
	mia.has("a", "admin")
	_, code := w.arrive("one|friend", "friend@one.example")
	testenv.Equal(t, "her invitation after her return", code, refusal.NoGrants)
}

func TestRemovalWinsARaceWithHerOwnGrant(t *testing.T) {
	w := newWorld(t, one)
	owner := w.member("one", "owner")
	for i := range 20 {
		name := fmt.Sprint("mia", i)
		mia := w.member("one", name, "admin")
		var race sync.WaitGroup
		race.Go(func() { mia.give("one|"+name, "a", "admin") })
		owner.remove("one|" + name).is(http.StatusNoContent)
		race.Wait()
		mia.has("a", "")
	}
}

func TestRemovalHoldsUnderOtherNames(t *testing.T) {
	w := newWorld(t, tenant{name: "one", orgs: "a", owners: "owner@one.example"}, two)
	owner := w.member("one", "owner")
	w.signIn("one|zoë", "zoe@one.example", "admin")
	owner.remove("one|ZOË").is(http.StatusNoContent)
	owner.remove("one|nobody").refused(refusal.NotFound)
	roles := func(subject, email, want string) {
		t.Helper()
		w.signIn(subject, email, "admin", "a:tester").has("a", want)
	}
	roles("one|Zoë", "", "tester")
	roles("one|u1", "ZOE@one.example", "tester")
	roles("one|u1", "married@one.example", "tester")
	roles("one|u2", "married@one.example", "tester")
	roles("one|zoe", "other@one.example", "admin,tester")
	w.signIn("two|zoë", "zoe@one.example", "admin").has("z", "admin")

	owner.appoint("one|zoë")
	roles("one|zoë", "zoe@one.example", "admin,tester")
	roles("one|Zoë", "", "tester")
	owner.remove("one|Zoë").is(http.StatusNoContent)
	roles("one|zoë", "zoe@one.example", "tester")
}

func TestRevocationHoldsForEverySpellingAndWithdrawsInvitations(t *testing.T) {
	w := newWorld(t, one)
	lower, upper, other := w.member("one", "ada", "admin"), w.member("one", "Ada", "admin"), w.member("one", "adam", "admin")
	script := upper.token("a")
	upper.invite("kim@one.example", "a", "admin").is(http.StatusCreated)
	other.invite("lee@one.example", "a", "admin").is(http.StatusCreated)
	lower.create("proposals", `{"subject": "one|adam"}`)
	stale, stashed := lower.caller(), w.assert("one|ada", "", "admin")
	underWay, err := w.records.Logins.Accept(t.Context(), w.assert("one|ada", "", "admin"))
	testenv.Must(t, err)

	tally := w.revoke(people.Filter{Subject: "one|ADA"})
	testenv.Equal(t, "sessions, tokens and invitations", [3]int{tally.Sessions, tally.Tokens, tally.Invitations}, [3]int{2, 1, 2})
	w.logged("invitation_withdrawn", "kim@", "operator")
	_, code := w.finish(underWay.Code)
	testenv.Equal(t, "a login under way", code, refusal.Expired)
	_, code = w.deliver(stashed)
	testenv.Equal(t, "an assertion from before", code, refusal.Expired)
	raced, err := w.tokens.create(&Request{Request: httptest.NewRequest(http.MethodPost, "/", nil), Caller: stale, ClientIP: zap.Skip()}, tokenRequest{Name: "raced", Organizations: []string{"a"}})
	testenv.Must(t, err)

	w.member("one", "Ada", "admin").has("a", "admin")
	for _, ended := range []browser{lower, upper, script, {w, raced.Token}} {
		ended.has("a", "")
	}
	other.has("a", "admin")
	_, code = w.arrive("one|kim", "kim@one.example")
	testenv.Equal(t, "her invitation", code, refusal.NoGrants)
	w.member("one", "lee").has("a", "admin")
}

func TestRemovalCrossesIntoTheEnterprise(t *testing.T) {
	w := newWorld(t, one, big)
	w.member("one", "mia", "admin")
	w.member("one", "owner").remove("one|mia").is(http.StatusNoContent)
	for _, step := range []func(){
		func() { w.switchTo(connection.Trial) },
		func() { w.switchTo(connection.Enforced) },
		func() { w.tenants = w.tenants[1:]; w.load() },
	} {
		step()
		mia := w.signIn("big|e1", "mia@one.example", "admin")
		mia.has("a", "")
		mia.has("c", "admin")
		mia.give("big|e1", "a", "admin").refused(refusal.Forbidden)
	}
	chief := w.signIn("big|chief", "chief@one.example")
	chief.send(http.MethodGet, "members", "").contains("admin everywhere but a")
	chief.appoint("big|e1")
	w.signIn("big|e1", "mia@one.example", "admin").has("a", "admin")
}

func TestRemovalCrossesBack(t *testing.T) {
	for _, subject := range []string{"big|e1", "one|mia"} {
		w := newWorld(t, one, big)
		owner, mia := w.member("one", "owner"), w.member("one", "mia", "admin")
		script := mia.token("a", "b")
		w.switchTo(connection.Trial)
		heir := w.signIn("big|e1", "mia@one.example", "admin")
		w.switchTo(connection.Enforced)
		script.has("a", "admin")
		w.signIn("big|chief", "chief@one.example").remove(subject).is(http.StatusNoContent)
		script.has("a", "")
		script.has("b", "admin")
		heir.has("c", "")

		owner.appoint("one|mia") // her old owner has no say where the enterprise is enforced
		script.has("a", "")
		owner.remove("one|mia").is(http.StatusNoContent)
		w.switchTo(connection.Disabled)
		mia.has("a", "")
	}
}

func TestDormantPeopleAreListedAndCanBeRemoved(t *testing.T) {
	w := newWorld(t, one, big, everywhere)
	ann, sam := w.member("one", "ann", "a:admin", "b:admin"), w.member("staff", "sam", "admin")
	script, second, staff := ann.token("a", "b"), ann.token("a"), sam.token("a")
	w.member("one", "idle", "a:admin")
	w.member("staff", "elsewhere", "admin").token("b")
	w.switchTo(connection.Enforced)
	chief, admin := w.signIn("big|chief", "chief@one.example"), w.signIn("big|e1", "e1@one.example", "a:admin")
	testenv.Equal(t, "members", fmt.Sprint(chief.subjects("org=a&limit=1")), "[big|e1 one|ann staff|sam]")
	testenv.Equal(t, "site managers", fmt.Sprint(chief.subjects("")), "[staff|sam]")
	chief.send(http.MethodGet, "members?org=a", "").contains("Stop the tokens of ann@one.example").lacks("b:admin")
	chief.remove("staff|elsewhere").refused(refusal.NotFound)

	admin.withdraw("one|ann", "a", "admin").refused(refusal.Forbidden)
	chief.withdraw("one|ann", "a", "tester").refused(refusal.NotFound)
	chief.withdraw("one|ann", "a", "admin").is(http.StatusNoContent)
	w.logged("token_revoked", "one|ann", "big|chief")
	script.has("a", "")
	script.has("b", "admin")
	second.has("a", "")
	chief.send(http.MethodPost, "members?org=a", "do=withdraw&subject=staff|sam").is(http.StatusSeeOther)
	staff.has("a", "")
	testenv.Equal(t, "members afterwards", fmt.Sprint(chief.subjects("org=a")), "[big|e1]")
}
