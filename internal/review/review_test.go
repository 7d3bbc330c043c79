package review_test

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"text/template"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestOrdinarySitesAreSilent(t *testing.T) {
	for _, short := range []string{
		"encode gzip · templates · header -Set-Cookie · method PUT · request_header -Cookie · " +
			basicAuth + " saml · PROXY",
		"try_files {path} /index.php · saml { public /status } saml /admin/* · PHP",
		"@m not path /health · saml @m · PHP",
		"saml { public /api.php /api.php/* } PHP",
		"saml { public /* } saml /admin/* · PHP",
		"saml { public /index.php/s/* } PHP",
		"saml { public /api/* } handle /api/* { PROXY } PHP",
		"saml /admin* · handle /admin* { saml · PHP } handle { PHP }",
		"saml { public /* } handle /admin* { saml · root * /srv/admin · php_fastcgi FPM } handle { PHP }",
		"@m { not { file · not path *.php } } saml @m · root * WWW · php_fastcgi FPM { index off } file_server",
		"@m not file · saml @m · root * WWW · file_server",
		"rewrite /status /index.php · saml { public /status } PHP",
		"saml { public /assets/* } handle /assets/* { file_server } handle { PHP }",
		"saml { public /assets/* } handle /api/* { PROXY } handle { try_files {path} /index.html · file_server }",
		"saml { public /assets/* /favicon.ico } route { rewrite * /app{path} · PROXY }",
		"@m not file · rewrite @m /index.php · saml { public /status } PROXY",
		"saml_endpoints · handle_path /app/* { saml { public /health } PROXY }",
		"saml_endpoints · handle_path /app/* { @m not path /open · saml @m · PROXY }",
		"saml_endpoints · handle /admin/* { try_files {path} /admin/index.html · saml · file_server } file_server",
		"saml /admin/* · handle_path /blog/* { reverse_proxy OTHER } handle { PROXY }",
		"saml { public /static/* } handle_path /static/* { root /srv/static · file_server } " +
			"handle { root /srv/app · file_server }",
		"redir / /app/ · redir /old/* /new · @h protocol http · redir @h https://{host}{uri} · " +
			"@bad remote_ip 192.0.2.1 · route { abort @bad · saml }",
		"request_body { max_size 10MB } saml · PROXY · " +
			"handle_errors { rewrite * /{err.status_code}.html · file_server }",
		"request_body { max_size 10MB } saml · PROXY · handle_errors { root /srv/errors · file_server }",
		"request_body { max_size 10MB } saml · PROXY · handle_errors 5xx 404 { PROXY }",
		"saml · PROXY · handle_errors { PROXY }",
		"saml · request_header U {http.auth.user.id} · handle /admin/* { saml { max_auth_age 5m } } PROXY | console",
		"saml · handle /acme/* { saml { org acme } } PROXY",
		"saml · handle /acme/* { saml { org acme } } PROXY | console | organizations acme",
		"saml_endpoints · @in saml · handle @in { file_server } handle { redir * /saml/login }",
		"@m { not path */ · not path /saml/* } redir @m {path}/ · saml",
		"rewrite /a /{http.request.local.port}{http.request.body}{http.request.tls.version}{http.request.uuid}" +
			"{http.response.header.A}{client_ip} · saml",
		"saml · wrapper { header A b } PROXY",
		"saml { public_files /skin/* *.ico } PHP",
		"saml { public_files /skin/* } file_server { root WWW }",
		"root * WWW · saml { public_files /pub/* } handle_path /pub/* { PROXY } handle { PROXY }",
		"saml /tool/admin* · handle_path /tool* { PROXY } reverse_proxy OTHER",
		"route { on_error_proxy { error /x 404 · handle { saml } } PROXY }",
		"route { saml · on_error_proxy { error /x 404 } PROXY }",
		"http://app.test { invoke gate · handle_errors { PROXY } } &(gate) { saml }",
		"http://:8080 { saml · PROXY }",
		"http://:8080 { route { request_header Host app.test · saml · PROXY } }",
		"http://:8080 { route { request_header Host {header.X-Forwarded-Host} · saml · PROXY } }",
		"https:// { tls { on_demand } saml } | | | on_demand_tls { ask http://OTHER }",
		"http://app.test:8080 { saml · PROXY }",
		"http://app.test { redir https://app.test{uri} } https://app.test { saml } https://www.app.test { PROXY }",
		"https://*.x.test { saml } | url https://a.x.test",
		"https://app.test { saml } | | | auto_https off",
		"http://127.0.0.1:8080, http://[::1]:8080 { saml } | url http://127.0.0.1:8080 · origins http://[::1]:8080",
		"http://sso.internal:9091 { saml_endpoints · saml_verify /auth }",
		"https://app.test { invoke guard · PROXY } &(guard) { route { header A b · saml } }",
		"https://app.test, https://app.test:8443 { invoke outer · PROXY } " +
			"&(outer) { invoke inner } &(inner) { saml } | origins https://app.test:8443",
	} {
		t.Run("", func(t *testing.T) { wantSilence(t, caddyfile(short)) })
	}
}

