package caddysaml

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func (r *rig) rawGet(target, cookie string) testclient.Reply {
	r.t.Helper()
	return r.raw("GET " + target + " HTTP/1.1\nHost: app.example.com\nCookie: " + cookie + "\n\n")
}

func TestMatcherOnTheDirective(t *testing.T) {
	r := start(t, config{site: "saml /admin/*"})
	r.Sees(r.rawGet("/open", ""), "X-User", "")
	r.Sees(r.login(r.browser(), appURL+"/admin/x"), "X-User", "alice@example.com")
	for _, target := range []string{"/admin/x", "/ADMIN/x", "/admin/..%2fopen", "/open/..;/admin/x"} {
		r.Refused(r.rawGet(target, ""), refusal.LoginRequired)
	}
}

func TestEndpointsBesideHandleBlocksAndRewrites(t *testing.T) {
	r := start(t, config{global: "path_prefix /_auth/", site: "rewrite * /index.php\nsaml_endpoints\nhandle {\nsaml\n}"})
	b := r.browser()
	testenv.Equal(t, "URL", r.login(b, appURL+"/page").URL, appURL+"/page")
	r.Status(b.Fetch(appURL+"/_auth/whoami"), http.StatusOK)
	r.Refused(b.Fetch(appURL+"/_auth/nothing"), refusal.NotFound)
	r.Reached(b.Fetch(appURL + "/_authors"))
}

func TestRequire(t *testing.T) {
	catalog := "organization acme {\ngroup ops {\npolicies deploy\n}\n}"
	r := newRig(t)
	var b *testclient.Client
	for requirement, met := range map[string]bool{
		"role owner admin": true, "role account_manager": false, "role red": false,
		"global_role tester": true, "global_role admin": false,
		"group red": true, "group ops": true, "group blue": false,
		"policy deploy": true, "policy Deploy": false,
		"attribute dept sales it": true, "attribute dept IT": false, "attribute other it": false,
		"role admin\nrequire group red": true, "role admin\nrequire group blue": false,
	} {
		r.load(config{
			global:     catalog,
			connection: "map groups\nmap org_account",
			site:       "saml {\norg acme\nrequire " + requirement + "\n}",
		})
		if b == nil {
			b = r.signedIn(as("alice", "acme:admin", "tester", "red", "other:blue"),
				with("OrgAndUserGroups", "SPOTINST-acme:ops"), with("dept", "it"))
		}
		reply := b.Open(appURL + "/")
		if met {
			r.Reached(reply)
		} else {
			r.Refused(reply, refusal.Forbidden)
		}
	}
	r.load(config{connection: "organizations acme\nmap groups", site: "saml {\nrequire global_role tester\n}"})
	r.Refused(b.Open(appURL+"/"), refusal.Forbidden)
}

func TestScopeFromTheRequest(t *testing.T) {
	c := config{global: "organization a {\naccount a1\n}\norganization b {\naccount b1\n}", connection: "map groups"}
	r := newRig(t)
	route := func(site string) {
		c.site = site
		r.load(c)
	}
	route("saml {\norg {http.request.host.labels.3}\n}")
	b := r.browser()
	r.Sees(r.login(b, "https://a.apps.example.com/", as("alice", "a:admin", "b:group")), "X-Org", "a")
	r.Refused(r.login(b, "https://b.apps.example.com/", as("alice", "a:admin")), refusal.NoAccess)
	r.Refused(b.Fetch(appURL+"/"), refusal.NoAccess)
	root := r.signedIn(as("root", "admin"))

	route("saml {\norg t{header.X-Org}\n}")
	r.Sees(root.Fetch(appURL+"/", "X-Org", "1"), "X-Org", "t1")
	r.Refused(root.Fetch(appURL+"/"), refusal.NoAccess)

	route("saml {\norg {query.org}\naccount {query.account}\n}")
	r.Sees(root.Fetch(appURL+"/?org=a&account=a1"), "X-Org", "a", "X-Account", "a1")
	for _, query := range []string{"org=a&account=b1", "org=a&account=none", "org=a", "org=a&account=a1&x=1;org=b"} {
		r.Refused(root.Fetch(appURL+"/?"+query), refusal.NoAccess)
	}
	route("saml {\norg {query.org}\n}")
	for _, query := range []string{"org=a&org=b", "org=%0A", "org=*", "org=" + strings.Repeat("a", 129)} {
		r.Refused(root.Fetch(appURL+"/?"+query), refusal.NoAccess)
	}

	for _, site := range []string{
		"saml {\norg {path.1}\n}",
		"saml {\norg {http.request.orig_uri.path.1}\n}",
		"@o path_regexp ^/o/([^/]+)\nsaml @o {\norg {re.1}\n}",
	} {
		route(site)
		for _, target := range []string{"/o/a", "/o/a/x", "/o/a/files/x%2Fy;v=1"} {
			r.Sees(r.rawGet(target, b.Cookie(appURL)), "X-Org", "a")
		}
		for _, target := range []string{
			"/o/a/../b/x", "/o/a/..%2fb", "/o/a/..;/b", "/o/a%2Fb/x", "/o%2Fa/b", "/o/b/../a/x", "/o/b/x",
		} {
			r.Refused(r.rawGet(target, b.Cookie(appURL)), refusal.NoAccess)
		}
	}
}

