package people_test

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/testkit/peopletest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// takenOver has ann, with a stored grant and a token, sign in through the enforced enterprise.
func takenOver(t *testing.T) (w *peopletest.World, former, heir, script peopletest.Browser) {
	w = peopletest.NewWorld(t, peopletest.One, peopletest.Big)
	former = w.Member("one", "ann", "a:tester", "b:tester")
	w.Member("one", "owner").Give("one|ann", "a", "admin").Is(http.StatusCreated)
	script = former.Token("a", "b")
	w.SwitchTo(connection.Enforced)
	heir = w.SignIn("big|e1", "ann@one.example", "c:tester")
	w.Logged("takeover", "big|e1", "one|ann")
	script.ActsAs("a", "big|e1")
	return w, former, heir, script
}

func TestWhatWasTakenOverOutlivesTheOldConnection(t *testing.T) {
	for name, end := range map[string]func(*peopletest.World){
		"revoked":        func(w *peopletest.World) { w.Revoke(people.Filter{Connection: "one"}) },
		"forgotten":      func(w *peopletest.World) { w.Forget(people.Filter{Connection: "one"}, true) },
		"not configured": func(w *peopletest.World) { w.Tenants = w.Tenants[1:] },
		"another IdP":    func(w *peopletest.World) { w.Tenant("one").IdP = "second" },
		"new people": func(w *peopletest.World) {
			w.Tenant("one").IdP = "second"
			w.Tenant("one").Accept = "second"
		},
	} {
		t.Run(name, func(t *testing.T) {
			w, former, heir, script := takenOver(t)
			end(w)
			w.Load()
			script.ActsAs("a", "big|e1")
			script.Has("a", "admin")
			script.Has("b", "")
			former.Has("b", "")
			heir.API(http.MethodGet, "tokens", "").Contains(people.TokenID(script.Cookie))
			chief := w.SignIn("big|chief", "chief@one.example")
			testenv.Equal(t, "members", fmt.Sprint(chief.Subjects("org=a")), "[big|e1]")
			chief.Withdraw("big|e1", "a", "admin").Is(http.StatusNoContent)
			heir.Has("a", "")
		})
	}
}

func TestRevocationFollowsTheLink(t *testing.T) {
	for _, subject := range []string{"one|Ann", "big|E1"} {
		w, former, heir, script := takenOver(t)
		w.Revoke(people.Filter{Subject: subject})
		for _, org := range []string{"a", "b", "c"} {
			former.Has(org, "")
			heir.Has(org, "")
			script.Has(org, "")
		}
	}
	w, former, _, script := takenOver(t)
	w.Revoke(people.Filter{Connection: "big"})
	script.Has("a", "")
	former.Has("b", "tester")
}

func TestOnlyTheFirstWithTheAddressTakesOver(t *testing.T) {
	w, _, _, script := takenOver(t)
	w.SignIn("big|e2", "ann@one.example", "c:tester").Has("a", "")
	script.ActsAs("a", "big|e1")
}

func TestAnInheritedManagersRoleCanBeWithdrawnAtOneSite(t *testing.T) {
	w := peopletest.NewWorld(t, peopletest.One, peopletest.Big)
	former := w.Member("one", "ann", "b:tester")
	w.Member("one", "owner").Appoint("one|ann")
	w.SwitchTo(connection.Enforced)
	heir := w.SignIn("big|e1", "ann@one.example", "c:tester")
	heir.Has("a", "admin")
	heir.Has("c", "tester")
	w.SignIn("big|chief", "chief@one.example").Withdraw("big|e1", "a", "admin").Is(http.StatusNoContent)
	heir.Has("a", "")
	w.SwitchTo(connection.Disabled)
	former.Has("a", "")
	former.Has("b", "admin,tester")
}

func TestATokenEndsWithTheEnterprisesConnectionAfterARollBack(t *testing.T) {
	for name, end := range map[string]func(*peopletest.World){
		"revoked":   func(w *peopletest.World) { w.Revoke(people.Filter{Connection: "big"}) },
		"forgotten": func(w *peopletest.World) { w.Forget(people.Filter{Connection: "big"}, false) },
	} {
		t.Run(name, func(t *testing.T) {
			w, _, heir, older := takenOver(t)
			script := heir.Token("a")
			w.SwitchTo(connection.Disabled)
			script.ActsAs("a", "one|ann")
			end(w)
			script.Has("a", "")
			older.Has("a", "admin,tester")
		})
	}
}
