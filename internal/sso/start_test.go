package sso_test

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"os"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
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
	r := start(t, config{})
	for _, link := range []string{
		"/", "/a%2Fb?x=1&y=%26+z&x=2", "//evil.example/x", "/a//b/?", "/%E6%9D%8E;v=1?%zz", "/{env.HOME}?{env.HOME}",
		longPath(1, 3000), longPath(2, web.MaxLink),
	} {
		for _, origin := range []string{appURL, wikiURL, "https://acme.apps.example.com"} {
			b := r.browser()
			request := r.request(b, origin+link)
			if len(request.RelayState) > 80 || len(request.ID) > 160 {
				t.Errorf("RelayState has %d bytes and the ID %d", len(request.RelayState), len(request.ID))
			}
			reply := b.Deliver(r.idp.Answer(request, r.now()), request.RelayState)
			asked, _ := url.Parse(origin + link)
			testenv.Equal(t, "URL", reply.URL, origin+asked.RequestURI())
			r.Sees(reply, "X-User", "alice@example.com", "Cookie", "")
			lacks(t, b.Cookie(origin+"/saml/finish/"+strings.TrimPrefix(request.RelayState, "_login.")),
				"login", "link")
		}
	}
	r.Refused(r.browser().Open(appURL+longPath(3, web.MaxLink+1)), refusal.TooLarge)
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
		method := http.MethodGet
		b := r.browser()
		if name == "POST" {
			method = http.MethodPost
		}
		reply := b.Do(method, appURL+"/api?a=1&b=%2F", nil, header...)
		r.Refused(reply, refusal.LoginRequired)
		testenv.Equal(t, name+" Set-Cookie", reply.Header.Get("Set-Cookie"), "")
		testenv.Equal(t, name+" landing", r.login(b, decode[map[string]string](t, reply.Body)["login_url"]).URL,
			appURL+"/api?a=1&b=%2F")
	}
	image := r.browser().Fetch(appURL+"/saml/login", "Sec-Fetch-Mode", "no-cors")
	r.Refused(image, refusal.LoginRequired)
	testenv.Equal(t, "Set-Cookie for an image", image.Header.Get("Set-Cookie"), "")
}

func TestAnonymousRequestsWriteNothing(t *testing.T) {
	r := start(t, config{})
	read := func() string {
		data, err := os.ReadFile(r.storePath)
		testenv.Must(t, err)
		return string(data)
	}
	before := read()
	b := r.browser()
	forged := r.idp.Answer(r.request(b, wikiURL+"/"), r.now())
	forged.Signing.Key = testidp.OtherKey()
	r.Refused(b.Deliver(forged, ""), refusal.InvalidSignature)
	for _, path := range []string{
		"/x", "/saml/", "/saml/login", "/saml/logout", "/saml/finish?code=x", "/saml/join?code=x", "/saml/corp/slo",
	} {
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
		page := r.Status(b.Open(appURL+path, realBrowser...), http.StatusOK)
		request, err := page.ToIdP()
		testenv.Must(t, err)
		keep := "/saml/finish/" + strings.TrimPrefix(request.RelayState, "_login.")
		contains(t, page.Body, `keep = "`+keep+`"`)
		r.Refused(b.Post(appURL+keep, nil, "Saml-Fragment", "#/evil", "Sec-Fetch-Site", "cross-site"),
			refusal.CrossSite)
		r.Status(b.Post(appURL+keep, nil, "Saml-Fragment", "#/orders/7"), http.StatusNoContent)
		testenv.Equal(t, "URL", b.Deliver(r.idp.Answer(request, r.now()), "").URL, appURL+path+"#/orders/7")
	}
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
		signRequests   *bool
		signed         bool
	}{
		{asks: true, signed: true},
		{postOnly: true, asks: true, signed: true},
		{postOnly: true},
		{signRequests: new(true), signed: true},
		{asks: true, signRequests: new(false)},
	} {
		r.idp.PostOnly = c.postOnly
		r.idp.WantsSignedRequests = c.asks
		r.load(config{corp: connection.Spec{SignRequests: c.signRequests}})
		b := r.browser()
		request := r.request(b, appURL+"/x")
		testenv.Equal(t, fmt.Sprint(c, " by POST"), request.Binding == idp.POST, c.postOnly)
		testenv.Equal(t, fmt.Sprint(c, " signed"), request.Signed && request.Verify(testidp.SPKey().Cert) == nil,
			c.signed)
		r.Reached(b.Deliver(r.idp.Answer(request, r.now()), request.RelayState))
	}
}

func TestRequestIDStaysShort(t *testing.T) {
	r := start(t, config{})
	for n := 120; n < 150; n++ {
		if id := r.request(r.browser(), appURL+"/"+strings.Repeat("a", n)).ID; len(id) > 255 {
			t.Fatalf("the ID has %d characters", len(id))
		}
	}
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
		testenv.Equal(t, returnTo, r.login(r.browser(), appURL+"/saml/login?return_to="+url.QueryEscape(returnTo)).URL,
			want)
	}
	r.Refused(r.browser().Open(appURL+"/saml/login?connection=Corp"), refusal.UnknownConnection)
	r.Refused(r.browser().Open(appURL+"/saml/login?org=a%0Ab"), refusal.BadRequest)
	r.Refused(r.browser().Open(appURL+"/saml/login?authn_context=a%0Ab"), refusal.BadRequest)
}

func TestLoginHint(t *testing.T) {
	one := tenant("one", "a", "one.example")
	one.SignRequests = new(true)
	r := start(t, config{connections: []connection.Spec{one, tenant("two", "b", "two.example")}})
	b := r.browser()
	reply := b.Follow(b.Open(appURL + "/saml/login?return_to=" + wikiURL + "&login_hint=a%2Bb%26c@ONE.example"))
	to, err := url.Parse(reply.Location())
	testenv.Must(t, err)
	request, err := reply.ToIdP()
	testenv.Must(t, err)
	testenv.Equal(t, "hint", to.Query().Get("login_hint"), "a+b&c@ONE.example")
	contains(t, r.idp.Answer(request, r.now()).Recipient, "/saml/one/acs")
	contains(t, r.Status(b.Open(appURL+"/saml/login?login_hint=a@three.example"), http.StatusOK).Body,
		`value="a@three.example"`)
	r.Refused(b.Open(appURL+"/saml/login?login_hint=a%0A@one.example"), refusal.BadRequest)
}
