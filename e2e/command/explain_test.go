package command

import (
	"bytes"
	"encoding/base64"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/testkit/browser"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/scripted"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// explainOutput spells the documented keys again, so that renaming one fails a test.
type explainOutput struct {
	OK         bool                `json:"ok"`
	Error      string              `json:"error"`
	Message    string              `json:"message"`
	User       string              `json:"user"`
	Attributes map[string][]string `json:"attributes"`
	Grants     []struct{}          `json:"grants"`
	Warnings   []string            `json:"warnings"`
	Headers    map[string]string   `json:"headers"`
	Expires    string              `json:"expires"`
}

func TestCommandExplainMatchesTheServer(t *testing.T) {
	s := scripted.New(programs.NewNode(t))
	s.Start()
	c := s.Client()
	response, relayState := s.Begin(t, c)
	response.With("displayName", "Zoë 李").With("groups", "acme:")
	response.Attributes = append(response.Attributes,
		testidp.Attribute{Name: "urn:oid:2.5.4.11", FriendlyName: "ou", Values: []string{"Sales"}})
	response.SessionNotOnOrAfter = time.Now().Add(time.Hour).Truncate(time.Second)
	xml := response.XML()
	form := response.Form(relayState).Encode()
	captures := map[string]string{
		"XML":    string(xml),
		"base64": base64.StdEncoding.EncodeToString(xml),
		"form":   form,
		"HAR": `{"log": {"entries": [{"request": {"method": "GET", "url": "https://idp.test/"}},
			{"request": {"method": "POST", "url": ` + browser.Quote(response.Recipient) + `,
				"postData": {"text": ` + browser.Quote(form) + `}}}]}}`,
	}

	results := map[string]explainOutput{}
	for name, capture := range captures {
		file := testenv.WriteFile(t, filepath.Join(s.Dir, name), []byte(capture))
		results[name] = commandJSON[explainOutput](t, s.Node, 0,
			"explain", "--config", s.ConfigFile(), "--connection", "corp", file)
	}
	piped := s.Command("saml", "explain", "-")
	piped.Stdin = bytes.NewReader(xml)
	text, err := piped.Output()
	testenv.Must(t, err)
	expect.Printed(t, string(text), "ok signature", "ok audience", "displayName Zoë 李", "urn:oid:2.5.4.11 (ou) Sales",
		"from groups = acme:admin", "X-Role admin", "Accepted: alice@example.com")

	// The response is still unused, and the upstream gets what explain foretold.
	seen := programs.ParseEcho(t, c.Deliver(response, relayState).Body)
	expires := response.SessionNotOnOrAfter.UTC().Format(time.RFC3339)
	for name, got := range results {
		accepted := got.OK && got.Error == "" && got.User == "alice@example.com" && got.Expires == expires
		hasName := slices.Equal(got.Attributes["displayName"], []string{"Zoë 李"})
		if !accepted || !hasName || len(got.Grants) != 2 || len(got.Warnings) != 1 {
			t.Errorf("%s: got %+v", name, got)
		}
		for _, header := range []string{
			"X-Subject", "X-User", "X-Email", "X-Name", "X-Org", "X-Account",
			"X-Role", "X-Roles", "X-Groups", "X-Policies",
		} {
			seen.Has(t, header, got.Headers[header])
		}
	}
}

func TestCommandExplainFlags(t *testing.T) {
	s := scripted.New(programs.NewNode(t))
	const at = "2020-02-03T04:05:06Z"
	then, err := time.Parse(time.RFC3339, at)
	testenv.Must(t, err)
	response := s.Response(then).With("groups", "globex:tester")
	file := testenv.WriteFile(t, filepath.Join(s.Dir, "response.xml"), response.XML())
	response.Audience = "https://other.test/"
	misaddressed := testenv.WriteFile(t, filepath.Join(s.Dir, "misaddressed.xml"), response.XML())
	// A server would save fetched metadata, and make its keys and store.
	published := httptest.NewServer(http.FileServer(http.Dir(s.Dir)))
	defer published.Close()
	config, err := os.ReadFile(s.ConfigFile())
	testenv.Must(t, err)
	testenv.WriteFile(t, s.ConfigFile(), bytes.Replace(config, []byte(s.Dir), []byte(published.URL), 1))
	saved := savedFiles(s.Node)

	for _, test := range []struct {
		flags              []string
		org, account, role string
	}{
		{},
		{flags: []string{"--relay-state", "globex"}, org: "globex", role: "tester"},
		{flags: []string{"--org", "acme"}, org: "acme", role: "admin"},
		{flags: []string{"--org", "acme", "--account", "prod"}, org: "acme", account: "prod", role: "admin"},
	} {
		args := append([]string{"explain", file, "--at", at}, test.flags...)
		h := commandJSON[explainOutput](t, s.Node, 0, args...).Headers
		inScope := h["X-Org"] == test.org && h["X-Account"] == test.account
		if h["X-User"] != "alice@example.com" || !inScope || h["X-Role"] != test.role {
			t.Errorf("got %v, want %+v", h, test)
		}
	}
	for code, args := range map[string][]string{
		"expired":            {file},
		"not_yet_valid":      {file, "--at", "2020-02-03T03:00:00Z"},
		"no_access":          {file, "--at", at, "--org", "initech"},
		"wrong_audience":     {misaddressed, "--at", at},
		"malformed_response": {filepath.Join(s.Dir, "idp.xml")},
	} {
		got := commandJSON[explainOutput](t, s.Node, 1, append([]string{"explain"}, args...)...)
		if got.OK || got.Error != code || got.Message == "" || len(got.Headers) != 0 {
			t.Errorf("got %+v, want %s", got, code)
		}
	}

	// A refusal comes with its cause and remedy.
	stdout, _, status := s.Run("saml", "explain", "--at", at, misaddressed)
	expect.Printed(t, stdout, "Refused: wrong_audience", s.URL+"/saml/corp/metadata", "https://other.test/",
		"Remedy", "`entity_id`")
	if status != 1 {
		t.Errorf("exit status %d, want 1", status)
	}
	if after := savedFiles(s.Node); !maps.Equal(saved, after) {
		t.Errorf("explain left these files: %s", slices.Sorted(maps.Keys(after)))
	}
}
