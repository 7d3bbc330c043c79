package directives

import (
	"compress/gzip"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
)

func unzipped(reply testclient.Reply) testclient.Reply {
	if reply.Header.Get("Content-Encoding") != "gzip" || reply.Body == "" {
		return reply
	}
	var plain []byte
	reader, err := gzip.NewReader(strings.NewReader(reply.Body))
	if err == nil {
		plain, err = io.ReadAll(reader)
	}
	reply.Body = string(plain)
	if err != nil {
		reply.Body += "\nbroken gzip: " + err.Error()
	}
	return reply
}

// lines holds all that must be the same with and without the gate.
func (o outcome) lines() []string {
	if o.Status == 0 {
		return []string{"no answer"}
	}
	var text strings.Builder
	fmt.Fprintf(&text, "status %d\n", o.Status)
	_ = o.Header.WriteSubset(&text, map[string]bool{"Date": true, "Cache-Control": true})
	lines := strings.Split(text.String()+o.Body, "\n")
	for i, line := range lines {
		lines[i] = strings.TrimSpace(line)
	}
	return lines
}

func (o outcome) like(twin outcome) bool { return slices.Equal(o.lines(), twin.lines()) }

func (o outcome) wantLike(t *testing.T, what string, twin outcome) {
	t.Helper()
	only := func(a, b outcome) []string {
		return slices.DeleteFunc(a.lines(), func(line string) bool { return slices.Contains(b.lines(), line) })
	}
	if !o.like(twin) {
		t.Errorf("%s differs from the site without saml\n   with: %.200q\nwithout: %.200q",
			what, only(o, twin), only(twin, o))
	}
}

// wantRefused wants the app unasked, but for its error pages.
func (o outcome) wantRefused(t *testing.T, what string) {
	t.Helper()
	reached := slices.ContainsFunc(o.arrivals, func(a arrival) bool { return !a.forErrorPage() })
	if reached || strings.Contains(o.Body, secret) {
		t.Errorf("%s reached the app or its files: status %d", what, o.Status)
	} else if o.Code() != string(refusal.LoginRequired) {
		t.Errorf("%s got %s\nwant %s", what, o.Reply, refusal.LoginRequired)
	}
}

// wantUser wants nothing forged to arrive, and the app to be told of that user, or of none.
func (o outcome) wantUser(t *testing.T, what, user string) {
	t.Helper()
	for _, a := range o.arrivals {
		if names := a.forgedHeaders(); names != nil {
			t.Errorf("%s brought the client's %s to the app at %s", what, names, a.path)
		} else if got := a.header.Get("X-User"); !a.forErrorPage() && (got != user || a.header.Get("Remote-User") != user) {
			t.Errorf("%s arrived with X-User %q and Remote-User %q, want %q", what, got, a.header.Get("Remote-User"), user)
		}
	}
}

func (a arrival) forgedHeaders() (names []string) {
	for _, name := range identityHeaders {
		if slices.Contains(a.header.Values(name), forged) {
			names = append(names, name)
		}
	}
	return names
}

// wantPrivate wants a protected page to be kept from shared caches.
func (o outcome) wantPrivate(t *testing.T, what string) {
	t.Helper()
	value := strings.Join(o.Header.Values("Cache-Control"), ", ")
	kept := strings.Contains(value, "private") || strings.Contains(value, "no-store")
	if strings.Contains(o.Body, secret) && (!kept || strings.Contains(value, "public")) {
		t.Errorf("%s may be kept by a shared cache: status %d, Cache-Control %q", what, o.Status, value)
	}
}
