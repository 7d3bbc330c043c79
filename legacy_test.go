package caddysaml

import (
	"encoding/base64"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestOrdinaryGroups(t *testing.T) {
	r := start(t, config{connection: "groups {\nrole admin \"Wiki Admins\" ops\nrole editor staff\n}", site: "saml\nsaml /admin {\nrequire role admin\n}"})
	b := r.signedIn(as("amy", "staff", "ops", "acme:admin", "Domain Users"))
	r.sees(b.Fetch(appURL+"/admin"), "X-Role", "admin", "X-Roles", "admin,editor", "X-Groups", "Domain Users,acme:admin,ops,staff", "X-Org", "")
	b = r.signedIn(as("bo", "admin"))
	r.sees(b.Fetch(appURL+"/"), "X-Role", "", "X-Groups", "admin")
	r.refused(b.Fetch(appURL+"/admin"), refusal.Forbidden)

	for _, name := range []string{"MemberOf", "member", "urn:oid:1.3.6.1.4.1.5923.1.5.1.1", "http://schemas.xmlsoap.org/claims/Group", "http://schemas.microsoft.com/ws/2008/06/identity/claims/groups"} {
		r.sees(r.login(r.browser(), appURL+"/", as("cy"), with(name, "ops")), "X-Role", "admin")
	}
	r.sees(r.login(r.browser(), appURL+"/", as("di"), with("teams", "ops")), "X-User", "di", "X-Role", "")
	r.wantLog("no groups arrived", "teams")
	r.refused(r.login(r.browser(), appURL+"/", as("ed"), with("http://schemas.microsoft.com/claims/groups.link", "x")), refusal.GroupOverage)

	r.load(config{connection: "organizations acme\ngroups teams {\nsplit ;\nrole admin ops\n}"})
	r.sees(r.login(r.browser(), appURL+"/", as("di", "other"), with("teams", "red; ops")), "X-Org", "acme", "X-Role", "admin", "X-Groups", "ops,red")
}

func TestRequirePeople(t *testing.T) {
	r := newRig(t)
	var b *testclient.Client
	for requirement, met := range map[string]bool{
		"user bo Zoë": true, "user zoë": false,
		"email ZOË.K@example.COM": true, "email zoë.\u212a@example.com": false, "email zoe.k@example.com": false,
		"email_domain other.example EXAMPLE.com": true, "email_domain com": false, "email_domain sub.example.com": false,
	} {
		if r.load(config{site: "saml {\nrequire " + requirement + "\n}"}); b == nil {
			b = r.signedIn(as("Zoë"), with("mail", "zoë.k@Example.com"))
		}
		if reply := b.Fetch(appURL + "/"); met {
			r.reached(reply)
		} else {
			r.refused(reply, refusal.Forbidden)
		}
	}
}

func TestWarningsOfWhoseUserIsMeant(t *testing.T) {
	const whose, local = "say whose user is meant", "is the same for ada@"
	apart := tenant("one", "organizations a\nemail_domains one.example") + tenant("two", "organizations b\nemail_domains two.example")
	for _, c := range []struct{ global, block, want string }{
		{apart, "require user ada", whose},
		{apart, "require user ada\nconnections one", ""},
		{apart, "require email ada@one.example", ""},
		{apart + tenant("any", "organizations c"), "require email_domain one.example", whose},
		{apart, "header X-Short {http.auth.user.local}", local},
		{apart, "header X-Short {http.auth.user.local}\norg a", ""},
	} {
		t.Run("", func(t *testing.T) {
			r := start(t, config{global: c.global, site: "saml {\n" + c.block + "\n}"})
			for _, warning := range []string{whose, local} {
				testenv.Equal(t, c.block+": "+warning, len(r.logged(warning)) > 0, warning == c.want)
			}
		})
	}
}

func TestEncodingAndSeparator(t *testing.T) {
	site := func(encoding string) config {
		return config{global: "console", connection: "groups", site: "saml {\nencoding " + encoding + `
			header X-Short {http.auth.user.local}
			header X-Bars {http.auth.user.groups} {
				separator |
			}
		}
		saml /later
		request_header X-Copy {http.auth.user.id}`}
	}
	r := start(t, site("utf8"))
	b := r.signedIn(as("zoë@example.org", "100%", "a,b", "c|d", "e\nf", "rød"), with("displayName", "Zoë\r\nX-Role: admin"))
	for _, client := range []*testclient.Client{b, r.script(r.create(b, "tokens", `{"name": "ci"}`))} {
		r.sees(client.Fetch(appURL+"/later"), "X-User", "zoë@example.org", "X-Copy", "zoë@example.org", "X-Short", "zoë", "X-Role", "",
			"X-Name", "Zoë%0D%0AX-Role: admin", "X-Groups", "100%,c|d,rød", "X-Bars", "100%|a,b|rød")
	}
	r.wantLog("left out", `"a,b"`)
	r.wantLog("left out", `"c|d"`)
	testenv.Equal(t, "groups in the JWT", len(r.verifyJWT(r.jwt(b), appURL).Groups), 5)
	r.sees(r.signedIn(as(`CORP\ada`)).Fetch(appURL+"/"), "X-Short", "ada")

	r.load(site("percent"))
	r.sees(b.Fetch(appURL+"/"), "X-Short", "zo%C3%AB", "X-Bars", "100%25|a,b|c%7Cd|e%0Af|r%C3%B8d")
}

func TestBasic(t *testing.T) {
	t.Setenv("APP_PASSWORD", "p%{http.request.host}é:")
	site := func(block string) config { return config{site: "saml {\n" + block + "\n}"} }
	basic := func(text string) string { return "Basic " + base64.StdEncoding.EncodeToString([]byte(text)) }
	r := start(t, site("basic {http.auth.user.id} {env.APP_PASSWORD}{x}"))
	zoe, sly := r.signedIn(as("zoë")), r.signedIn(as("admin:guess"))
	r.sees(zoe.Fetch(appURL+"/", "Authorization", basic("admin:x")), "Authorization", basic("zo%C3%AB:p%{http.request.host}é:{x}"))
	r.sees(sly.Fetch(appURL+"/"), "Authorization", basic("admin%3Aguess:p%{http.request.host}é:{x}"))

	r.load(site("encoding utf8\nbasic {http.auth.user.id} pw"))
	r.sees(zoe.Fetch(appURL+"/"), "Authorization", basic("zoë:pw"))
	r.refused(sly.Fetch(appURL+"/"), refusal.Forbidden)
	r.load(site("basic {http.auth.user.attr.uid} pw"))
	r.refused(zoe.Fetch(appURL+"/"), refusal.Forbidden)
	fails(t, r.tryLoad(site("basic u {env.NOT_SET}")), "basic", "{env.NOT_SET} is empty")
}

func TestPreflight(t *testing.T) {
	r := start(t, config{site: "saml {\npreflight\n}\nsaml /strict"})
	options := func(b *testclient.Client, path, body string, header ...string) testclient.Reply {
		return b.Do(http.MethodOptions, appURL+path, strings.NewReader(body), header...)
	}
	preflight := []string{"Origin", wikiURL, "Access-Control-Request-Method", "PUT", "X-User", "root"}
	signedIn := r.signedIn(as("amy"))
	r.sees(options(signedIn, "/api", ""), "X-User", "amy")
	r.sees(options(signedIn, "/api", "", preflight...), "X-User", "")
	r.sees(options(r.browser(), "/api", "", preflight...), "X-User", "")
	r.refused(options(r.browser(), "/api", "", preflight[:2]...), refusal.LoginRequired)
	r.refused(options(r.browser(), "/api", "", preflight[2:]...), refusal.LoginRequired)
	r.refused(options(r.browser(), "/api", "body", preflight...), refusal.LoginRequired)
	r.refused(r.browser().Fetch(appURL+"/api", preflight...), refusal.LoginRequired)
	r.refused(options(r.browser(), "/strict", "", preflight...), refusal.LoginRequired)
	contains(t, r.lastRefusal(), "add `preflight`")
}

// ownSession is an app that sets a cookie at /wiki/start, and ends it at its logout link.
var ownSession = config{site: `saml {
	public /wiki/public
	app_cookies SID*
	app_logout /wiki/?do=logout
}
handle {
	header /wiki/start +Set-Cookie "SID={query.v}; HttpOnly"
	header /wiki/public +Set-Cookie "SID=nobody; HttpOnly"
	header /wiki/start +Set-Cookie "theme=dark; Path=/"
	@out query do=logout
	header @out +Set-Cookie "theme=; Path=/; Max-Age=0"
}`}

func TestAppCookies(t *testing.T) {
	r := start(t, ownSession)
	const page = wikiURL + "/wiki/page"
	begin := func() *testclient.Client {
		b := r.browser()
		r.login(b, wikiURL+"/wiki/start?v=ada", as("ada"))
		r.sees(b.Fetch(page), "Cookie", "SID=ada; theme=dark")
		return b
	}
	b := begin()
	r.revoke("subject=corp|ada")
	r.sees(b.Fetch(wikiURL+"/wiki/public"), "Cookie", "theme=dark")
	r.sees(r.login(b, page, as("ada")), "Cookie", "SID=ada; theme=dark")

	// A browser that keeps what it is told to expire gains nothing.
	stolen := regexp.MustCompile(secureCookie+`=[^;]*`).ReplaceAllString(b.Cookie(page), "")
	bo := r.browser()
	r.login(bo, page, as("bo"))
	reply := r.browser().Fetch(page, "Cookie", stolen+"; "+bo.Cookie(page))
	r.sees(reply, "X-User", "bo", "Cookie", "theme=dark")
	contains(t, reply.Header.Get("Set-Cookie"), "SID=; Path=/wiki; Max-Age=0")

	for _, c := range []struct {
		what, next string
		end        func(*testclient.Client)
	}{
		{"an expiry", "bo", func(*testclient.Client) { advance(13 * time.Hour) }},
		{"a logout", "ada", func(b *testclient.Client) { b.Post(wikiURL+"/saml/logout", nil) }},
		{"a logout on another host", "ada", func(b *testclient.Client) { b.Post(logoutURL, nil) }},
	} {
		b = begin()
		c.end(b)
		r.sees(r.login(b, page, as(c.next)), "X-User", c.next, "Cookie", "theme=dark")
		testenv.Equal(t, "the cookie outlasts "+c.what, strings.Contains(b.Cookie(page), "SID="), false)
	}
}

func TestAppLogout(t *testing.T) {
	r := start(t, ownSession)
	const link = appURL + "/wiki/?id=start&do=logout"
	b := r.signedIn()
	b.Fetch(appURL + "/wiki/start?v=1")
	hits := r.hits.Load()
	for _, header := range [][]string{{"Sec-Fetch-Site", "cross-site"}, {"Sec-Fetch-Site", "same-site"}, {"Referer", appURL + ".evil.example/"}, {"Sec-Fetch-Dest", "image"}, {"Sec-Purpose", "prefetch"}} {
		testenv.Equal(t, header[1], b.Open(link, header...).Location(), logoutURL)
	}
	testenv.Equal(t, "requests that reached the app", r.hits.Load(), hits)
	r.reached(b.Open(appURL + "/wiki/?do=edit"))

	contains(t, b.Open(link, "Sec-Fetch-Site", "same-origin").Body, "You are signed out")
	testenv.Equal(t, "requests that reached the app", r.hits.Load(), hits+2)
	lacks(t, b.Cookie(appURL+"/wiki/"), "SID", "theme", secureCookie+"=")
	contains(t, b.Open(link).Body, "You are signed out")

	b = r.signedIn()
	cookie := b.Cookie(appURL)
	r.reached(b.Fetch(link))
	r.refused(r.browser().Fetch(appURL+"/", "Cookie", cookie), refusal.LoginRequired)
}