func TestSeveralDirectives(t *testing.T) {
	general := "saml {\norg {query.org}\nheader X-First yes\n}\n"
	admin := "saml /admin* {\nrequire role admin\n}\n"
	r := start(t, config{connection: "map groups", site: general + admin})
	b := r.signedIn(as("alice", "a:admin", "b:tester"))
	b.Post(appURL+"/saml/organization", form("org", "a"))
	r.Sees(b.Fetch(appURL+"/x?org=b"), "X-Org", "b", "X-Role", "tester", "X-First", "yes")
	r.Sees(b.Fetch(appURL+"/admin?org=a"), "X-Org", "a", "X-Role", "admin", "X-First", "yes")
	r.Refused(b.Fetch(appURL+"/admin?org=b"), refusal.Forbidden)

	r.load(config{connection: "map groups", site: admin + general})
	r.Sees(b.Fetch(appURL+"/admin?org=a", "X-First", "forged"), "X-Org", "a", "X-First", "yes")
	r.Refused(b.Fetch(appURL+"/admin?org=b"), refusal.Forbidden)

	r.load(config{connection: "map groups", site: "saml\nsaml {\norg b\nforward jwt\n}"})
	r.Sees(b.Fetch(appURL+"/"), "X-Org", "", "X-Role", "")
}

func TestRequestMatcher(t *testing.T) {
	r := start(t, config{
		connection: "map groups",
		site: `@early {
	saml role admin
	path /early
}
redir @early /moved
saml {
	org {query.org}
	public /public /early
}
@admins saml role admin
@anyone saml
request_header @admins X-Admin yes
request_header @anyone X-Anyone yes`,
	})
	b := r.signedIn(as("alice", "a:admin", "b:tester"))
	b.Post(appURL+"/saml/organization", form("org", "a"))
	r.Sees(b.Fetch(appURL+"/?org=a"), "X-Admin", "yes", "X-Anyone", "yes")
	r.Sees(b.Fetch(appURL+"/?org=b"), "X-Admin", "", "X-Anyone", "yes")
	r.Sees(b.Fetch(appURL+"/public?org=c"), "X-Admin", "", "X-Anyone", "")
	r.Sees(r.browser().Fetch(appURL+"/public?org=a", "X-Role", "admin"), "X-Admin", "", "X-Anyone", "")
	testenv.Equal(t, "an admin's redirect", b.Fetch(appURL+"/early").Location(), "/moved")
	r.Reached(r.signedIn(as("bob", "a:tester")).Fetch(appURL + "/early"))
	r.Reached(r.browser().Fetch(appURL + "/early"))
}

func TestStepUpByAge(t *testing.T) {
	r := start(t, config{site: "saml\nsaml /pay* {\nmax_auth_age 1m\n}"})
	stale := func(response *testidp.Response) { response.AuthnInstant = response.AuthnInstant.Add(-2 * time.Minute) }
	b := r.signedIn()
	r.Reached(b.Fetch(appURL + "/pay"))
	advance(time.Minute)
	r.Reached(b.Fetch(appURL + "/other"))
	denied := b.Fetch(appURL + "/pay")
	r.Refused(denied, refusal.LoginRequired)
	for _, address := range []string{appURL + "/pay", decode[map[string]string](t, denied.Body)["login_url"]} {
		testenv.Equal(t, "ForceAuthn", r.request(b, address).ForceAuthn, true)
		r.Refused(r.login(b, address, stale), refusal.StepUpFailed)
	}
	r.Reached(b.Fetch(appURL + "/other"))
	r.Reached(r.login(b, appURL+"/saml/login", stale))
	r.Refused(b.Fetch(appURL+"/pay"), refusal.LoginRequired)

	r.Refused(r.login(b, appURL+"/pay", skewed(-30*time.Minute), func(response *testidp.Response) {
		response.NotOnOrAfter = now().Add(time.Hour)
	}), refusal.StepUpFailed)
	for _, skew := range []time.Duration{-2 * time.Minute, 2 * time.Minute} {
		r.Reached(r.login(b, appURL+"/pay", skewed(skew)))
		advance(time.Minute)
		r.Refused(b.Fetch(appURL+"/pay"), refusal.LoginRequired)
	}
	r.Reached(r.login(b, appURL+"/pay", func(response *testidp.Response) {
		response.AuthnInstant = now().Add(time.Minute)
	}))
	advance(time.Minute)
	r.Refused(b.Fetch(appURL+"/pay"), refusal.LoginRequired)
}

func TestStepUpByClass(t *testing.T) {
	r := start(t, config{site: "saml /pay* {\nauthn_context urn:mfa urn:key\n}"})
	b := r.signedIn()
	testenv.Equal(t, "requested", strings.Join(r.request(b, appURL+"/pay").AuthnContexts, " "), "urn:mfa urn:key")
	r.Refused(r.login(b, appURL+"/pay"), refusal.StepUpFailed)
	contains(t, r.LastRefusal(), "urn:mfa", testidp.PasswordClass)
	r.Refused(b.Fetch(appURL+"/pay"), refusal.LoginRequired)
	r.Reached(r.login(b, appURL+"/pay", func(response *testidp.Response) { response.AuthnContext = "urn:key" }))
}

func TestStepUpOverSeveralDirectivesCannotLoop(t *testing.T) {
	r := start(t, config{
		site: "saml /a* {\nauthn_context one two\nmax_auth_age 1h\n}\nsaml /ab " +
			"{\nauthn_context two three\n}\nsaml /ac {\nauthn_context three\n}",
	})
	b := r.signedIn(func(response *testidp.Response) { response.AuthnContext = "one" })
	request := r.request(b, appURL+"/ab")
	testenv.Equal(t, "requested", strings.Join(request.AuthnContexts, " "), "two")
	testenv.Equal(t, "ForceAuthn", request.ForceAuthn, true)
	r.Refused(b.Open(appURL+"/ac"), refusal.Forbidden)
}
