package laws

import (
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// scene is a world for one written history. Its logins are signed, and its methods fail the test on a refusal.
type scene struct{ *world }

func newScene(t *testing.T, mode connection.Mode) scene {
	w := newWorld(t, newFiles(t))
	w.signs = true
	w.load(newConfig(mode))
	t.Cleanup(w.close)
	return scene{world: w}
}

// withTwin plays a history twice: once with the event that it is about, and once without.
func withTwin(t *testing.T, mode connection.Mode, play func(s scene, happens bool)) {
	t.Run("it happens", func(t *testing.T) { play(newScene(t, mode), true) })
	t.Run("it does not", func(t *testing.T) { play(newScene(t, mode), false) })
}

// either returns what to expect: the first if the event happens, and the second in its twin.
func either[T any](happens bool, then, otherwise T) T {
	if happens {
		return then
	}
	return otherwise
}

// do lets a minute pass after a request.
func (s scene) do(r reply) reply {
	s.t.Helper()
	if !r.isOK() {
		s.t.Fatalf("got %s: %s", r, r.body)
	}
	s.clock.advance(time.Minute)
	return r
}

func (s scene) refuses(r reply, want refusal.Code) {
	s.t.Helper()
	testenv.Equal(s.t, "the refusal", r.code, want)
	s.clock.advance(time.Minute)
}

// loginAs has the roles manager and viewer, if they are given. A viewer is one in the connection's whole reach.
func (s scene) loginAs(n name, roles ...string) login {
	l := login{name: n, isManager: slices.Contains(roles, manager)}
	if slices.Contains(roles, viewer) {
		l.viewerIn = s.node.config.reachOf(n.conn())
	}
	return l
}

func (s scene) signIn(n name, roles ...string) *browser {
	s.t.Helper()
	b := s.newBrowser()
	s.do(b.signIn(s.loginAs(n, roles...)))
	return b
}

func (s scene) set(conn string, o option, value string) {
	s.t.Helper()
	s.load(change{conn: conn, option: o, value: value}.appliedTo(s.node.config))
	s.clock.advance(time.Minute)
}

func (s scene) switchTo(mode connection.Mode) { s.set("", modeOption, string(mode)) }

func (s scene) provision(n name) scimResource {
	s.t.Helper()
	return decode[scimResource](s.t, s.do(s.scim(n.conn()).create(n.user(), n.address())))
}

func (s scene) deactivate(n name) {
	s.t.Helper()
	client := s.scim(n.conn())
	s.do(client.setActive(client.user(n.user()), false))
}

// rename changes the address too.
func (s scene) rename(from, to name) {
	s.t.Helper()
	client := s.scim(from.conn())
	s.do(client.rename(client.user(from.user()), to.user(), to.address()))
}

func (s scene) newToken(b *browser, orgs ...string) made {
	s.t.Helper()
	return decode[made](s.t, s.do(b.createToken(orgs...)))
}

func (m made) credentials() caller.Credentials { return caller.Credentials{Token: m.Token} }

// bearer is a browser or a token.
type bearer interface{ credentials() caller.Credentials }

// has checks the roles with which the gate lets b into org. None stands for a refusal.
func (s scene) has(b bearer, org string, want ...string) {
	s.t.Helper()
	passed := s.decide(s.find(b.credentials()), org)
	testenv.Equal(s.t, "whether "+org+" refuses", passed.isRefused(), len(want) == 0)
	got := strings.Join(passed.roles, ",")
	testenv.Equal(s.t, "the roles in "+org, got, strings.Join(slices.Sorted(slices.Values(want)), ","))
}

func (s scene) actsInAcmeAs(b bearer, want name) {
	s.t.Helper()
	testenv.Equal(s.t, "the subject in acme", s.decide(s.find(b.credentials()), acme).subject, want)
}

func (s scene) lists(b *browser, token made, want bool) {
	s.t.Helper()
	s.do(b.send(http.MethodGet, "api/tokens", ""))
	testenv.Equal(s.t, "whether the token is listed", slices.Contains(b.tokenIDs(), token.ID), want)
}

// roles is for either.
func roles(list ...string) []string { return list }
