package caddysaml

import (
	"html"
	"net/http"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/sso"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func tenant(name, options string) string {
	return "connection " + name + " {\nidp_metadata IDP\nmap groups\n" + options + "\n}\n"
}

// twoTenants share one IdP, with one entity ID and one key.
func twoTenants(more string) config {
	return config{site: scopedSite, global: tenant("acme-idp", "organizations acme\nemail_domains acme.example\ndisplay_name \"Acme Corp\"") +
		tenant("globex-idp", "organizations globex\nemail_domains globex.example") + more}
}

func enterprise(mode string) config {
	return twoTenants(tenant("big", "email_domains acme.example") + "enterprise holding {\nconnection big\norganizations acme initech\nmode " + mode + "\n}\n")
}

// goesTo returns the connection whose IdP a reply leads to.
func (r *rig) goesTo(b *testclient.Client, reply testclient.Reply) string {
	r.t.Helper()
	request, err := b.Follow(reply).ToIdP()
	testenv.Must(r.t, err)
	return strings.TrimSuffix(strings.TrimPrefix(request.ACSURL, appURL+"/saml/"), "/acs")
}

func TestConnectionsDoNotAcceptEachOthersMessages(t *testing.T) {
	r := start(t, twoTenants(""))
	b := r.browser()
	forAcme := r.unsolicited("acme-idp", as("alice", "admin"))
	r.refused(b.Post(appURL+"/saml/globex-idp/acs", forAcme.Form("")), refusal.WrongRecipient)
	crossed := r.unsolicited("globex-idp", as("alice", "admin"))
	crossed.Audience = forAcme.Audience
	r.refused(b.Deliver(crossed, ""), refusal.WrongAudience)
	crossed = r.unsolicited("globex-idp", as("alice", "admin"))
	crossed.InResponseTo = r.request(b, inOrg("acme")).ID
	r.refused(b.Deliver(crossed, ""), refusal.UnknownRequest)

	r.sees(b.Deliver(forAcme, ""), "X-Subject", "acme-idp|alice")
	twin := r.unsolicited("globex-idp", as("alice", "admin"))
	twin.AssertionID = forAcme.AssertionID
	r.sees(r.browser().Deliver(twin, ""), "X-Subject", "globex-idp|alice")
}

func TestOneIdentityPerConnection(t *testing.T) {
	r := start(t, twoTenants(""))
	b := r.browser()
	r.sees(r.login(b, inOrg("acme"), as("ann", "admin", "globex:admin")), "X-Subject", "acme-idp|ann")
	r.refused(b.Fetch(inOrg("globex")), refusal.LoginRequired)
	r.refused(b.Open(inOrg("nobody")), refusal.NoAccess)
	r.refused(r.browser().Open(inOrg("nobody")), refusal.NoAccess)
	r.sees(r.login(b, wikiURL+"/org?org=globex", as("a.smith", "tester")), "X-Subject", "globex-idp|a.smith", "X-Role", "tester")
	for _, origin := range []string{appURL, wikiURL} {
		r.sees(b.Fetch(origin+"/org?org=acme"), "X-Subject", "acme-idp|ann", "X-Role", "admin")
		r.sees(b.Fetch(origin+"/org?org=globex"), "X-Subject", "globex-idp|a.smith")
	}
	testenv.Equal(t, "identities", len(decode[sso.Whoami](t, b.Fetch(appURL+"/saml/whoami").Body).Identities), 2)
}

func TestDenialThroughOneIdentityStopsAll(t *testing.T) {
	r := start(t, config{site: scopedSite, global: tenant("staff", "organizations *") + tenant("own", "organizations a b\nmap org_account")})
	b := r.tile("own", as("ann"), with("OrgAndRole", "SPOTINST-a-NO_ACCESS", "SPOTINST-b-VIEWER"))
	b.Deliver(r.unsolicited("staff", as("ann", "a:admin", "b:admin")), "")
	r.refused(b.Fetch(inOrg("a")), refusal.NoAccess)
	r.sees(b.Fetch(appURL+"/"), "X-Org", "b", "X-Subject", "staff|ann")
}

func TestChooser(t *testing.T) {
	r := start(t, config{global: "organization a {\ndisplay_name \"<b>Alpha\"\n}", connection: "map groups", site: scopedSite})
	b := r.browser()
	chooser := r.login(b, appURL+"/deep?x=1", as("alice", "a:admin", "b:tester", "c:group"))
	contains(t, chooser.Body, "Choose an organization", "&lt;b&gt;Alpha", `value="b"`, `value="`+appURL+`/deep?x=1"`)
	lacks(t, chooser.Body, `value="c"`)
	r.refused(b.Fetch(appURL+"/"), refusal.OrgRequired)

	choose := appURL + "/saml/organization"
	r.refused(b.Post(choose, form("org", "c")), refusal.NoAccess)
	r.refused(b.Post(choose, form("org", "b"), "Origin", wikiURL), refusal.CrossSite)
	reply := b.Follow(b.Post(choose, form("org", "b", "return_to", "/deep?x=1")))
	testenv.Equal(t, "URL", reply.URL, appURL+"/deep?x=1")
	r.sees(reply, "X-Org", "b")
	r.sees(b.Follow(b.Post(choose, form("org", "a", "return_to", "https://evil.example"))), "X-Org", "a")
	r.sees(b.Fetch(inOrg("b")), "X-Org", "b")

	r.signedIn(as("alice", "b:tester"))
	r.sees(b.Fetch(appURL+"/"), "X-Org", "b")

	r.load(config{global: "organization_url https://{org}.apps.example.com/home", connection: "map groups"})
	testenv.Equal(t, "after choosing", b.Post(choose, form("org", "b")).Location(), "https://b.apps.example.com/home")
	testenv.Equal(t, "after a tile", r.browser().Deliver(r.unsolicited("corp", as("bo", "b:admin")), "b").URL, "https://b.apps.example.com/home")
}

