package console_test

import (
	"net/http"
	"regexp"
	"sync"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/console"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/peopletest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestTokenLimit(t *testing.T) {
	b := peopletest.NewWorld(t, peopletest.One).Member("one", "ann", "a:admin")
	for range 100 {
		b.Create("tokens", `{"name": "ci"}`)
	}
	b.API(http.MethodPost, "tokens", `{"name": "ci"}`).Refused(refusal.BadRequest)
}

func TestTokenForm(t *testing.T) {
	b := peopletest.NewWorld(t, peopletest.One).Member("one", "ann", "a:admin")
	b.Send(http.MethodPost, "tokens", "do=create&name=ci&org=a&days=366").Refused(refusal.BadRequest)
	b.Send(http.MethodPost, "tokens", "do=create&name=ci&org=b&days=365").Refused(refusal.NoAccess)
	b.Send(http.MethodPost, "tokens", "do=create&name=ci&org=a&days=365").Is(http.StatusOK).Contains("samlpat1_")
	b.Send(http.MethodGet, "tokens", "").Contains("Revoke ci").Lacks("samlpat1_")
}

func TestReloadingThePageMakesNoSecondToken(t *testing.T) {
	b := peopletest.NewWorld(t, peopletest.One).Member("one", "ann", "a:admin")
	held := func() []console.TokenInfo {
		return peopletest.Decode[console.TokenList](b.API(http.MethodGet, "tokens", "")).Tokens
	}
	form := func() string {
		once := regexp.MustCompile(`name="once" value="(\w+)"`).FindStringSubmatch(b.Send(http.MethodGet,
			"tokens", "").Body)[1]
		return "do=create&name=ci&org=a&days=1&once=" + once
	}
	for form, afterRevoking := range map[string]int{
		form():                           http.StatusSeeOther,
		"do=create&name=ci&org=a&days=1": http.StatusOK,
	} {
		b.Send(http.MethodPost, "tokens", form).Is(http.StatusOK).Contains("samlpat1_")
		b.Send(http.MethodPost, "tokens", form).Is(http.StatusSeeOther).Lacks("samlpat1_")
		testenv.Equal(t, "tokens", len(held()), 1)
		b.API(http.MethodDelete, "tokens/"+held()[0].ID, "").Is(http.StatusNoContent)
		b.Send(http.MethodPost, "tokens", form).Is(afterRevoking)
		for _, token := range held() {
			b.API(http.MethodDelete, "tokens/"+token.ID, "").Is(http.StatusNoContent)
		}
	}

	var clicks sync.WaitGroup
	twice := form()
	for range 8 {
		clicks.Go(func() { b.Send(http.MethodPost, "tokens", twice) })
	}
	clicks.Wait()
	b.Send(http.MethodPost, "tokens", form()).Is(http.StatusOK)
	testenv.Equal(t, "tokens from two forms", len(held()), 2)
}
