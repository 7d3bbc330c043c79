package caddysaml

import (
	"reflect"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/saml/outbound"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// The flows are tested from specs, in internal/sso. These tests show that the options get there.

func TestEveryOptionOfAConnectionReachesItsSpec(t *testing.T) {
	adapted, err := adapt(newRig(t).caddyfile(config{global: `connection corp {
		idp_metadata https://idp.example.net/metadata
		display_name Corp
		organizations acme
		email_domains example.com
		owners boss@example.com
		map groups
		entity_id urn:sp
		acs_url https://app.example.com/acs
		slo_url https://app.example.com/slo
		sp_metadata {
			subject_id any
		}
		name_id_format email
		subject_attribute uid
		email_attribute mail
		name_attribute cn
		lowercase_user
		accept_idp urn:idp same_people
		accept_name_id_format email
		accept_name_qualifiers urn:one urn:two
		idp_initiated refuse
		default_relay_state /home
		clock_skew 1m
		ignore_idp_expiry
		sign_requests off
		require_encryption
		allow_weak_crypto
		scim {
			token {env.TOKEN}
			match email
			require_provisioned
			groups
		}
	}`}))
	testenv.Must(t, err)
	loaded := decode[struct{ Apps struct{ SAML Config } }](t, string(adapted))
	got, err := loaded.Apps.SAML.Connections["corp"].spec("corp")
	testenv.Must(t, err)

	want := connection.Spec{
		Name:                 "corp",
		DisplayName:          "Corp",
		IdP:                  connection.IdP{MetadataURL: "https://idp.example.net/metadata"},
		Organizations:        []string{"acme"},
		EmailDomains:         []string{"example.com"},
		Owners:               []string{"boss@example.com"},
		Maps:                 []grant.Map{&grant.Groups{Attribute: "groups", Reserved: grant.DefaultRoles()}},
		EntityID:             "urn:sp",
		ACSURL:               appURL + "/acs",
		SLOURL:               appURL + "/slo",
		SPMetadata:           &connection.SPMetadata{SubjectID: "any", UI: map[string]outbound.UI{}},
		NameIDFormat:         "email",
		SubjectAttribute:     "uid",
		EmailAttribute:       "mail",
		NameAttribute:        "cn",
		LowercaseUser:        true,
		AcceptIdP:            &connection.AcceptIdP{EntityID: "urn:idp", People: "same_people"},
		AcceptNameIDFormat:   "email",
		AcceptNameQualifiers: []string{"urn:one", "urn:two"},
		IdPInitiated:         "refuse",
		DefaultRelayState:    "/home",
		ClockSkew:            new(time.Minute),
		IgnoreIdPExpiry:      true,
		SignRequests:         new(false),
		RequireEncryption:    true,
		AllowWeakCrypto:      true,
		SCIM:                 &connection.SCIMSpec{Match: "email", RequireProvisioned: true, Groups: true},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v\nwant %+v", got, want)
	}
}

func TestGlobalOptionsReachTheFlows(t *testing.T) {
	r := start(t, twoTenants(`list_connections
		logout_url https://www.example.org/bye
		organization_url /in/{org}
		console
		session {
			cookie browser
		}`))
	b := r.browser()
	contains(t, b.Open(appURL+"/saml/login").Body, "Acme Corp", "globex-idp")
	contains(t, b.Fetch(inOrg("acme"), "User-Agent", "git/2.39").Header.Get("WWW-Authenticate"), "Basic")

	response := r.unsolicited("acme-idp", as("ann", "admin"))
	finished := b.Open(b.Post(response.Recipient, response.Form("acme")).Location())
	testenv.Equal(t, "where a tile leads", finished.Location(), appURL+"/in/acme")
	contains(t, finished.Header.Get("Set-Cookie"), secureCookie+"=")
	lacks(t, finished.Header.Get("Set-Cookie"), "Max-Age")
	testenv.Equal(t, "where a logout ends", b.Post(logoutURL, nil).Location(), "https://www.example.org/bye")
}
