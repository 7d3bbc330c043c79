package caddysaml

import (
	"net/http"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func tenant(name, options string) string {
	return "connection " + name + " {\nidp_metadata IDP\nmap groups\n" + options + "\n}\n"
}

// twoTenants share one IdP, with one entity ID and one key.
func twoTenants(more string) config {
	acme := tenant("acme-idp", "organizations acme\nemail_domains acme.example\ndisplay_name \"Acme Corp\"")
	globex := tenant("globex-idp", "organizations globex\nemail_domains globex.example")
	return config{site: scopedSite, global: acme + globex + more}
}

func enterprise(mode string) config {
	return twoTenants(tenant("big", "email_domains acme.example") +
		"enterprise holding {\nconnection big\norganizations acme initech\nmode " + mode + "\n}\n")
}

func TestConfigurationAppliesToLiveSessions(t *testing.T) {
	with := func(options string) config {
		return config{site: scopedSite, global: tenant("one", options) + tenant("two", "organizations a b")}
	}
	r := start(t, with("organizations a b"))
	b := r.tile("one", as("ann@one.example", "admin"))
	inA := r.stream(b, appURL+"/org/events?org=a")
	inB := r.stream(b, appURL+"/org/events?org=b")
	r.load(with("organizations a"))
	r.Refused(b.Fetch(inOrg("b")), refusal.LoginRequired)
	r.Reached(b.Fetch(inOrg("a")))
	testenv.Eventually(t, "the stream outside the reach to end", closed(inB))

	r.load(with("organizations a\nemail_domains other.example"))
	r.Refused(b.Fetch(inOrg("a")), refusal.LoginRequired)
	testenv.Eventually(t, "the other stream to end", closed(inA))
	r.load(with("organizations a"))
	r.Reached(b.Fetch(inOrg("a")))
	r.load(config{site: scopedSite, global: tenant("two", "organizations a b")})
	r.Refused(b.Fetch(inOrg("a")), refusal.LoginRequired)
}

func TestDormantIdentityCountsNowhereInTheEnterprise(t *testing.T) {
	mode := func(mode string) config {
		tenants := tenant("staff", "organizations *") + tenant("big", "")
		return config{
			site:   scopedSite,
			global: tenants + "console\nenterprise e {\nconnection big\norganizations a\nmode " + mode + "\n}",
		}
	}
	r := start(t, mode("trial"))
	staff := r.tile("staff", as("sam", "admin"))
	both := r.tile("big", as("ann", "tester"))
	both.Deliver(r.unsolicited("staff", as("ann", "admin")), "")
	r.Sees(both.Fetch(appURL+"/"), "X-Org", "a", "X-Subject", "staff|ann")
	events := r.stream(staff, appURL+"/org/events?org=a")

	r.load(mode("enforced"))
	testenv.Eventually(t, "the stream to end", closed(events))
	r.Sees(both.Fetch(appURL+"/"), "X-Org", "a", "X-Subject", "big|ann")
	r.Refused(api(staff, http.MethodPost, "tokens", `{"name": "ci", "organizations": ["a"]}`), refusal.NoAccess)
	r.create(staff, "tokens", `{"name": "ci", "organizations": ["b"]}`)
}
