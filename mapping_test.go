package caddysaml

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/sso"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// scopedSite takes the scope from the query, on /org and /account.
const scopedSite = `saml_endpoints
handle /org* {
	saml {
		org {query.org}
	}
}
handle /account* {
	saml {
		account {query.account}
	}
}
handle {
	saml
}`

func inOrg(org string) string         { return appURL + "/org?org=" + org }
func inAccount(account string) string { return appURL + "/account?account=" + account }

type grantCases struct {
	Organizations string
	Cases         []struct {
		Name, Connection string
		Attributes       map[string][]string
		RelayState       string       `json:"relay_state"`
		LoginError       refusal.Code `json:"login_error"`
		Routes           []struct {
			Org, Account string
			Headers      map[string]string
			Error        refusal.Code
		}
	}
}

func readGrantCases(t *testing.T) grantCases {
	data, err := os.ReadFile("testdata/grants.json")
	testenv.Must(t, err)
	cases := decode[grantCases](t, string(data))
	if len(cases.Cases) == 0 {
		t.Fatal("there are no cases")
	}
	return cases
}

func TestWorkedGrantCases(t *testing.T) {
	cases := readGrantCases(t)
	for _, c := range cases.Cases {
		t.Run(c.Name, func(t *testing.T) {
			r := start(t, config{global: cases.Organizations, connection: c.Connection, site: scopedSite})
			response := r.unsolicited("corp")
			for name, values := range c.Attributes {
				response.With(name, values...)
			}
			b := r.browser()
			reply := b.Post(corpACS, response.Form(c.RelayState))
			if c.LoginError != "" {
				r.Refused(reply, c.LoginError)
				return
			}
			r.Status(b.Open(r.Status(reply, http.StatusSeeOther).Location()), http.StatusSeeOther)
			for _, route := range c.Routes {
				address := appURL + "/"
				if route.Account != "" {
					address = inAccount(route.Account)
				} else if route.Org != "" {
					address = inOrg(route.Org)
				}
				reply := b.Fetch(address)
				if route.Error != "" {
					r.Refused(reply, route.Error)
				} else {
					for _, name := range []string{"X-Org", "X-Account", "X-Role", "X-Roles", "X-Groups", "X-Policies"} {
						r.Sees(reply, name, route.Headers[name])
					}
				}
			}
		})
	}
}

func TestEachLoginReplacesGrantsInAllSessions(t *testing.T) {
	r := start(t, config{connection: "map groups"})
	old := r.signedIn(as("alice", "acme:admin"))
	r.Sees(old.Fetch(appURL+"/"), "X-Role", "admin")
	stream := r.stream(old, appURL+"/events")
	r.signedIn(as("alice", "acme:tester"))
	r.Sees(old.Fetch(appURL+"/"), "X-Role", "tester")
	testenv.Eventually(t, "the admin's stream to end", closed(stream))
	r.WantLog(`"msg":"grant_change"`, `"added":["role tester in acme"]`, `"removed":["role admin in acme"]`)

	r.Refused(r.login(r.browser(), appURL+"/", as("alice", "staff")), refusal.NoGrants)
	r.Refused(old.Open(appURL+"/"), refusal.NoAccess)
}

func TestGrantsRememberTheirOrigin(t *testing.T) {
	r := start(t, config{connection: "map groups {\nalias ~^app-(\\w+)$ ${1}:admin\n}"})
	me := decode[sso.Whoami](t, r.signedIn(as("alice", "app-shop")).Fetch(appURL+"/saml/whoami").Body)
	testenv.Equal(t, "grants", len(me.Grants), 1)
	testenv.Equal(t, "grant", fmt.Sprintf("%#v", me.Grants[0]), fmt.Sprintf("%#v",
		grant.Grant{Kind: grant.Role, Name: "admin", Org: "shop", Attribute: "groups", Value: "app-shop"}))
}

func TestRepeatedAttributesMerge(t *testing.T) {
	r := start(t, config{connection: "map groups member"})
	friendly := func(response *testidp.Response) {
		for _, value := range []string{"acme:tester", "red", "acme:admin"} {
			response.Attributes = append(response.Attributes,
				testidp.Attribute{Name: "urn:oid:1", FriendlyName: "member", Values: []string{value}})
		}
	}
	r.Sees(r.login(r.browser(), appURL+"/", friendly), "X-Roles", "admin,tester", "X-Groups", "red")
	r.Sees(r.login(r.browser(), appURL+"/", friendly, with("member", "acme:tester")), "X-Roles", "tester", "X-Groups", "")
}

