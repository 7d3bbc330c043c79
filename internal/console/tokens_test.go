package console

import (
	"net/http"
	"regexp"
	"sync"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestTokenLimit(t *testing.T) {
	b := newWorld(t, one).member("one", "ann", "a:admin")
	for range 100 {
		b.create("tokens", `{"name": "ci"}`)
	}
	b.api(http.MethodPost, "tokens", `{"name": "ci"}`).refused(refusal.BadRequest)
}

func TestTokenForm(t *testing.T) {
	b := newWorld(t, one).member("one", "ann", "a:admin")
	b.send(http.MethodPost, "tokens", "do=create&name=ci&org=a&days=366").refused(refusal.BadRequest)
	b.send(http.MethodPost, "tokens", "do=create&name=ci&org=b&days=365").refused(refusal.NoAccess)
	b.send(http.MethodPost, "tokens", "do=create&name=ci&org=a&days=365").is(http.StatusOK).contains("samlpat1_")
	b.send(http.MethodGet, "tokens", "").contains("Revoke ci").lacks("samlpat1_")
}

func TestReloadingThePageMakesNoSecondToken(t *testing.T) {
	b := newWorld(t, one).member("one", "ann", "a:admin")
	held := func() []tokenInfo { return decode[tokenList](b.api(http.MethodGet, "tokens", "")).Tokens }
	form := func() string {
		once := regexp.MustCompile(`name="once" value="(\w+)"`).FindStringSubmatch(b.send(http.MethodGet, "tokens", "").body)[1]
		return "do=create&name=ci&org=a&days=1&once=" + once
	}
	for form, afterRevoking := range map[string]int{form(): http.StatusSeeOther, "do=create&name=ci&org=a&days=1": http.StatusOK} {
		b.send(http.MethodPost, "tokens", form).is(http.StatusOK).contains("samlpat1_")
		b.send(http.MethodPost, "tokens", form).is(http.StatusSeeOther).lacks("samlpat1_")
		testenv.Equal(t, "tokens", len(held()), 1)
		b.api(http.MethodDelete, "tokens/"+held()[0].ID, "").is(http.StatusNoContent)
		b.send(http.MethodPost, "tokens", form).is(afterRevoking)
		for _, token := range held() {
			b.api(http.MethodDelete, "tokens/"+token.ID, "").is(http.StatusNoContent)
		}
	}

	var clicks sync.WaitGroup
	twice := form()
	for range 8 {
		clicks.Go(func() { b.send(http.MethodPost, "tokens", twice) })
	}
	clicks.Wait()
	b.send(http.MethodPost, "tokens", form()).is(http.StatusOK)
	testenv.Equal(t, "tokens from two forms", len(held()), 2)
}

func TestLowerLimitsBindWhatExists(t *testing.T) {
	w := newWorld(t, one)
	old := w.member("one", "ann", "a:admin")
	oldToken := old.token("a")
	old.invite("kim@one.example", "a", "tester").is(http.StatusCreated)
	w.advance(2 * day)
	recent := w.member("one", "ann", "a:admin")
	recentToken := recent.token("a")
	limits := w.limits
	w.limits = people.Limits{Session: day, Token: day, Invitation: day}
	for range 2 { // raising them again brings nothing back
		w.load()
		old.has("a", "")
		oldToken.has("a", "")
		recent.has("a", "admin")
		recentToken.has("a", "admin")
		listed := decode[tokenList](recent.api(http.MethodGet, "tokens", "")).Tokens
		testenv.Equal(t, "tokens listed", len(listed), 1)
		testenv.Equal(t, "the token's life", listed[0].Expires.Sub(listed[0].Created), min(30*day, w.limits.Token))
		sessions, _, err := w.records.Sessions.List(t.Context(), people.Filter{}, "", 10)
		testenv.Must(t, err)
		testenv.Equal(t, "sessions listed", len(sessions), 1)
		if w.limits.Invitation == day {
			_, code := w.arrive("one|kim", "kim@one.example")
			testenv.Equal(t, "an old invitation", code, refusal.NoGrants)
		}
		w.limits = limits
	}
}

func TestRoleHoldsInTheOrganizationOfItsLogin(t *testing.T) {
	w := newWorld(t, one)
	to := func(org, role string) browser {
		l := w.assert("one|ann", "", role)
		l.Profile.Org = org
		b, _ := w.deliver(l)
		return b
	}
	inA := to("a", "ADMIN")
	script := inA.token("a")
	inB := to("b", "ADMIN")
	script.has("a", "ADMIN")
	script.has("b", "")
	inA.has("a", "ADMIN")
	inB.has("a", "")

	to("b", "VIEWER")
	script.has("a", "VIEWER")
	to("b", "NO_ACCESS")
	script.has("a", "")
	for then, want := range map[string]string{"VIEWER": "VIEWER", "NO_ACCESS": ""} {
		to("a", then)
		to("b", "ADMIN")
		script.has("a", want)
	}
	to("a", "ADMIN")
	w.signIn("one|ann", "", "SPOTINST-b-ADMIN")
	script.has("a", "")
}
