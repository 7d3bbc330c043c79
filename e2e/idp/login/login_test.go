// Package login tests logins in a browser, at SimpleSAMLphp.
package login

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/testkit/browser"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/simplesite"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestSimpleSAMLLogin(t *testing.T) {
	s := simplesite.Start(t, simplesite.Setup{})
	b := browser.New(t)

	link := s.App + "/a%2Fb?x=1&y=%26+z&x=2#/orders/7"
	b.Open(link)
	b.WaitFor(simplesite.LoginForm)
	b.Screenshot("simplesaml-login-form")
	b.OnlyHostCookie("app.test", "__Host-saml-login-")
	simplesite.EnterPassword(b, "alice")
	seen := b.ArrivesAt(link, "alice")
	b.Screenshot("simplesaml-upstream")
	seen.Has(t, "X-Subject", "corp|alice", "X-Email", "alice@example.org", "X-Name", "Zo%C3%AB %E6%9D%8E",
		"X-Org", "acme", "X-Role", "admin", "X-Groups", "Sales%2C EMEA,staff", "Cookie", "")
	if strings.Count(seen.Header.Get("X-Saml-Jwt"), ".") != 2 {
		t.Errorf("X-Saml-Jwt = %q, want a JWT", seen.Header.Get("X-Saml-Jwt"))
	}
	request := s.IdP.Only("AuthnRequest", idp.Redirect)
	if request.Signed || request.NameIDFormat != "" || request.AuthnContexts != nil {
		t.Errorf("the request asks for more than it must: %s", request.XML)
	}
	first := b.OnlyHostCookie("app.test", "__Host-saml")

	s.Visit(b, s.Wiki+"/page?long="+strings.Repeat("x", 3000)+"#part")
	if b.OnlyHostCookie("wiki.test", "__Host-saml") == first {
		t.Error("two hosts share one cookie value")
	}
	s.Visit(b, s.App+"/still-signed-in")
	if n := len(s.IdP.Messages("AuthnRequest")); n != 2 {
		t.Errorf("two origins made %d requests, want one each", n)
	}
}

func TestSimpleSAMLTile(t *testing.T) {
	s := simplesite.Start(t, simplesite.Setup{})
	b := browser.New(t)
	b.Open(s.Tile("/reports?year=2030#q1"))
	simplesite.EnterPassword(b, "alice")
	b.ArrivesAt(s.App+"/reports?year=2030#q1", "alice").Has(t, "X-Org", "acme", "X-Role", "admin")
	destinations := map[string]string{
		s.Wiki + "/page":        s.Wiki + "/page",
		"acme":                  s.App + "/",
		"https://outside.test/": s.App + "/",
	}
	for relayState, link := range destinations {
		b.Open(s.Tile(relayState))
		b.ArrivesAt(link, "alice")
	}
	if n := len(s.IdP.Messages("AuthnRequest")); n != 0 {
		t.Errorf("the tile's logins took %d requests, want none", n)
	}

	// Bob takes over the browser at the IdP, while Alice is still signed in here.
	idpSessions, err := filepath.Glob(filepath.Join(s.IdP.Dir, "sess_*"))
	testenv.Must(t, err)
	for _, file := range idpSessions {
		testenv.Must(t, os.Remove(file))
	}
	b.Open(s.Tile("/for-bob"))
	simplesite.EnterPassword(b, "bob")
	b.WaitFor("Switch account?")
	b.Screenshot("switch-account")
	b.Click("Stay as I am")
	b.ArrivesAt(s.App+"/", "alice")

	b.Open(s.Tile(s.Wiki + "/for-bob"))
	b.WaitFor("Switch account?")
	b.Click("Continue as")
	b.ArrivesAt(s.Wiki+"/for-bob", "bob").Has(t, "X-Role", "tester", "X-Groups", "")
	b.Open(s.App + "/afterwards")
	b.ArrivesAt(s.App+"/afterwards", "bob")
}

