package caddysaml

import (
	"net/url"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

const corpACS = appURL + "/saml/corp/acs"

func skewed(d time.Duration) edit {
	return func(r *testidp.Response) {
		r.IssueInstant = r.IssueInstant.Add(d)
		r.AuthnInstant = r.AuthnInstant.Add(d)
		r.NotBefore = r.NotBefore.Add(d)
		r.NotOnOrAfter = r.NotOnOrAfter.Add(d)
	}
}

func named(value, format string) edit {
	return func(r *testidp.Response) {
		r.NameID = testidp.NameID{Value: value, Format: format}
		r.Attributes = nil
	}
}

func TestEnforcementLeavesOtherOrganizations(t *testing.T) {
	tenants := tenant("staff", "organizations *") + tenant("own", "organizations a b") + tenant("big", "")
	r := start(t, config{site: scopedSite, global: tenants + "enterprise e {\nconnection big\norganizations a\n}"})
	for _, connection := range []string{"staff", "own"} {
		b := r.tile(connection, as("ann", "admin"))
		r.Refused(b.Fetch(inOrg("a")), refusal.LoginRequired)
		r.Reached(b.Fetch(inOrg("b")))
		r.Refused(b.Deliver(r.unsolicited(connection, as("ann", "admin")), "a"), refusal.ConnectionOverridden)
		r.Refused(b.Deliver(r.unsolicited(connection, as("ann", "a:admin")), ""), refusal.NoGrants)
	}
}

func TestLoginSurvivesReloadAndRestart(t *testing.T) {
	c := config{global: "key_pair generated"}
	r := start(t, c)
	signedIn := r.signedIn()
	underWay := r.browser()
	first := r.request(underWay, wikiURL+"/one")
	second := r.request(underWay, wikiURL+"/two")
	r.load(c)
	r.Reached(signedIn.Fetch(appURL + "/"))
	r.Reached(underWay.Deliver(r.idp.Answer(first, now()), ""))
	r.stop()
	r.load(c)
	r.Reached(signedIn.Fetch(appURL + "/"))
	testenv.Equal(t, "URI", r.Reached(underWay.Deliver(r.idp.Answer(second, now()), "")).URI, "/two")
}

func TestLoginReturnsToTheLinkBeforeARewrite(t *testing.T) {
	r := start(t, config{site: "rewrite /old /new\nsaml"})
	testenv.Equal(t, "URL", r.login(r.browser(), appURL+"/old").URL, appURL+"/old")
	for _, link := range []string{"/a%2Fb?x=1&y=%26+z&x=2", "//evil.example/x", "/{env.HOME}?{env.HOME}"} {
		asked, err := url.Parse(wikiURL + link)
		testenv.Must(t, err)
		testenv.Equal(t, "URL", r.login(r.browser(), wikiURL+link).URL, wikiURL+asked.RequestURI())
	}
}

func TestLogNamesAnAttributeThatDidNotArrive(t *testing.T) {
	r := start(t, config{connection: "email_attribute upn"})
	r.signedIn(with("userPrincipalName", "a@example.com"))
	r.WantLog("email_attribute", "did not arrive", "userPrincipalName")
}

func TestACSRecordsTheNameIDFormat(t *testing.T) {
	r := start(t, config{})
	r.signedIn(named("alice", testidp.Unspecified))
	r.Refused(r.login(r.browser(), appURL+"/", named("a1b2", testidp.Persistent)), refusal.NameIDFormatChanged)
}

func TestACSRestartsALoginThatTheIdPBegan(t *testing.T) {
	r := start(t, config{connection: "idp_initiated restart"})
	b := r.browser()
	request, err := b.Deliver(r.unsolicited("corp", as("mallory")), "/deep").ToIdP()
	testenv.Must(t, err)
	r.Refused(b.Fetch(appURL+"/"), refusal.LoginRequired)
	testenv.Equal(t, "URL", b.Deliver(r.idp.Answer(request, now()), "").URL, appURL+"/deep")
}
