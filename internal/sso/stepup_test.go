package sso_test

import (
	"strings"
	"testing"
	"time"

	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func TestStepUpWithoutASignedRequestID(t *testing.T) {
	r := start(t, config{policy: access.Policy{StepUp: access.StepUp{Contexts: []string{"urn:mfa"}}}})
	for address, onResponse := range map[string]bool{wikiURL + "/pay": true, appURL + "/pay": false} {
		unsigned := func(response *testidp.Response) {
			id := response.InResponseTo
			response.InResponseTo = ""
			if onResponse {
				response.AfterResponseSigned = func(el *etree.Element) { el.CreateAttr("InResponseTo", id) }
			}
		}
		b := r.browser()
		r.Refused(r.login(b, address, unsigned), refusal.StepUpFailed)
		r.Refused(b.Fetch(address), refusal.LoginRequired)
		reply := r.login(b, address, unsigned, func(response *testidp.Response) { response.AuthnContext = "urn:mfa" })
		r.Reached(reply)
		testenv.Equal(t, "URL", reply.URL, address)

		// It still counts as a login that the IdP began.
		loginPage := strings.Replace(address, "/pay", "/saml/login", 1)
		mallory := named("mallory@example.com", testidp.Email)
		r.Refused(r.login(b, loginPage, unsigned, mallory), refusal.SessionConflict)
	}
}

func TestEveryAuthnStatementCounts(t *testing.T) {
	r := startWithSLO(t, false, config{policies: map[string]access.Policy{
		"/pay":   {StepUp: access.StepUp{Contexts: []string{"urn:mfa"}}},
		"/fresh": {StepUp: access.StepUp{Contexts: []string{"urn:mfa"}, MaxAge: 5 * time.Minute}},
	}})
	second := func(age time.Duration) edit {
		return func(response *testidp.Response) {
			response.BeforeAssertionSigned = func(a *etree.Element) {
				statement := a.SelectElement("AuthnStatement").Copy()
				statement.CreateAttr("AuthnInstant", response.AuthnInstant.Add(-age).UTC().Format(time.RFC3339Nano))
				statement.CreateAttr("SessionIndex", "second")
				statement.FindElement(".//AuthnContextClassRef").SetText("\n urn:mfa\n")
				a.AddChild(statement)
			}
		}
	}
	b := r.browser()
	r.Reached(r.login(b, appURL+"/fresh", as("ann"), second(0)))
	// The age of one statement and the class of another do not add up.
	r.Refused(r.login(r.browser(), appURL+"/fresh", as("ann"), second(time.Hour)), refusal.StepUpFailed)
	r.Reached(r.login(r.browser(), appURL+"/pay", as("ann"), second(time.Hour)))

	logout := r.idp.LogoutRequest(sloURL("corp"), testidp.NameID{Value: "\n ann\n"}, r.now(), "\n second\n")
	r.signedMessage(r.send(r.browser(), logout))
	r.Refused(b.Fetch(appURL+"/pay"), refusal.LoginRequired)
}
