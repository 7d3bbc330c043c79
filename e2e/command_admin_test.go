package e2e

import (
	"slices"
	"strings"
	"testing"
)

func TestCommandSessionsAndRevoke(t *testing.T) {
	s := newScriptedSite(newNode(t))
	s.start()
	const alice, bob = "corp|alice+ops@example.com", "corp|bob@example.com"
	laptop, phone, bobs := s.signIn(t, "alice+ops@example.com"), s.signIn(t, "alice+ops@example.com"), s.signIn(t, "bob@example.com")
	wantSubjects := func(flags []string, want ...string) {
		t.Helper()
		type session struct{ Subject string }
		var got []string
		for _, listed := range commandJSON[struct{ Sessions []session }](t, s.node, 0, append([]string{"sessions"}, flags...)...).Sessions {
			got = append(got, listed.Subject)
		}
		if slices.Sort(got); !slices.Equal(got, want) {
			t.Errorf("sessions %s = %q, want %q", flags, got, want)
		}
	}
	wantPrinted(t, s.mustRun("saml", "sessions", "--config", s.configFile()), "SUBJECT", alice, bob)
	wantSubjects([]string{"--subject", alice}, alice, alice)

	for hint, flags := range map[string][]string{"say what to revoke": nil, "empty": {"--subject", ""}, `"bob@example.com" is not a subject`: {"--subject", "bob@example.com"}} {
		_, stderr, status := s.run(append([]string{"saml", "revoke"}, flags...)...)
		if wantPrinted(t, stderr, hint); status != 1 {
			t.Errorf("revoke %q: exit status %d, want 1", flags, status)
		}
	}
	wantSubjects(nil, alice, alice, bob)

	wantPrinted(t, s.mustRun("saml", "revoke", "--subject", alice), "Sessions ended: 2.")
	wantReplyCode(t, laptop.Fetch(s.url+"/"), 401, "login_required")
	wantReplyCode(t, phone.Fetch(s.url+"/"), 401, "login_required")
	parseEcho(t, bobs.Fetch(s.url+"/").Body).has(t, "X-Subject", bob)
	wantSubjects(nil, bob)

	s.kill()
	_, stderr, status := s.run("saml", "sessions")
	if wantPrinted(t, stderr, "127.0.0.1:"+s.admin, "start Caddy"); status != 1 {
		t.Errorf("with no server: exit status %d, want 1", status)
	}
}

func TestCommandRescue(t *testing.T) {
	s := newScriptedSite(newNode(t))
	s.start()
	link := strings.TrimSpace(s.mustRun("saml", "rescue", "--user", "oncall", "--org", "acme", "--role", "admin"))

	preview := s.client()
	wantPrinted(t, preview.Open(link).Body, "Continue as oncall")
	wantReplyCode(t, preview.Fetch(s.url+"/"), 401, "login_required")

	c := s.client()
	parseEcho(t, c.Follow(c.Post(link, nil)).Body).has(t, "X-User", "oncall", "X-Org", "acme", "X-Role", "admin")
	wantReplyCode(t, preview.Post(link, nil), 403, "replayed")
}
