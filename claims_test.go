package caddysaml

import (
	"encoding/base64"
	"encoding/json"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// hasClaims verifies the JWT that the app got. It takes pairs of a claim's name and its JSON, or "" for none.
func (r *rig) hasClaims(reply testclient.Reply, pairs ...string) {
	r.t.Helper()
	signed := r.Reached(reply).Header.Get(gate.JWTHeader)
	r.verifyJWT(signed, appURL)
	payload, err := base64.RawURLEncoding.DecodeString(strings.Split(signed, ".")[1])
	testenv.Must(r.t, err)
	claims := decode[map[string]json.RawMessage](r.t, string(payload))
	for i := 0; i < len(pairs); i += 2 {
		testenv.Equal(r.t, "the claim "+pairs[i], string(claims[pairs[i]]), pairs[i+1])
	}
}

func TestFurtherClaims(t *testing.T) {
	r := start(t, config{
		connection: "groups",
		site: `saml {
		jwt {
			claim one {http.auth.user.attr.one}
			claim https://example.com/several "{http.auth.user.attr.Cost Centre}"
			claim joined "in {http.auth.user.attr.Cost Centre}"
			claim teams {http.auth.user.groups}
			claim absent {http.auth.user.attr.absent}
			claim long {http.auth.user.attr.long}
			claim fixed yes
		}
	}`,
	})
	b := r.signedIn(as("ada", "staff"), with("one", `Zoë "{env.HOME}"`), with("Cost Centre", "4,1", "7"),
		with("long", strings.Repeat("x", gate.MaxList+1)))
	reply := b.Fetch(appURL + "/")
	r.hasClaims(reply, "user", `"ada"`, "one", `"Zoë \"{env.HOME}\""`, "https://example.com/several", `["4,1","7"]`,
		"joined", `"in 4,1,7"`, "teams", `["staff"]`, "absent", "", "long", "",
		"overflow", `["long"]`, "fixed", `"yes"`)
	r.Sees(reply, "X-Saml-Overflow", "long")
	testenv.Equal(t, "the user at userinfo", r.userinfo(r.jwt(b)).User, "ada")
}

func TestClaimsFollowTheRequestAndItsDirectives(t *testing.T) {
	r := start(t, config{site: `saml {
		jwt {
			claim a {query.a}
			claim b {query.b}
			claim area site
		}
	}
	saml /admin {
		jwt {
			claim area admin
		}
	}`})
	b := r.signedIn()
	r.hasClaims(b.Fetch(appURL+"/?a=1&b=23"), "a", `"1"`, "b", `"23"`, "area", `"site"`)
	r.hasClaims(b.Fetch(appURL+"/?a=12&b=3"), "a", `"12"`, "b", `"3"`)
	r.hasClaims(b.Fetch(appURL+"/admin?a=%7Bhttp.auth.user.id%7D"),
		"a", `"{http.auth.user.id}"`, "b", "", "area", `"admin"`)
	r.hasClaims(b.Fetch(appURL+"/?a="+strings.Repeat("x", gate.MaxList+1)), "a", "", "overflow", `["a"]`)
	first := r.jwt(b)
	testenv.Equal(t, "the JWT of the same request", r.jwt(b), first)
}

func TestClaimsOfTheUserCostACachedRequestNothing(t *testing.T) {
	r := start(t, config{})
	cookie := r.signedIn(with("costCentre", "4711")).Cookie(appURL)
	allocations := func(route Route) float64 {
		h := handlerIn(t, route)
		return testing.AllocsPerRun(200, func() {
			testenv.Must(t, h.ServeHTTP(httptest.NewRecorder(), prepared(cookie, allHeaders), nothing))
		})
	}
	claims := &Claims{"cost_centre": "{http.auth.user.attr.costCentre}", "fixed": "yes"}
	plain := allocations(Route{})
	if withClaims := allocations(Route{JWT: &JWT{Claims: claims}}); withClaims > plain+1 {
		t.Errorf("%v allocations without claims, and %v with them", plain, withClaims)
	}
}
