package php

import (
	"net/http"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/browser"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
)

// pages differ in what they tell caches.
var pages = []struct{ name, path string }{
	{name: "silent", path: "/orders"},
	{name: "file", path: "/docs/report.html"},
	{name: "for shared caches", path: "/prices"},
	{name: "public", path: "/news"},
}

// readAll signs in, opens every page and signs out.
func (s *site) readAll(b *browser.Browser) {
	s.signIn(b, "/admin/users", "alice")
	for _, page := range pages {
		b.Open(s.origin + page.path)
		b.WaitFor(confidential)
	}
	s.signOut(b)
}

func TestNoPageIsShownAfterLogout(t *testing.T) {
	s := startSite(t, setup{})
	b := browser.New(t)
	s.readAll(b)
	for _, page := range pages {
		t.Run(page.name, func(t *testing.T) {
			reply := s.stranger().Fetch(s.origin + page.path)
			expect.Code(t, reply, http.StatusUnauthorized, string(refusal.LoginRequired))
			b.Open(s.origin + page.path)
			if showsTheApp(b) {
				t.Error("a revisit shows the page")
			}
		})
	}
}

func TestCacheControlUpstreamLetsTheCacheShowThem(t *testing.T) {
	s := startSite(t, setup{gate: "saml {\ncache_control upstream\n}"})
	b := browser.New(t)
	s.readAll(b)
	for _, page := range pages {
		t.Run(page.name, func(t *testing.T) {
			reply := expect.Status(t, s.stranger().Fetch(s.origin+page.path), http.StatusOK)
			expect.Printed(t, reply.Body, confidential)
			if reply.Header.Get("Cache-Status") != "HIT" {
				t.Errorf("Cache-Status = %q, want HIT", reply.Header.Get("Cache-Status"))
			}
			b.Open(s.origin + page.path)
			if !showsTheApp(b) {
				t.Error("a revisit does not show the page")
			}
		})
	}
	expect.RefusedAs(t, s.stranger().Fetch(s.origin+"/orders?never=read"), refusal.LoginRequired)
}

func TestBackAfterLogout(t *testing.T) {
	s := startSite(t, setup{})
	first := browser.New(t)
	for _, page := range pages {
		t.Run(page.name, func(t *testing.T) {
			b := first.NewTab()
			b.T = t
			s.signIn(b, page.path, "alice")
			back := "history.go(" + b.Eval("String(history.length)") + " - history.length)"

			b.Eval(`location.href = "/saml/"`)
			b.WaitFor("Sign out")
			b.Eval(back)
			if !showsTheApp(b) {
				t.Fatal("Back does not show the page to a user who is signed in")
			}

			s.signOut(b)
			b.Eval(back)
			if showsTheApp(b) {
				t.Error("Back shows the page")
			}
		})
	}
}
