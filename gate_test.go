package caddysaml

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestScopeBindsLaterDirectivesOnPublicPaths(t *testing.T) {
	r := start(t, config{
		connection: "map groups",
		site:       "saml {\norg {query.org}\npublic *.csv\n}\nsaml /admin/* {\nrequire role admin\n}",
	})
	b := r.signedIn(as("gus", "globex:admin"))
	r.Sees(b.Fetch(appURL+"/admin/all.csv?org=globex"), "X-Org", "globex")
	r.Refused(b.Fetch(appURL+"/admin/all.csv?org=acme"), refusal.NoAccess)
	r.Refused(b.Fetch(appURL+"/admin/all.csv"), refusal.NoAccess)
	r.Sees(b.Fetch(appURL+"/all.csv?org=acme"), "X-User", "")
}

func TestEveryHeaderDescribesTheFinalScope(t *testing.T) {
	first := "saml {\norg acme\nheader Remote-Role {http.auth.user.role}\nheader " +
		"Remote-Groups {http.auth.user.groups}\n}\n"
	r := newRig(t)
	for _, second := range []string{"saml /globex/* {\norg globex\n}", "handle /globex/* {\nsaml {\norg globex\n}\n}"} {
		r.load(config{connection: "map groups", site: first + second})
		b := r.signedIn(as("amy", "acme:admin", "acme:red", "globex:tester"))
		r.Sees(b.Fetch(appURL+"/x"), "X-Role", "admin", "Remote-Role", "admin", "Remote-Groups", "red")
		r.Sees(b.Fetch(appURL+"/globex/x"), "X-Org", "globex", "X-Role", "tester",
			"Remote-Role", "tester", "Remote-Groups", "")
	}
}

func TestAuthorizationIsStrippedOnlyWhereItIsSet(t *testing.T) {
	r := start(t, config{
		site: "saml_endpoints\nhandle /a {\nsaml {\nbasic u p\nheader Remote-User " +
			"x\npublic /a\n}\n}\nhandle {\nsaml {\npublic /*\n}\n}",
	})
	forged := []string{"Authorization", "Bearer theirs", "Remote-User", "root"}
	r.Sees(r.browser().Fetch(appURL+"/a", forged...), "Authorization", "", "Remote-User", "")
	r.Sees(r.browser().Fetch(appURL+"/b", forged...), "Authorization", "Bearer theirs", "Remote-User", "")
}

func TestLaterDirectiveNamesTheScope(t *testing.T) {
	c := config{global: "console", connection: "map groups", site: "saml\nsaml /other\nsaml /acme/* {\norg acme\n}"}
	r := start(t, c)
	b := r.signedIn(as("amy", "acme:admin", "globex:tester"))
	script := r.script(r.create(b, "tokens", `{"name": "ci", "organizations": ["acme", "globex"]}`))
	r.Sees(script.Fetch(appURL+"/acme/x"), "X-Org", "acme", "X-Role", "admin")
	r.Sees(b.Fetch(appURL+"/acme/x"), "X-Org", "acme")
	r.Refused(script.Fetch(appURL+"/x"), refusal.OrgRequired)
	r.Refused(r.browser().Fetch(appURL+"/x"), refusal.LoginRequired)

	// A handler between the two, or a matcher that asks who it is, must not run before the first has decided.
	for _, c.site = range []string{
		"saml\nhandle /acme/* {\nsaml {\norg acme\n}\n}",
		"saml\n@a saml role admin\nsaml @a {\norg acme\n}",
		"route {\nsaml\nrespond /acme/x secret\nsaml {\norg acme\n}\n}",
	} {
		r.load(c)
		r.Refused(script.Fetch(appURL+"/acme/x"), refusal.OrgRequired)
		contains(t, r.LastRefusal(), "next to it in the same block")
	}
}

