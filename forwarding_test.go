package caddysaml

import (
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
)

const wikiAdminsDN = "CN=Wiki Admins,OU=Groups,DC=corp"

func TestRoutesAndTheAppSeeRenamedGroups(t *testing.T) {
	r := start(t, config{
		connection: `groups {
			alias ~^CN=([^,]+),OU=Groups,DC=corp$ ${1}
			role admin "Wiki Admins"
		}`,
		site: `saml {
			encoding utf8
			require group "Wiki Admins"
		}`,
	})
	r.sees(r.login(r.browser(), appURL+"/", as("ada", wikiAdminsDN, "staff")),
		"X-Groups", "Wiki Admins,staff", "X-Role", "admin", "X-Saml-Overflow", "")
	r.refused(r.login(r.browser(), appURL+"/", as("bo", "CN=Wiki Admins,OU=Guests,DC=corp")), refusal.Forbidden)
}
