package caddysaml

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/admin"
	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

const apiURL = appURL + "/saml/api/"

func api(b *testclient.Client, method, path, body string, header ...string) testclient.Reply {
	return b.Do(method, apiURL+path, strings.NewReader(body),
		append([]string{"Content-Type", "application/json"}, header...)...)
}

// made is what the API answers with.
type made struct {
	ID, Token, URL string
	Expires        time.Time
}

func (r *rig) create(b *testclient.Client, path, body string) made {
	r.t.Helper()
	return decode[made](r.t, r.Status(api(b, http.MethodPost, path, body), http.StatusCreated).Body)
}

// script is a client that has only a token.
func (r *rig) script(token made) *testclient.Client {
	c := r.browser()
	c.Header.Set("Authorization", "Bearer "+token.Token)
	return c
}

func withConsole(c config) config {
	c.global += "\nconsole"
	return c
}

func TestWithoutConsole(t *testing.T) {
	r := start(t, config{global: "console"})
	b := r.signedIn()
	script := r.script(r.create(b, "tokens", `{"name": "ci"}`))
	r.Sees(script.Fetch(appURL+"/"), "X-User", "alice@example.com", "X-Org", "")
	r.load(config{})
	r.Refused(script.Fetch(appURL+"/"), refusal.InvalidToken)
	for _, path := range []string{"tokens", "members", "api/tokens"} {
		r.Refused(b.Fetch(appURL+"/saml/"+path), refusal.NotFound)
	}
	lacks(t, b.Open(appURL+"/saml/").Body, "Access tokens")
}

func TestTokenUse(t *testing.T) {
	r := start(t, config{
		global:     "console",
		connection: "map groups",
		site:       scopedSite + "\nsaml /org/pay {\norg {query.org}\nmax_auth_age 1h\n}",
	})
	b := r.signedIn(as("alice", "a:admin", "b:tester"))
	token := r.create(b, "tokens", `{"name": "ci", "organizations": ["a"]}`)
	testenv.Equal(t, "default life", token.Expires.Sub(now()).Round(time.Hour), 30*day)
	script := r.script(token)
	reply := script.Fetch(inOrg("a"))
	r.Sees(reply, "X-User", "alice", "X-Role", "admin", "Authorization", "")
	signed := r.Reached(reply).Header.Get(gate.JWTHeader)
	testenv.Equal(t, "token claim", r.verifyJWT(signed, appURL).Token, true)
	testenv.Equal(t, "userinfo", r.userinfo(signed).Role, "admin")
	r.Sees(script.Fetch(wikiURL+"/"), "X-Org", "a")

	basic := func(credentials string) string {
		return "Basic " + base64.StdEncoding.EncodeToString([]byte(credentials))
	}
	r.Sees(r.browser().Fetch(inOrg("a"), "Authorization", basic("git:"+token.Token)),
		"X-User", "alice", "Authorization", "")
	r.Sees(b.Fetch(inOrg("a"), "Authorization", basic("app:secret")), "Authorization", basic("app:secret"))
	contains(t, r.browser().Fetch(inOrg("a"), "User-Agent", "git/2.39").Header.Get("WWW-Authenticate"), "Basic")
	r.Refused(b.Fetch(inOrg("a"), "Authorization", "Bearer "+token.Token+"x"), refusal.InvalidToken)
	r.Refused(script.Fetch(appURL+"/org/pay?org=a"), refusal.Forbidden)
	r.Reached(b.Fetch(appURL + "/org/pay?org=a"))

	denied := script.Fetch(inOrg("b"))
	r.Refused(denied, refusal.TokenNotAuthorized)
	link := decode[map[string]string](t, denied.Body)["authorize_url"]
	r.Refused(r.signedIn(as("bob", "b:admin")).Open(link), refusal.NotFound)
	contains(t, r.login(r.browser(), link, as("alice", "a:admin", "b:tester")).Body, `value="authorize"`)
	r.Refused(script.Fetch(inOrg("b")), refusal.TokenNotAuthorized)
	r.Status(b.Post(appURL+"/saml/tokens", form("do", "authorize", "id", token.ID, "org", "b")), http.StatusSeeOther)
	r.Sees(script.Fetch(inOrg("b")), "X-Role", "tester")
	r.Refused(script.Fetch(appURL+"/"), refusal.OrgRequired)

	b.Post(logoutURL, nil)
	r.signedIn(as("alice", "a:tester"))
	r.Sees(script.Fetch(inOrg("a")), "X-Role", "tester")
	r.Refused(script.Fetch(inOrg("b")), refusal.NoAccess)
	data, err := os.ReadFile(filepath.Join(r.dir, "sessions.db"))
	testenv.Must(t, err)
	lacks(t, string(data)+r.log(), token.Token)

	advance(30*day - time.Minute)
	r.Reached(script.Fetch(inOrg("a")))
	advance(time.Minute)
	r.Refused(script.Fetch(inOrg("a")), refusal.InvalidToken)
}

