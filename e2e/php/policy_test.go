package php

import (
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/testkit/browser"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
)

func TestLoginUnderASiteWidePolicy(t *testing.T) {
	const (
		policy   = "default-src 'self'"
		deferred = "header {\nContent-Security-Policy \"" + policy + "\"\n-Server\n}"
		path     = "/orders?year=2031"
		fragment = "#row-7"
	)
	for name, c := range map[string]struct {
		setup
		mayLoseFragment bool
	}{
		"Caddy sets it": {setup: setup{caddy: deferred}},
		"and the IdP's POST": {
			setup: setup{caddy: deferred, idp: programs.SimpleSAMLOptions{SSOBinding: idp.POST, SLOBinding: idp.POST}},
		},
		"and no referrer": {setup: setup{caddy: deferred + "\nheader >Referrer-Policy no-referrer"}},
		"nginx adds it": {
			setup:           setup{nginx: `add_header Content-Security-Policy "` + policy + `" always;`},
			mayLoseFragment: true,
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := startSite(t, c.setup)
			b := browser.New(t)
			expect.Printed(t, s.signIn(b, path+fragment, "alice"), "orders for alice")
			got := b.URL()
			want := s.origin + path + fragment
			if got != want && (!c.mayLoseFragment || got != strings.TrimSuffix(want, fragment)) {
				t.Errorf("the browser is at %s, want %s", got, want)
			}
			if got := b.Eval(`fetch("/orders").then(r => r.headers.get("Content-Security-Policy"))`); got != policy {
				t.Errorf("the app's policy is %q, want %q", got, policy)
			}
			s.signOut(b)
		})
	}
}
