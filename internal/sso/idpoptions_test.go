package sso_test

import (
	"html"
	"net/http"
	"testing"
	"time"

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
	contains(t, r.Status(b.Post(logoutURL, nil), http.StatusOK).Body, "still be signed in")
	r.Refused(b.Fetch(appURL+"/"), refusal.LoginRequired)

	b = r.signedIn(inSession(name, "s3"))
	answer := r.signedMessage(r.send(r.browser(), r.idp.LogoutRequest(sloURL("corp"), name, r.now(), "s3")))
	testenv.Equal(t, "the answer to the IdP's logout", answer.Kind, "LogoutResponse")
	r.Refused(b.Fetch(appURL+"/"), refusal.LoginRequired)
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

func TestForceAuthnNeedsAFreshAuthentication(t *testing.T) {
	anHourAgo := func(response *testidp.Response) { response.AuthnInstant = response.AuthnInstant.Add(-time.Hour) }
	r := start(t, config{})
	testenv.Equal(t, "ForceAuthn by default", r.request(r.browser(), appURL+"/").ForceAuthn, false)
	r.Reached(r.login(r.browser(), appURL+"/", anHourAgo))

	r.load(config{corp: connection.Spec{ForceAuthn: true}})
	testenv.Equal(t, "ForceAuthn", r.request(r.browser(), appURL+"/").ForceAuthn, true)
	r.Reached(r.login(r.browser(), appURL+"/"))
	r.Reached(r.login(r.browser(), appURL+"/", skewed(-2*time.Minute)))
	b := r.browser()
	r.Refused(r.login(b, appURL+"/", anHourAgo), refusal.StepUpFailed)
	r.Refused(b.Fetch(appURL+"/"), refusal.LoginRequired)

	// The user authenticates at once, and then lingers on a page of the IdP's.
	sent := b.Open(appURL + "/")
	authenticated := r.now()
	r.advance(5 * time.Minute)
	r.Reached(r.answer(b, sent, func(response *testidp.Response) { response.AuthnInstant = authenticated }))

	r.Reached(r.browser().Deliver(r.unsolicited("corp"), ""))
	b = r.browser()
	restarted, err := b.Deliver(r.unsolicited("corp", anHourAgo), "/deep").ToIdP()
	testenv.Must(t, err)
	testenv.Equal(t, "ForceAuthn after a tile", restarted.ForceAuthn, true)
	r.Refused(b.Fetch(appURL+"/"), refusal.LoginRequired)
}
