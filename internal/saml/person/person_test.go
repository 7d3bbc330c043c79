package person

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func TestStandardNameOutranksFriendlyName(t *testing.T) {
	labelled := grant.Attributes{
		{Name: "urn:x:nickname", Friendly: "uid", Values: []string{"admin"}},
		{Name: "urn:x:contact", Friendly: "email", Values: []string{"boss@example.com"}},
	}
	mail := grant.Attribute{Name: grant.StandardName("mail"), Values: []string{"ada@example.com"}}
	for _, name := range []string{"uid", grant.StandardName("uid"), "urn:mace:dir:attribute-def:uid"} {
		for _, friendly := range []string{"", "uid"} {
			attributes := append(slices.Clone(labelled), mail,
				grant.Attribute{Name: name, Friendly: friendly, Values: []string{"ada"}})
			who, err := Rules{SubjectAttribute: "uid"}.Identify(assertion.NameID{}, attributes)
			if err != nil || who.User != "ada" || who.Email() != "ada@example.com" ||
				!slices.Equal(attributes.ByName()["uid"], []string{"ada"}) {
				t.Errorf("%s (%s): got %+v, %v", name, friendly, who, err)
			}
		}
	}
	who, err := (Rules{SubjectAttribute: "uid"}).Identify(assertion.NameID{}, labelled)
	if err != nil || who.User != "admin" {
		t.Errorf("with only a FriendlyName: got %+v, %v", who, err)
	}
}

func TestScopesAreEnforced(t *testing.T) {
	p := testidp.New("urn:idp", "https://idp.example.com/sso")
	now := time.Now()
	xml := p.MetadataXML()
	end := bytes.LastIndex(xml, []byte("</"))
	const scope = `<Extensions xmlns="urn:oasis:names:tc:SAML:2.0:metadata">` +
		`<Scope xmlns="urn:mace:shibboleth:metadata:1.0">uni.example</Scope></Extensions>`
	metadata, err := idp.Parse(slices.Concat(xml[:end], []byte(scope), xml[end:]), idp.Options{})
	if err != nil {
		t.Fatal(err)
	}
	v := assertion.Verifier{
		EntityID:  "urn:app",
		ACSURL:    "https://app.example.com/acs",
		IdP:       metadata,
		ClockSkew: time.Minute,
	}
	for _, short := range []string{"eduPersonPrincipalName", "eduPersonUniqueId", "subject-id", "pairwise-id"} {
		for value, allowed := range map[string]bool{"ada@uni.example": true, "ada@other.example": false, "ada": false} {
			response := p.Response(v.EntityID, v.ACSURL, now).With(grant.StandardName(short), value).
				With("eduPersonScopedAffiliation", "staff@other.example", "student@uni.example")
			a, err := v.Verify(response.XML(), now)
			if err != nil {
				t.Fatal(err)
			}
			got := Attributes(a).Get("eduPersonScopedAffiliation")
			if !slices.Equal(got, []string{"student@uni.example"}) ||
				!strings.Contains(strings.Join(a.Warnings, ""), "staff@other") {
				t.Errorf("got the affiliations %q and the warnings %q", got, a.Warnings)
			}
			err = Rules{SubjectAttribute: short}.CheckScope(a)
			if allowed && err != nil || !allowed && (err == nil || refusal.CodeOf(err) != refusal.UnstableNameID) {
				t.Errorf("%s %q: got %v", short, value, err)
			}

			response.NameID = testidp.NameID{Value: value, Format: grant.StandardName(short)}
			_, err = v.Verify(response.XML(), now)
			if allowed && err != nil || !allowed && (err == nil || refusal.CodeOf(err) != refusal.UnstableNameID) {
				t.Errorf("%s %q as the NameID: got %v", short, value, err)
			}
		}
	}
}