func TestASecondSiteIsNamedOnlyIfItPassesHeadersToTheSameApp(t *testing.T) {
	const remoteUser = "saml { header Remote-User {http.auth.user.id} } PROXY"
	for _, c := range []struct {
		guarded, second string
		named           bool
	}{
		{guarded: "saml · reverse_proxy localhost:9000", second: "reverse_proxy 127.0.0.1:9000", named: true},
		{guarded: "saml · reverse_proxy [::1]:9000", second: "reverse_proxy :9000", named: true},
		{guarded: "saml · reverse_proxy http://Wiki", second: "reverse_proxy other:80 wiki:80", named: true},
		{guarded: "saml · reverse_proxy unix//run/a", second: "reverse_proxy unix+h2c//run/./a", named: true},
		{guarded: "saml · reverse_proxy unix//run/app.sock", second: "reverse_proxy unix//run/other.sock"},
		{guarded: "saml · PROXY", second: "reverse_proxy OTHER"},
		{guarded: "saml /admin/* · handle /admin/* { PROXY } reverse_proxy OTHER", second: "reverse_proxy OTHER"},
		{guarded: "saml · root /srv/wiki · php_fastcgi FPM", second: "root /srv · php_fastcgi FPM", named: true},
		{guarded: "saml · root /srv/wiki · php_fastcgi FPM", second: "root /srv/wiki2 · php_fastcgi FPM"},
		{guarded: "saml · root /srv · php_fastcgi FPM { root /a }", second: "root /srv · php_fastcgi FPM { root /b }"},
		{guarded: "saml · PROXY", second: "request_header -X-User · PROXY", named: true},
		{guarded: "saml · PROXY", second: "request_header -X-* · PROXY"},
		{guarded: "saml · PROXY", second: "request_header /a -X-* · PROXY", named: true},
		{guarded: "saml · PROXY", second: "header -X-* · PROXY", named: true},
		{guarded: remoteUser, second: "PROXY { header_up -X-* · header_up Remote-User guest }"},
		{guarded: remoteUser, second: "PROXY { header_up -X-* · header_up +Remote-User guest }", named: true},
	} {
		t.Run("", func(t *testing.T) {
			short := "https://app.test { " + c.guarded + " } https://b.test { " + c.second + " }"
			found := strings.Join(reviewOf(t, caddyfile(short)).Warnings, "\n")
			named := strings.Contains(found, "which https://app.test protects")
			if named != c.named || !named && found != "" {
				t.Errorf("%s: got %q, want it named: %t", short, found, c.named)
			}
		})
	}
}