func TestSimpleSAMLOnLocalhost(t *testing.T) {
	s := simplesite.Start(t, simplesite.Setup{Plain: true})
	b := browser.New(t)
	s.SignIn(b, s.App+"/deep/link?q=1#here").Has(t, "X-Org", "acme", "X-Role", "admin", "Cookie", "")
	b.OnlyHostCookie("localhost", "caddy-saml-")
	s.Visit(b, s.Wiki+"/page#there")
}

func TestSimpleSAMLSignedAndEncrypted(t *testing.T) {
	s := simplesite.Start(t, simplesite.Setup{
		IdP:        programs.SimpleSAMLOptions{EncryptAssertion: true, EncryptNameID: true, ValidateRequests: true},
		Connection: "require_encryption",
	})
	b := browser.New(t)
	s.SignIn(b, s.App+"/secret").Has(t, "X-Role", "admin")
	if response := s.IdP.LastResponse(); response.SelectElement("EncryptedAssertion") == nil {
		t.Error("the IdP did not encrypt the assertion")
	}

	// The IdP accepted the request above because of its signature.
	request := s.IdP.LastRedirectURL()
	b.Open(strings.Replace(request, "RelayState=", "RelayState=x", 1))
	b.WaitFor("Unable to validate signature")
	unsigned, _, _ := strings.Cut(request, "&SigAlg=")
	b.Open(unsigned)
	b.WaitFor("no signature found")

	// The IdP's LogoutRequest names the user in an EncryptedID.
	b.Open(s.IdP.LogoutURL())
	b.WaitFor("Logged out")
	b.Open(s.App + "/secret")
	b.WaitFor(simplesite.LoginForm)
}

func TestSimpleSAMLFragmentThroughPrompt(t *testing.T) {
	s := simplesite.Start(t, simplesite.Setup{
		Connection: "email_domains example.org",
		Global: `connection partner {
			idp {
				entity_id https://partner.test/
				sso_url https://partner.test/sso
				certificate ` + simplesite.WriteCertificate(t) + `
			}
			organizations globex
			email_domains example.net
		}`,
	})
	b := browser.New(t)
	link := s.Wiki + "/a%2Fb?x=1&y=%26+z&x=2#/orders/7?tab=a%20b"
	b.Open(link)
	b.WaitFor("Work e-mail")
	b.Fill("[name=email]", "alice@misspelled.example")
	b.Click("Continue")
	b.WaitFor("No sign-in is set up")
	b.Screenshot("prompt-unknown-domain")
	b.Fill("[name=email]", "alice@example.org")
	b.Click("Continue")
	simplesite.EnterPassword(b, "alice")
	b.ArrivesAt(link, "alice")
}

func TestSimpleSAMLCookiesBlocked(t *testing.T) {
	s := simplesite.Start(t, simplesite.Setup{})
	profile := t.TempDir()
	testenv.WriteFile(t, filepath.Join(profile, "Default", "Preferences"),
		[]byte(`{"profile": {"content_settings": {"exceptions": {"cookies": {"app.test,*": {"setting": 2}}}}}}`))
	b := browser.New(t, chromedp.UserDataDir(profile))
	// The browser must have stopped writing before its profile is removed.
	t.Cleanup(func() { _ = chromedp.Cancel(b.Ctx) })

	b.Open(s.App + "/page")
	simplesite.EnterPassword(b, "alice")
	if text := b.WaitFor("Allow cookies"); !strings.Contains(text, "unknown_request") {
		t.Errorf("the page lacks the code unknown_request:\n%s", text)
	}
	b.Screenshot("cookies-blocked")
	s.IdP.Only("AuthnRequest", idp.Redirect)

	b.Open(s.Tile("/page"))
	b.WaitFor("Allow cookies")

	s.Visit(b, s.Wiki+"/cookies-are-allowed-here")
}
