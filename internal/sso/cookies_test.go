package sso_test

import (
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/sso"
	"github.com/caddysaml/caddy-saml/internal/sso/pending"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func TestTabsAreIndependent(t *testing.T) {
	r := start(t, config{})
	for _, origin := range []string{appURL, wikiURL} {
		b := r.browser()
		var requests []*testidp.Received
		for tab := range 10 {
			requests = append(requests, r.request(b, origin+longPath(uint64(tab), 30+tab*400)))
		}
		for _, tab := range []int{9, 0, 4, 1, 8, 2, 7, 3, 6, 5} {
			reply := b.Deliver(r.idp.Answer(requests[tab], r.now()), "")
			testenv.Equal(t, "URI", r.Reached(reply).URI, longPath(uint64(tab), 30+tab*400))
		}
		testenv.Equal(t, "cookies left", strings.Count(b.Cookie(origin), "="), 1)
	}
}

func TestTabsThatFinishAtOnceShareOneSession(t *testing.T) {
	r := start(t, config{})
	for _, origin := range []string{appURL, wikiURL} {
		b := r.browser()
		var tabs []*testclient.Client
		var requests []*testidp.Received
		for range 8 {
			requests = append(requests, r.request(b, origin+"/"))
		}
		// No tab sees a cookie that another's answer sets.
		address, _ := url.Parse(origin)
		var wg sync.WaitGroup
		for _, request := range requests {
			tab := r.browser()
			tab.Jar.SetCookies(address, b.Jar.Cookies(address))
			tabs = append(tabs, tab)
			wg.Go(func() { tab.Deliver(r.idp.Answer(request, r.now()), "") })
		}
		wg.Wait()
		r.Reached(tabs[0].Fetch(origin + "/"))
		elsewhere := r.signedIn()
		tabs[0].Post(origin+"/saml/logout", nil)
		for _, tab := range tabs {
			r.Refused(tab.Fetch(origin+"/"), refusal.LoginRequired)
			r.Refused(tab.Fetch(appURL+"/"), refusal.LoginRequired)
		}
		r.Reached(elsewhere.Fetch(appURL + "/"))
	}
}

func TestAbandonedLoginsDoNotPileUp(t *testing.T) {
	r := start(t, config{})
	b := r.browser()
	for i := range 200 {
		r.request(b, appURL+longPath(uint64(i), 20+i*10))
		b.Fetch(appURL + "/poll")
	}
	testenv.Equal(t, "cookies", strings.Count(b.Cookie(appURL), "="), pending.MaxLogins)
	r.Reached(r.login(b, appURL+"/"))
}

func TestCookiesFollowTheConfiguredOrigin(t *testing.T) {
	r := start(t, config{links: sso.LinkOptions{Origins: []string{"http://localhost:8080"}}})
	b := r.browser()
	first := b.Open(appURL+"/", "X-Forwarded-Proto", "http", "X-Forwarded-Host", "evil.example")
	request, err := first.ToIdP()
	testenv.Must(t, err)
	testenv.Equal(t, "ACS", request.ACSURL, appURL+"/saml/corp/acs")
	last := b.Open(b.Post(request.ACSURL, r.idp.Answer(request, r.now()).Form("")).Location())
	lines := append(first.Header["Set-Cookie"], last.Header["Set-Cookie"]...)
	testenv.Equal(t, "cookies set", len(lines), 3)
	for _, line := range lines {
		c, err := http.ParseSetCookie(line)
		testenv.Must(t, err)
		hostOnly := strings.HasPrefix(c.Name, "__Host-") && c.Path == "/" && c.Domain == ""
		if !hostOnly || !c.Secure || !c.HttpOnly || c.SameSite != http.SameSiteLaxMode {
			t.Errorf("weak cookie: %s", line)
		}
	}
	testenv.Equal(t, "session cookie size", len(b.Cookie(appURL)), len(secureCookie)+1+43)

	r.Reached(r.login(b, "http://localhost:8080/"))
	contains(t, b.Cookie("http://localhost:8080/"), "caddy-saml=")
	for _, origin := range []string{
		"https://evil.example", "https://app.example.com:8443", "https://app.example.com.evil.example",
	} {
		r.Refused(b.Open(origin+"/"), refusal.UnknownHost)
		r.Refused(b.Open(origin+"/saml/login"), refusal.UnknownHost)
	}
	r.Reached(b.Fetch("https://APP.example.com:443/"))
}

func TestBlockedCookiesEndOnOnePage(t *testing.T) {
	r := start(t, config{})
	b := r.browser()
	b.Jar = nil
	reply := r.login(b, appURL+"/")
	r.Refused(reply, refusal.UnknownRequest)
	contains(t, reply.Body, "Allow cookies")
}

func TestBrowserCookie(t *testing.T) {
	r := newRig(t)
	for cookie, lasting := range map[string]bool{"browser": false, "persistent": true} {
		r.load(config{sessions: sso.SessionOptions{Cookie: cookie}})
		b := r.realBrowser()
		set := b.Open(b.Post(corpACS, r.unsolicited("corp").Form("")).Location()).Header.Values("Set-Cookie")
		testenv.Equal(t, "cookies", len(set), 2)
		for _, line := range set {
			testenv.Equal(t, line, strings.Contains(line, "Max-Age"), lasting)
		}
	}
}
