package sso_test

import (
	"html"
	"net/http"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/sso"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// groupsMap is `map groups` with its defaults.
func groupsMap() []grant.Map {
	return []grant.Map{&grant.Groups{Attribute: "groups", Reserved: grant.DefaultRoles()}}
}

// tenant is a connection with `map groups`. Its organizations are separated by spaces.
func tenant(name, orgs string, emailDomains ...string) connection.Spec {
	return connection.Spec{
		Name:          name,
		Organizations: strings.Fields(orgs),
		EmailDomains:  emailDomains,
		Maps:          groupsMap(),
	}
}

// twoTenants share one IdP, with one entity ID and one key.
func twoTenants(more ...connection.Spec) config {
	acme := tenant("acme-idp", "acme", "acme.example")
	acme.DisplayName = "Acme Corp"
	return config{connections: append(more, acme, tenant("globex-idp", "globex", "globex.example"))}
}

// enterprise is twoTenants, and an enterprise of acme and initech with the connection big.
func enterprise(mode connection.Mode) config {
	big := tenant("big", "", "acme.example")
	big.Enterprises = []connection.Enterprise{{Organizations: []string{"acme", "initech"}, Mode: mode}}
	return twoTenants(big)
}

// goesTo returns the connection whose IdP a reply leads to.
func (r *rig) goesTo(b *testclient.Client, reply testclient.Reply) string {
	r.t.Helper()
	request, err := b.Follow(reply).ToIdP()
	testenv.Must(r.t, err)
	return strings.TrimSuffix(strings.TrimPrefix(request.ACSURL, appURL+"/saml/"), "/acs")
}

func TestOneIdentityPerConnection(t *testing.T) {
	r := start(t, twoTenants())
	b := r.browser()
	r.Sees(r.login(b, inOrg("acme"), as("ann", "admin", "globex:admin")), "X-Subject", "acme-idp|ann")
	r.Refused(b.Fetch(inOrg("globex")), refusal.LoginRequired)
	r.Refused(b.Open(inOrg("nobody")), refusal.NoAccess)
	r.Refused(r.browser().Open(inOrg("nobody")), refusal.NoAccess)
	r.Sees(r.login(b, wikiURL+"/org?org=globex", as("a.smith", "tester")),
		"X-Subject", "globex-idp|a.smith", "X-Role", "tester")
	for _, origin := range []string{appURL, wikiURL} {
		r.Sees(b.Fetch(origin+"/org?org=acme"), "X-Subject", "acme-idp|ann", "X-Role", "admin")
		r.Sees(b.Fetch(origin+"/org?org=globex"), "X-Subject", "globex-idp|a.smith")
	}
	testenv.Equal(t, "identities", len(decode[sso.Whoami](t, b.Fetch(appURL+"/saml/whoami").Body).Identities), 2)
}

func TestDenialThroughOneIdentityStopsAll(t *testing.T) {
	own := tenant("own", "a b")
	own.Maps = append(own.Maps, &grant.OrgAccount{Prefix: "SPOTINST"})
	r := start(t, config{connections: []connection.Spec{tenant("staff", "*"), own}})
	b := r.tile("own", as("ann"), with("OrgAndRole", "SPOTINST-a-NO_ACCESS", "SPOTINST-b-VIEWER"))
	b.Deliver(r.unsolicited("staff", as("ann", "a:admin", "b:admin")), "")
	r.Refused(b.Fetch(inOrg("a")), refusal.NoAccess)
	r.Sees(b.Fetch(appURL+"/"), "X-Org", "b", "X-Subject", "staff|ann")
}

func TestLoginRouting(t *testing.T) {
	r := start(t, twoTenants(
		tenant("staff", "*"),
		tenant("acme-2", "acme2", "both.example"),
		tenant("acme-3", "acme3", "both.example"),
	))
	b := r.browser()
	testenv.Equal(t, "an organization's own", r.goesTo(b, b.Open(inOrg("globex"))), "globex-idp")
	testenv.Equal(t, "any other organization", r.goesTo(b, b.Open(inOrg("other"))), "staff")
	testenv.Equal(t, "by name", r.goesTo(b, b.Open(appURL+"/saml/login?connection=staff&org=acme")), "staff")

	prompt := r.Status(b.Follow(b.Open(appURL+"/deep")), http.StatusOK)
	lacks(t, strings.ToLower(prompt.Body), "acme", "globex", "staff")
	for entered, want := range map[string]string{
		" Ann@ACME.example ": "acme-idp",
		"globex":             "globex-idp",
		"staff":              "staff",
	} {
		testenv.Equal(t, entered, r.goesTo(b, b.Post(prompt.URL, form("email", entered))), want)
	}
	unknown := b.Post(prompt.URL, form("email", `"><script>@nowhere.example`))
	r.Refused(unknown, refusal.UnknownConnection)
	lacks(t, unknown.Body, `"><script>`, "globex")
	both := b.Post(prompt.URL, form("email", "ann@both.example"))
	contains(t, both.Body, `value="acme-2"`, `value="acme-3"`)
	lacks(t, both.Body, "globex")

	request, err := b.Post(prompt.URL, form("choice", "acme-3")).ToIdP()
	testenv.Must(t, err)
	testenv.Equal(t, "URL", b.Deliver(apply(r.idp.Answer(request, r.now()), []edit{as("ann", "admin")}), "").URL,
		appURL+"/deep")

	listing := twoTenants()
	listing.listConnections = true
	r.load(listing)
	contains(t, r.browser().Open(appURL+"/saml/login").Body, "Acme Corp", "globex-idp")
}

func TestRouteConnections(t *testing.T) {
	c := twoTenants(tenant("staff", "*"))
	c.policy.Connections = []string{"staff", "globex-idp"}
	r := start(t, c)
	b := r.tile("acme-idp", as("ann", "admin"))
	r.Refused(b.Fetch(appURL+"/"), refusal.LoginRequired)
	prompt := b.Follow(b.Open(appURL + "/"))
	for _, field := range []string{"email", "choice"} {
		r.Refused(b.Post(prompt.URL, form(field, "acme-idp")), refusal.UnknownConnection)
	}
	r.Refused(b.Post(prompt.URL, form("email", "ann@acme.example")), refusal.UnknownConnection)
	r.Sees(b.Deliver(r.unsolicited("staff", as("ann", "admin")), ""), "X-Subject", "staff|ann", "X-Org", "")
}

func TestEnterpriseModes(t *testing.T) {
	r := start(t, enterprise("trial"))
	own := r.tile("acme-idp", as("ann", "admin"))
	big := r.browser()
	anonymous := r.browser()
	landing := big.Deliver(r.unsolicited("big", as("ann", "tester")), "")
	testenv.Equal(t, "the tile's landing page", landing.URL, appURL+"/saml/")
	contains(t, landing.Body, `value="acme"`, `value="initech"`)
	logins := func() [2]string {
		return [2]string{
			r.goesTo(anonymous, anonymous.Open(inOrg("acme"))),
			r.goesTo(anonymous, anonymous.Post(appURL+"/saml/login", form("email", "ann@acme.example"))),
		}
	}
	testenv.Equal(t, "trial logins", logins(), [2]string{"acme-idp", "acme-idp"})
	r.Sees(own.Fetch(inOrg("acme")), "X-Role", "admin")
	r.Sees(big.Fetch(inOrg("acme")), "X-Role", "tester")
	r.Refused(big.Fetch(inOrg("globex")), refusal.LoginRequired)

	r.load(enterprise("enforced"))
	testenv.Equal(t, "enforced logins", logins(), [2]string{"big", "big"})
	r.Refused(own.Fetch(inOrg("acme")), refusal.LoginRequired)
	r.Refused(own.Fetch(appURL+"/"), refusal.LoginRequired)
	r.Reached(big.Fetch(inOrg("acme")))
	b := r.browser()
	oldTile := b.Deliver(r.unsolicited("acme-idp", as("ann", "admin")), "/org?org=acme")
	r.Refused(oldTile, refusal.ConnectionOverridden)
	_, link, _ := strings.Cut(oldTile.Body, `primary" href="`)
	link, _, _ = strings.Cut(link, `"`)
	r.Sees(r.login(b, html.UnescapeString(link), as("ann", "tester")), "X-Subject", "big|ann", "X-Org", "acme")
	r.Refused(b.Open(appURL+"/saml/login?connection=acme-idp"), refusal.ConnectionOverridden)

	r.load(enterprise("disabled"))
	testenv.Equal(t, "disabled logins", logins(), [2]string{"acme-idp", "acme-idp"})
	r.Sees(own.Fetch(inOrg("acme")), "X-Role", "admin")
	r.Refused(big.Fetch(inOrg("acme")), refusal.LoginRequired)
	r.Refused(b.Deliver(r.unsolicited("big", as("ann", "admin")), ""), refusal.ConnectionOverridden)
}
