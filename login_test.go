package caddysaml

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/sso/pending"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
	"github.com/caddysaml/caddy-saml/internal/web"
)

var realBrowser = []string{"Sec-Fetch-Mode", "navigate", "Sec-Fetch-Dest", "document", "User-Agent", "Mozilla/5.0"}

func longPath(seed uint64, n int) string {
	random := rand.New(rand.NewPCG(seed, 0))
	path := []byte("/report?q=")
	for len(path) < n {
		path = append(path, byte('a'+random.IntN(26)))
	}
	return string(path)
}

func TestLoginReturnsToTheExactLink(t *testing.T) {
	r := start(t, config{site: "rewrite /old /new\nsaml"})
	for _, link := range []string{"/", "/a%2Fb?x=1&y=%26+z&x=2", "//evil.example/x", "/a//b/?", "/%E6%9D%8E;v=1?%zz", "/{env.HOME}?{env.HOME}", longPath(1, 3000), longPath(2, web.MaxLink)} {
		for _, origin := range []string{appURL, wikiURL, "https://acme.apps.example.com"} {
			b := r.browser()
			request := r.request(b, origin+link)
			if len(request.RelayState) > 80 || len(request.ID) > 160 {
				t.Errorf("RelayState has %d bytes and the ID %d", len(request.RelayState), len(request.ID))
			}
			reply := b.Deliver(r.idp.Answer(request, now()), request.RelayState)
			asked, _ := url.Parse(origin + link)
			testenv.Equal(t, "URL", reply.URL, origin+asked.RequestURI())
			r.sees(reply, "X-User", "alice@example.com", "Cookie", "")
			lacks(t, b.Cookie(origin+"/saml/finish/"+strings.TrimPrefix(request.RelayState, "_login.")), "login", "link")
		}
	}
	testenv.Equal(t, "URL before a rewrite", r.login(r.browser(), appURL+"/old").URL, appURL+"/old")
	r.refused(r.browser().Open(appURL+longPath(3, web.MaxLink+1)), refusal.TooLarge)
}

