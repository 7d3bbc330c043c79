package php

import (
	"io"
	"sync/atomic"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// watch wants a first event, and returns what becomes true when the stream ends.
func watch(t *testing.T, events stream) *atomic.Bool {
	t.Helper()
	if line, err := events.ReadString('\n'); line != "data: tick\n" {
		t.Fatalf("the stream begins with %q, %v", line, err)
	}
	ended := new(atomic.Bool)
	go func() {
		_, _ = io.Copy(io.Discard, events)
		ended.Store(true)
	}()
	return ended
}

func TestRevokeEndsAnEventStream(t *testing.T) {
	for _, kind := range []string{"chatty", "silent"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			s := startDirectSite(t, "")
			path := "/events/" + kind
			alice := s.signIn(t, "alice@example.com")
			bob := s.signIn(t, "bob@example.com")
			hers := watch(t, s.openStream(t, alice, path))
			his := watch(t, s.openStream(t, bob, path))

			expect.Printed(t, s.MustRun("saml", "revoke", "--subject", "corp|alice@example.com"), "Sessions ended: 1.")
			testenv.Eventually(t, "the stream to end", hers.Load)
			expect.RefusedAs(t, alice.Fetch(s.origin+path), refusal.LoginRequired)
			if his.Load() {
				t.Error("another user's stream ended too")
			}
		})
	}
}
