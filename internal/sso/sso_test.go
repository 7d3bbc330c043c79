package sso

import (
	"net/http"
	"net/http/httptest"
	"reflect"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/sso/pending"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/web"
)

var (
	noon = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)
	app  = web.Origin{Host: "app.test", Secure: true}
	wiki = web.Origin{Host: "wiki.test", Secure: true}
)

// newSetup has one connection, corp, which serves acme and globex for addresses at example.com.
func newSetup(t *testing.T) (*Setup, *Connection) {
	t.Helper()
	c := &Connection{Connection: &access.Connection{Name: "corp"}, Home: app, Landing: web.Link{Origin: app, Rest: "/start"}, ClockSkew: 3 * time.Minute}
	s := &Setup{Connections: map[string]*Connection{"corp": c}, Now: func() time.Time { return noon }}
	testenv.Must(t, s.SetOrigins(app.String(), []string{wiki.String()}))
	testenv.Must(t, s.SetLinks("", "", "/orgs/{org}"))
	testenv.Must(t, s.SetSession(time.Hour, 24*time.Hour, 0, ""))
	testenv.Must(t, c.Rules.SetReach([]string{"acme", "globex"}))
	testenv.Must(t, c.SetAddresses([]string{"example.com"}, nil))
	s.Directory = access.NewDirectory([]*access.Connection{c.Connection}, nil, new(grant.Catalog), false)
	return s, c
}

func parse(s *Setup, address string) (Login, error) {
	return (&starter{setup: s}).parseLogin(&Call{R: httptest.NewRequest(http.MethodGet, address, nil), Origin: app, setup: s, logger: zap.NewNop()})
}

func TestLoginSurvivesItsURL(t *testing.T) {
	s, _ := newSetup(t)
	link := web.Link{Origin: app, Rest: "/a%2Fb?x=1&y=%26+z"}
	for _, want := range []Login{
		{Link: link},
		{Link: link, Org: "acme", Among: []string{"corp", "partner"}},
		{Link: link, Org: "acme", Choose: true, hint: "ada@example.com", isRetry: true},
		{Link: link, StepUp: access.StepUp{MaxAge: 5 * time.Minute, Contexts: []string{"urn:mfa"}}},
	} {
		got, err := parse(s, s.LoginURL(want))
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, %v; want %+v", got, err, want)
		}
	}
	for _, query := range []string{"org=a,b", "max_auth_age=soon", "max_auth_age=1ms", "authn_context=a+b", "login_hint=a%0Ab"} {
		_, err := parse(s, "/saml/login?"+query)
		testenv.Equal(t, query, refusal.CodeOf(err), refusal.BadRequest)
	}
}

func TestRelayTarget(t *testing.T) {
	s, c := newSetup(t)
	for relayState, want := range map[string][2]string{
		"/deep?x=1":              {"https://app.test/deep?x=1", ""},
		"https://wiki.test/page": {"https://wiki.test/page", ""},
		"globex":                 {"https://app.test/orgs/globex", "globex"},
		"initech":                {"https://app.test/start", ""},
		"https://outside.test/":  {"https://app.test/start", ""},
		"//outside.test/":        {"https://app.test/start", ""},
	} {
		to := s.RelayTarget(c, relayState)
		testenv.Equal(t, relayState, [2]string{to.Link.String(), to.Org}, want)
	}
}

func TestUnsolicitedLoginIsNeverRestartedTwice(t *testing.T) {
	ours := pending.Request{Login: pending.NewLogin(false)}.RelayState()
	for mode, want := range map[string][2]refusal.Code{"accept": {}, "restart": {"", refusal.Unsolicited}, "refuse": {refusal.Unsolicited, refusal.Unsolicited}} {
		c := &Connection{IdPInitiated: mode}
		testenv.Equal(t, mode, [2]refusal.Code{refusal.CodeOf(c.CheckUnsolicited("/page")), refusal.CodeOf(c.CheckUnsolicited(ours))}, want)
	}
}

func TestArrive(t *testing.T) {
	s, c := newSetup(t)
	for name, each := range map[string]struct {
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
		a := &assertion.Assertion{NameID: assertion.NameID{Value: each.user}, IssueInstant: noon, AuthnInstant: noon, SessionNotOnOrAfter: each.idpEnd}
		m, err := s.Arrive(c, a, Target{Link: c.Landing, Org: each.org}, noon)
		if testenv.Equal(t, name, refusal.CodeOf(err), each.code); err == nil {
			testenv.Equal(t, name, m.Identity.Expires.Sub(noon), each.lasts)
		}
	}
}

func TestAuthnInstantMovesOntoOurClock(t *testing.T) {
	for behind, age := range map[time.Duration]time.Duration{0: time.Minute, 2 * time.Minute: time.Minute, -2 * time.Minute: time.Minute, 5 * time.Minute: 3 * time.Minute, -5 * time.Minute: 0} {
		a := &assertion.Assertion{IssueInstant: noon.Add(-behind)}
		testenv.Equal(t, "the age with an IdP behind by "+behind.String(), noon.Sub(authenticated(a, a.IssueInstant.Add(-time.Minute), 3*time.Minute, noon)), age)
	}
}

func TestFind(t *testing.T) {
	s, c := newSetup(t)
	testenv.Must(t, s.Adopt(c, "acs", "https://wiki.test/"))
	testenv.ErrorHas(t, s.Adopt(c, "slo", "https://wiki.test/"), "each needs its own")
	testenv.ErrorHas(t, s.Adopt(c, "slo", "https://app.test/saml/logout"), "one of our own endpoints")
	rt := &Router{setup: s, account: new(account), acs: func(*Call) error { return nil }}
	for _, each := range []struct {
		method, address string
		ours, exists    bool
	}{
		{"GET", "https://app.test/saml", true, true},
		{"GET", "https://app.test/saml/finish/id", true, true},
		{"POST", "https://app.test/saml/corp/acs", true, true},
		{"POST", "https://app.test/saml/other/acs", true, false},
		{"GET", "https://app.test/saml/tokens", true, false},
		{"GET", "https://app.test/saml/corp/scim/v2/Users", true, false},
		{"GET", "https://app.test/samlx", false, false},
		{"POST", "https://wiki.test/", true, true},
		{"GET", "https://wiki.test/", false, false},
		{"POST", "https://app.test/", false, false},
	} {
		r := httptest.NewRequest(each.method, each.address, nil)
		e, ours := rt.Find(r, r.Host)
		testenv.Equal(t, each.method+" "+each.address, [2]bool{ours, e.Exists()}, [2]bool{each.ours, each.exists})
	}
}