func TestTokenWithoutOrganizations(t *testing.T) {
	r := start(t, config{global: "console", connection: "organizations a\nmap groups", site: scopedSite})
	b := r.signedIn(as("alice", "admin"))
	token := r.create(b, "tokens", `{"name": "ci", "organizations": []}`)
	r.Refused(r.script(token).Fetch(appURL+"/"), refusal.TokenNotAuthorized)
	r.Refused(r.script(token).Fetch(inOrg("a")), refusal.TokenNotAuthorized)
	r.create(b, "tokens/"+token.ID+"/organizations", `{"org": "a"}`)
	r.Sees(r.script(token).Fetch(appURL+"/"), "X-Org", "a")
}

func TestTokenOutlivesTheLoginThatMadeIt(t *testing.T) {
	r := start(t, config{global: "console"})
	script := r.script(r.create(r.signedIn(), "tokens", fmt.Sprintf(`{"name": "ci", "expires_in": %d}`, 300*24*3600)))
	r.signedIn()
	advance(299 * day)
	r.Reached(script.Fetch(appURL + "/"))
}

func TestTokenManagement(t *testing.T) {
	r := start(t, twoTenants("console {\nmax_token_lifetime 10d\n}"))
	ann := r.tile("acme-idp", as("ann", "admin"))
	bob := r.tile("acme-idp", as("bob", "admin"))
	const good = `{"name": "<i>ci", "organizations": ["acme"]}`
	for _, body := range []string{
		``,
		`{}`,
		`{"name": "a\nb"}`,
		`{"name": "ci", "scope": 1}`,
		`{"name": "ci", "expires_in": -1}`,
		`{"name": "ci", "expires_in": 864001}`,
		`{"name": "ci", "expires": "2001-01-01T00:00:00Z"}`,
		`{"name": "ci", "expires": "2999-01-01T00:00:00Z"}`,
	} {
		r.Refused(api(ann, http.MethodPost, "tokens", body), refusal.BadRequest)
	}
	r.Refused(api(ann, http.MethodPost, "tokens", `{"name": "`+strings.Repeat("a", 70_000)+`"}`), refusal.TooLarge)
	r.Refused(api(ann, http.MethodPost, "tokens", `{"name": "ci", "organizations": ["acme", "globex"]}`),
		refusal.NoAccess)
	r.Refused(api(ann, http.MethodPost, "tokens", good, "Sec-Fetch-Site", "cross-site"), refusal.CrossSite)
	r.Refused(api(r.browser(), http.MethodPost, "tokens", good), refusal.LoginRequired)

	token := r.create(ann, "tokens", good)
	testenv.Equal(t, "life under a lower maximum", token.Expires.Sub(now()).Round(time.Hour), 10*day)
	script := r.script(token)
	r.Refused(api(script, http.MethodPost, "tokens", good), refusal.Forbidden)
	r.Refused(api(script, http.MethodGet, "members?org=acme", ""), refusal.Forbidden)
	r.Refused(script.Post(appURL+"/saml/organization", form("org", "acme")), refusal.Forbidden)
	r.Refused(script.Fetch(appURL+"/saml/"), refusal.Forbidden)
	r.Refused(api(ann, http.MethodPost, "tokens/"+token.ID+"/organizations", `{"org": "globex"}`), refusal.NoAccess)
	list := api(ann, http.MethodGet, "tokens", "").Body
	contains(t, list, token.ID)
	lacks(t, list, token.Token)
	contains(t, ann.Open(appURL+"/saml/tokens").Body, "&lt;i&gt;ci")
	lacks(t, api(bob, http.MethodGet, "tokens", "").Body, token.ID)
	r.Refused(api(bob, http.MethodDelete, "tokens/"+token.ID, ""), refusal.NotFound)
	r.Refused(api(bob, http.MethodPost, "tokens/"+token.ID+"/organizations", `{"org": "acme"}`), refusal.NotFound)

	events := r.stream(script, appURL+"/org/events?org=acme")
	r.Status(api(ann, http.MethodDelete, "tokens/"+token.ID, ""), http.StatusNoContent)
	r.Refused(script.Fetch(inOrg("acme")), refusal.InvalidToken)
	testenv.Eventually(t, "the token's stream to end", closed(events))
	r.WantLog(`"msg":"token_created"`, token.ID)
	r.WantLog(`"msg":"token_revoked"`, token.ID)

	anns := r.script(r.create(ann, "tokens", good))
	bobs := r.script(r.create(bob, "tokens", good))
	testenv.Equal(t, "revoked", r.revoke("subject=acme-idp|ann"), admin.Revoked{Sessions: 1, Tokens: 1})
	r.tile("acme-idp", as("ann", "admin"))
	r.Refused(anns.Fetch(inOrg("acme")), refusal.InvalidToken)
	r.Reached(bobs.Fetch(inOrg("acme")))
	r.revoke("connection=acme-idp")
	r.Refused(bobs.Fetch(inOrg("acme")), refusal.InvalidToken)
}

