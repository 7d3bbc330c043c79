package caddysaml

import (
	"testing"
	"time"

	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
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
	r.Sees(r.login(r.browser(), appURL+"/", as("ada", wikiAdminsDN, "staff")),
		"X-Groups", "Wiki Admins,staff", "X-Role", "admin", "X-Saml-Overflow", "")
	r.Refused(r.login(r.browser(), appURL+"/", as("bo", "CN=Wiki Admins,OU=Guests,DC=corp")), refusal.Forbidden)
}

func TestRequiringAnySubdomain(t *testing.T) {
	r := start(t, config{site: "saml {\nrequire email_domain *.example.org\n}"})
	r.Sees(r.login(r.browser(), appURL+"/", as("ada"), with("mail", "ada@CS.example.org")), "X-User", "ada")
	r.Refused(r.login(r.browser(), appURL+"/", as("bo"), with("mail", "bo@example.org")), refusal.Forbidden)
}

func TestSubdomainsOfTwoConnectionsAreWarnedOf(t *testing.T) {
	const warning = "`require email_domain *.example.org` is met through"
	withDomain := func(domain string) config {
		return config{
			global: "connection a {\nidp_metadata IDP\norganizations *\nemail_domains a.example.org\n}\n" +
				"connection b {\nidp_metadata IDP\norganizations *\nemail_domains " + domain + "\n}",
			site: "saml {\nrequire email_domain *.example.org\n}",
		}
	}
	r := start(t, withDomain("b.example.net"))
	lacks(t, r.log(), warning)
	r.load(withDomain("b.example.org"))
	r.WantLog(warning)
}

func TestAListThatLostAnItemIsNamed(t *testing.T) {
	r := start(t, config{
		connection: "groups",
		site: `saml {
		encoding utf8
		header X-Commas {http.auth.user.groups}
		header X-Bars {http.auth.user.groups} {
			separator |
		}
		header X-Lost {http.auth.user.overflow}
	}`,
	})
	r.Sees(r.login(r.browser(), appURL+"/", as("bo", "staff")), "X-Groups", "staff", "X-Saml-Overflow", "")

	reply := r.login(r.browser(), appURL+"/", as("ada", wikiAdminsDN, "staff"))
	r.Sees(reply, "X-Groups", "staff", "X-Commas", "staff", "X-Bars", wikiAdminsDN+"|staff",
		"X-Saml-Overflow", "groups,X-Commas", "X-Lost", "groups")
	claims := r.verifyJWT(r.Reached(reply).Header.Get(gate.JWTHeader), appURL)
	testenv.Equal(t, "the JWT's groups", len(claims.Groups), 2)
	testenv.Equal(t, "the JWT's overflow", len(claims.Overflow), 0)

	r.Sees(r.login(r.browser(), appURL+"/", as("cy", wikiAdminsDN)),
		"X-Groups", "", "X-Saml-Overflow", "groups,X-Commas")
}

func TestTheAppIsToldHowTheUserAuthenticated(t *testing.T) {
	r := start(t, withConsole(config{site: `saml {
		header X-Authn {http.auth.user.authn_context}
	}
	saml /pay {
		authn_context urn:mfa
	}`}))
	by := func(class string) edit {
		return func(response *testidp.Response) { response.AuthnContext = class }
	}
	b := r.signedIn(by("urn:password"))
	r.Sees(b.Fetch(appURL+"/"), "X-Authn", "urn:password")
	r.Sees(r.login(b, appURL+"/pay", by("urn:mfa")), "X-Authn", "urn:mfa")
	r.Sees(b.Fetch(appURL+"/"), "X-Authn", "urn:mfa")
	r.Sees(r.script(r.create(b, "tokens", `{"name": "ci"}`)).Fetch(appURL+"/"), "X-Authn", "")

	earlierMFA := func(response *testidp.Response) {
		response.BeforeAssertionSigned = func(a *etree.Element) {
			statement := a.SelectElement("AuthnStatement").Copy()
			statement.CreateAttr("AuthnInstant", response.AuthnInstant.Add(-time.Minute).UTC().Format(time.RFC3339))
			statement.FindElement(".//AuthnContextClassRef").SetText("urn:mfa")
			a.AddChild(statement)
		}
	}
	b = r.signedIn(by("urn:password"), earlierMFA)
	r.Sees(b.Fetch(appURL+"/"), "X-Authn", "urn:password")
	r.Sees(b.Fetch(appURL+"/pay"), "X-Authn", "urn:mfa")
}

func TestItemsThatHeadersLeaveOutDoNotSwellTheJWT(t *testing.T) {
	r := start(t, config{connection: "groups", site: "saml {\nencoding utf8\n}"})
	groups := []string{"staff"}
	for _, name := range testidp.Groups(300) {
		groups = append(groups, "CN="+name+",OU=Groups,DC=corp")
	}
	reply := r.login(r.browser(), appURL+"/", as("ada", groups...))
	r.Sees(reply, "X-Groups", "staff", "X-Saml-Overflow", "groups")
	r.hasClaims(reply, "groups", "", "overflow", `["groups"]`)
	signed := r.Reached(reply).Header.Get(gate.JWTHeader)
	testenv.Equal(t, "the groups at userinfo", len(r.userinfo(signed).Groups), len(groups))
}
