package sso

import (
	"net/http"
	"net/http/httptest"
	"reflect"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/sso/pending"
	"github.com/caddysaml/caddy-saml/internal/testkit/testconn"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/web"
)

var (
	noon = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)
	app  = testconn.Hub
	wiki = web.Origin{Host: "wiki.test", Secure: true}
)

func newTestLinks(t *testing.T) *Links {
	t.Helper()
	links, err := NewLinks(LinkOptions{
		URL:             app.String(),
		Origins:         []string{wiki.String()},
		OrganizationURL: "/orgs/{org}",
	})
	testenv.Must(t, err)
	return links
}

// corpSpec serves acme and globex, for addresses at example.com.
func corpSpec() connection.Spec {
	return connection.Spec{
		Name:              "corp",
		Organizations:     []string{"acme", "globex"},
		EmailDomains:      []string{"example.com"},
		DefaultRelayState: "/start",
	}
}

func TestLoginSurvivesItsURL(t *testing.T) {
	links := newTestLinks(t)
	parse := func(address string) (Login, error) {
		return links.parseLogin(&Call{
			R:      httptest.NewRequest(http.MethodGet, address, nil),
			Origin: app,
			log:    zap.NewNop(),
		})
	}
	link := web.Link{Origin: app, Rest: "/a%2Fb?x=1&y=%26+z"}
	for _, want := range []Login{
		{Link: link},
		{Link: link, Org: "acme", Among: []string{"corp", "partner"}},
		{Link: link, Org: "acme", ChoosesOrg: true, hint: "ada@example.com", isRetry: true},
		{Link: link, StepUp: access.StepUp{MaxAge: 5 * time.Minute, Contexts: []string{"urn:mfa"}}},
	} {
		got, err := parse(links.LoginURL(want))
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, %v; want %+v", got, err, want)
		}
	}
	faulty := []string{"org=a,b", "max_auth_age=soon", "max_auth_age=1ms", "authn_context=a+b", "login_hint=a%0Ab"}
	for _, query := range faulty {
		_, err := parse("/saml/login?" + query)
		testenv.Equal(t, query, refusal.CodeOf(err), refusal.BadRequest)
	}
}

func TestRelayTarget(t *testing.T) {
	links := newTestLinks(t)
	connections := testconn.Snapshot(t, false, corpSpec())
	for relayState, want := range map[string]struct{ link, org string }{
		"/deep?x=1":              {link: "https://app.test/deep?x=1"},
		"https://wiki.test/page": {link: "https://wiki.test/page"},
		"globex":                 {link: "https://app.test/orgs/globex", org: "globex"},
		"initech":                {link: "https://app.test/start"},
		"https://outside.test/":  {link: "https://app.test/start"},
		"//outside.test/":        {link: "https://app.test/start"},
	} {
		to := links.RelayTarget(connections, connections.Named("corp"), relayState)
		testenv.Equal(t, relayState+": link", to.Link.String(), want.link)
		testenv.Equal(t, relayState+": organization", to.Org, want.org)
	}
}

func TestUnsolicitedLoginIsNeverRestartedTwice(t *testing.T) {
	ours := pending.Request{LoginID: pending.NewLoginID(false)}.RelayState()
	for mode, want := range map[connection.IdPInitiated]struct{ first, restarted refusal.Code }{
		connection.AcceptUnsolicited:  {},
		connection.RestartUnsolicited: {restarted: refusal.Unsolicited},
		connection.RefuseUnsolicited:  {first: refusal.Unsolicited, restarted: refusal.Unsolicited},
	} {
		conn := &connection.Connection{IdPInitiated: mode}
		testenv.Equal(t, string(mode), refusal.CodeOf(CheckUnsolicited(conn, "/page")), want.first)
		testenv.Equal(t, string(mode)+", restarted", refusal.CodeOf(CheckUnsolicited(conn, ours)), want.restarted)
	}
}

