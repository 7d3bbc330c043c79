package command

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// sitesOutput spells the documented keys again, so that renaming one fails a test.
type sitesOutput struct {
	Sites []struct {
		Name        string   `json:"name"`
		Protected   []string `json:"protected"`
		Public      []string `json:"public"`
		Open        []string `json:"open"`
		PublicFiles []string `json:"public_files"`
		Refused     []string `json:"refused"`
		Redirects   []struct {
			Path string `json:"path"`
			To   string `json:"to"`
		} `json:"redirects"`
		Scripts []struct {
			Path   string `json:"path"`
			Script string `json:"script"`
		} `json:"scripts"`
	} `json:"sites"`
	Warnings []string `json:"warnings"`
}

// writeMetadata gives n the file idp.xml, for an IdP that no test visits.
func writeMetadata(n *programs.Node) {
	idp := testidp.New("https://idp.test/", "https://idp.test/sso")
	testenv.WriteFile(n.T, filepath.Join(n.Dir, "idp.xml"), idp.MetadataXML())
}

// configureSite gives n one site, with those directives, and any named routes.
func configureSite(n *programs.Node, directives string, namedRoutes ...string) {
	const global = "saml {\nurl http://127.0.0.1:PORT\nconnection corp {\nidp_metadata DIR/idp.xml\n}\n}"
	writeMetadata(n)
	n.Configure(global, strings.Join(namedRoutes, "\n")+"\nhttp://127.0.0.1:PORT {\n"+directives+"\n}")
}

func TestCheckReadsTheSites(t *testing.T) {
	n := programs.NewNode(t)
	const app = "handle /app/* {\nsaml {\npublic /app/health\n}\n}"
	configureSite(n, app)
	name := "http://" + n.Addr()
	warning := name + ": logins fail, as nothing serves /saml/*. Add `saml_endpoints`"
	expect.Printed(t, n.MustRun("saml", "check"),
		"Site "+name, "Protected /app/*", "Public /app/health", "Open /*", warning)
	if _, stderr, status := n.Run("validate"); status != 0 || !strings.Contains(stderr, warning) {
		t.Errorf("validate: exit status %d, want 0 and the warning in:\n%s", status, stderr)
	}

	configureSite(n, "saml_endpoints\n"+app)
	withIDs := n.MustRun("adapt")
	for _, key := range []string{`"url":`, `"idp_metadata":`, `"handler":`, `"path":`, `"listen":`} {
		withIDs = strings.Replace(withIDs, key, `"@id":`+strings.TrimSuffix(key, ":")+","+key, 1)
	}
	file := testenv.WriteFile(t, filepath.Join(n.Dir, "caddy.json"), []byte(withIDs))
	result := commandJSON[sitesOutput](t, n, 0, "check", "--config", file)
	if len(result.Sites) != 1 || len(result.Warnings) != 0 {
		t.Fatalf("got %+v, want one site and no warning", result)
	}
	site := result.Sites[0]
	paths := slices.Concat(site.Protected, site.Public, site.Open)
	if site.Name != name || !slices.Equal(paths, []string{"/app/*", "/app/health", "/*"}) {
		t.Errorf("got %+v", site)
	}
}

func TestCheckShowsWhatStrangersGet(t *testing.T) {
	n := programs.NewNode(t)
	configureSite(n, `root * DIR
		redir /standup https://meet.test/
		saml {
			public /status /.git/*
			public_files /skin/*
		}
		respond /.git/* 403
		php_fastcgi unix/DIR/php.sock
		file_server`)
	expect.Printed(t, n.MustRun("saml", "check"),
		"Public /status",
		"Public files /skin/*, if the file exists and is no script",
		"Script /index.php may answer /status with no login",
		"Redirect /standup to https://meet.test/, with no login",
		"Refused /.git/*")

	site := commandJSON[sitesOutput](t, n, 0, "check").Sites[0]
	testenv.Equal(t, "files, scripts, redirects and refusals",
		fmt.Sprint(site.PublicFiles, site.Scripts, site.Redirects, site.Refused),
		"[/skin/*] [{/status /index.php}] [{/standup https://meet.test/}] [/.git/*]")
}

func TestCheckSaysWhatElseCountsAndWhatItCannotTell(t *testing.T) {
	n := programs.NewNode(t)
	configureSite(n, `root * /no/such/folder
		saml {
			public /status /assets/*
			public_files /skin/*
		}
		@write {
			method POST
			path /status
		}
		saml @write {
			require group admins
		}
		reverse_proxy unix/DIR/app.sock`)
	expect.Printed(t, n.MustRun("saml", "check"),
		`/status needs group ["admins"], depending on the method`,
		"Depends /status on the method",
		"Public files /skin/* opens nothing, as the root /no/such/folder does not exist",
		"Cannot tell whether a script of the proxied app answers for a missing file at /assets/*")
}

func TestADirectiveThatTheAdapterDropsIsNamed(t *testing.T) {
	const (
		whole   = "&(guard) {\nhandle {\nheader X-Frame-Options DENY\nsaml\n}\n}"
		dropped = "&(guard) {\nheader X-Frame-Options DENY\nsaml\n}"
		warning = "the configuration lacks 1 of the 1 `saml`"
	)
	n := programs.NewNode(t)
	configureSite(n, "invoke guard", dropped)
	expect.Printed(t, n.MustRun("saml", "check"), "Open /*", warning)
	n.Start()
	testenv.Equal(t, "warnings at the start", strings.Count(n.Log(), warning), 1)

	configureSite(n, "invoke guard", whole)
	n.MustRun("reload", "--config", n.ConfigFile())
	testenv.Equal(t, "warnings after the remedy", strings.Count(n.Log(), warning), 1)

	configureSite(n, "invoke guard", dropped)
	n.MustRun("reload", "--config", n.ConfigFile())
	testenv.Equal(t, "warnings after a reload", strings.Count(n.Log(), warning), 2)
}
