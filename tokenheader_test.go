package caddysaml

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestTokenHeaderLeavesAuthorizationToTheApp(t *testing.T) {
	r := start(t, withConsole(config{site: "@gated not path /open\nsaml @gated {\npublic /public\n}"}))
	ada := r.signedIn(as("ada"))
	bo := r.signedIn(as("bo"))
	token := r.create(ada, "tokens", `{"name": "ci"}`).Token
	otherToken := r.create(bo, "tokens", `{"name": "ci"}`).Token

	for path, user := range map[string]string{"/": "ada", "/public": "ada", "/open": ""} {
		reply := r.browser().Fetch(appURL+path, caller.TokenHeader, token, "Authorization", "token the-apps")
		r.Sees(reply, "X-User", user, "Authorization", "token the-apps")
		lacks(t, reply.Body, token)
	}
	r.Sees(bo.Fetch(appURL+"/", caller.TokenHeader, token, "Authorization", "Bearer "+otherToken),
		"X-User", "ada", "Authorization", "")
	r.Sees(bo.Fetch(appURL+"/", caller.TokenHeader, ""), "X-User", "bo")

	_, cookie, _ := strings.Cut(bo.Cookie(appURL), "=")
	cookie, _, _ = strings.Cut(cookie, ";")
	for _, bad := range []string{"nonsense", cookie, token + "x", token + "," + otherToken} {
		r.Refused(bo.Fetch(appURL+"/", caller.TokenHeader, bad), refusal.InvalidToken)
	}
	lacks(t, r.log(), token, cookie)
}

func TestTokenHeaderIsInNoLog(t *testing.T) {
	r := start(t, withConsole(config{site: "log\nsaml\nerror /broken 500"}))
	token := r.create(r.signedIn(), "tokens", `{"name": "ci"}`).Token
	r.Reached(r.browser().Fetch(appURL+"/working", caller.TokenHeader, token))
	r.Status(r.browser().Fetch(appURL+"/broken", caller.TokenHeader, token), http.StatusInternalServerError)

	const hidden = `"X-Saml-Token":["REDACTED"]`
	testenv.Eventually(t, "the access log's lines", func() bool {
		return len(r.Logged("http.log.access", hidden)) == 2
	})
	r.WantLog("http.log.error", hidden)
	lacks(t, r.log(), token)
}

func TestTheTokenHeadersNameCanCarryTheJWT(t *testing.T) {
	r := start(t, config{site: "saml {\njwt {\nheader X-Saml-Token\n}\n}"})
	signed := r.Reached(r.signedIn(as("ada")).Fetch(appURL + "/")).Header.Get(caller.TokenHeader)
	testenv.Equal(t, "the JWT's user", r.verifyJWT(signed, appURL).User, "ada")
}