func TestLoginRouting(t *testing.T) {
	r := start(t, twoTenants(tenant("staff", "organizations *")+tenant("acme-2", "organizations acme2\nemail_domains both.example")+tenant("acme-3", "organizations acme3\nemail_domains both.example")))
	b := r.browser()
	testenv.Equal(t, "an organization's own", r.goesTo(b, b.Open(inOrg("globex"))), "globex-idp")
	testenv.Equal(t, "any other organization", r.goesTo(b, b.Open(inOrg("other"))), "staff")
	testenv.Equal(t, "by name", r.goesTo(b, b.Open(appURL+"/saml/login?connection=staff&org=acme")), "staff")

	prompt := r.status(b.Follow(b.Open(appURL+"/deep")), http.StatusOK)
	lacks(t, strings.ToLower(prompt.Body), "acme", "globex", "staff")
	for entered, want := range map[string]string{" Ann@ACME.example ": "acme-idp", "globex": "globex-idp", "staff": "staff"} {
		testenv.Equal(t, entered, r.goesTo(b, b.Post(prompt.URL, form("email", entered))), want)
	}
	unknown := b.Post(prompt.URL, form("email", `"><script>@nowhere.example`))
	r.refused(unknown, refusal.UnknownConnection)
	lacks(t, unknown.Body, `"><script>`, "globex")
	both := b.Post(prompt.URL, form("email", "ann@both.example"))
	contains(t, both.Body, `value="acme-2"`, `value="acme-3"`)
	lacks(t, both.Body, "globex")

	request, err := b.Post(prompt.URL, form("choice", "acme-3")).ToIdP()
	testenv.Must(t, err)
	testenv.Equal(t, "URL", b.Deliver(apply(r.idp.Answer(request, now()), []edit{as("ann", "admin")}), "").URL, appURL+"/deep")

	r.load(twoTenants("list_connections"))
	contains(t, r.browser().Open(appURL+"/saml/login").Body, "Acme Corp", "globex-idp")
}

func TestRouteConnections(t *testing.T) {
	c := twoTenants(tenant("staff", "organizations *"))
	c.site = "saml {\nconnections staff globex-idp\n}"
	r := start(t, c)
	b := r.tile("acme-idp", as("ann", "admin"))
	r.refused(b.Fetch(appURL+"/"), refusal.LoginRequired)
	prompt := b.Follow(b.Open(appURL + "/"))
	for _, field := range []string{"email", "choice"} {
		r.refused(b.Post(prompt.URL, form(field, "acme-idp")), refusal.UnknownConnection)
	}
	r.refused(b.Post(prompt.URL, form("email", "ann@acme.example")), refusal.UnknownConnection)
	r.sees(b.Deliver(r.unsolicited("staff", as("ann", "admin")), ""), "X-Subject", "staff|ann", "X-Org", "")
}

func TestConfigurationAppliesToLiveSessions(t *testing.T) {
	with := func(options string) config {
		return config{site: scopedSite, global: tenant("one", options) + tenant("two", "organizations a b")}
	}
	r := start(t, with("organizations a b"))
	b := r.tile("one", as("ann@one.example", "admin"))
	inA, inB := r.stream(b, appURL+"/org/events?org=a"), r.stream(b, appURL+"/org/events?org=b")
	r.load(with("organizations a"))
	r.refused(b.Fetch(inOrg("b")), refusal.LoginRequired)
	r.reached(b.Fetch(inOrg("a")))
	testenv.Eventually(t, "the stream outside the reach to end", closed(inB))

	r.load(with("organizations a\nemail_domains other.example"))
	r.refused(b.Fetch(inOrg("a")), refusal.LoginRequired)
	testenv.Eventually(t, "the other stream to end", closed(inA))
	r.load(with("organizations a"))
	r.reached(b.Fetch(inOrg("a")))
	r.load(config{site: scopedSite, global: tenant("two", "organizations a b")})
	r.refused(b.Fetch(inOrg("a")), refusal.LoginRequired)
}

