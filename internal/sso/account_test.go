package sso_test

import (
	"testing"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/keys/token"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/sso"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestChooser(t *testing.T) {
	corp := connection.Spec{Maps: groupsMap()}
	r := start(t, config{orgs: map[string]grant.Org{"a": {DisplayName: "<b>Alpha"}}, corp: corp})
	b := r.browser()
	chooser := r.login(b, appURL+"/deep?x=1", as("alice", "a:admin", "b:tester", "c:group"))
	contains(t, chooser.Body, "Choose an organization", "&lt;b&gt;Alpha", `value="b"`, `value="`+appURL+`/deep?x=1"`)
	lacks(t, chooser.Body, `value="c"`)
	r.Refused(b.Fetch(appURL+"/"), refusal.OrgRequired)

	choose := appURL + "/saml/organization"
	r.Refused(b.Post(choose, form("org", "c")), refusal.NoAccess)
	r.Refused(b.Post(choose, form("org", "b"), "Origin", wikiURL), refusal.CrossSite)
	reply := b.Follow(b.Post(choose, form("org", "b", "return_to", "/deep?x=1")))
	testenv.Equal(t, "URL", reply.URL, appURL+"/deep?x=1")
	r.Sees(reply, "X-Org", "b")
	r.Sees(b.Follow(b.Post(choose, form("org", "a", "return_to", "https://evil.example"))), "X-Org", "a")
	r.Sees(b.Fetch(inOrg("b")), "X-Org", "b")

	r.signedIn(as("alice", "b:tester"))
	r.Sees(b.Fetch(appURL+"/"), "X-Org", "b")

	r.load(config{links: sso.LinkOptions{OrganizationURL: "https://{org}.apps.example.com/home"}, corp: corp})
	testenv.Equal(t, "after choosing", b.Post(choose, form("org", "b")).Location(), "https://b.apps.example.com/home")
	testenv.Equal(t, "after a tile", r.browser().Deliver(r.unsolicited("corp", as("bo", "b:admin")), "b").URL,
		"https://b.apps.example.com/home")
}

func TestEndingAnotherSessionFromTheAccountPage(t *testing.T) {
	r := start(t, config{})
	here := r.signedIn(as("alice"))
	there := r.signedIn(as("alice"))
	bob := r.signedIn(as("bob"))
	id := func(b *testclient.Client) string {
		signed := r.Reached(b.Fetch(appURL + "/")).Header.Get(gate.JWTHeader)
		return decode[token.Identity](t, b.Fetch(appURL+"/saml/userinfo", gate.JWTHeader, signed).Body).Session
	}
	page := here.Open(appURL + "/saml/").Body
	contains(t, page, id(there))
	lacks(t, page, id(bob))
	here.Post(appURL+"/saml/sessions", form("end", id(bob)))
	r.Refused(here.Post(appURL+"/saml/sessions", form("end", "")), refusal.BadRequest)
	here.Post(appURL+"/saml/sessions", form("end", id(there)))
	r.Refused(there.Fetch(appURL+"/"), refusal.LoginRequired)
	r.Reached(here.Fetch(appURL + "/"))
	r.Reached(bob.Fetch(appURL + "/"))
}
