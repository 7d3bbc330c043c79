// Package tabs tests what becomes of open tabs, frames and forms when a session begins or ends.
package tabs

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/testkit/browser"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/scripted"
	"github.com/caddysaml/caddy-saml/internal/testkit/simplesite"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// Each tab has a link of 3,000 characters, on `url` and then on another origin.
func TestTenTabsAtOnce(t *testing.T) {
	s := simplesite.Start(t, simplesite.Setup{})
	b := browser.New(t)
	var tabs []*browser.Browser
	for range 10 {
		tabs = append(tabs, b.NewTab())
	}
	wantFetches := func(want string) {
		t.Helper()
		for i, tab := range tabs {
			if got := tab.Fetch("/api"); got != want {
				t.Errorf("a fetch from tab %d got %q, want %q", i, got, want)
			}
		}
	}

	for _, host := range []string{"app.test", "wiki.test"} {
		b.Open(s.IdP.OwnPage())
		simplesite.EnterPassword(b, "alice")
		b.WaitFor("alice@example.org")

		link := func(i int) string {
			query := strings.Repeat(fmt.Sprint(i, "%2F"), 750)
			return fmt.Sprintf("https://%s:%s/tab/%d?q=%s#part-%[3]d", host, s.Port, i, query)
		}
		asked := len(s.IdP.Messages("AuthnRequest")) + len(tabs)
		func() { // The IdP answers no tab until all have asked.
			s.IdP.Gate.Lock()
			defer s.IdP.Gate.Unlock()
			for i, tab := range tabs {
				navigate := `location.href = ` + browser.Quote(link(i))
				tab.Eval(`document.body.replaceChildren(); setTimeout(() => ` + navigate + `); ""`)
			}
			testenv.Eventually(t, "every tab to reach the IdP", func() bool {
				return len(s.IdP.Messages("AuthnRequest")) >= asked
			})
		}()
		for i, tab := range tabs {
			tab.ArrivesAt(link(i), "alice").Has(t, "Cookie", "")
		}
		wantFetches("200")
		b.OnlyHostCookie(host, "__Host-saml")

		b.Open("https://" + host + ":" + s.Port + "/saml/logout")
		b.Click("Sign out")
		b.WaitFor("You are signed out")
		wantFetches("401 login_required")
	}

	for _, request := range s.IdP.Messages("AuthnRequest") {
		if len(request.RelayState) > 80 {
			t.Errorf("RelayState has %d bytes", len(request.RelayState))
		}
	}
}

// A tab's requests may be on their way while another tab's login replaces the cookie.
func TestTabKeepsItsCookieWhileAnotherSignsIn(t *testing.T) {
	s := scripted.New(programs.NewNode(t))
	s.Start()
	c := s.Client()
	inFlight := s.Client()
	first, firstState := s.Begin(t, c)
	second, secondState := s.Begin(t, c)
	began := time.Now().UnixMilli()
	testenv.Eventually(t, "the clock to move on", func() bool { return time.Now().UnixMilli() > began })

	programs.ParseEcho(t, c.Deliver(first, firstState).Body)
	firstCookie := c.Cookie(s.URL)
	programs.ParseEcho(t, c.Deliver(second, secondState).Body)
	programs.ParseEcho(t, inFlight.Fetch(s.URL+"/", "Cookie", firstCookie).Body).Has(t, "X-User", "alice@example.com")

	// A login that begins later does end the cookie that it replaces.
	secondCookie := c.Cookie(s.URL)
	sameAttributes := func(r *testidp.Response) { r.Attributes = first.Attributes }
	programs.ParseEcho(t, c.Login(s.IdP, s.URL+"/saml/login", time.Now(), sameAttributes).Body)
	expect.Code(t, inFlight.Fetch(s.URL+"/", "Cookie", secondCookie), 401, "login_required")

	expect.Printed(t, c.Post(s.URL+"/saml/logout", nil).Body, "You are signed out")
	expect.Code(t, inFlight.Fetch(s.URL+"/", "Cookie", firstCookie), 401, "login_required")
}
