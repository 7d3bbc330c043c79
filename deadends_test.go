package caddysaml

import (
	"fmt"
	"html"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// realBrowser sends what tells a browser from other clients.
func (r *rig) realBrowser() *testclient.Client {
	b := r.browser()
	b.Header = http.Header{"User-Agent": {"Mozilla/5.0"}, "Sec-Fetch-Mode": {"navigate"}}
	return b
}

// answer signs in at the IdP that reply leads to.
func (r *rig) answer(b *testclient.Client, reply testclient.Reply, edits ...edit) testclient.Reply {
	r.t.Helper()
	request, err := reply.ToIdP()
	testenv.Must(r.t, err)
	return b.Deliver(apply(r.idp.Answer(request, now()), edits), request.RelayState)
}

func TestUsedResponseLeadsABrowserOn(t *testing.T) {
	r := start(t, config{})
	const link = wikiURL + "/report?year=2031"
	b := r.realBrowser()
	request := r.request(b, link)
	used := r.idp.Answer(request, now()).Form(request.RelayState)
	again := func(b *testclient.Client) testclient.Reply { return b.Follow(b.Post(corpACS, used)) }
	testenv.Equal(t, "the login", again(b).URL, link)
	testenv.Equal(t, "Back", again(b).URL, link)
	r.wantLog(`"code":"replayed"`)
	r.refused(again(r.browser()), refusal.Replayed)

	other := r.realBrowser()
	fresh := again(other)
	r.refused(other.Fetch(link, "Sec-Fetch-Mode", "cors"), refusal.LoginRequired)
	testenv.Equal(t, "after the fresh login", r.answer(other, fresh).URL, link)

	// An IdP that always answers so ends on the page.
	looping := r.realBrowser()
	_, err := again(looping).ToIdP()
	testenv.Must(t, err)
	r.refused(again(looping), refusal.Replayed)

	advance(10 * time.Minute)
	r.reached(again(b))
	r.wantLog(`"code":"expired"`)
}

func TestLoginThatAnotherProgramBegan(t *testing.T) {
	r := start(t, config{})
	const link = appURL + "/report?year=2031"
	handed := func() testclient.Reply { return r.browser().Open(link) }
	b := r.realBrowser()
	r.sees(r.answer(b, r.answer(b, handed(), named("first@example.com", testidp.Email))), "X-User", "alice@example.com")
	testenv.Equal(t, "a browser that is signed in", r.answer(b, handed()).URL, link)
	other := r.browser()
	r.refused(r.answer(other, handed()), refusal.UnknownRequest)

	blocked := r.realBrowser()
	blocked.Jar = nil
	r.refused(r.answer(blocked, handed()), refusal.UnknownRequest)
	contains(t, r.lastRefusal(), "cookies are blocked")

	// The fresh login is the last, even for a browser that loses its count of them.
	late := r.realBrowser()
	fresh := r.answer(late, handed())
	late.Jar = r.browser().Jar
	page := r.answer(late, fresh, skewed(-time.Hour))
	r.refused(page, refusal.Expired)
	contains(t, page.Body, regexp.MustCompile(`"reference":"(\w+)"`).FindStringSubmatch(r.lastRefusal())[1])

	for _, office := range []testclient.Reply{
		r.browser().Fetch(link, "User-Agent", "Microsoft Office Word 2014"),
		r.browser().Open(link+strings.Repeat("a", 200), "User-Agent", "Mozilla/4.0 (compatible; ms-office; MSOffice 16)"),
	} {
		contains(t, r.status(office, http.StatusOK).Body, `href="`+link)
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

func TestScriptsAndFramesAfterExpiry(t *testing.T) {
	r := start(t, config{})
	const api, page = "https://api.apps.example.com/orders", wikiURL + "/board?tab=2"
	b := r.browser()
	denied := b.Do(http.MethodPut, api, nil, "Origin", wikiURL, "Referer", page)
	r.refused(denied, refusal.LoginRequired)
	testenv.Equal(t, "allowed", denied.Header.Get("Access-Control-Allow-Origin")+" "+denied.Header.Get("Access-Control-Allow-Credentials"), wikiURL+" true")
	toIdP := b.Follow(b.Open(decode[map[string]string](t, denied.Body)["login_url"]))
	testenv.Equal(t, "where the login leads", r.answer(b, r.answer(b, toIdP)).URL, page)
	r.reached(b.Fetch(api))

	foreign := r.browser().Fetch(api, "Origin", "https://evil.example", "Referer", "https://evil.example/")
	testenv.Equal(t, "allowed", foreign.Header.Get("Access-Control-Allow-Origin"), "")
	lacks(t, foreign.Body, "evil")

	frame := r.realBrowser().Open(appURL+"/frame", "Sec-Fetch-Dest", "iframe", "Referer", appURL+"/outer")
	r.refused(frame, refusal.LoginRequired)
	contains(t, frame.Header.Get("Content-Security-Policy"), "frame-ancestors 'self'")
	contains(t, frame.Body, `return_to=/outer" target="_top"`)
}

func TestFormThatCannotBeKept(t *testing.T) {
	r := start(t, config{})
	post := func(site, text string) testclient.Reply {
		reply := r.realBrowser().Post(appURL+"/save", form("text", text), "Sec-Fetch-Site", site, "Referer", appURL+"/edit")
		r.refused(reply, refusal.LoginRequired)
		return reply
	}
	contains(t, post("same-origin", "typed").Body, `data-fields="text=typed"`)
	for why, reply := range map[string]testclient.Reply{"another site": post("same-site", "typed"), "too large": post("same-origin", "typed"+strings.Repeat("a", 1<<20))} {
		contains(t, reply.Body, why, "return_to=/edit")
		lacks(t, reply.Body, "typed", "/save")
	}
}

func TestWhereALogoutEnds(t *testing.T) {
	r := startWithSLO(t, false, config{global: "logout_url https://www.example.org/bye"})
	for query, want := range map[string]string{"?return_to=/bye": appURL + "/bye", "?return_to=" + wikiURL: wikiURL + "/", "?return_to=//evil.example": "https://www.example.org/bye", "": "https://www.example.org/bye"} {
		b := r.signedIn()
		action := regexp.MustCompile(`action="([^"]*)"`).FindStringSubmatch(b.Open(logoutURL + query).Body)[1]
		request, err := b.Post(appURL+html.UnescapeString(action), nil).ToIdP()
		testenv.Must(t, err)
		testenv.Equal(t, query, r.send(b, r.idp.LogoutResponse(sloURL("corp"), request.ID, now())).Location(), want)
		testenv.Equal(t, query+", signed out", b.Open(logoutURL+query).Location(), want)
	}
}

func TestLoginHint(t *testing.T) {
	r := start(t, config{global: tenant("one", "organizations a\nemail_domains one.example\nsign_requests on") + tenant("two", "organizations b\nemail_domains two.example")})
	b := r.browser()
	reply := b.Follow(b.Open(appURL + "/saml/login?return_to=" + wikiURL + "&login_hint=a%2Bb%26c@ONE.example"))
	to, err := url.Parse(reply.Location())
	testenv.Must(t, err)
	request, err := reply.ToIdP()
	testenv.Must(t, err)
	testenv.Equal(t, "hint", to.Query().Get("login_hint"), "a+b&c@ONE.example")
	contains(t, r.idp.Answer(request, now()).Recipient, "/saml/one/acs")
	contains(t, r.status(b.Open(appURL+"/saml/login?login_hint=a@three.example"), http.StatusOK).Body, `value="a@three.example"`)
	r.refused(b.Open(appURL+"/saml/login?login_hint=a%0A@one.example"), refusal.BadRequest)
}

func TestBrowserCookie(t *testing.T) {
	r := newRig(t)
	for cookie, lasting := range map[string]bool{"browser": false, "persistent": true} {
		r.load(config{global: "session {\ncookie " + cookie + "\n}"})
		b := r.realBrowser()
		set := b.Open(b.Post(corpACS, r.unsolicited("corp").Form("")).Location()).Header.Values("Set-Cookie")
		testenv.Equal(t, "cookies", len(set), 2)
		for _, line := range set {
			testenv.Equal(t, line, strings.Contains(line, "Max-Age"), lasting)
		}
	}
}

func TestWhoIsChallengedForBasic(t *testing.T) {
	r := start(t, config{global: "console"})
	for _, c := range []struct {
		method, agent, mode string
		basic               bool
	}{
		{"GET", "git/2.39", "", true}, {"GET", "ICSx5/2", "", true}, {"PROPFIND", "Mozilla/5.0 (Linux) mirall/3", "", true}, {"PUT", "Mozilla/5.0 Thunderbird/128", "no-cors", true},
		{"GET", "Mozilla/5.0", "", false}, {"PROPFIND", "Mozilla/5.0", "cors", false},
	} {
		reply := r.browser().Do(c.method, appURL+"/", nil, "User-Agent", c.agent, "Sec-Fetch-Mode", c.mode)
		r.refused(reply, refusal.LoginRequired)
		testenv.Equal(t, fmt.Sprint(c), strings.Contains(fmt.Sprint(reply.Header.Values("WWW-Authenticate")), "Basic"), c.basic)
	}
}

func TestLogNamesTheIdPsMistake(t *testing.T) {
	r := start(t, config{connection: "email_attribute upn"})
	for path, code := range map[string]refusal.Code{"/": refusal.LoginRequired, "/saml/acs": refusal.NotFound, "/saml/corp/metadata": refusal.MethodNotAllowed, "/saml/login": refusal.CrossSite} {
		r.refused(r.browser().Post(appURL+path, r.unsolicited("corp").Form("x"), "Sec-Fetch-Site", "cross-site"), code)
		contains(t, r.lastRefusal(), `"level":"warn"`, "posted its SAMLResponse", corpACS)
	}
	r.refused(r.browser().Post(corpACS, r.unsolicited("corp", func(response *testidp.Response) { response.Destination = response.Audience }).Form("")), refusal.WrongRecipient)
	contains(t, r.lastRefusal(), "our entity ID as its Destination", corpACS)
	withoutAuthnStatement := func(response *testidp.Response) {
		response.BeforeAssertionSigned = func(assertion *etree.Element) { assertion.RemoveChild(assertion.SelectElement("AuthnStatement")) }
	}
	r.refused(r.browser().Post(corpACS, r.unsolicited("corp", withoutAuthnStatement).Form("")), refusal.MalformedResponse)
	contains(t, r.lastRefusal(), "include an AuthnStatement")
	r.signedIn(with("userPrincipalName", "a@example.com"))
	r.wantLog("email_attribute", "did not arrive", "userPrincipalName")
}

func TestRefusalSaysWhoIsInAndWhatNext(t *testing.T) {
	r := start(t, config{connection: "map groups", site: "saml {\nrequire role admin\n}"})
	b := r.signedIn(as("amy", "a:admin", "b:tester"))
	b.Post(appURL+"/saml/organization", form("org", "b"))
	page := b.Open(appURL + "/x")
	r.refused(page, refusal.Forbidden)
	contains(t, page.Body, "signed in as amy.", "Choose another organization", "/saml/logout?return_to=%2Fx")
	b.Post(appURL+"/saml/organization", form("org", "a"))
	r.reached(b.Open(appURL + "/x"))
	b.Post(appURL+"/saml/view-as", form("role", "tester"))
	contains(t, b.Open(appURL+"/x").Body, "viewing apps as a tester", "Return to your own role")
}
