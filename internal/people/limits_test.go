package people_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/peopletest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestLowerLimitsBindWhatExists(t *testing.T) {
	w := peopletest.NewWorld(t, peopletest.One)
	old := w.Member("one", "ann", "a:admin")
	oldToken := old.Token("a")
	old.Invite("kim@one.example", "a", "tester").Is(http.StatusCreated)
	w.Advance(2 * peopletest.Day)
	recent := w.Member("one", "ann", "a:admin")
	recentToken := recent.Token("a")
	limits := w.Limits
	w.Limits = people.Limits{Session: peopletest.Day, Token: peopletest.Day, Invitation: peopletest.Day}
	for range 2 { // raising them again brings nothing back
		w.Load()
		old.Has("a", "")
		oldToken.Has("a", "")
		recent.Has("a", "admin")
		recentToken.Has("a", "admin")
		listed := peopletest.Decode[struct {
			Tokens []struct{ Created, Expires time.Time }
		}](recent.API(http.MethodGet, "tokens", "")).Tokens
		testenv.Equal(t, "tokens listed", len(listed), 1)
		testenv.Equal(t, "the token's life", listed[0].Expires.Sub(listed[0].Created),
			min(30*peopletest.Day, w.Limits.Token))
		sessions, _, err := w.Records.Sessions.List(t.Context(), people.Filter{}, "", 10)
		testenv.Must(t, err)
		testenv.Equal(t, "sessions listed", len(sessions), 1)
		if w.Limits.Invitation == peopletest.Day {
			_, code := w.Arrive("one|kim", "kim@one.example")
			testenv.Equal(t, "an old invitation", code, refusal.NoGrants)
		}
		w.Limits = limits
	}
}