func TestMap(t *testing.T) {
	mapper := Mapper{Links: newTestLinks(t), Sessions: SessionOptions{Lifetime: time.Hour, MaxLifetime: 24 * time.Hour}}
	connections := testconn.Snapshot(t, false, corpSpec())
	corp := connections.Named("corp")
	for name, c := range map[string]struct {
		user, org string
		idpEnd    time.Time
		lasts     time.Duration
		code      refusal.Code
	}{
		"our lifetime":         {user: "ada@example.com", org: "acme", lasts: time.Hour},
		"the IdP's":            {user: "ada@example.com", idpEnd: noon.Add(8 * time.Hour), lasts: 8 * time.Hour},
		"past the maximum":     {user: "ada@example.com", idpEnd: noon.Add(48 * time.Hour), lasts: 24 * time.Hour},
		"ended already":        {user: "ada@example.com", idpEnd: noon, code: refusal.Expired},
		"another domain":       {user: "ada@example.net", code: refusal.EmailDomain},
		"another organization": {user: "ada@example.com", org: "initech", code: refusal.ConnectionOverridden},
	} {
		a := &assertion.Assertion{
			NameID:              assertion.NameID{Value: c.user},
			IssueInstant:        noon,
			AuthnInstant:        noon,
			SessionNotOnOrAfter: c.idpEnd,
		}
		login, err := mapper.Map(connections, corp, a, Target{Link: corp.Landing, Org: c.org}, noon)
		testenv.Equal(t, name, refusal.CodeOf(err), c.code)
		if err == nil {
			testenv.Equal(t, name, login.Identity.Expires.Sub(noon), c.lasts)
		}
	}
}

func TestAuthnInstantMovesOntoOurClock(t *testing.T) {
	for behind, age := range map[time.Duration]time.Duration{
		0:                time.Minute,
		2 * time.Minute:  time.Minute,
		-2 * time.Minute: time.Minute,
		5 * time.Minute:  3 * time.Minute,
		-5 * time.Minute: 0,
	} {
		a := &assertion.Assertion{IssueInstant: noon.Add(-behind)}
		authenticated := onOurClock(a, a.IssueInstant.Add(-time.Minute), 3*time.Minute, noon)
		testenv.Equal(t, "the age with an IdP behind by "+behind.String(), noon.Sub(authenticated), age)
	}
}

func TestReservedPaths(t *testing.T) {
	for path, want := range map[string]bool{"logout": true, "finish/id": true, "tokens": true, "corp/acs": false} {
		testenv.Equal(t, path, IsReserved(path), want)
	}
}

func TestFind(t *testing.T) {
	spec := corpSpec()
	spec.ACSURL = "https://wiki.test/"
	connections := testconn.Snapshot(t, false, spec)
	router := NewRouter(Parts{Links: newTestLinks(t), Refuser: new(Refuser)})
	for _, c := range []struct {
		request      string
		ours, exists bool
	}{
		{request: "GET https://app.test/saml", ours: true, exists: true},
		{request: "GET https://app.test/saml/finish/id", ours: true, exists: true},
		{request: "POST https://app.test/saml/corp/acs", ours: true, exists: true},
		{request: "POST https://app.test/saml/other/acs", ours: true},
		{request: "GET https://app.test/saml/tokens", ours: true},
		{request: "GET https://app.test/saml/corp/scim/v2/Users", ours: true},
		{request: "GET https://app.test/samlx"},
		{request: "POST https://wiki.test/", ours: true, exists: true},
		{request: "GET https://wiki.test/"},
		{request: "POST https://app.test/"},
	} {
		method, address, _ := strings.Cut(c.request, " ")
		r := httptest.NewRequest(method, address, nil)
		endpoint, ours := router.Find(r, r.Host, connections)
		testenv.Equal(t, c.request+" is ours", ours, c.ours)
		testenv.Equal(t, c.request+" exists", endpoint.Exists(), c.exists)
	}
}