func TestGroupOverage(t *testing.T) {
	link := with("http://schemas.microsoft.com/claims/groups.link", "https://graph.example/getMemberObjects")
	r := start(t, config{connection: "map groups"})
	r.Refused(r.login(r.browser(), appURL+"/", link), refusal.GroupOverage)
	r.Reached(r.login(r.browser(), appURL+"/", link, with("groups", "admin")))
	r.load(config{})
	r.Reached(r.login(r.browser(), appURL+"/", link))
}

func TestManyGroups(t *testing.T) {
	for _, n := range []int{1500, 5000} {
		groups := testidp.Groups(n - 1)
		r := start(t, config{
			connection: "map groups",
			site:       fmt.Sprintf("saml {\nrequire group %q\nheader X-Legacy {http.auth.user.groups}\n}", groups[n-2]),
		})
		b := r.browser()
		reply := r.login(b, appURL+"/", as("alice", append(groups, "admin")...))
		r.Sees(reply, "X-Role", "admin", "X-Groups", "", "X-Legacy", "", "X-Saml-Overflow", "groups,X-Legacy")
		jwt := r.Reached(reply).Header.Get(gate.JWTHeader)
		if len(reply.Body) > 2000 || len(b.Cookie(appURL)) > 60 {
			t.Errorf("the upstream got %d bytes, and the cookie has %d", len(reply.Body), len(b.Cookie(appURL)))
		}
		claims := r.verifyJWT(jwt, appURL)
		testenv.Equal(t, "overflow claim", strings.Join(claims.Overflow, ","), "groups")
		testenv.Equal(t, "groups in the JWT", len(claims.Groups), 0)
		testenv.Equal(t, "groups at userinfo", len(r.userinfo(jwt).Groups), n-1)
		r.stop()
	}
}

func TestRoleFollowsTheRoutesOrganization(t *testing.T) {
	r := start(t, config{connection: "organizations a b\nmap org_account", site: scopedSite})
	b := r.browser()
	r.Sees(r.login(b, inOrg("b"), with("Role", "VIEWER")), "X-Org", "b", "X-Role", "VIEWER")
	r.Refused(b.Open(inOrg("a")), refusal.NoAccess)
	r.Sees(r.login(b, appURL+"/saml/login?org=a", with("Role", "ADMIN")), "X-Org", "a", "X-Role", "ADMIN")
	login := decode[map[string]string](t, r.browser().Fetch(inOrg("b")).Body)["login_url"]
	r.Sees(r.login(r.browser(), login, with("Role", "VIEWER")), "X-Org", "b")
}

func TestTwoMapsRankInOrder(t *testing.T) {
	r := start(t, config{connection: "map org_account {\nprefix MY-APP\n}\nmap groups {\nroles owner reader\n}"})
	r.Sees(r.login(r.browser(), appURL+"/", as("alice", "acme:reader", "acme:owner"),
		with("OrgAndRole", "MY-APP-acme-VIEWER")), "X-Roles", "VIEWER,owner,reader", "X-Role", "VIEWER")
	r.Refused(r.login(r.browser(), appURL+"/", as("alice", "acme:owner"), with("OrgAndRole", "MY-APP-acme-NO_ACCESS")),
		refusal.NoGrants)
}

func TestWithdrawnPolicyAppliesAtOnce(t *testing.T) {
	declare := func(policies string) config {
		return config{
			global:     "organization o {\naccount act {\npolicies " + policies + "\n}\n}",
			connection: "map org_account",
			site:       scopedSite,
		}
	}
	r := start(t, declare("read write"))
	b := r.signedIn(with("OrgAndRole", "SPOTINST-o-ADMIN"), with("AccAndPolicyIds", "SPOTINST-act:read,write"))
	r.Sees(b.Fetch(inAccount("act")), "X-Policies", "read,write", "X-Role", "")
	r.load(declare("read"))
	r.Sees(b.Fetch(inAccount("act")), "X-Policies", "read", "X-Role", "")
	r.load(declare("other"))
	r.Refused(b.Fetch(inAccount("act")), refusal.NoAccess)
	r.Sees(b.Fetch(inOrg("o")), "X-Role", "ADMIN")
}
