package caddysaml

import (
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
)

func TestOrdinaryGroups(t *testing.T) {
	r := start(t, config{
		connection: "groups {\nrole admin \"Wiki Admins\" ops\nrole editor staff\n}",
		site:       "saml\nsaml /admin {\nrequire role admin\n}",
	})
	b := r.signedIn(as("amy", "staff", "ops", "acme:admin", "Domain Users"))
	r.Sees(b.Fetch(appURL+"/admin"),
		"X-Role", "admin", "X-Roles", "admin,editor", "X-Groups", "Domain Users,acme:admin,ops,staff", "X-Org", "")
	b = r.signedIn(as("bo", "admin"))
	r.Sees(b.Fetch(appURL+"/"), "X-Role", "", "X-Groups", "admin")
	r.Refused(b.Fetch(appURL+"/admin"), refusal.Forbidden)

	for _, name := range []string{
		"MemberOf", "member", "urn:oid:1.3.6.1.4.1.5923.1.5.1.1", "http://schemas.xmlsoap.org/claims/Group",
		"http://schemas.microsoft.com/ws/2008/06/identity/claims/groups",
	} {
		r.Sees(r.login(r.browser(), appURL+"/", as("cy"), with(name, "ops")), "X-Role", "admin")
	}
	r.Sees(r.login(r.browser(), appURL+"/", as("di"), with("teams", "ops")), "X-User", "di", "X-Role", "")
	r.WantLog("no groups arrived", "teams")
	r.Refused(r.login(r.browser(), appURL+"/", as("ed"), with("http://schemas.microsoft.com/claims/groups.link", "x")),
		refusal.GroupOverage)

	r.load(config{connection: "organizations acme\ngroups teams {\nsplit ;\nrole admin ops\n}"})
	r.Sees(r.login(r.browser(), appURL+"/", as("di", "other"), with("teams", "red; ops")),
		"X-Org", "acme", "X-Role", "admin", "X-Groups", "ops,red")
}
