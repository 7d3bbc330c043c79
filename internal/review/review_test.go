package review_test

import (
	"bytes"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"text/template"

	"github.com/caddysaml/caddy-saml/internal/review"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

const (
	basicAuth = "basic_auth { bob $2a$14$Zkx19XLiW6VYouLHR5NmfOFU0z2GTNmpkT/5qqR7hx4IjWJPDhjvG }"
	notOurs   = "@app not path /saml/* · "
	policies  = " | organization acme { account prod { policies deploy } } | map org_account"
)

// Each mistake gives one finding. In its twin, [[this=>that]] is corrected as the finding says.
var mistakes = []struct{ name, short, want string }{
	{"no directive", "[[=>saml]] · PROXY", "https://app.test: nothing is protected"},
	{"only endpoints", "saml[[_endpoints=>]] · PROXY", "nothing is protected"},
	{"directive too late", "https://app.test { saml } https://b.test { [[=>saml]] · route { PROXY · [[saml=>]] } } | origins https://b.test", "https://b.test: nothing is protected"},
	{"inside handle", "[[=>saml_endpoints]] · handle /app/* { saml · PROXY }", "https://app.test: logins fail, as nothing serves /saml/*"},
	{"inside handle, other prefix", "[[=>saml_endpoints]] · route /app/* { saml · PROXY } | path_prefix /sso", "nothing serves /sso/*"},
	{"inside handle, second site", "https://app.test { saml } https://b.test { [[=>saml_endpoints]] · handle_path /app/* { saml } } | origins https://b.test", "https://b.test: logins fail"},
	{"endpoints rewritten away", "@m not path /app/* · rewrite @m /home · [[handle /saml/* { saml_endpoints }=>saml_endpoints]] · handle /app/* { saml }", "nothing serves /saml/*"},
	{"url without endpoints", "https://app.test { [[=>saml_endpoints]] · respond hi } https://b.test { saml } | origins https://b.test", "https://app.test: logins fail"},
	{"url without a site", "https://b.test { saml } [[=>https://app.test { saml_endpoints }]] | origins https://b.test", "https://app.test: no site serves"},
	{"adopted path", "[[handle /saml/* { saml_endpoints }=>saml_endpoints]] · handle /app/* { saml } | | acs_url https://app.test/mellon/post", "nothing serves /mellon/post"},
	{"adopted host", "https://app.test { saml } [[=>https://old.test { saml_endpoints }]] | | acs_url https://old.test/acs", "https://old.test: no site serves"},
	{"unstripped", "saml_endpoints · handle /app/* { saml · PROXY } handle { [[=>saml { public /* }]] · PROXY }", "requests for /* reach a proxy"},
	{"unstripped PHP", "saml_endpoints · [[handle /app/* { saml }=>saml /app/*]] · php_fastcgi localhost:9000", "reach a proxy"},

	{"protected logout_url", "saml { public /health [[=>/bye]] } | logout_url /bye", "a logout would start one"},
	{"comma", "saml { require group staff[[,=>]] admins }", "ends with a comma"},
	{"host not in origins", "https://app.test, https://b.test { saml } | [[=>origins https://b.test]]", "Add https://b.test to `origins`"},
	{"port not in origins", "https://app.test { saml } https://app.test:8443 { saml } | [[=>origins https://app.test:8443]]", "Add https://app.test:8443 to"},
	{"mapped port", "https://app.test:8443 { saml } https://login.test:8443 { saml_endpoints } | url https://login.test:8443 · origins https://app.test | | [[=>https_port 8443]]", "`https_port 8443`"},
	{"loopback port", "http://localhost:8080, http://localhost:8081 { saml } | url http://localhost:8080 · [[=>origins http://localhost:8081]]", "Add http://localhost:8081 to"},
	{"wildcard", "https://app.test, https://*.apps.test { saml } | [[=>origins https://*.apps.test]]", "Add https://*.apps.test to"},
	{"two labels", "https://app.test, https://a.b.apps.test { saml } | origins https://*.[[=>b.]]apps.test", "Add https://a.b.apps.test to"},
	{"behind a balancer", "http://app.test:8080, http://b.test:8080 { saml } | [[=>origins https://b.test]]", "Add https://b.test to"},
	{"host in a wildcard site", "https://*.x.test { @a host a.x.test · @b host b.x.test · handle @a { saml } handle @b { saml } handle { PROXY } } | url https://a.x.test · [[=>origins https://b.x.test]]", "https://b.x.test: nobody can sign in"},

	{"role", "saml { require role tester [[admn=>admin]] } | | map groups", `role "admn". Write admin`},
	{"role without a map", "saml { require role admin } | | [[=>map groups]]", `role "admin"`},
	{"role without an alias", "saml { require role admin } | | map groups { alias Staff tester · [[=>alias Boss admin]] }", `role "admin"`},
	{"role in a matcher", "saml · @a not saml role [[Admin=>admin]] · respond @a 403 | | map groups", `role "Admin". Write admin`},
	{"global role", "saml { require global_role admin } | | map groups · organizations [[acme=>*]]", `global_role "admin"`},
	{"scoped role as global", "saml { require [[global_=>]]role ADMIN } | | map org_account", `global_role "ADMIN"`},
	{"policy", "saml { require policy [[deplyo=>deploy]] }" + policies, `policy "deplyo". Write deploy`},
	{"placeholder in header", "saml { header Mail {http.auth.user.[[emial=>email]]} }", "Write {http.auth.user.email}"},
	{"placeholder in a proxy", "saml · PROXY { header_up G {http.auth.user.[[group=>groups]]} }", "Write {http.auth.user.groups}"},
	{"placeholder in a transport", "saml · php_fastcgi localhost:9000 { env U {http.auth.user.[[ID=>id]]} }", "Write {http.auth.user.id}"},
	{"placeholder in an expression", "saml · @a `{http.auth.user.[[rol=>role]]} == 'x'` · respond @a hi", "Write {http.auth.user.role}"},
	{"placeholder in errors", "saml · handle_errors { respond {http.auth.user.[[=>attr.]]uid} }", "{http.auth.user.uid} is not"},
	{"cache_control", "saml_endpoints · saml_verify /auth { [[cache_control private=>]] }", "`cache_control` has no effect"},

	{"target in public", "try_files {path} /index.php · saml { public [[/index.php=>/status]] } PROXY", "`try_files` turns /* into /index.php, which is in `public`"},
	{"target in public, moved", "[[=>route { ]]rewrite /ping /health[[=> }]] · saml { public /health } PROXY", "`rewrite` turns /ping into /health"},
	{"suffix in public", "uri strip_suffix .html · saml { public /about [[=>/about.html]] } PROXY", "`uri` turns /about.html into /about"},
	{"target left out", "rewrite /ping /health · @m not path /health [[=>/ping]] · saml @m · PROXY", "which the matcher of `saml` leaves out"},
	{"public leads elsewhere", "rewrite /health /admin/status · saml { public /health [[=>/admin/status]] } PROXY", "turns /health, which is in `public`, into /admin/status"},
	{"around handle", "saml_endpoints · try_files {path} /index.html · [[handle /admin/* { saml }=>saml /admin/*]] · file_server", "`try_files` turns /admin/* into /index.html before Caddy picks"},
	{"around a role", "rewrite * /index.php · saml · [[handle=>saml]] /admin/* { [[saml { =>]]require role admin[[ }=>]] } PROXY | | map groups", "as in `saml /admin/*`"},
	{"handle_path after", "@m path /admin/* [[=>/v1/admin/*]] · saml @m · handle_path /v1/* { PROXY } handle { PROXY }", "turns /v1/admin/* into /admin/* after"},
	{"handle_path past a role", "saml · @m path /admin/* [[=>/v1/admin/*]] · saml @m { require role admin } handle_path /v1/* { PROXY } handle { PROXY } | | map groups", "turns /v1/admin/* into /admin/*"},
	{"handle_path past an earlier role", "@m path /admin/* [[=>/v1/admin/*]] · saml @m { require role admin } saml · handle_path /v1/* { PROXY } PROXY | | map groups", "turns /v1/admin/* into /admin/*"},
	{"rewrite after", "@m path /admin/* [[=>/panel]] · saml @m · route { rewrite /panel /admin/home · PROXY }", "turns /panel into /admin/home after"},
	{"expression after", "@m path /admin/* [[=>/old/*]] · saml @m · route { uri path_regexp ^/old/ / · PROXY }", "turns /old/admin/* into /admin/*"},
	{"public prefix stripped", "saml { public [[/pub/*=>/pub/logo.png]] } handle_path /pub/* { PROXY } handle { PROXY }", "turns /pub/* into /*"},

	{"errors, named route", "http://app.test { [[=>saml { public /* }]] · invoke gate · handle_errors { PROXY } } &(gate) { saml }", "`handle_errors` hands requests that met no"},
	{"errors, directive in them", "[[=>saml { public /* }]] · handle_errors { handle /a { saml } handle { PROXY } } saml_endpoints", "`handle_errors` hands requests that met no"},
	{"errors by status", "request_body { max_size 1MB } saml · PROXY · handle_errors [[4xx=>5xx 404]] { PROXY }", "if `request_body` fails"},
	{"errors after basic_auth", "saml_endpoints · " + basicAuth + " handle { saml · PROXY } handle_errors { [[=>rewrite * /error]] · PROXY }", "if `basic_auth` fails a request for /*"},
	{"errors after request_body", "request_body { max_size 1MB } saml · file_server · handle_errors { [[=>saml]] · file_server }", "if `request_body` fails"},
	{"errors after try_files", "saml_endpoints · handle { try_files {path} =404 · saml · PROXY } handle_errors { [[=>saml]] · PROXY }", "if `try_files` fails"},

	{"redir", notOurs + "redir [[=>@app]] https://new.test{uri} · saml", "`redir` gets /saml/login before our endpoints and redirects it. Give it a matcher with `not path /saml/*`"},
	{"redir to a slash", "@m { not path */ · [[=>not path /saml/*]] } redir @m {path}/ · saml", "`redir` gets"},
	{"redir of strangers", "@m { not saml · [[=>not path /saml/*]] } redir @m /saml/login · saml", "`redir` gets"},
	{"small body", "request_body { max_size [[4KB=>1MB]] } saml", "`request_body` gets /saml/corp/acs"},
	{"no cookie", notOurs + "request_header [[=>@app]] -Cookie · handle { saml }", "takes away its Cookie header"},
	{"basic_auth", "[[=>saml_endpoints]] · " + basicAuth + " handle { saml }", "`basic_auth` gets"},
	{"forward_auth", notOurs + "route { forward_auth [[=>@app]] localhost:9001 { uri /auth } saml }", "`forward_auth` gets"},
	{"abort", notOurs + "route { abort [[=>@app]] · saml }", "`abort` gets"},
	{"no posts", "@m { method POST · [[=>not path /saml/*]] } route { error @m 405 · saml }", "`error` gets /saml/corp/acs"},
	{"intercept", "intercept { @m status [[3xx=>404]] · handle_response @m { respond hi } } handle { saml }", "`intercept` gets"},

	{"scope named later", "saml · [[handle /acme/* { saml { org acme } }=>saml /acme/* { org acme }]] · PROXY | console", "gets `org_required` at /acme/*"},
	{"copy before a scope", "saml { org acme } [[request_header=>route { request_header]] R {http.auth.user.role} [[=>}]] · handle /g/* { saml { org globex } } PROXY", "`request_header` copies the identity before a directive names another scope"},
	{"copy of a header", "route { saml · [[vars r {header.X-Role}=>]] · saml /g/* { org globex } [[=>vars r {header.X-Role}]] · PROXY }", "`vars` copies the identity before a directive"},
	{"copy before any", "[[=>route { ]]vars u {http.auth.user.id}[[=> }]] · saml", "before `saml` has run"},
}

func TestMistakesAreFoundAndTheirTwinsAreSilent(t *testing.T) {
	correction := regexp.MustCompile(`\[\[(.*?)=>(.*?)\]\]`)
	for _, m := range mistakes {
		t.Run(m.name, func(t *testing.T) {
			found := reviewOf(t, caddyfile(correction.ReplaceAllString(m.short, "$1"))).Warnings
			if len(found) != 1 || !strings.Contains(found[0], m.want) {
				t.Errorf("want one finding with %q, got %q", m.want, found)
			}
			wantSilence(t, caddyfile(correction.ReplaceAllString(m.short, "$2")))
		})
	}
}

func wantSilence(t *testing.T, caddyfile string) {
	t.Helper()
	if found := reviewOf(t, caddyfile).Warnings; len(found) > 0 {
		t.Errorf("got %q for:\n%s", found, caddyfile)
	}
}

func TestOrdinarySitesAreSilent(t *testing.T) {
	for _, short := range []string{
		"encode gzip · templates · header -Set-Cookie · method PUT · request_header -Cookie · " + basicAuth + " saml · PROXY",
		"try_files {path} /index.php · saml { public /status /assets/* } saml /admin/* · php_fastcgi localhost:9000 · file_server",
		"@m not path /health /assets/* · saml @m · php_fastcgi localhost:9000 · file_server",
		"saml { public /assets/* } handle /api/* { PROXY } handle { try_files {path} /index.html · file_server }",
		"@m not file · rewrite @m /index.php · saml { public /status } PROXY",
		"try_files {path} /index.php · @m { path /admin/* · not path /admin/logo.png } saml @m · PROXY",
		"saml_endpoints · handle_path /app/* { saml { public /health } PROXY }",
		"saml_endpoints · handle_path /app/* { @m not path /open · saml @m · PROXY }",
		"saml_endpoints · handle /admin/* { try_files {path} /admin/index.html · saml · file_server } file_server",
		"saml /admin/* · handle_path /blog/* { reverse_proxy localhost:9001 } handle { PROXY }",
		"saml { public /static/* } handle_path /static/* { root /srv/static · file_server } handle { root /srv/app · file_server }",
		"redir / /app/ · redir /old/* /new · @h protocol http · redir @h https://{host}{uri} · @bad remote_ip 192.0.2.1 · route { abort @bad · saml }",
		"request_body { max_size 10MB } saml · PROXY · handle_errors { rewrite * /{err.status_code}.html · file_server }",
		"request_body { max_size 10MB } saml · PROXY · handle_errors { root /srv/errors · file_server }",
		"saml · PROXY · handle_errors { PROXY }",
		"saml · request_header U {http.auth.user.id} · handle /admin/* { saml { max_auth_age 5m } } PROXY | console",
		"saml · handle /acme/* { saml { org acme } } PROXY",
		"saml · handle /acme/* { saml { org acme } } PROXY | console | organizations acme",
		"saml_endpoints · @in saml · handle @in { file_server } handle { redir * /saml/login }",
		"rewrite /a /{http.request.local.port}{http.request.body}{http.request.tls.version}{http.request.uuid}{http.response.header.A}{client_ip} · saml",
		"http://:8080 { saml · PROXY }",
		"https:// { tls { on_demand } saml } | | | on_demand_tls { ask http://localhost:9000 }",
		"http://app.test:8080 { saml · PROXY }",
		"http://app.test { redir https://app.test{uri} } https://app.test { saml } https://www.app.test { PROXY }",
		"https://*.x.test { saml } | url https://a.x.test",
		"https://app.test { saml } | | | auto_https off",
		"http://127.0.0.1:8080, http://[::1]:8080 { saml } | url http://127.0.0.1:8080 · origins http://[::1]:8080",
		"http://sso.internal:9091 { saml_endpoints · saml_verify /auth }",
	} {
		t.Run("", func(t *testing.T) { wantSilence(t, caddyfile(short)) })
	}
}

func TestOurOwnCaddyfilesAreSilent(t *testing.T) {
	t.Setenv("SCIM_TOKEN", strings.Repeat("s", 32))
	read := func(path string) string {
		data, err := os.ReadFile(path)
		testenv.Must(t, err)
		return string(data)
	}
	dir := t.TempDir()
	var demo bytes.Buffer
	idp := map[string]string{"Name": "IdP", "URL": "x"}
	functions := template.FuncMap{"state": func(name string) string { return "`" + filepath.Join(dir, name) + "`" }, "logFile": func() string { return "log" }}
	testenv.Must(t, template.Must(template.New("").Funcs(functions).Parse(read(testenv.Path(t, "internal/cli/demo/templates/Caddyfile.tmpl")))).Execute(&demo,
		map[string]any{"Origin": "http://localhost:8080", "Port": 8080, "Bind": []string{"127.0.0.1"}, "Upstream": "localhost:9000", "Initech": idp, "Acme": idp, "Globex": idp}))
	all := []string{demo.String(), read(testenv.Path(t, "Caddyfile.example"))}
	for _, pattern := range []string{"README.md", "docs/*.md", "docs/*/*.md"} {
		paths, err := filepath.Glob(testenv.Path(t, pattern))
		testenv.Must(t, err)
		for _, path := range paths {
			for _, fence := range regexp.MustCompile("(?s)```caddyfile\n(.*?)```").FindAllStringSubmatch(read(path), -1) {
				if strings.Contains(fence[1], "\tconnection ") {
					all = append(all, fence[1])
				}
			}
		}
	}
	if len(all) < 12 {
		t.Errorf("only %d Caddyfiles were found", len(all))
	}
	for _, text := range all {
		wantSilence(t, text)
	}
}

func TestSitesAreDescribed(t *testing.T) {
	list := strings.Fields
	got := reviewOf(t, caddyfile(`https://app.test { saml { public /health *.css } saml /admin/* · php_fastcgi localhost:9000 } `+
		`https://b.test { @out not remote_ip 10.0.0.0/8 · saml @out · redir /old /new } `+
		`https://c.test { saml_endpoints · handle_path /app/* { saml { public /ping } } php_fastcgi localhost:9000 } `+
		`https://d.test { @m path_regexp ^/(admin|staff)/|\.csv$ · saml @m } `+
		`http://:9092 { saml_verify /auth · respond 403 } | origins https://b.test https://c.test https://d.test`)).Sites
	want := []review.Site{
		{Name: "https://app.test", Protected: list("/* /admin/*"), Public: list("*.css /health"), Open: list("")},
		{Name: "https://b.test", Protected: list("/*"), Public: list(""), Open: list("/*")},
		{Name: "https://c.test", Protected: list("/app/*"), Public: list("/app/ping"), Open: list("/*")},
		{Name: "https://d.test", Protected: list("*.csv /admin/* /staff/*"), Public: list(""), Open: list("/*")},
		{Name: "http://:9092", Protected: list(""), Public: list(""), Open: list(""), Verifies: list("/auth")},
	}
	for i := range got {
		got[i].Rules = nil
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestRulesShowWhoMayEnter(t *testing.T) {
	got := reviewOf(t, caddyfile(`saml · handle /admin/* { saml { require group ops } } handle /admin/data.json { respond data } saml /staff* { require group staff }`)).Sites[0].Rules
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
