package review_test

import (
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/review"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// listing writes a site's lists on one line, without the rules.
func listing(site review.Site) string {
	var rows []string
	add := func(label string, items ...string) {
		if len(items) > 0 {
			rows = append(rows, label+" "+strings.Join(items, " "))
		}
	}
	add("protected", site.Protected...)
	add("public", site.Public...)
	add("files", site.PublicFiles...)
	for _, idle := range site.IdleFiles {
		add("idle", idle.Path+":", idle.Reason)
	}
	add("open", site.Open...)
	for _, c := range site.Conditions {
		add("depends", c.Path, "on", strings.Join(c.On, ", "))
	}
	for _, s := range site.Scripts {
		add("script", s.Path, s.Script)
	}
	for _, r := range site.Redirects {
		add("redirect", r.Path, r.To)
	}
	add("refused", site.Refused...)
	add("verifies", site.Verifies...)
	add("unknown", site.Unknown...)
	add("fallback?", site.UnknownFallbacks...)
	return strings.Join(rows, "; ")
}

// Each listing is held against real requests: a stranger is kept out of the paths in closed, and gets those in open.
var listings = []struct{ site, want, closed, open string }{
	{
		site:   "saml { public /health *.css } saml /admin/* · PROXY",
		want:   "protected /* /admin/*; public *.css /health; fallback? *.css",
		closed: "/x /admin/a.css",
		open:   "/health /a.css",
	},
	{
		site:   "saml { public /status } PHP",
		want:   "protected /*; public /status; script /status /index.php",
		closed: "/ /index.php",
		open:   "/status",
	},
	{
		site: "@out not remote_ip 127.0.0.0/8 · saml @out · PROXY",
		want: "protected /*; open /*; depends /* on the client's address",
		open: "/x",
	},
	{
		site:   "saml_endpoints · handle_path /app/* { saml { public /ping } PROXY } reverse_proxy OTHER",
		want:   "protected /app/*; public /app/ping; open /*",
		closed: "/app/x",
		open:   "/app/ping /x",
	},
	{
		site:   `@m path_regexp ^/(admin|staff)/|\.csv$ · saml @m · PROXY`,
		want:   "protected *.csv /admin/* /staff/*; open /*",
		closed: "/a.csv /admin/x /staff/x",
		open:   "/x",
	},
	{
		site:   "saml_verify /auth · respond 403",
		want:   "refused /*; verifies /auth",
		closed: "/x",
	},
	{
		site:   "redir /standup https://meet.test/secret · saml · PROXY",
		want:   "protected /*; redirect /standup https://meet.test/secret",
		closed: "/x",
		open:   "/standup",
	},
	{
		site:   "saml · route { redir /standup https://meet.test/secret } PROXY",
		want:   "protected /*",
		closed: "/standup",
	},
	{
		site:   "@m query go=standup · redir @m https://meet.test/secret · saml · PROXY",
		want:   "protected /*; depends /* on the query; redirect /* https://meet.test/secret",
		closed: "/x",
		open:   "/x?go=standup",
	},
	{
		site:   "@m path_regexp ^/[^.]*[^/]$ · redir @m {path}/ · saml · PROXY",
		want:   "protected /*; redirect /* {http.request.uri.path}/",
		closed: "/x/ /x.html",
		open:   "/x",
	},
	{
		site:   "@m path_regexp [^0-9]$ · redir @m /1 · saml · PROXY",
		want:   "redirect /* /1; unknown /*",
		closed: "/1",
		open:   "/x",
	},
	{
		site:   "saml /admin/* · respond /.git/* 403 · PROXY",
		want:   "protected /admin/*; open /*; refused /.git/*",
		closed: "/admin/x /.git/config",
		open:   "/x",
	},
	{
		site:   "saml { public_files /skin/* /api.php } PHP",
		want:   "protected /*; files /skin/*; idle /api.php: it names a script",
		closed: "/skin/missing.css /api.php",
		open:   "/skin/site.css",
	},
	{
		site:   "root * WWW · try_files {path} /index.php · saml { public_files *.css } PROXY",
		want:   "protected /*; files *.css",
		closed: "/missing.css",
		open:   "/skin/site.css",
	},
	{
		site:   "saml { public_files /skin/* } root * WWW · php_fastcgi FPM { try_files /index.php }",
		want:   "protected /*; idle /skin/*: /index.php answers even if the file exists",
		closed: "/skin/site.css",
	},
	{
		site:   "saml /index.php · PHP",
		want:   "protected /* / /index.php /index.php/*; open /*; depends /* on whether a file exists",
		closed: "/ /x /index.php",
		open:   "/skin/site.css /api.php",
	},
	{
		site:   "saml /api.php · saml /admin/index.html · root * WWW · file_server",
		want:   "protected /admin/ /admin/index.html /api.php /api.php/*; open /*",
		closed: "/admin/ /api.php/x",
		open:   "/",
	},
	{
		site:   "route { metrics /metrics · saml · PROXY }",
		want:   "protected /*; open /metrics",
		closed: "/x",
		open:   "/metrics",
	},
	{
		site:   "saml /tool/admin* · handle_path /tool* { PROXY }",
		want:   "protected /tool/admin* /tooladmin*; open /*",
		closed: "/tool/admin/users /tooladmin/users",
		open:   "/tool/x /tool/tool/admin",
	},
	{
		site:   "uri strip_prefix /tool · saml /tool/admin* · PROXY",
		want:   "protected /admin* /tool/admin* /tooladmin*; open /*",
		closed: "/tool/admin/users /tooladmin/users /admin/users",
		open:   "/tool/x /x",
	},
	{
		site:   "saml /tool/admin* · route { uri /tool/* strip_prefix /tool · PROXY }",
		want:   "protected /admin* /tool/admin*; open /*",
		closed: "/tool/admin/users /admin/users",
		open:   "/tool/x /tooladmin/users",
	},
	{
		site:   "wrapper /app/* { saml } saml_endpoints · PROXY",
		want:   "open /*; unknown /app/*",
		closed: "/app/x",
		open:   "/x",
	},
	{
		site:   "saml { public_files /skin/* } root * WWW · PROXY { rewrite /index.php }",
		want:   "protected /*; idle /skin/*: the path is rewritten to /index.php",
		closed: "/skin/site.css",
	},
	{
		site:   "saml { public_files /skin/* } rewrite * /index.php · PHP",
		want:   "protected /*; idle /skin/*: /index.php answers even if the file exists",
		closed: "/skin/site.css",
	},
	{
		site:   "saml { public_files /skin/* } root * /no/such/folder · PROXY",
		want:   "protected /*; idle /skin/*: the root /no/such/folder does not exist on this machine",
		closed: "/skin/site.css",
	},
	{
		site:   "saml { public_files /skin/* } @page not path *.css · rewrite @page /index.php · PHP",
		want:   "protected /*; files /skin/*.css",
		closed: "/skin/x",
		open:   "/skin/site.css",
	},
	{
		site:   "@m not path /assets/* /status · saml @m · PROXY",
		want:   "protected /*; open /assets/* /status; fallback? /assets/*",
		closed: "/x",
		open:   "/assets/gone.css",
	},
	{
		site:   "saml { public /* } PROXY",
		want:   "public /*",
		closed: "/a/..;/b /a%01b",
		open:   "/x /a;v=1 /a%2Fb",
	},
	{
		site: "@m { method DELETE · path /status } saml @m · PHP",
		want: "protected /status; open /* /status; depends /status on the method; " +
			"script /* /index.php; script /status /index.php",
		open: "/status",
	},
	{
		site:   "@m query op=write · saml @m · PHP",
		want:   "protected /*; open /*; depends /* on the query; script /* /index.php",
		closed: "/x?op=write",
		open:   "/x",
	},
	{
		site:   "@m `{query.op} == 'write'` · saml_endpoints · handle @m { saml } respond hi",
		want:   "protected /*; open /*; depends /* on an expression",
		closed: "/x?op=write",
		open:   "/x",
	},
}

func TestListingsAreTrue(t *testing.T) {
	for _, c := range listings {
		t.Run("", func(t *testing.T) {
			testenv.Equal(t, c.site, listing(reviewOf(t, caddyfile(c.site)).Sites[0]), c.want)
			config, _ := adapt(t, caddyfile(c.site))
			server := serve(t, config)
			openPaths := strings.Fields(c.open)
			for _, path := range slices.Concat(openPaths, strings.Fields(c.closed)) {
				got := server.exposureOf(t, "https://app.test"+path)
				if (got >= open) != slices.Contains(openPaths, path) {
					t.Errorf("%s: %s is %s", c.site, path, got)
				}
			}
		})
	}
}

func TestSitesAreNamedByTheirAddresses(t *testing.T) {
	var names []string
	for _, site := range reviewOf(t, caddyfile("https://app.test { saml } http://:9092 { saml_verify }")).Sites {
		names = append(names, site.Name)
	}
	testenv.Equal(t, "names", strings.Join(names, " "), "https://app.test http://:9092")
}

func TestRulesShowWhoMayEnter(t *testing.T) {
	const short = "saml · handle /admin/* { saml { require group ops } } handle /admin/data.json { respond data } " +
		"saml /staff* { require group staff } | | groups"
	got := reviewOf(t, caddyfile(short)).Sites[0].Rules
	want := []review.Rule{
		{Path: "/*", Require: []string{}},
		{Path: "/admin/*", Require: []string{`group ["ops"]`}, Except: "/admin"},
		{Path: "/admin/data.json", Require: []string{}},
		{Path: "/staff*", Require: []string{`group ["staff"]`}},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}
