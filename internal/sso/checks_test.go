package sso_test

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
)

// reached returns what the app saw, and fails if it saw nothing.
func (r *rig) reached(reply testclient.Reply) echoed {
	r.t.Helper()
	var e echoed
	if reply.Status != http.StatusOK || json.Unmarshal([]byte(reply.Body), &e) != nil || e.URI == "" {
		r.t.Fatalf("the app was not reached: %s\n%s", reply, r.lastRefusal())
	}
	return e
}

// sees checks headers, given as names and values in turn. An empty value means absent.
func (r *rig) sees(reply testclient.Reply, header ...string) {
	r.t.Helper()
	got := r.reached(reply).Header
	for i := 0; i < len(header); i += 2 {
		values := got[header[i]]
		if strings.Join(values, "|") != header[i+1] || header[i+1] == "" && values != nil {
			r.t.Errorf("%s = %q, want %q", header[i], values, header[i+1])
		}
	}
}

func (r *rig) refused(reply testclient.Reply, code refusal.Code) {
	r.t.Helper()
	if reply.Code() != string(code) || reply.Status != code.Status() {
		r.t.Fatalf("want %d %s, got %s\n%s", code.Status(), code, reply, r.lastRefusal())
	}
}

func (r *rig) status(reply testclient.Reply, want int) testclient.Reply {
	r.t.Helper()
	if reply.Status != want {
		r.t.Fatalf("want status %d, got %s\n%s", want, reply, r.lastRefusal())
	}
	return reply
}

func (r *rig) log() string {
	r.logMu.Lock()
	defer r.logMu.Unlock()
	return r.logs.String()
}

// logged returns the log lines that hold every one of parts.
func (r *rig) logged(parts ...string) (lines []string) {
next:
	for line := range strings.Lines(r.log()) {
		for _, part := range parts {
			if !strings.Contains(line, part) {
				continue next
			}
		}
		lines = append(lines, line)
	}
	return lines
}

func (r *rig) wantLog(parts ...string) {
	r.t.Helper()
	if len(r.logged(parts...)) == 0 {
		r.t.Errorf("no log line has %q in:\n%s", parts, strings.Join(r.logged(`"logger":"saml`), ""))
	}
}

func (r *rig) lastRefusal() string {
	lines := append([]string{""}, r.logged(`"msg":"refusal"`)...)
	return lines[len(lines)-1]
}

func contains(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%.6000s", part, text[max(0, strings.Index(text, "<main")):])
		}
	}
}

func lacks(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if strings.Contains(text, part) {
			t.Errorf("%.80q is in:\n%.6000s", part, text[max(0, strings.Index(text, "<main")):])
		}
	}
}

func decode[T any](t testing.TB, text string) (v T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &v); err != nil {
		t.Fatalf("%v in %.500s", err, text)
	}
	return v
}
