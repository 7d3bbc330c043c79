package sso_test

import (
	"testing"

	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func TestNameIDRules(t *testing.T) {
	r := start(t, config{})
	login := func(edits ...edit) testclient.Reply { return r.login(r.browser(), appURL+"/", edits...) }
	r.Reached(login(named("alice", "")))
	r.Reached(login(named("alice", testidp.Unspecified)))
	r.Refused(login(named("a1b2", testidp.Persistent)), refusal.NameIDFormatChanged)
	contains(t, r.LastRefusal(), "accept_name_id_format "+testidp.Persistent)

	r.load(config{corp: connection.Spec{AcceptNameIDFormat: "persistent"}})
	r.Refused(login(named("alice@example.com", testidp.Email)), refusal.NameIDFormatChanged)
	r.Sees(login(named("a1b2", testidp.Persistent)), "X-User", "a1b2")
	r.load(config{})
	r.Refused(login(named("alice", "")), refusal.NameIDFormatChanged)

	r.load(config{corp: connection.Spec{NameIDFormat: "email", AcceptNameIDFormat: "email"}})
	testenv.Equal(t, "requested format", r.request(r.browser(), appURL+"/").NameIDFormat, testidp.Email)
	r.Refused(login(named("a1b2", testidp.Persistent)), refusal.UnstableNameID)
	r.Refused(login(named("alice", testidp.Email)), refusal.UnstableNameID)
	r.Reached(login(named("alice@example.com", testidp.Email)))

	r.load(config{corp: connection.Spec{NameIDFormat: "persistent"}})
	r.Refused(login(named("alice@example.com", testidp.Email)), refusal.UnstableNameID)

	r.load(config{corp: connection.Spec{SubjectAttribute: "uid"}})
	r.Sees(login(named("_1", testidp.Transient), with("uid", " a1 ")), "X-User", "a1", "X-Subject", "corp|a1")
	r.Refused(login(named("_1", testidp.Transient)), refusal.UnstableNameID)
	r.Refused(login(named("_1", testidp.Transient), with("uid", "a1", "a2")), refusal.UnstableNameID)
}

func TestEmailAndName(t *testing.T) {
	const claims = "http://schemas.xmlsoap.org/ws/2005/05/identity/claims/"
	r := start(t, config{})
	login := func(edits ...edit) testclient.Reply { return r.login(r.browser(), appURL+"/", edits...) }
	r.Sees(login(as("u")), "X-Email", "", "X-Name", "")
	r.Sees(login(as("u@corp.example")), "X-Email", "u@corp.example")
	r.Sees(login(as("u"), with(claims+"emailaddress", "a@corp.example"),
		with(claims+"name", "upn"), with(claims+"givenname", "Ann"), with(claims+"surname", "Lee")),
		"X-Email", "a@corp.example", "X-Name", "Ann Lee")
	r.Sees(login(as("u"), with("urn:oid:0.9.2342.19200300.100.1.3", "b@corp.example"), with("DisplayName", "Bo")),
		"X-Email", "b@corp.example", "X-Name", "Bo")

	r.load(config{corp: connection.Spec{
		EmailAttribute: "work",
		NameAttribute:  "full",
		EmailDomains:   []string{"Corp.example"},
	}})
	r.Sees(login(as("u"), with("mail", "x@evil.example"), with("work", "C@CORP.example"), with("full", "Cy")),
		"X-Email", "C@CORP.example", "X-Name", "Cy")
	for _, address := range []string{
		"c@evil.example", "c@sub.corp.example", "c@evil.example@corp.example", "c@evil.example,d@corp.example",
		"corp.example",
	} {
		r.Refused(login(as("u"), with("work", address)), refusal.EmailDomain)
	}
	r.Refused(login(as("u"), with("work", "c@corp.example", "c@evil.example")), refusal.EmailDomain)
	r.Refused(login(as("ceo@evil.example"), with("work", "c@corp.example")), refusal.EmailDomain)
}

func TestTwoQualifiersNeverShareAPerson(t *testing.T) {
	for _, attribute := range []string{"", "eduPersonTargetedID"} {
		r := start(t, config{corp: connection.Spec{SubjectAttribute: attribute}})
		login := func(idp, sp string) testclient.Reply {
			targetedID := with("urn:oid:1.3.6.1.4.1.5923.1.1.1.10", "")
			return r.login(r.browser(), appURL+"/", as("ann"), targetedID, func(response *testidp.Response) {
				response.BeforeAssertionSigned = func(a *etree.Element) {
					name := a.FindElement(".//NameID")
					if attribute != "" {
						name = name.Copy()
						a.FindElement(".//Attribute[2]/AttributeValue").AddChild(name)
					}
					name.CreateAttr("NameQualifier", idp)
					name.CreateAttr("SPNameQualifier", sp)
				}
			})
		}
		r.Sees(login("", ""), "X-User", "ann")
		r.Sees(login(r.idp.EntityID, appURL+"/saml/corp/metadata"), "X-User", "ann")
		r.Refused(login("", "urn:affiliation"), refusal.UnstableNameID)
		r.Refused(login("urn:other", ""), refusal.UnstableNameID)
		contains(t, r.LastRefusal(), "accept_name_qualifiers urn:other "+appURL)

		r.load(config{corp: connection.Spec{SubjectAttribute: attribute, AcceptNameQualifiers: []string{"urn:other"}}})
		r.Sees(login("urn:other", ""), "X-User", "ann")
		r.Refused(login("", ""), refusal.UnstableNameID)
	}
}