func TestTokenThroughTheEnterpriseSwitchAndBack(t *testing.T) {
	r := start(t, withConsole(enterprise("trial")))
	address := with("mail", "ann@acme.example")
	ann := r.tile("acme-idp", as("ann", "acme:account_manager"), address)
	boss := r.tile("acme-idp", as("boss", "admin"))
	r.create(boss, "grants", `{"subject": "acme-idp|ann", "org": "acme", "role": "admin"}`)
	script := r.script(r.create(ann, "tokens", `{"name": "ci", "organizations": ["acme"]}`))
	acts := func(subject, roles string) {
		t.Helper()
		r.Sees(script.Fetch(inOrg("acme")), "X-Subject", subject, "X-Roles", roles)
		r.Refused(script.Fetch(inOrg("globex")), refusal.TokenNotAuthorized)
	}
	r.tile("big", as("e-1", "tester"), address)
	acts("acme-idp|ann", "admin,account_manager")

	r.load(withConsole(enterprise("enforced")))
	acts("big|e-1", "admin,tester") // her login during the trial has linked the two
	r.tile("big", as("e-2", "tester"), with("mail", "other@acme.example"))
	acts("big|e-1", "admin,tester")
	big := r.tile("big", as("e-1", "tester"), with("mail", "Ann@acme.example"))
	acts("big|e-1", "admin,tester")
	r.Sees(big.Fetch(inOrg("initech")), "X-Roles", "tester")
	r.Refused(script.Fetch(inOrg("initech")), refusal.TokenNotAuthorized)
	contains(t, api(big, http.MethodGet, "tokens", "").Body, `"name":"ci"`)

	r.load(withConsole(enterprise("disabled")))
	acts("acme-idp|ann", "admin,account_manager")
	r.Status(api(boss, http.MethodDelete, "grants?subject=acme-idp|ann&org=acme&role=admin", ""), http.StatusNoContent)
	r.load(withConsole(enterprise("enforced")))
	r.tile("big", as("e-1", "tester"), address)
	acts("big|e-1", "tester")
	r.revoke("subject=big|e-1")
	r.Refused(script.Fetch(inOrg("acme")), refusal.InvalidToken)
}

func TestTakeoverNeedsBothConnectionsToVouch(t *testing.T) {
	const domain = "email_domains acme.example"
	for _, c := range []struct{ own, big, want string }{
		{own: domain, big: domain, want: "big|e"},
		{own: "", big: domain, want: "own|ann"},
		{own: domain, big: "", want: "own|ann"},
	} {
		mode := func(mode string) config {
			return config{
				site: scopedSite,
				global: tenant("own", "organizations a b\nowners ann@acme.example\n"+c.own) + tenant("big", c.big) +
					"console\nenterprise e {\nconnection big\norganizations a c\nmode " + mode + "\n}",
			}
		}
		r := start(t, mode("disabled"))
		address := with("mail", "ann@acme.example")
		ann := r.tile("own", as("ann"), address)
		api(ann, http.MethodPost, "proposals/"+r.create(ann, "proposals", `{"subject": "own|ann"}`).ID+"/approve", "")
		script := r.script(r.create(ann, "tokens", `{"name": "ci", "organizations": ["a", "b"]}`))
		r.load(mode("enforced"))
		big := r.tile("big", as("e", "c:tester"), address)
		r.Sees(script.Fetch(inOrg("a")), "X-Subject", c.want, "X-Role", "admin")
		r.Sees(script.Fetch(inOrg("b")), "X-Subject", "own|ann")
		r.Sees(big.Fetch(inOrg("c")), "X-Roles", "tester")
		testenv.Equal(t, "the stored grant came along", big.Fetch(inOrg("a")).Code() == "", c.want == "big|e")
		r.stop()
	}
}

func TestTokenStaysInsideItsOrganizations(t *testing.T) {
	r := start(t, config{global: "console", connection: "map groups\nmap org_account"})
	b := r.signedIn(as("alice", "admin"), with("OrgAndRole", "SPOTINST-b-NO_ACCESS"))
	r.Refused(api(b, http.MethodPost, "tokens", `{"name": "ci", "organizations": ["b"]}`), refusal.NoAccess)
	script := r.script(r.create(b, "tokens", `{"name": "ci", "organizations": ["a"]}`))
	r.Sees(script.Fetch(appURL+"/"), "X-Org", "a")
	r.signedIn(as("alice", "admin"), with("OrgAndRole", "SPOTINST-a-NO_ACCESS"))
	r.Refused(script.Fetch(appURL+"/"), refusal.TokenNotAuthorized)
}
