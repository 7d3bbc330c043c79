// Package expect checks what a node answered or printed.
package expect

import (
	"encoding/json"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// ServedAs ends the test unless the upstream answered, and checks its X-User. It returns what the upstream saw.
func ServedAs(t testing.TB, reply testclient.Reply, user string) programs.Echo {
	t.Helper()
	Status(t, reply, http.StatusOK)
	e := programs.ParseEcho(t, reply.Body)
	e.Has(t, "X-User", user)
	return e
}

// Status ends the test unless reply has this status, and returns reply.
func Status(t testing.TB, reply testclient.Reply, status int) testclient.Reply {
	t.Helper()
	if reply.Status != status {
		t.Fatalf("want status %d, got %s", status, reply)
	}
	return reply
}

// IsRefusedAs reports whether reply has this code and the code's status.
func IsRefusedAs(reply testclient.Reply, code refusal.Code) bool {
	return reply.Code() == string(code) && reply.Status == code.Status()
}

// RefusedAs ends the test unless IsRefusedAs holds.
func RefusedAs(t testing.TB, reply testclient.Reply, code refusal.Code) {
	t.Helper()
	if !IsRefusedAs(reply, code) {
		t.Fatalf("want %d %s, got %s", code.Status(), code, reply)
	}
}

// JSON checks the status, and decodes the body.
func JSON[T any](t testing.TB, reply testclient.Reply, status int) (v T) {
	t.Helper()
	testenv.Must(t, json.Unmarshal([]byte(Status(t, reply, status).Body), &v))
	return v
}

// Code fails the test, which goes on, unless reply has this status and code.
func Code(t testing.TB, reply testclient.Reply, status int, code string) {
	t.Helper()
	if reply.Status != status || reply.Code() != code {
		t.Errorf("got %s\nwant %d %s", reply, status, code)
	}
}

var runOfSpaces = regexp.MustCompile(` +`)

// Printed looks for each part in a command's output, whatever the width of its columns.
func Printed(t testing.TB, output string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(runOfSpaces.ReplaceAllString(output, " "), part) {
			t.Errorf("%q is missing from:\n%s", part, output)
		}
	}
}