func TestEnterpriseModes(t *testing.T) {
	r := start(t, enterprise("trial"))
	own, big, anonymous := r.tile("acme-idp", as("ann", "admin")), r.browser(), r.browser()
	landing := big.Deliver(r.unsolicited("big", as("ann", "tester")), "")
	testenv.Equal(t, "the tile's landing page", landing.URL, appURL+"/saml/")
	contains(t, landing.Body, `value="acme"`, `value="initech"`)
	logins := func() [2]string {
		return [2]string{r.goesTo(anonymous, anonymous.Open(inOrg("acme"))), r.goesTo(anonymous, anonymous.Post(appURL+"/saml/login", form("email", "ann@acme.example")))}
	}
	testenv.Equal(t, "trial logins", logins(), [2]string{"acme-idp", "acme-idp"})
	r.sees(own.Fetch(inOrg("acme")), "X-Role", "admin")
	r.sees(big.Fetch(inOrg("acme")), "X-Role", "tester")
	r.refused(big.Fetch(inOrg("globex")), refusal.LoginRequired)

	r.load(enterprise("enforced"))
	testenv.Equal(t, "enforced logins", logins(), [2]string{"big", "big"})
	r.refused(own.Fetch(inOrg("acme")), refusal.LoginRequired)
	r.refused(own.Fetch(appURL+"/"), refusal.LoginRequired)
	r.reached(big.Fetch(inOrg("acme")))
	b := r.browser()
	oldTile := b.Deliver(r.unsolicited("acme-idp", as("ann", "admin")), "/org?org=acme")
	r.refused(oldTile, refusal.ConnectionOverridden)
	_, link, _ := strings.Cut(oldTile.Body, `primary" href="`)
	link, _, _ = strings.Cut(link, `"`)
	r.sees(r.login(b, html.UnescapeString(link), as("ann", "tester")), "X-Subject", "big|ann", "X-Org", "acme")
	r.refused(b.Open(appURL+"/saml/login?connection=acme-idp"), refusal.ConnectionOverridden)

	r.load(enterprise("disabled"))
	testenv.Equal(t, "disabled logins", logins(), [2]string{"acme-idp", "acme-idp"})
	r.sees(own.Fetch(inOrg("acme")), "X-Role", "admin")
	r.refused(big.Fetch(inOrg("acme")), refusal.LoginRequired)
	r.refused(b.Deliver(r.unsolicited("big", as("ann", "admin")), ""), refusal.ConnectionOverridden)
}

func TestEnforcementLeavesOtherOrganizations(t *testing.T) {
	r := start(t, config{site: scopedSite, global: tenant("staff", "organizations *") + tenant("own", "organizations a b") + tenant("big", "") +
		"enterprise e {\nconnection big\norganizations a\n}"})
	for _, connection := range []string{"staff", "own"} {
		b := r.tile(connection, as("ann", "admin"))
		r.refused(b.Fetch(inOrg("a")), refusal.LoginRequired)
		r.reached(b.Fetch(inOrg("b")))
		r.refused(b.Deliver(r.unsolicited(connection, as("ann", "admin")), "a"), refusal.ConnectionOverridden)
		r.refused(b.Deliver(r.unsolicited(connection, as("ann", "a:admin")), ""), refusal.NoGrants)
	}
}

func TestLookAlikeWarning(t *testing.T) {
	const strict = "\nname_id_format email"
	for _, c := range []struct{ one, two, site, want string }{
		{"", "", "saml", "X-User or X-Email"},
		{"email_domains a.example", "email_domains a.example", "saml", "X-User or X-Email"},
		{"email_domains a.example", "email_domains b.example", "saml", "X-User;"},
		{"email_domains a.example" + strict, "email_domains b.example" + strict, "saml", ""},
		{"", "", "saml {\norg a\n}", ""},
		{"", "", "saml {\nconnections two\n}", ""},
	} {
		r := start(t, config{site: c.site, global: tenant("one", "organizations a\n"+c.one) + tenant("two", "organizations b\n"+c.two)})
		testenv.Equal(t, c.one+" "+c.site, len(r.logged("could send one app the same "+c.want)) == 1, c.want != "")
		r.stop()
	}
}

func TestDormantIdentityCountsNowhereInTheEnterprise(t *testing.T) {
	mode := func(mode string) config {
		return config{site: scopedSite, global: tenant("staff", "organizations *") + tenant("big", "") + "console\nenterprise e {\nconnection big\norganizations a\nmode " + mode + "\n}"}
	}
	r := start(t, mode("trial"))
	staff, both := r.tile("staff", as("sam", "admin")), r.tile("big", as("ann", "tester"))
	both.Deliver(r.unsolicited("staff", as("ann", "admin")), "")
	r.sees(both.Fetch(appURL+"/"), "X-Org", "a", "X-Subject", "staff|ann")
	events := r.stream(staff, appURL+"/org/events?org=a")

	r.load(mode("enforced"))
	testenv.Eventually(t, "the stream to end", closed(events))
	r.sees(both.Fetch(appURL+"/"), "X-Org", "a", "X-Subject", "big|ann")
	r.refused(api(staff, http.MethodPost, "tokens", `{"name": "ci", "organizations": ["a"]}`), refusal.NoAccess)
	r.create(staff, "tokens", `{"name": "ci", "organizations": ["b"]}`)
}
