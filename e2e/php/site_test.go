// Package php tests the built binary as a new user would set it up: before a PHP
// app with a front controller, and behind nginx's cache.
package php

import (
	"cmp"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/testkit/browser"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/simplesite"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

const (
	// confidential is on every page of the app.
	confidential = "Confidential"
	usualGate    = "saml\nsaml /admin/* {\nrequire role admin\n}"
)

// phpApp returns the directives that serve the app.
func phpApp(t *testing.T) string {
	www := t.TempDir()
	testenv.Must(t, os.CopyFS(www, os.DirFS("testdata/www")))
	// A browser guesses how long a file stays fresh from its age.
	old := time.Now().AddDate(-1, 0, 0)
	testenv.Must(t, os.Chtimes(filepath.Join(www, "docs/report.html"), old, old))
	return "root * " + www + "\ntry_files {path} /index.php\nphp_fastcgi " + programs.StartFPM(t) + "\nfile_server"
}

// setup says how a site differs from the usual one.
type setup struct {
	idp programs.SimpleSAMLOptions
	// gate replaces usualGate. caddy and nginx are further directives.
	gate, caddy, nginx string
}

// site is nginx's cache, Caddy and the app, with SimpleSAMLphp as the IdP. It is
// served over HTTP, since Chromium caches nothing from a certificate that it cannot verify.
type site struct {
	idp          *programs.SimpleSAML
	origin, addr string
}

func startSite(t *testing.T, differences setup) *site {
	n := programs.NewNode(t)
	port := testenv.FreePort(t)
	s := &site{
		idp:    programs.StartSimpleSAML(t, differences.idp),
		origin: "http://localhost:" + port,
		addr:   "127.0.0.1:" + port,
	}
	n.Configure(`saml {
		url `+s.origin+`
		connection corp {
			idp_metadata `+s.idp.MetadataURL+`
			organizations acme
			map groups
		}
	}`, "http://localhost:PORT {\n"+cmp.Or(differences.gate, usualGate)+"\n"+differences.caddy+"\n"+phpApp(t)+"\n}")
	n.Start()
	s.idp.Register(n.MustRun("saml", "metadata", "--config", n.ConfigFile()))
	programs.StartNginx(t, port, `proxy_cache_path cache keys_zone=pages:1m;
	server {
		listen `+s.addr+`;
		location / {
			proxy_pass http://`+n.Addr()+`;
			proxy_set_header Host $http_host;
			proxy_cache pages;
			proxy_cache_valid 200 10m;
			add_header Cache-Status $upstream_cache_status always;
			`+differences.nginx+`
		}
	}
	`)
	return s
}

// stranger takes the same encodings as Chromium, since the cache keeps a file for each such list.
func (s *site) stranger() *testclient.Client {
	c := testclient.New(s.addr)
	c.Header.Set("Accept-Encoding", "gzip, deflate, br, zstd")
	return c
}

// signIn opens path, passes the IdP's form, and waits for a page of the app.
func (s *site) signIn(b *browser.Browser, path, user string) (text string) {
	b.T.Helper()
	b.Open(s.origin + path)
	simplesite.EnterPassword(b, user)
	return b.WaitFor(confidential)
}

// signOut leaves the current page in the tab's history.
func (s *site) signOut(b *browser.Browser) {
	b.T.Helper()
	b.Eval(`location.href = "/saml/logout"`)
	b.Click("Sign out")
	b.WaitFor("You can close this page")
}

// showsTheApp waits for a navigation to end, on a page of the app or on the IdP's form.
func showsTheApp(b *browser.Browser) (shown bool) {
	b.T.Helper()
	testenv.Eventually(b.T, "the app or the IdP's form", func() bool {
		text := b.Eval(`document.readyState == "complete" ? document.body.innerText : ""`)
		shown = strings.Contains(text, confidential)
		return shown || strings.Contains(text, simplesite.LoginForm)
	})
	return shown
}
