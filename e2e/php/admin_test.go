package php

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/browser"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
)

// adminPaths are spellings that the app reads as one page.
var adminPaths = []string{
	"/admin/users", "/index.php/admin/users", "/admin;x/users", "/%61dmin/users",
	"/admin%2Fusers", "/index.php/admin;x/users",
}

// fetch returns the status, the refusal's code and the body that a script of the page gets.
func fetch(b *browser.Browser, path string) string {
	return b.Eval(`fetch(` + browser.Quote(path) +
		`, {cache: "no-store"}).then(async r => [r.status, r.headers.get("Saml-Error") ?? "-", await r.text()].join(" "))`)
}

func TestAdminArea(t *testing.T) {
	s := startSite(t, setup{})
	admin, tester := browser.New(t), browser.New(t)
	expect.Printed(t, s.signIn(admin, "/admin/users", "alice"), "list of users for alice")
	expect.Printed(t, s.signIn(tester, "/orders", "bob"), "orders for bob")
	for _, path := range adminPaths {
		t.Run(path, func(t *testing.T) {
			// The admin comes first, so that the cache has had its chance.
			expect.Printed(t, fetch(admin, path), "200 -", "list of users for alice")
			if got := fetch(tester, path); !strings.HasPrefix(got, "403 "+string(refusal.Forbidden)) {
				t.Errorf("a tester got %.200s\nwant 403 %s", got, refusal.Forbidden)
			}
			expect.RefusedAs(t, s.stranger().Fetch(s.origin+path), refusal.LoginRequired)
		})
	}
}

func TestAdminAreaOfAnOpenSite(t *testing.T) {
	s := startSite(t, setup{gate: "saml /admin/* {\nrequire role admin\n}"})
	expect.Printed(t, expect.Status(t, s.stranger().Fetch(s.origin+"/orders"), http.StatusOK).Body, "orders for nobody")
	for _, path := range adminPaths {
		t.Run(path, func(t *testing.T) {
			expect.RefusedAs(t, s.stranger().Fetch(s.origin+path), refusal.LoginRequired)
		})
	}
	expect.Printed(t, s.signIn(browser.New(t), "/admin/users", "alice"), "list of users for alice")
}
