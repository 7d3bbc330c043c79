package release

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// varying are the headers and claims whose values differ from one request to the next.
var varying = []string{"X-Saml-Jwt", "sid", "iat", "exp"}

// headersAndClaims lists what the upstream gets for each kind of caller, with the values.
func headersAndClaims(t *testing.T, b build) []string {
	s := startSite(t, b.binary, fleet.Config{
		SAML: "console\norganization acme {\naccount prod {\npolicies read write\n}\n}",
		Corp: "map org_account\nname_attribute name",
		Site: "saml /account {\naccount prod\n}",
	})
	zoe := s.client()
	zoe.Login(s.idp, fleet.LoginURL(fleet.App, "corp"), time.Now(), func(r *testidp.Response) {
		person("zoe", "acme:admin", "acme:tester", "acme:red, green", "acme:blue")(r)
		r.With("name", "Zoë 100%")
	})
	member := s.client()
	member.Login(s.idp, fleet.LoginURL(fleet.App, "corp"), time.Now(), func(r *testidp.Response) {
		person("member", "acme:tester")(r)
		r.With("AccAndPolicyIds", "SPOTINST-prod:write,read")
	})
	_, secret := fleet.NewAccessToken(t, zoe, fleet.App)

	viewer := s.signIn(t, "viewer", "acme:admin")
	expect.Status(t, viewer.Post(fleet.App+"/saml/view-as", url.Values{"role": {"tester"}}), http.StatusSeeOther)

	rescuer := s.client()
	link := s.node.MustRun("saml", "rescue", "--user", "oncall", "--org", "acme", "--role", "admin")
	rescuer.Follow(rescuer.Post(strings.TrimSpace(link), nil))

	manyGroups := []string{"acme:tester"}
	for i := range 200 {
		manyGroups = append(manyGroups, fmt.Sprint("acme:a-long-name-", i))
	}
	replies := map[string]testclient.Reply{
		"a session":        zoe.Fetch(fleet.Page),
		"an account":       member.Fetch(fleet.App + "/account"),
		"an access token":  s.bearer(secret).Fetch(fleet.Page),
		"view as tester":   viewer.Fetch(fleet.Page),
		"a rescue session": rescuer.Fetch(fleet.Page),
		"too many groups":  s.signIn(t, "joiner", manyGroups...).Fetch(fleet.Page),
	}

	var items, names []string
	for caller, reply := range replies {
		for name, value := range forwarded(t, reply) {
			if slices.Contains(varying, name) {
				value = "any value"
			}
			items = append(items, fmt.Sprintf("for %s, %s is %s", caller, name, value))
			names = append(names, name)
		}
	}
	if b.isReleased {
		if unseen := without(documentedNames(t, b.source), names); len(unseen) > 0 {
			t.Errorf("no caller of this test gets %q, which the release's manual lists", unseen)
		}
	}
	return sortedSet(items)
}

// forwarded returns the identity headers that the upstream got, and the claims of its JWT as JSON.
func forwarded(t *testing.T, reply testclient.Reply) map[string]string {
	header := programs.ParseEcho(t, expect.Status(t, reply, http.StatusOK).Body).Header
	values := map[string]string{}
	for name := range header {
		if strings.HasPrefix(name, "X-") && !strings.HasPrefix(name, "X-Forwarded-") {
			values[name] = header.Get(name)
		}
	}
	parts := strings.Split(header.Get("X-Saml-Jwt"), ".")
	if len(parts) != 3 {
		t.Fatalf("the upstream got no JWT: %v", header)
	}
	payload, err := base64.RawURLEncoding.DecodeString(parts[1])
	testenv.Must(t, err)
	var claims map[string]json.RawMessage
	testenv.Must(t, json.Unmarshal(payload, &claims))
	for name, value := range claims {
		values[name] = string(value)
	}
	return values
}

var (
	headerTable = regexp.MustCompile(`(?s)\| Header \| JWT claim \|.*?\n\n`)
	codeSpan    = regexp.MustCompile("`([\\w-]+)`")
)

// documentedNames returns the headers and claims in the first two columns of the manual's table.
func documentedNames(t *testing.T, source string) []string {
	var names []string
	manual := testenv.ReadFile(t, filepath.Join(source, "docs/upstream.md"))
	for row := range strings.Lines(headerTable.FindString(manual)) {
		cells := strings.Split(row, "|")
		for _, span := range codeSpan.FindAllStringSubmatch(strings.Join(cells[:min(3, len(cells))], " "), -1) {
			names = append(names, span[1])
		}
	}
	if len(names) == 0 {
		t.Fatalf("found no table of headers in the manual in %s", source)
	}
	return names
}