func TestTabsAreIndependent(t *testing.T) {
	r := start(t, config{})
	for _, origin := range []string{appURL, wikiURL} {
		b := r.browser()
		var requests []*testidp.Received
		for tab := range 10 {
			requests = append(requests, r.request(b, origin+longPath(uint64(tab), 30+tab*400)))
		}
		for _, tab := range []int{9, 0, 4, 1, 8, 2, 7, 3, 6, 5} {
			reply := b.Deliver(r.idp.Answer(requests[tab], now()), "")
			testenv.Equal(t, "URI", r.reached(reply).URI, longPath(uint64(tab), 30+tab*400))
		}
		testenv.Equal(t, "cookies left", strings.Count(b.Cookie(origin), "="), 1)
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
	r.reached(r.login(b, appURL+"/"))
}

func TestOnlyAPageNavigationStartsALogin(t *testing.T) {
	r := start(t, config{})
	for name, header := range map[string][]string{
		"curl":      {"Accept", "*/*"},
		"fetch":     {"Accept", "text/html", "Sec-Fetch-Mode", "cors"},
		"old XHR":   {"Accept", "text/html", "X-Requested-With", "XMLHttpRequest"},
		"WebSocket": {"Accept", "text/html", "Upgrade", "websocket", "Connection", "Upgrade"},
		"frame":     {"Sec-Fetch-Mode", "navigate", "Sec-Fetch-Dest", "iframe"},
		"prefetch":  {"Sec-Fetch-Mode", "navigate", "Sec-Purpose", "prefetch"},
		"POST":      {"Accept", "text/html"},
	} {
		method, b := http.MethodGet, r.browser()
		if name == "POST" {
			method = http.MethodPost
		}
		reply := b.Do(method, appURL+"/api?a=1&b=%2F", nil, header...)
		r.refused(reply, refusal.LoginRequired)
		testenv.Equal(t, name+" Set-Cookie", reply.Header.Get("Set-Cookie"), "")
		testenv.Equal(t, name+" landing", r.login(b, decode[map[string]string](t, reply.Body)["login_url"]).URL, appURL+"/api?a=1&b=%2F")
	}
	image := r.browser().Fetch(appURL+"/saml/login", "Sec-Fetch-Mode", "no-cors")
	r.refused(image, refusal.LoginRequired)
	testenv.Equal(t, "Set-Cookie for an image", image.Header.Get("Set-Cookie"), "")
}

func TestAnonymousRequestsWriteNothing(t *testing.T) {
	r := start(t, config{})
	read := func() string {
		data, err := os.ReadFile(filepath.Join(r.dir, "sessions.db"))
		testenv.Must(t, err)
		return string(data)
	}
	before, b := read(), r.browser()
	forged := r.idp.Answer(r.request(b, wikiURL+"/"), now())
	forged.Signing.Key = testidp.OtherKey()
	r.refused(b.Deliver(forged, ""), refusal.InvalidSignature)
	for _, path := range []string{"/x", "/saml/", "/saml/login", "/saml/logout", "/saml/finish?code=x", "/saml/join?code=x", "/saml/corp/slo"} {
		b.Open(appURL+path, "Cookie", secureCookie+"="+strings.Repeat("a", 43))
		b.Post(appURL+path, nil)
	}
	if read() != before {
		t.Error("the store changed")
	}
	r.signedIn()
	if read() == before {
		t.Error("a login left the store unchanged")
	}
}

func TestFragmentIsKept(t *testing.T) {
	r := start(t, config{})
	for _, path := range []string{"/app", longPath(1, 3000)} {
		b := r.browser()
		page := r.status(b.Open(appURL+path, realBrowser...), http.StatusOK)
		request, err := page.ToIdP()
		testenv.Must(t, err)
		keep := "/saml/finish/" + strings.TrimPrefix(request.RelayState, "_login.")
		contains(t, page.Body, `keep = "`+keep+`"`)
		r.refused(b.Post(appURL+keep, nil, "Saml-Fragment", "#/evil", "Sec-Fetch-Site", "cross-site"), refusal.CrossSite)
		r.status(b.Post(appURL+keep, nil, "Saml-Fragment", "#/orders/7"), http.StatusNoContent)
		testenv.Equal(t, "URL", b.Deliver(r.idp.Answer(request, now()), "").URL, appURL+path+"#/orders/7")
	}
}

func TestCookiesFollowTheConfiguredOrigin(t *testing.T) {
	r := start(t, config{global: "origins http://localhost:8080"})
	b := r.browser()
	first := b.Open(appURL+"/", "X-Forwarded-Proto", "http", "X-Forwarded-Host", "evil.example")
	request, err := first.ToIdP()
	testenv.Must(t, err)
	testenv.Equal(t, "ACS", request.ACSURL, appURL+"/saml/corp/acs")
	last := b.Open(b.Post(request.ACSURL, r.idp.Answer(request, now()).Form("")).Location())
	lines := append(first.Header["Set-Cookie"], last.Header["Set-Cookie"]...)
	testenv.Equal(t, "cookies set", len(lines), 3)
	for _, line := range lines {
		c, err := http.ParseSetCookie(line)
		testenv.Must(t, err)
		if !strings.HasPrefix(c.Name, "__Host-") || !c.Secure || !c.HttpOnly || c.SameSite != http.SameSiteLaxMode || c.Path != "/" || c.Domain != "" {
			t.Errorf("weak cookie: %s", line)
		}
	}
	testenv.Equal(t, "session cookie size", len(b.Cookie(appURL)), len(secureCookie)+1+43)

	r.reached(r.login(b, "http://localhost:8080/"))
	contains(t, b.Cookie("http://localhost:8080/"), "caddy-saml=")
	for _, origin := range []string{"https://evil.example", "https://app.example.com:8443", "https://app.example.com.evil.example"} {
		r.refused(b.Open(origin+"/"), refusal.UnknownHost)
		r.refused(b.Open(origin+"/saml/login"), refusal.UnknownHost)
	}
	r.reached(b.Fetch("https://APP.example.com:443/"))
}

func TestRequestAsksForNothingByDefault(t *testing.T) {
	r := start(t, config{})
	request := r.request(r.browser(), appURL+"/")
	if request.NameIDFormat != "" || request.AuthnContexts != nil || request.ForceAuthn || request.Signed {
		t.Errorf("the request asks for something: %s", request.XML)
	}
}

func TestRequestBindingAndSignature(t *testing.T) {
	r := newRig(t)
	for _, c := range []struct {
		postOnly, asks bool
		option         string
		signed         bool
	}{{false, true, "", true}, {true, true, "", true}, {true, false, "", false}, {false, false, "sign_requests on", true}, {false, true, "sign_requests off", false}} {
		r.idp.PostOnly, r.idp.WantsSignedRequests = c.postOnly, c.asks
		r.load(config{connection: c.option})
		b := r.browser()
		request := r.request(b, appURL+"/x")
		testenv.Equal(t, fmt.Sprint(c, " by POST"), request.Binding == idp.POST, c.postOnly)
		testenv.Equal(t, fmt.Sprint(c, " signed"), request.Signed && request.Verify(testidp.SPKey().Cert) == nil, c.signed)
		r.reached(b.Deliver(r.idp.Answer(request, now()), request.RelayState))
	}
}

func TestSlowLogin(t *testing.T) {
	r := start(t, config{})
	b := r.browser()
	first, second := r.request(b, appURL+"/mfa"), r.request(b, appURL+"/mfa")
	advance(20 * time.Minute)
	testenv.Equal(t, "URI", r.reached(b.Deliver(r.idp.Answer(first, now()), "")).URI, "/mfa")
	advance(41 * time.Minute)
	r.refused(b.Deliver(r.idp.Answer(second, now()), ""), refusal.UnknownRequest)
}

func TestBlockedCookiesEndOnOnePage(t *testing.T) {
	r := start(t, config{})
	b := r.browser()
	b.Jar = nil
	reply := r.login(b, appURL+"/")
	r.refused(reply, refusal.UnknownRequest)
	contains(t, reply.Body, "Allow cookies")
}

func TestReturnToStaysOnOurOrigins(t *testing.T) {
	r := start(t, config{})
	for returnTo, want := range map[string]string{
		"/x?y=1":                                appURL + "/x?y=1",
		wikiURL + "/page":                       wikiURL + "/page",
		"https://a.apps.example.com":            "https://a.apps.example.com/",
		"https://evil.example/":                 appURL + "/",
		"//evil.example":                        appURL + "/",
		"https://app.example.com@evil.example/": appURL + "/",
	} {
		testenv.Equal(t, returnTo, r.login(r.browser(), appURL+"/saml/login?return_to="+url.QueryEscape(returnTo)).URL, want)
	}
	r.refused(r.browser().Open(appURL+"/saml/login?connection=Corp"), refusal.UnknownConnection)
	r.refused(r.browser().Open(appURL+"/saml/login?org=a%0Ab"), refusal.BadRequest)
	r.refused(r.browser().Open(appURL+"/saml/login?authn_context=a%0Ab"), refusal.BadRequest)
}

func TestLoginSurvivesReloadAndRestart(t *testing.T) {
	c := config{global: "key_pair generated"}
	r := start(t, c)
	signedIn, underWay := r.signedIn(), r.browser()
	first, second := r.request(underWay, wikiURL+"/one"), r.request(underWay, wikiURL+"/two")
	r.load(c)
	r.reached(signedIn.Fetch(appURL + "/"))
	r.reached(underWay.Deliver(r.idp.Answer(first, now()), ""))
	r.stop()
	r.load(c)
	r.reached(signedIn.Fetch(appURL + "/"))
	testenv.Equal(t, "URI", r.reached(underWay.Deliver(r.idp.Answer(second, now()), "")).URI, "/two")
}
