package caddysaml

import (
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// wantOpen fails unless a stranger gets an answer for each of the targets.
func (r *rig) wantOpen(targets ...string) {
	r.t.Helper()
	for _, target := range targets {
		r.Status(r.rawGet(target, ""), http.StatusOK)
	}
}

// wantLogin fails unless each of the targets needs a login.
func (r *rig) wantLogin(targets ...string) {
	r.t.Helper()
	for _, target := range targets {
		r.Refused(r.rawGet(target, ""), refusal.LoginRequired)
	}
}

// writeFiles makes files in the folder DIR/www.
func (r *rig) writeFiles(names ...string) {
	r.t.Helper()
	for _, name := range names {
		testenv.Must(r.t, os.MkdirAll(filepath.Join(r.dir, "www", filepath.Dir(name)), 0o700))
		r.write(filepath.Join("www", name), []byte(name))
	}
}

func TestPublicPaths(t *testing.T) {
	r := start(t, config{
		connection: "map groups",
		site: `
		rewrite /rewritten/* /public/x
		rewrite /by-query /public/{query.to}
		saml {
			org acme
			require role admin
			public /public/* /health
			public *.ico
		}`,
	})
	r.wantOpen("/public/", "/public/a/b.c..d?x=/../", "/public/a%20b", "/health", "/favicon.ico", "/public/ȺȺȺȺ%2dx")
	r.wantOpen("/public//x", "/public/ȺȺȺȺ%2fx", "/public/%23lobby", "/public/100%25.pdf", "/public/x;jsessionid=1")
	r.wantLogin("/public", "/publicity", "/health/x", "/PUBLIC/x", "/public%2fx", "//public/x")
	r.wantLogin("/admin/../public/x", "/admin/..%2fpublic/x", "/public/../admin", "/public/%2e%2e/admin", "/public/./x")
	r.wantLogin("/public/..;/admin", "/public/..%5cadmin", `/public/..\admin`, "/public/%252e%252e/admin")
	r.wantLogin("/admin;.ico", "/admin%3f.ico", "/admin%23.ico", "/admin%00.ico", "/index.php/a.ico")
	r.wantLogin("/rewritten/a", "/by-query?to=x", "/rewritten/a/..;/x", "/by-query?to=..%3B")

	r.Sees(r.signedIn(as("bob", "acme:tester")).Fetch(appURL+"/health"), "X-User", "bob", "X-Role", "tester")
	r.Sees(r.signedIn(as("eve", "other:admin")).Fetch(appURL+"/health"), "X-User", "", "X-Role", "")
	r.Sees(r.browser().Fetch("http://127.0.0.1/health"), "X-User", "")

	r.load(config{connection: "map groups", site: "saml {\npublic /health\n}"})
	amy := r.signedIn(as("amy", "a:admin", "b:admin"))
	r.Sees(amy.Fetch(appURL+"/health"), "X-User", "amy", "X-Org", "", "X-Role", "")
}

func TestLogSaysWhyPublicDidNotApply(t *testing.T) {
	r := start(t, config{site: "saml {\npublic *.css\n}"})
	r.wantLogin("/secret")
	lacks(t, r.LastRefusal(), "`public`")
	r.wantLogin("/secret;.css")
	contains(t, r.LastRefusal(), "`public` does not apply, as the app could read the path as")

	r.Status(r.browser().Open(appURL+"/index.php/a.css"), http.StatusFound)
	r.WantLog("a path that fits a public pattern needs a login", "runs the script")
}

func TestPublicFiles(t *testing.T) {
	const directive = "saml {\npublic_files /skin/* /favicon.ico\n}\n"
	r := newRig(t)
	r.writeFiles("skin/a.css", "skin/theme.php", "skin/more/index.html", "index.html", "secret.txt")
	for name, site := range map[string]string{
		"a proxied app":        "root DIR/www\n" + directive,
		"a file server":        "root DIR/www\n" + directive + "handle {\nfile_server\n}",
		"a root set later":     directive + "handle {\nroot DIR/www\nfile_server\n}",
		"a file server's root": directive + "handle {\nfile_server {\nroot DIR/www\n}\n}",
		"an earlier fallback":  "root DIR/www\ntry_files {path} /index.html\n" + directive + "handle {\nfile_server\n}",
		"a later fallback":     "root DIR/www\n" + directive + "handle {\ntry_files {path} /index.html\nfile_server\n}",
	} {
		t.Log(name)
		r.load(config{site: site})
		r.wantOpen("/skin/a.css", "/skin/a.css?v=1")
		r.wantLogin("/skin/gone.css", "/favicon.ico", "/skin/", "/skin/more/",
			"/skin/more", "/skin/a.css/", "/skin/a.css/x")
		r.Refused(r.browser().Post(appURL+"/skin/a.css", nil), refusal.LoginRequired)
		r.wantLogin("/skin/theme.php", "/secret.txt", "/skin/../secret.txt", "/skin/..%2fsecret.txt")
	}

	r.load(config{site: "saml {\npublic_files /static/skin/*\n}\nhandle_path /static/* {\nroot DIR/www\nfile_server\n}"})
	r.wantOpen("/static/skin/a.css")
	r.wantLogin("/static/skin/gone.css")
	contains(t, r.LastRefusal(), "`public_files` does not apply")

	r.load(config{site: "root DIR/www\n" + directive + "handle {\nreverse_proxy UPSTREAM {\nrewrite /index.php\n}\n}"})
	r.wantLogin("/skin/a.css")

	// A file that is not served after all does not lead a stranger to the app by way of the error routes.
	r.load(config{site: "root DIR/www\n" + directive + "handle {\nfile_server {\nhide a.css\n}\n}" + errorsToTheApp})
	r.Status(r.rawGet("/skin/a.css?page=payroll", ""), http.StatusNotFound)
	r.Reached(r.signedIn().Fetch(appURL + "/skin/a.css"))

	// The folder that Caddy runs in is no site's root.
	r.load(config{site: "saml {\npublic_files *\n}"})
	r.wantLogin("/go.mod")

	testenv.ErrorHas(t, r.tryLoad(config{site: "saml {\npublic_files favicon.ico\n}"}), "is not a path")
	testenv.ErrorHas(t, r.tryLoad(config{site: "saml_verify {\npublic_files /a.css\n}"}), "forward auth cannot tell")
}

func TestIndexFileNeedsALoginUnderItsFoldersName(t *testing.T) {
	r := newRig(t)
	r.writeFiles("plans/start.html", "docs/a.txt")
	r.load(config{
		site: "root DIR/www\n@pages path *.html\nsaml @pages\nhandle {\nfile_server browse {\nindex start.html\n}\n}",
	})
	r.wantLogin("/plans/start.html", "/plans/")
	r.wantOpen("/docs/", "/docs/a.txt")

	r.load(config{site: "saml /panel/index.php"})
	r.wantLogin("/panel/")
	r.wantOpen("/panel/other", "/")
}

func TestQueryThatAMatcherCannotReadCountsAsMatched(t *testing.T) {
	r := newRig(t)
	for _, matcher := range []string{
		"query op=write",
		"expression `{query.op} == 'write'`",
		"expression `query({'op': 'write'})`",
		"vars {query.op} write",
		"vars {mapped} yes",
		"not query op=read",
	} {
		t.Log(matcher)
		r.load(config{site: "map {query.op} {mapped} {\nwrite yes\n}\n@w {\npath /page\n" + matcher + "\n}\nsaml @w"})
		r.wantLogin("/page?op=write", "/page?op=write&x=;", "/page?x=1;op=write", "/page?op=write&x=%zz")
		r.wantLogin("/page?op=read&op=write", "/page?op=write&op=read")
		r.wantLogin("/page?+op=write", "/page?op%00x=write", "/page?op[]=write", "/page?OP=write",
			"/page?op=read&%20op=write")
		r.wantOpen("/page?op=read", "/page?op=read&x=1&x=2&Y.z=3", "/other?op=write&x=;")
	}

	for _, matcher := range []string{"query service=push", "expression `path('*/push') || query({'service': 'push'})`"} {
		r.load(config{site: "@push " + matcher + "\nsaml @push"})
		r.wantLogin("/?service=push&x=;", "/?p=tools.git;service=push", "/?%73ervice=push&x=%")
		r.wantOpen("/?p=tools.git;a=summary")
	}

	r.load(config{site: "@staff expression `{path}.startsWith('/staff/')`\nsaml @staff\nsaml /admin/*"})
	r.wantOpen("/page?x=;", "/page?discount=100%")
}

func TestEveryKindOfMatcherTriesEveryReading(t *testing.T) {
	r := newRig(t)
	for _, matcher := range []string{
		"path /staff/*",
		"path_regexp ^/staff/",
		"expression `{path}.startsWith('/staff/')`",
		"expression `{http.request.orig_uri.path}.startsWith('/staff/')`",
		"expression `{uri}.startsWith('/staff/')`",
		"vars_regexp {path} ^/staff/",
		"vars {path.0} staff",
	} {
		t.Log(matcher)
		r.load(config{site: "@staff " + matcher + "\nsaml @staff"})
		r.wantLogin("/staff/pay", "//staff/pay", "/;v=1/staff/pay", "/staff;v=1/pay", "/%73taff/pay", "/STAFF/pay")
		r.wantLogin("//host/staff/pay", "/index.php/staff/pay", "/x/../staff/pay")
		r.wantOpen("/shop/pay", "//shop/pay", "/shop;v=1/pay", "/Shop/")
		testenv.Equal(t, "what the app gets", r.Reached(r.rawGet("/shop;v=1//pay", "")).URI, "/shop;v=1//pay")
	}

	// To Caddy this path has four segments, and to most apps three.
	r.load(config{site: "saml /branches/*/settings"})
	r.wantLogin("/branches/fix%2Flogin/settings")
	r.wantOpen("/branches/fix%2Flogin/log")
}

func TestPrefixThatIsStrippedHidesNoPath(t *testing.T) {
	r := newRig(t)
	for name, c := range map[string]struct{ site, toAdmin, toShop string }{
		"beside handle_path": {
			site:    "handle_path /tool* {\nreverse_proxy UPSTREAM\n}",
			toAdmin: "/tooladmin/users",
			toShop:  "/toolshop",
		},
		"after a strip":      {site: "uri strip_prefix /tool", toAdmin: "/admin/users", toShop: "/shop"},
		"after one for some": {site: "uri /tool/* strip_prefix /tool", toAdmin: "/admin/users", toShop: "/shop"},
		"before a strip": {
			site:    "handle {\nuri strip_prefix /tool\nreverse_proxy UPSTREAM\n}",
			toAdmin: "/admin/users",
			toShop:  "/shop",
		},
		"before one for some": {
			site:    "handle {\nuri /tool/* strip_prefix /tool\nreverse_proxy UPSTREAM\n}",
			toAdmin: "/admin/users",
			toShop:  "/shop",
		},
	} {
		t.Log(name)
		r.load(config{site: "saml /tool/admin*\n" + c.site})
		r.wantLogin("/tool/admin/users", c.toAdmin)
		r.wantOpen("/tool/shop", c.toShop)
		testenv.Equal(t, "what the app gets", r.Reached(r.signedIn().Fetch(appURL+c.toAdmin)).URI, "/admin/users")
	}

	r.load(config{site: "uri strip_prefix /{path.0}\nsaml /acme/admin*"})
	r.wantLogin("/acme/admin/users")
	r.wantOpen("/acme/shop")

	// A login for all of the prefix leaves the app's other entrance open, and loading says so.
	for _, strip := range []string{"uri strip_prefix /tool", "uri /tool/* strip_prefix /tool"} {
		const warning = "the same app gets the same path"
		before := len(r.Logged(warning))
		r.load(config{site: strip + "\nsaml /tool/*"})
		testenv.Equal(t, "warnings about "+strip, len(r.Logged(warning))-before, 1)
		r.wantLogin("/tool/admin/users", "//tool//admin/users")
		r.wantOpen("/admin/users")
	}

	// Another app's /admin is not this one's.
	r.load(config{site: "saml /tool/admin*\nsaml /billing*\nhandle_path /tool/* {\nreverse_proxy UPSTREAM\n}"})
	r.wantOpen("/admin/users", "/tool/billing")
}
