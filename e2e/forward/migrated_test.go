package forward

import (
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
)

func TestMigratedACS(t *testing.T) {
	const heading = "A migrated `acs_url`"
	inline := func(pattern string) string { return recipeOption(t, heading, "`("+pattern+")`") }
	proxies := map[string]struct {
		start func(*forwardSite, testing.TB, ...string)
		// routed is the change to the proxy's recipe that sends the ACS to us: old text, then new.
		routed []string
	}{
		"Caddy": {
			start: (*forwardSite).startCaddy,
			routed: []string{
				"reverse_proxy /saml/* 127.0.0.1:9091",
				inline("@saml path .*?") + "\n" + inline("reverse_proxy .*?"),
			},
		},
		"nginx": {
			start:  func(s *forwardSite, t testing.TB, changes ...string) { s.startNginx(t, "", "/app", changes...) },
			routed: []string{"location /saml/", inline("location ~ .*?")},
		},
	}
	for name, proxy := range proxies {
		start := func(t *testing.T, changes ...string) *forwardSite {
			s := newForwardSite(t, "https://idp.example.test/sso")
			s.start(t, "", "map groups", "map groups\nacs_url "+s.origin+"/mellon/postResponse")
			proxy.start(s, t, changes...)
			return s
		}
		t.Run(name, func(t *testing.T) { start(t, proxy.routed...).signIn(t, "alice") })
		t.Run(name+" without the route", func(t *testing.T) {
			s := start(t)
			reply := s.client().Login(s.idp, s.origin+"/page", time.Now(), fleet.User("alice"))
			expect.RefusedAs(t, reply, refusal.MalformedResponse)
			if !strings.Contains(s.verifier.Log(), "send /mellon/postResponse to saml_endpoints") {
				t.Error("the log does not name the missing route")
			}
		})
	}
}

func TestEncodeOnTheVerifier(t *testing.T) {
	s := newForwardSite(t, "https://idp.example.test/sso")
	s.start(t, "", "respond 403", "encode gzip\nrespond 403", "respond 404", "encode gzip\nrespond 404")
	s.startCaddy(t)
	reply := s.signIn(t, "alice").Fetch(s.origin+"/page", "Accept-Encoding", "gzip")
	jwt := expect.ServedAs(t, reply, "alice").Header.Get("X-Saml-Jwt")
	if strings.Count(jwt, ".") != 2 || s.verifier.HasLogLine(jwt) {
		t.Errorf("the JWT %q is none, or is in the log", jwt)
	}
}