func TestMatcherNeedsALoginThatOpensSomething(t *testing.T) {
	r := start(t, config{connection: "map groups", site: "@in {\nsaml\npath /\n}\nredir @in /inside\nsaml_endpoints"})
	b := r.signedIn(as("amy", "a:admin", "b:admin"))
	testenv.Equal(t, "with grants", b.Fetch(appURL+"/").Location(), "/inside")
	r.Refused(r.login(r.browser(), appURL+"/saml/login", as("amy", "staff")), refusal.NoGrants)
	contains(t, r.LastRefusal(), "write `groups` in place of `map groups`")
	r.Reached(b.Fetch(appURL + "/"))
}

func TestLaterHandlersSeeEachOthersChanges(t *testing.T) {
	r := newRig(t)
	for _, first := range []string{"saml_endpoints", "saml"} {
		r.load(config{
			site: "route {\n" + first +
				"\nmethod PUT\nrequest_header Host inner.example\nrequest_header X-Body {http.request.body}\nreverse_proxy " +
				"UPSTREAM {\nheader_up X-Seen \"{method} {host} {header.X-Body}\"\n}\n}",
		})
		r.Sees(r.signedIn().Post(appURL+"/", form("a", "1")), "X-Seen", "PUT inner.example a=1")
	}
}

func TestErrorRoutes(t *testing.T) {
	r := start(t, config{
		site: "route {\nerror /early 418\nsaml {\nheader Remote-User {http.auth.user.id}\n}\nerror " +
			"/late 418\n}\nhandle_errors {\nreverse_proxy UPSTREAM\n}",
	})
	b := r.signedIn(as("amy"))
	r.Sees(b.Fetch(appURL+"/early", "X-User", "root", "Remote-User", "root"),
		"X-User", "", "Remote-User", "", "Cookie", "")
	late := b.Fetch(appURL+"/late", "X-User", "root")
	r.Sees(late, "X-User", "amy", "Remote-User", "amy")
	testenv.Equal(t, "Cache-Control", late.Header.Get("Cache-Control"), "private, no-cache")
	hits := r.hits.Load()
	r.Status(r.raw(strings.Repeat("A", 33)+" /x HTTP/1.1\nHost: app.example.com\nX-User: root\n\n"),
		http.StatusMethodNotAllowed)
	r.Status(r.raw("GET /x HTTP/1.1\nHost: ...\nX-User: root\n\n"), http.StatusBadRequest)
	testenv.Equal(t, "requests that reached the app", r.hits.Load(), hits)
}

func TestCacheControlGoesByTheLastDirectiveThatAsksForALogin(t *testing.T) {
	r := start(t, config{
		site: "header >Cache-Control \"public, max-age=60\"\nsaml {\npublic /public\n}\nsaml " +
			"/assets/* {\ncache_control upstream\n}\nsaml /assets/own",
	})
	b := r.signedIn()
	for path, want := range map[string]string{
		"/":            "private, max-age=60",
		"/public":      "public, max-age=60",
		"/assets/a":    "public, max-age=60",
		"/assets/own":  "private, max-age=60",
		"/saml/whoami": "no-store",
	} {
		testenv.Equal(t, path, b.Fetch(appURL+path).Header.Get("Cache-Control"), want)
	}
}

func TestLogoutOnAHostThatLostItsCookie(t *testing.T) {
	r := start(t, config{})
	signIn := func() *testclient.Client {
		b := r.browser()
		r.Reached(r.login(b, wikiURL+"/"))
		wiki, _ := url.Parse(wikiURL)
		b.Jar.SetCookies(wiki, []*http.Cookie{{Name: secureCookie, Path: "/", MaxAge: -1}})
		return b
	}
	b, victim := signIn(), signIn()
	contains(t, b.Open(wikiURL+"/saml/logout").Body, "Sign out?")
	toHub := b.Post(wikiURL+"/saml/logout", nil)
	contains(t, victim.Follow(toHub).Body, "Sign out?")
	r.Reached(victim.Fetch(appURL + "/"))
	r.Reached(b.Fetch(appURL + "/"))
	contains(t, b.Follow(toHub).Body, "You are signed out")
	r.Refused(b.Fetch(appURL+"/"), refusal.LoginRequired)
}
