// Package logout tests logouts in a browser, at SimpleSAMLphp.
package logout

import (
	"encoding/json"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/testkit/browser"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/simplesite"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

var redirectLogoutService = regexp.MustCompile(`<md:SingleLogoutService Binding="` + idp.Redirect + `"[^>]*>`)

// eachLogoutBinding runs a test with both sides held to one binding.
func eachLogoutBinding(t *testing.T, logoutType string, test func(t *testing.T, s *simplesite.Site, binding string)) {
	for name, binding := range map[string]string{"Redirect": idp.Redirect, "POST": idp.POST} {
		t.Run(name, func(t *testing.T) {
			s := simplesite.Start(t, simplesite.Setup{
				IdP: programs.SimpleSAMLOptions{
					SSOBinding:       binding,
					SLOBinding:       binding,
					ValidateRequests: true,
					LogoutType:       logoutType,
				},
			})
			if binding == idp.POST {
				s.IdP.Register(redirectLogoutService.ReplaceAllString(s.SPMetadata(), ""))
			}
			test(t, s, binding)
		})
	}
}

// openSockets leaves two tabs, one on each origin, with a WebSocket that has echoed a message.
func openSockets(s *simplesite.Site, tabs []*browser.Browser) {
	s.T.Helper()
	for i, origin := range []string{s.App, s.Wiki} {
		tab := tabs[i]
		s.Visit(tab, origin+"/live")
		tab.Eval(`window.socket = new WebSocket("/ws");
			socket.onopen = () => socket.send("echoed");
			socket.onmessage = e => window.state = e.data;
			socket.onclose = () => window.state = "closed"; ""`)
		testenv.Eventually(s.T, "the WebSocket's echo", func() bool { return tab.Eval("window.state") == "echoed" })
	}
}

func wantTabsSignedOut(t testing.TB, tabs []*browser.Browser) {
	t.Helper()
	for _, tab := range tabs {
		testenv.Eventually(t, "the WebSocket to close", func() bool { return tab.Eval("window.state") == "closed" })
		if got := tab.Fetch("/api"); got != "401 login_required" {
			t.Errorf("a fetch from %s got %q, want 401 login_required", tab.URL(), got)
		}
	}
}

// The IdP must get the NameID back exactly as it sent it.
func TestSimpleSAMLLogoutBothWays(t *testing.T) {
	eachLogoutBinding(t, "", func(t *testing.T, s *simplesite.Site, binding string) {
		b := browser.New(t)
		s.SignIn(b, s.App+"/start#fragment")
		s.IdP.Only("AuthnRequest", binding)
		tabs := []*browser.Browser{b.NewTab(), b.NewTab()}
		openSockets(s, tabs)
		login := s.IdP.LastResponse()

		b.Open(s.Wiki + "/saml/logout")
		b.WaitFor("Sign out?")
		b.Screenshot("sign-out")
		b.Click("Sign out")
		b.WaitFor("You can close this page")
		b.Screenshot("signed-out")
		wantTabsSignedOut(t, tabs)

		name := login.FindElement(".//Subject/NameID")
		want := testidp.NameID{
			Value:           name.Text(),
			Format:          name.SelectAttrValue("Format", "?"),
			NameQualifier:   name.SelectAttrValue("NameQualifier", "?"),
			SPNameQualifier: name.SelectAttrValue("SPNameQualifier", "?"),
		}
		index := login.FindElement(".//AuthnStatement").SelectAttrValue("SessionIndex", "?")
		request := s.IdP.Only("LogoutRequest", binding)
		if request.NameID != want || !slices.Contains(request.SessionIndexes, index) {
			t.Errorf("the LogoutRequest names %+v %q, want %+v %q", request.NameID, request.SessionIndexes, want, index)
		}

		b.Click("Sign in again")
		simplesite.EnterPassword(b, "alice")
		b.ArrivesAt(s.Wiki+"/", "alice")
		openSockets(s, tabs)
		b.Open(s.IdP.LogoutURL())
		wantLogoutByIdP(s, b, tabs, binding)
	})
}

// A frame on another site is sent none of our cookies.
func TestSimpleSAMLLogoutInFrame(t *testing.T) {
	eachLogoutBinding(t, "iframe", func(t *testing.T, s *simplesite.Site, binding string) {
		b := browser.New(t)
		s.SignIn(b, s.App+"/start")
		tabs := []*browser.Browser{b.NewTab(), b.NewTab()}
		openSockets(s, tabs)
		b.Open(s.IdP.LogoutURL())
		b.Act("the IdP's question", `document.querySelector("#logout-all")`, "setTimeout(() => e.click())")
		wantLogoutByIdP(s, b, tabs, binding)
	})
}

func wantLogoutByIdP(s *simplesite.Site, b *browser.Browser, tabs []*browser.Browser, binding string) {
	s.T.Helper()
	b.WaitFor("Logged out")
	wantTabsSignedOut(s.T, tabs)
	if response := s.IdP.Only("LogoutResponse", binding); !strings.HasSuffix(response.Status, ":Success") {
		s.T.Errorf("the IdP was told %s", response.Status)
	}
}

func TestSimpleSAMLWithoutSingleLogout(t *testing.T) {
	s := simplesite.Start(t, simplesite.Setup{Metadata: func(p *programs.SimpleSAML) string {
		return `idp {
			entity_id ` + p.URL + `/entity
			sso_url ` + p.URL + `/saml2/idp/SSOService.php
			certificate ` + simplesite.WriteCertificate(t) + `
		}`
	}})
	b := browser.New(t)
	s.SignIn(b, s.App+"/page")
	other := b.NewTab()
	other.Open(s.App + "/saml/logout")
	other.Click("Sign out")
	other.WaitFor("You may still be signed in at your identity provider")
	other.Screenshot("signed-out-locally")

	var answer struct {
		Error    string
		LoginURL string `json:"login_url"`
	}
	body := b.Eval(`fetch("/api?n=1", {redirect: "error"}).then(r => r.text())`)
	testenv.Must(t, json.Unmarshal([]byte(body), &answer))
	if answer.Error != "login_required" {
		t.Errorf("a fetch got %+v, want login_required", answer)
	}
	if cookies := b.Cookies("app.test"); len(cookies) != 0 {
		t.Errorf("logout and a fetch left the cookies %s", browser.CookieList(cookies))
	}
	s.IdP.Only("AuthnRequest", idp.Redirect)

	b.Open(answer.LoginURL)
	b.ArrivesAt(s.App+"/page", "alice")
}
