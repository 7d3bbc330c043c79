package people_test

import (
	"fmt"
	"net/http"
	"sync"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/peopletest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestRemovalTakesWhatSheGaveHerself(t *testing.T) {
	w := peopletest.NewWorld(t, peopletest.One)
	owner := w.Member("one", "owner")
	mia := w.Member("one", "mia", "admin", "b:account_manager")
	bob := w.Member("one", "bob", "b:tester")
	alias := w.SignIn("one|m2", "mia@one.example", "b:tester")
	for _, subject := range []string{"one|mia", "one|m2", "one|bob"} {
		mia.Give(subject, "a", "admin").Is(http.StatusCreated)
	}
	owner.Give("one|mia", "b", "tester").Is(http.StatusCreated)
	mia.Invite("mia@one.example", "b", "admin").Is(http.StatusCreated)
	mia.Invite("friend@one.example", "a", "admin").Is(http.StatusCreated)
	mia.Invite("colleague@one.example", "b", "admin").Is(http.StatusCreated)
	proposal := mia.Create("proposals", `{"subject": "one|bob"}`).ID

	owner.Remove("one|mia").Is(http.StatusNoContent)
	w.Logged("grant_change", "one|m2", "self_given")
	w.Logged("invitation_withdrawn", "friend@")
	w.Logged("proposal_withdrawn", "one|bob")
	w.Member("one", "mia", "admin", "b:account_manager")
	mia.Has("a", "")
	mia.Has("b", "account_manager,tester")
	alias.Has("a", "")
	bob.Has("a", "admin")
	owner.API(http.MethodPost, "proposals/"+proposal+"/approve", "").Refused(refusal.NotFound)
	w.Member("one", "colleague").Has("b", "admin")

	owner.List("").Contains(`"gave":[{"subject":"one|bob","org":"a","role":"admin"},{"subject":"one|colleague","org":"b","role":"admin"}]`)
	owner.Send(http.MethodGet, "members", "").Contains("Removed as site manager by owner@one.example",
		"Gave bob@one.example admin at a")
	owner.Send(http.MethodPost, "members", "do=withdraw&subject=one|bob&site=a&role=admin").Is(http.StatusSeeOther)
	bob.Has("a", "")

	owner.Appoint("one|mia")
	mia.Has("a", "admin")
	_, code := w.Arrive("one|friend", "friend@one.example")
	testenv.Equal(t, "her invitation after her return", code, refusal.NoGrants)
}

func TestRemovalWinsARaceWithHerOwnGrant(t *testing.T) {
	w := peopletest.NewWorld(t, peopletest.One)
	owner := w.Member("one", "owner")
	for i := range 20 {
		name := fmt.Sprint("mia", i)
		mia := w.Member("one", name, "admin")
		var race sync.WaitGroup
		race.Go(func() { mia.Give("one|"+name, "a", "admin") })
		owner.Remove("one|" + name).Is(http.StatusNoContent)
		race.Wait()
		mia.Has("a", "")
	}
}

func TestRemovalHoldsUnderOtherNames(t *testing.T) {
	w := peopletest.NewWorld(t, peopletest.Tenant{Name: "one", Orgs: "a", Owners: "owner@one.example"}, peopletest.Two)
	owner := w.Member("one", "owner")
	w.SignIn("one|zoë", "zoe@one.example", "admin")
	owner.Remove("one|ZOË").Is(http.StatusNoContent)
	owner.Remove("one|nobody").Refused(refusal.NotFound)
	roles := func(subject, email, want string) {
		t.Helper()
		w.SignIn(subject, email, "admin", "a:tester").Has("a", want)
	}
	roles("one|Zoë", "", "tester")
	roles("one|u1", "ZOE@one.example", "tester")
	roles("one|u1", "married@one.example", "tester")
	roles("one|u2", "married@one.example", "tester")
	roles("one|zoe", "other@one.example", "admin,tester")
	w.SignIn("two|zoë", "zoe@one.example", "admin").Has("z", "admin")

	owner.Appoint("one|zoë")
	roles("one|zoë", "zoe@one.example", "admin,tester")
	roles("one|Zoë", "", "tester")
	owner.Remove("one|Zoë").Is(http.StatusNoContent)
	roles("one|zoë", "zoe@one.example", "tester")
}

func TestRevocationHoldsForEverySpellingAndWithdrawsInvitations(t *testing.T) {
	w := peopletest.NewWorld(t, peopletest.One)
	lower := w.Member("one", "ada", "admin")
	upper := w.Member("one", "Ada", "admin")
	other := w.Member("one", "adam", "admin")
	script := upper.Token("a")
	upper.Invite("kim@one.example", "a", "admin").Is(http.StatusCreated)
	other.Invite("lee@one.example", "a", "admin").Is(http.StatusCreated)
	lower.Create("proposals", `{"subject": "one|adam"}`)
	stale := lower.Caller()
	stashed := w.Assert("one|ada", "", "admin")
	underWay, err := w.Records.Logins.Accept(t.Context(), w.Assert("one|ada", "", "admin"))
	testenv.Must(t, err)

	tally := w.Revoke(people.Filter{Subject: "one|ADA"})
	testenv.Equal(t,
		"sessions, tokens and invitations", [3]int{tally.Sessions, tally.Tokens, tally.Invitations}, [3]int{2, 1, 2})
	w.Logged("invitation_withdrawn", "kim@", "operator")
	_, code := w.Finish(underWay.Code)
	testenv.Equal(t, "a login under way", code, refusal.Expired)
	_, code = w.Deliver(stashed)
	testenv.Equal(t, "an assertion from before", code, refusal.Expired)
	raced := peopletest.Decode[peopletest.Made](w.Serve(stale, http.MethodPost, "api/tokens",
		`{"name": "raced", "organizations": ["a"]}`))

	w.Member("one", "Ada", "admin").Has("a", "admin")
	for _, ended := range []peopletest.Browser{lower, upper, script, {W: w, Cookie: raced.Token}} {
		ended.Has("a", "")
	}
	other.Has("a", "admin")
	_, code = w.Arrive("one|kim", "kim@one.example")
	testenv.Equal(t, "her invitation", code, refusal.NoGrants)
	w.Member("one", "lee").Has("a", "admin")
}

func TestRemovalCrossesIntoTheEnterprise(t *testing.T) {
	w := peopletest.NewWorld(t, peopletest.One, peopletest.Big)
	w.Member("one", "mia", "admin")
	w.Member("one", "owner").Remove("one|mia").Is(http.StatusNoContent)
	for _, step := range []func(){
		func() { w.SwitchTo(connection.Trial) },
		func() { w.SwitchTo(connection.Enforced) },
		func() {
			w.Tenants = w.Tenants[1:]
			w.Load()
		},
	} {
		step()
		mia := w.SignIn("big|e1", "mia@one.example", "admin")
		mia.Has("a", "")
		mia.Has("c", "admin")
		mia.Give("big|e1", "a", "admin").Refused(refusal.Forbidden)
	}
	chief := w.SignIn("big|chief", "chief@one.example")
	chief.Send(http.MethodGet, "members", "").Contains("admin everywhere but a")
	chief.Appoint("big|e1")
	w.SignIn("big|e1", "mia@one.example", "admin").Has("a", "admin")
}

func TestRemovalCrossesBack(t *testing.T) {
	for _, subject := range []string{"big|e1", "one|mia"} {
		w := peopletest.NewWorld(t, peopletest.One, peopletest.Big)
		owner := w.Member("one", "owner")
		mia := w.Member("one", "mia", "admin")
		script := mia.Token("a", "b")
		w.SwitchTo(connection.Trial)
		heir := w.SignIn("big|e1", "mia@one.example", "admin")
		w.SwitchTo(connection.Enforced)
		script.Has("a", "admin")
		w.SignIn("big|chief", "chief@one.example").Remove(subject).Is(http.StatusNoContent)
		script.Has("a", "")
		script.Has("b", "admin")
		heir.Has("c", "")

		owner.Appoint("one|mia") // her old owner has no say where the enterprise is enforced
		script.Has("a", "")
		owner.Remove("one|mia").Is(http.StatusNoContent)
		w.SwitchTo(connection.Disabled)
		mia.Has("a", "")
	}
}

func TestDormantPeopleAreListedAndCanBeRemoved(t *testing.T) {
	w := peopletest.NewWorld(t, peopletest.One, peopletest.Big, peopletest.Everywhere)
	ann := w.Member("one", "ann", "a:admin", "b:admin")
	sam := w.Member("staff", "sam", "admin")
	script := ann.Token("a", "b")
	second := ann.Token("a")
	staff := sam.Token("a")
	w.Member("one", "idle", "a:admin")
	w.Member("staff", "elsewhere", "admin").Token("b")
	w.SwitchTo(connection.Enforced)
	chief := w.SignIn("big|chief", "chief@one.example")
	admin := w.SignIn("big|e1", "e1@one.example", "a:admin")
	testenv.Equal(t, "members", fmt.Sprint(chief.Subjects("org=a&limit=1")), "[big|e1 one|ann staff|sam]")
	testenv.Equal(t, "site managers", fmt.Sprint(chief.Subjects("")), "[staff|sam]")
	chief.Send(http.MethodGet, "members?org=a", "").Contains("Stop the tokens of ann@one.example").Lacks("b:admin")
	chief.Remove("staff|elsewhere").Refused(refusal.NotFound)

	admin.Withdraw("one|ann", "a", "admin").Refused(refusal.Forbidden)
	chief.Withdraw("one|ann", "a", "tester").Refused(refusal.NotFound)
	chief.Withdraw("one|ann", "a", "admin").Is(http.StatusNoContent)
	w.Logged("token_revoked", "one|ann", "big|chief")
	script.Has("a", "")
	script.Has("b", "admin")
	second.Has("a", "")
	chief.Send(http.MethodPost, "members?org=a", "do=withdraw&subject=staff|sam").Is(http.StatusSeeOther)
	staff.Has("a", "")
	testenv.Equal(t, "members afterwards", fmt.Sprint(chief.Subjects("org=a")), "[big|e1]")
}
