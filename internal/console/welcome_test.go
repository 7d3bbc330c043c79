package console

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// takenOver has ann, with a stored grant and a token, sign in through the enforced enterprise.
func takenOver(t *testing.T) (w *world, former, heir, script browser) {
	w = newWorld(t, one, big)
	former = w.member("one", "ann", "a:tester", "b:tester")
	w.member("one", "owner").give("one|ann", "a", "admin").is(http.StatusCreated)
	script = former.token("a", "b")
	w.switchTo(connection.Enforced)
	heir = w.signIn("big|e1", "ann@one.example", "c:tester")
	w.logged("takeover", "big|e1", "one|ann")
	script.actsAs("a", "big|e1")
	return w, former, heir, script
}

func TestWhatWasTakenOverOutlivesTheOldConnection(t *testing.T) {
	for name, end := range map[string]func(*world){
		"revoked":        func(w *world) { w.revoke(people.Filter{Connection: "one"}) },
		"forgotten":      func(w *world) { w.forget(people.Filter{Connection: "one"}, true) },
		"not configured": func(w *world) { w.tenants = w.tenants[1:] },
		"another IdP":    func(w *world) { w.tenant("one").idp = "second" },
		"new people":     func(w *world) { w.tenant("one").idp, w.tenant("one").accept = "second", "second" },
	} {
		t.Run(name, func(t *testing.T) {
			w, former, heir, script := takenOver(t)
			end(w)
			w.load()
			script.actsAs("a", "big|e1")
			script.has("a", "admin")
			script.has("b", "")
			former.has("b", "")
			heir.api(http.MethodGet, "tokens", "").contains(people.TokenID(script.cookie))
			chief := w.signIn("big|chief", "chief@one.example")
			testenv.Equal(t, "members", fmt.Sprint(chief.subjects("org=a")), "[big|e1]")
			chief.withdraw("big|e1", "a", "admin").is(http.StatusNoContent)
			heir.has("a", "")
		})
	}
}

func TestRevocationFollowsTheLink(t *testing.T) {
	for _, subject := range []string{"one|Ann", "big|E1"} {
		w, former, heir, script := takenOver(t)
		w.revoke(people.Filter{Subject: subject})
		for _, org := range []string{"a", "b", "c"} {
			former.has(org, "")
			heir.has(org, "")
			script.has(org, "")
		}
	}
	w, former, _, script := takenOver(t)
	w.revoke(people.Filter{Connection: "big"})
	script.has("a", "")
	former.has("b", "tester")
}

func TestOnlyTheFirstWithTheAddressTakesOver(t *testing.T) {
	w, _, _, script := takenOver(t)
	w.signIn("big|e2", "ann@one.example", "c:tester").has("a", "")
	script.actsAs("a", "big|e1")
}

func TestAnInheritedManagersRoleCanBeWithdrawnAtOneSite(t *testing.T) {
	w := newWorld(t, one, big)
	former := w.member("one", "ann", "b:tester")
	w.member("one", "owner").appoint("one|ann")
	w.switchTo(connection.Enforced)
	heir := w.signIn("big|e1", "ann@one.example", "c:tester")
	heir.has("a", "admin")
	heir.has("c", "tester")
	w.signIn("big|chief", "chief@one.example").withdraw("big|e1", "a", "admin").is(http.StatusNoContent)
	heir.has("a", "")
	w.switchTo(connection.Disabled)
	former.has("a", "")
	former.has("b", "admin,tester")
}
