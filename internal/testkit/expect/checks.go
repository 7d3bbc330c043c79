package expect

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
)

// Checks is for a server that runs in the test's own process. A check that fails shows its last refusal.
type Checks struct {
	T testing.TB
	// Log returns all that the server has logged, as lines of JSON.
	Log func() string
}

// Reached returns what the app saw, and fails if it saw nothing.
func (c Checks) Reached(reply testclient.Reply) (echo programs.Echo) {
	c.T.Helper()
	if reply.Status != http.StatusOK || json.Unmarshal([]byte(reply.Body), &echo) != nil || echo.URI == "" {
		c.T.Fatalf("the app was not reached: %s\n%s", reply, c.LastRefusal())
	}
	return echo
}

// Sees checks the headers that the app got, given as names and values in turn. An empty value means absent.
func (c Checks) Sees(reply testclient.Reply, header ...string) {
	c.T.Helper()
	got := c.Reached(reply).Header
	for i := 0; i < len(header); i += 2 {
		name, want := header[i], header[i+1]
		if values := got[name]; strings.Join(values, "|") != want || want == "" && values != nil {
			c.T.Errorf("%s = %q, want %q", name, values, want)
		}
	}
}

// Refused fails unless the reply has the code, and the code's status.
func (c Checks) Refused(reply testclient.Reply, code refusal.Code) {
	c.T.Helper()
	if reply.Code() != string(code) || reply.Status != code.Status() {
		c.T.Fatalf("want %d %s, got %s\n%s", code.Status(), code, reply, c.LastRefusal())
	}
}

// Status returns the reply, and fails unless it has that status.
func (c Checks) Status(reply testclient.Reply, want int) testclient.Reply {
	c.T.Helper()
	if reply.Status != want {
		c.T.Fatalf("want status %d, got %s\n%s", want, reply, c.LastRefusal())
	}
	return reply
}

// Logged returns the log lines that hold every one of parts.
func (c Checks) Logged(parts ...string) (lines []string) {
next:
	for line := range strings.Lines(c.Log()) {
		for _, part := range parts {
			if !strings.Contains(line, part) {
				continue next
			}
		}
		lines = append(lines, line)
	}
	return lines
}

// WantLog fails unless one log line holds every one of parts.
func (c Checks) WantLog(parts ...string) {
	c.T.Helper()
	if len(c.Logged(parts...)) == 0 {
		c.T.Errorf("no log line has %q in:\n%s", parts, strings.Join(c.Logged(`"logger":"saml`), ""))
	}
}

// LastRefusal returns the log line of the latest refusal, or "".
func (c Checks) LastRefusal() string {
	lines := c.Logged(`"msg":"refusal"`)
	if len(lines) == 0 {
		return ""
	}
	return lines[len(lines)-1]
}