// The gate cannot guard error routes that are no subroutes once Caddy has compiled them, as it has before it
// provisions the named routes. Only JSON that is written by hand has such error routes.
func TestBareErrorRoutesBesideANamedRouteAreNamed(t *testing.T) {
	for remedy, wantNamed := range map[string]bool{"": true, "saml { public /* }": false} {
		config, log := adapt(t, caddyfile("http://app.test { "+remedy+" · invoke gate } &(gate) { saml }"))
		var app caddyhttp.App
		testenv.Must(t, json.Unmarshal(config.AppsRaw["http"], &app))
		app.Servers["srv0"].Errors = errorsToApp()
		config.AppsRaw["http"] = caddyconfig.JSON(&app, nil)
		found := strings.Join(reviewOfConfig(t, config, log).Warnings, "\n")
		if strings.Contains(found, "hands requests that met no `saml` directive to a proxy") != wantNamed {
			t.Errorf("with %q: got %q", remedy, found)
		}
	}
}

func TestAMatcherThatWillNotLoadIsAProblem(t *testing.T) {
	for matcher, want := range map[string]string{
		"not path":      "a `path` matcher will not load: it has no values",
		"not method":    "a `method` matcher will not load: it has no values",
		"path_regexp (": "a `path_regexp` matcher will not load: compiling",
	} {
		for _, user := range []string{"saml @m", "saml · respond @m 403"} {
			config, _ := adapt(t, caddyfile("@m "+matcher+" · "+user))
			if _, err := runCheck(t, config); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%s for %s: got %v, want %q", matcher, user, err, want)
			}
			if caddy.Validate(config) == nil {
				t.Errorf("%s for %s: Caddy loads it", matcher, user)
			}
		}
	}
}

// outsideOptions are those that name files or servers that the test does not have.
var outsideOptions = regexp.MustCompile(`key_pair .*|(?s:store redis \S+ \{.*?\n\t\t\})`)

func TestOurOwnCaddyfilesAreSilent(t *testing.T) {
	t.Setenv("SCIM_TOKEN", strings.Repeat("s", 32))
	all := append(documentedCaddyfiles(t), demoCaddyfile(t), readFile(t, testenv.Path(t, "Caddyfile.example")))
	if len(all) < 12 {
		t.Errorf("only %d Caddyfiles were found", len(all))
	}
	for _, text := range all {
		for _, warning := range reviewOf(t, outsideOptions.ReplaceAllString(text, "")).Warnings {
			// The examples with several customers are for apps that go by X-Subject.
			if !strings.Contains(warning, "could send one app the same") {
				t.Errorf("got %q for:\n%s", warning, text)
			}
		}
	}
}

// documentedCaddyfiles returns those in the manual that are whole.
func documentedCaddyfiles(t *testing.T) (all []string) {
	fence := regexp.MustCompile("(?s)```caddyfile\n(.*?)```")
	for _, pattern := range []string{"README.md", "docs/*.md", "docs/*/*.md"} {
		paths, err := filepath.Glob(testenv.Path(t, pattern))
		testenv.Must(t, err)
		for _, path := range paths {
			for _, match := range fence.FindAllStringSubmatch(readFile(t, path), -1) {
				if strings.Contains(match[1], "\tconnection ") {
					all = append(all, match[1])
				}
			}
		}
	}
	return all
}

func demoCaddyfile(t *testing.T) string {
	dir := t.TempDir()
	functions := template.FuncMap{
		"state":   func(name string) string { return "`" + filepath.Join(dir, name) + "`" },
		"logFile": func() string { return "log" },
	}
	source := readFile(t, testenv.Path(t, "internal/cli/demo/templates/Caddyfile.tmpl"))
	parsed, err := template.New("").Funcs(functions).Parse(source)
	testenv.Must(t, err)
	anyIdP := map[string]string{"Name": "IdP", "URL": "x"}
	var text bytes.Buffer
	testenv.Must(t, parsed.Execute(&text, map[string]any{
		"Origin": "http://localhost:8080", "Port": 8080, "Bind": []string{"127.0.0.1"}, "Upstream": "APP",
		"Initech": anyIdP, "Acme": anyIdP, "Globex": anyIdP,
	}))
	return text.String()
}

func readFile(t *testing.T, path string) string {
	data, err := os.ReadFile(path)
	testenv.Must(t, err)
	return string(data)
}
