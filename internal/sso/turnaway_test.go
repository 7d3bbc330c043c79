package sso_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func TestScriptsAndFramesAfterExpiry(t *testing.T) {
	r := start(t, config{})
	const api, page = "https://api.apps.example.com/orders", wikiURL + "/board?tab=2"
	b := r.browser()
	denied := b.Do(http.MethodPut, api, nil, "Origin", wikiURL, "Referer", page)
	r.Refused(denied, refusal.LoginRequired)
	testenv.Equal(t, "allowed origin", denied.Header.Get("Access-Control-Allow-Origin"), wikiURL)
	testenv.Equal(t, "credentials allowed", denied.Header.Get("Access-Control-Allow-Credentials"), "true")
	toIdP := b.Follow(b.Open(decode[map[string]string](t, denied.Body)["login_url"]))
	testenv.Equal(t, "where the login leads", r.answer(b, r.answer(b, toIdP)).URL, page)
	r.Reached(b.Fetch(api))

	foreign := r.browser().Fetch(api, "Origin", "https://evil.example", "Referer", "https://evil.example/")
	testenv.Equal(t, "allowed", foreign.Header.Get("Access-Control-Allow-Origin"), "")
	lacks(t, foreign.Body, "evil")

	frame := r.realBrowser().Open(appURL+"/frame", "Sec-Fetch-Dest", "iframe", "Referer", appURL+"/outer")
	r.Refused(frame, refusal.LoginRequired)
	contains(t, frame.Header.Get("Content-Security-Policy"), "frame-ancestors 'self'")
	contains(t, frame.Body, `return_to=/outer" target="_top"`)
}

func TestFormThatCannotBeKept(t *testing.T) {
	r := start(t, config{})
	post := func(site, text string) testclient.Reply {
		reply := r.realBrowser().Post(appURL+"/save", form("text", text), "Sec-Fetch-Site", site, "Referer",
			appURL+"/edit")
		r.Refused(reply, refusal.LoginRequired)
		return reply
	}
	contains(t, post("same-origin", "typed").Body, `data-fields="text=typed"`)
	for why, reply := range map[string]testclient.Reply{
		"another site": post("same-site", "typed"),
		"too large":    post("same-origin", "typed"+strings.Repeat("a", 1<<20)),
	} {
		contains(t, reply.Body, why, "return_to=/edit")
		lacks(t, reply.Body, "typed", "/save")
	}
}

func TestWhoIsChallengedForBasic(t *testing.T) {
	r := start(t, config{console: true})
	for _, c := range []struct {
		method, agent, mode string
		basic               bool
	}{
		{method: "GET", agent: "git/2.39", basic: true},
		{method: "GET", agent: "ICSx5/2", basic: true},
		{method: "PROPFIND", agent: "Mozilla/5.0 (Linux) mirall/3", basic: true},
		{method: "PUT", agent: "Mozilla/5.0 Thunderbird/128", mode: "no-cors", basic: true},
		{method: "GET", agent: "Mozilla/5.0"},
		{method: "PROPFIND", agent: "Mozilla/5.0", mode: "cors"},
	} {
		reply := r.browser().Do(c.method, appURL+"/", nil, "User-Agent", c.agent, "Sec-Fetch-Mode", c.mode)
		r.Refused(reply, refusal.LoginRequired)
		testenv.Equal(t, fmt.Sprint(c), strings.Contains(fmt.Sprint(reply.Header.Values("WWW-Authenticate")), "Basic"),
			c.basic)
	}
}

func TestLogNamesTheIdPsMistake(t *testing.T) {
	r := start(t, config{})
	for path, code := range map[string]refusal.Code{
		"/":                   refusal.LoginRequired,
		"/saml/acs":           refusal.NotFound,
		"/saml/corp/metadata": refusal.MethodNotAllowed,
		"/saml/login":         refusal.CrossSite,
	} {
		r.Refused(r.browser().Post(appURL+path, r.unsolicited("corp").Form("x"), "Sec-Fetch-Site", "cross-site"), code)
		contains(t, r.LastRefusal(), `"level":"warn"`, "posted its SAMLResponse", corpACS)
	}
	toEntityID := func(response *testidp.Response) { response.Destination = response.Audience }
	r.Refused(r.browser().Post(corpACS, r.unsolicited("corp", toEntityID).Form("")), refusal.WrongRecipient)
	contains(t, r.LastRefusal(), "our entity ID as its Destination", corpACS)
	withoutAuthnStatement := func(response *testidp.Response) {
		response.BeforeAssertionSigned = func(assertion *etree.Element) {
			assertion.RemoveChild(assertion.SelectElement("AuthnStatement"))
		}
	}
	r.Refused(r.browser().Post(corpACS, r.unsolicited("corp", withoutAuthnStatement).Form("")),
		refusal.MalformedResponse)
	contains(t, r.LastRefusal(), "include an AuthnStatement")
}

func TestRefusalSaysWhoIsInAndWhatNext(t *testing.T) {
	adminsOnly := access.Policy{Require: []access.Requirement{{Kind: "role", Values: []string{"admin"}}}}
	r := start(t, config{corp: connection.Spec{Maps: groupsMap()}, policy: adminsOnly})
	b := r.signedIn(as("amy", "a:admin", "b:tester"))
	b.Post(appURL+"/saml/organization", form("org", "b"))
	page := b.Open(appURL + "/x")
	r.Refused(page, refusal.Forbidden)
	contains(t, page.Body, "signed in as amy.", "Choose another organization", "/saml/logout?return_to=%2Fx")
	b.Post(appURL+"/saml/organization", form("org", "a"))
	r.Reached(b.Open(appURL + "/x"))
	b.Post(appURL+"/saml/view-as", form("role", "tester"))
	contains(t, b.Open(appURL+"/x").Body, "viewing apps as a tester", "Return to your own role")
}
