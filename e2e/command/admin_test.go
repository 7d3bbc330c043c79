package command

import (
	"slices"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/scripted"
)

func TestCommandSessionsAndRevoke(t *testing.T) {
	s := scripted.New(programs.NewNode(t))
	s.Start()
	const alice, bob = "corp|alice+ops@example.com", "corp|bob@example.com"
	laptop := s.SignIn(t, "alice+ops@example.com")
	phone := s.SignIn(t, "alice+ops@example.com")
	bobs := s.SignIn(t, "bob@example.com")
	wantSubjects := func(flags []string, want ...string) {
		t.Helper()
		type listing struct{ Sessions []struct{ Subject string } }
		var got []string
		for _, session := range commandJSON[listing](t, s.Node, 0, append([]string{"sessions"}, flags...)...).Sessions {
			got = append(got, session.Subject)
		}
		slices.Sort(got)
		if !slices.Equal(got, want) {
			t.Errorf("sessions %s = %q, want %q", flags, got, want)
		}
	}
	expect.Printed(t, s.MustRun("saml", "sessions", "--config", s.ConfigFile()), "SUBJECT", alice, bob)
	wantSubjects([]string{"--subject", alice}, alice, alice)

	wantFailure(t, s.Node, []string{"saml", "revoke"}, "say what to revoke")
	wantFailure(t, s.Node, []string{"saml", "revoke", "--subject", ""}, "empty")
	wantFailure(t, s.Node, []string{"saml", "revoke", "--subject", "bob@example.com"},
		`"bob@example.com" is not a subject`)
	wantSubjects(nil, alice, alice, bob)

	expect.Printed(t, s.MustRun("saml", "revoke", "--subject", alice), "Sessions ended: 2.")
	expect.Code(t, laptop.Fetch(s.URL+"/"), 401, "login_required")
	expect.Code(t, phone.Fetch(s.URL+"/"), 401, "login_required")
	programs.ParseEcho(t, bobs.Fetch(s.URL+"/").Body).Has(t, "X-Subject", bob)
	wantSubjects(nil, bob)

	s.Kill()
	wantFailure(t, s.Node, []string{"saml", "sessions"}, "127.0.0.1:"+s.Admin, "start Caddy")
}

func TestCommandRescue(t *testing.T) {
	s := scripted.New(programs.NewNode(t))
	s.Start()
	link := strings.TrimSpace(s.MustRun("saml", "rescue", "--user", "oncall", "--org", "acme", "--role", "admin"))

	preview := s.Client()
	expect.Printed(t, preview.Open(link).Body, "Continue as oncall")
	expect.Code(t, preview.Fetch(s.URL+"/"), 401, "login_required")

	c := s.Client()
	seen := programs.ParseEcho(t, c.Follow(c.Post(link, nil)).Body)
	seen.Has(t, "X-User", "oncall", "X-Org", "acme", "X-Role", "admin")
	expect.Code(t, preview.Post(link, nil), 403, "replayed")
}
