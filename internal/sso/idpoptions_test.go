package sso_test

import (
	"html"
	"net/http"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func TestWithoutSingleLogoutOnlyTheIdPsOwnCounts(t *testing.T) {
	r := startWithSLO(t, false, config{corp: connection.Spec{SingleLogout: new(true)}})
	name := testidp.NameID{Value: "ada", Format: testidp.Persistent}
	asked := r.signedMessage(r.signedIn(inSession(name, "s1")).Post(logoutURL, nil))
	testenv.Equal(t, "the message with single logout", asked.Kind, "LogoutRequest")

	r.load(config{corp: connection.Spec{SingleLogout: new(false)}})
	b := r.signedIn(inSession(name, "s2"))
	contains(t, r.status(b.Post(logoutURL, nil), http.StatusOK).Body, "still be signed in")
	r.refused(b.Fetch(appURL+"/"), refusal.LoginRequired)

	b = r.signedIn(inSession(name, "s3"))
	answer := r.signedMessage(r.send(r.browser(), r.idp.LogoutRequest(sloURL("corp"), name, r.now(), "s3")))
	testenv.Equal(t, "the answer to the IdP's logout", answer.Kind, "LogoutResponse")
	r.refused(b.Fetch(appURL+"/"), refusal.LoginRequired)
}

func TestLoginParametersReachTheIdP(t *testing.T) {
	for _, postOnly := range []bool{false, true} {
		r := newRig(t)
		r.idp.SSOURL = "https://idp.example.net/sso?tenant=7&whr=old"
		r.idp.PostOnly = postOnly
		r.load(config{corp: connection.Spec{
			SignRequests:    new(true),
			LoginParameters: map[string]string{"whr": "a&b", "prompt": "login"},
		}})
		reply := r.browser().Open(appURL + "/saml/login?login_hint=ada@example.com")
		testenv.Equal(t, "Destination", r.signedMessage(reply).Destination, r.idp.SSOURL)
		contains(t, reply.Location()+html.UnescapeString(reply.Body),
			"/sso?tenant=7&login_hint=ada%40example.com&prompt=login&whr=a%26b")
	}
}
