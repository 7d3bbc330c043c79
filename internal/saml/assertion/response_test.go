package assertion

import (
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/beevik/etree"
	"github.com/crewjam/saml"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// protections are the ways in which an IdP may sign and encrypt.
var protections = map[string]change{
	"assertion signed":           all(),
	"response signed":            signResponseOnly,
	"both signed":                signBoth,
	"encrypted":                  encrypt,
	"encrypted, response signed": all(encrypt, signResponseOnly),
	"encrypted, both signed":     all(encrypt, signBoth),
	"parts encrypted":            func(l *login) { l.EncryptNameID, l.EncryptAttributes = true, true },
}

func TestEverythingIsReadAsSent(t *testing.T) {
	for name, protect := range protections {
		t.Run(name, func(t *testing.T) {
			l := newLogin()
			protect(l)
			l.NameID = testidp.NameID{Value: " Zoë 李\r\n<&> ", Format: testidp.Persistent, NameQualifier: "q", SPNameQualifier: "sp\tq", SPProvidedID: "p"}
			l.Attributes = []testidp.Attribute{{Name: "g", FriendlyName: "G", Values: []string{" b,a ", ""}}, {Name: "none"}, {Name: "g", Values: []string{"c"}}}
			l.AuthnInstant, l.SessionNotOnOrAfter = now.Add(-9*time.Hour), now.Add(time.Hour)
			want := &Assertion{
				ID: l.AssertionID, Issuer: l.idp.EntityID, NameID: NameID(l.NameID), InResponseTo: "_request",
				Attributes:   []Attribute{{Name: "g", FriendlyName: "G", Values: []string{" b,a ", ""}}, {Name: "none", FriendlyName: "", Values: nil}, {Name: "g", FriendlyName: "", Values: []string{"c"}}},
				IssueInstant: now, AuthnInstant: l.AuthnInstant, SessionNotOnOrAfter: l.SessionNotOnOrAfter,
				SessionIndex: l.SessionIndex, AuthnContext: testidp.PasswordClass, UsableUntil: l.NotOnOrAfter.Add(MaxClockSkew),
			}
			if got := l.accepted(t); !reflect.DeepEqual(got, want) {
				t.Errorf("got  %+v\nwant %+v", got, want)
			}
		})
	}
}

func TestAcceptedForms(t *testing.T) {
	for name, c := range map[string]change{
		"declaration and BOM":   func(l *login) { l.replace("", "\uFEFF\n<?xml version=\"1.0\" encoding=\"utf-8\"?>\n<!-- hi -->") },
		"no Destination":        func(l *login) { l.Destination = "" },
		"no Response Issuer":    tampered(remove("./Issuer")),
		"padded Issuer":         issued(setText("./Issuer", "\n https://idp.example.com\n")),
		"padded Audience":       issued(setText(".//Audience", "\n "+entityID+"\n")),
		"one audience of two":   issued(insert(".//AudienceRestriction", `<saml:Audience>other</saml:Audience>`)),
		"OneTimeUse":            issued(insert("./Conditions", `<saml:OneTimeUse/>`)),
		"open Conditions":       issued(unset("./Conditions", "NotOnOrAfter")),
		"time with an offset":   issued(set("./Conditions", "NotBefore", "2030-05-06T09:08:09.0000001+02:00")),
		"CDATA":                 func(l *login) { l.replace(alice, "alice<![CDATA[@example]]>.com") },
		"ID in the bearer":      issued(insert(".//SubjectConfirmation", `<saml:EncryptedID/>`)),
		"prefix named like IDs": tampered(set("./Assertion", "xmlns:NotOnOrAfter", "urn:x")),
		"ACS that url.Parse would rewrite": func(l *login) {
			l.v.ACSURL = "HTTPS://app.example.com/a b/é?x=1"
			l.Destination, l.Recipient = l.v.ACSURL, l.v.ACSURL
		},
		"namespace declared on the Response only": tampered(unset("./Assertion", "xmlns:saml")),
	} {
		t.Run(name, func(t *testing.T) {
			l := newLogin()
			c(l)
			if got := l.accepted(t).NameID.Value; got != alice {
				t.Errorf("got the NameID %q", got)
			}
		})
	}
}

func TestNoNameID(t *testing.T) {
	l := newLogin()
	l.NameID = testidp.NameID{}
	if got := l.accepted(t).NameID; got != (NameID{}) {
		t.Errorf("got %+v", got)
	}
}

func TestValuesAreNeverCutShort(t *testing.T) {
	for name, c := range map[string]change{
		"comment":       func(l *login) { l.replace("admins-eu", "admins<!---->-eu") },
		"element":       issued(func(a *etree.Element) { fill(a, `<v>admins<b>-e</b>u</v>`) }),
		"nested NameID": issued(func(a *etree.Element) { fill(a, `<v> <saml:NameID Format="f">admins-eu</saml:NameID> </v>`) }),
		"nested EncryptedID": issued(func(a *etree.Element) {
			fill(a, `<v><saml:NameID>admins-eu</saml:NameID></v>`)
			testidp.Encryption{To: testidp.SPKey().Cert}.Replace(a.FindElement(".//AttributeValue/NameID"), "saml:EncryptedID")
		}),
	} {
		t.Run(name, func(t *testing.T) {
			l := newLogin()
			c(l)
			if got := l.accepted(t).Attributes[0].Values; !slices.Equal(got, []string{"staff", "admins-eu"}) {
				t.Errorf("got %q", got)
			}
		})
	}
}

// fill gives the second attribute value the content of xml's root.
func fill(assertion *etree.Element, xml string) {
	value := assertion.FindElement(".//AttributeValue[2]")
	value.SetText("")
	for _, token := range slices.Clone(testidp.Parse([]byte(xml)).Child) {
		value.AddChild(token)
	}
}

func TestProfileRefusals(t *testing.T) {
	const bad, data = refusal.MalformedResponse, ".//SubjectConfirmationData"
	foreign := `<x:Attribute xmlns:x="urn:x"/>`
	runRefused(t, []refusedCase{
		{"audience", nil, func(l *login) { l.Audience = "urn:other" }, refusal.WrongAudience, `["urn:other"]`},
		{"no audience", nil, func(l *login) { l.Audience = "" }, refusal.WrongAudience, entityID},
		{"second restriction", nil, issued(insert("./Conditions", `<saml:AudienceRestriction><saml:Audience>b</saml:Audience></saml:AudienceRestriction>`)), refusal.WrongAudience, `["b"] in number 2 of 2`},
		{"first restriction", issued(repeat(".//AudienceRestriction")), func(l *login) {
			twice := l.BeforeAssertionSigned
			l.BeforeAssertionSigned = func(el *etree.Element) { twice(el); setText(".//Audience", "a")(el) }
		}, refusal.WrongAudience, `["a"] in number 1 of 2`},
		{"recipient", nil, func(l *login) { l.Recipient += "/" }, refusal.WrongRecipient, acsURL + `/"`},
		{"no recipient", nil, func(l *login) { l.Recipient = "" }, refusal.WrongRecipient, "Recipient"},
		{"recipient in another namespace", nil, issued(func(a *etree.Element) {
			unset(data, "Recipient")(a)
			set(data, "saml:Recipient", acsURL)(a)
		}), refusal.WrongRecipient, `got ""`},
		{"destination", nil, func(l *login) { l.Destination = "https://other/acs" }, refusal.WrongRecipient, "https://other/acs"},
		{"signed without destination", signResponseOnly, func(l *login) { l.Destination = "" }, refusal.WrongRecipient, "Destination"},
		{"assertion issuer", nil, issued(setText("./Issuer", "urn:other")), refusal.WrongIssuer, `Assertion, got "urn:other"`},
		{"response issuer", nil, tampered(setText("./Issuer", "urn:other")), refusal.WrongIssuer, `Response, got "urn:other"`},
		{"no assertion issuer", nil, issued(remove("./Issuer")), bad, "Issuer"},
		{"two assertion issuers", nil, issued(repeat("./Issuer")), bad, "got 2"},
		{"two response issuers", nil, tampered(repeat("./Issuer")), bad, "got 2"},
		{"response version", nil, tampered(set(".", "Version", "1.1")), bad, "1.1"},
		{"assertion version", nil, issued(set(".", "Version", "1.1")), bad, "1.1"},
		{"no response ID", nil, func(l *login) { l.ID = "" }, bad, "ID on the Response"},
		{"no assertion ID", signResponseOnly, func(l *login) { l.AssertionID = "" }, bad, "ID on the Assertion"},
		{"no assertion", signResponseOnly, func(l *login) { l.OmitAssertion = true }, bad, "one Assertion"},
		{"no status", nil, tampered(remove("./Status")), bad, "one Status "},
		{"two status codes", nil, tampered(repeat(".//StatusCode")), bad, "StatusCode"},
		{"no subject", nil, issued(remove("./Subject")), bad, "one Subject"},
		{"two subjects", nil, issued(repeat("./Subject")), bad, "got 2"},
		{"two NameIDs", nil, issued(repeat(".//NameID")), bad, "got 2"},
		{"BaseID", nil, issued(insert("./Subject", `<saml:BaseID/>`)), bad, "BaseID"},
		{"no conditions", nil, issued(remove("./Conditions")), bad, "one Conditions"},
		{"two conditions", nil, issued(repeat("./Conditions")), bad, "got 2"},
		{"unknown condition", nil, issued(insert("./Conditions", `<saml:Condition/>`)), bad, "unrecognised"},
		{"delegation", nil, issued(insert("./Conditions", `<saml:Condition xmlns:xsi="`+xsiNS+`" xsi:type="del:DelegationRestrictionType"/>`)), bad, `"del:DelegationRestrictionType"`},
		{"holder of key", nil, issued(set(".//SubjectConfirmation", "Method", "urn:oasis:names:tc:SAML:2.0:cm:holder-of-key")), bad, "expected a bearer"},
		{"no bearer data", nil, issued(remove(data)), bad, "one SubjectConfirmationData"},
		{"endless bearer", nil, issued(unset(data, "NotOnOrAfter")), bad, "NotOnOrAfter"},
		{"no authentication", nil, issued(remove("./AuthnStatement")), bad, "AuthnStatement"},
		{"foreign statement", nil, issued(insert(".", foreign)), bad, "urn:x"},
		{"foreign identifier", nil, issued(insert("./Subject", foreign)), bad, "urn:x"},
		{"foreign attribute", nil, issued(insert("./AttributeStatement", foreign)), bad, "x:Attribute"},
		{"foreign value", nil, issued(insert(".//Attribute", foreign)), bad, "urn:x"},
		{"two NameIDs in a value", nil, issued(func(a *etree.Element) { fill(a, `<v><saml:NameID/><saml:NameID/></v>`) }), bad, "got 2"},
		{"other message", nil, tampered(func(r *etree.Element) { r.Tag = "LogoutResponse" }), bad, "LogoutResponse"},
		{"other protocol", nil, tampered(set(".", "xmlns:samlp", "urn:oasis:names:tc:SAML:1.0:protocol")), bad, "SAML:1.0"},
		{"moved to another request", nil, tampered(set(".", "InResponseTo", "_other")), refusal.UnknownRequest, "_other"},
		{"signed requests disagree", signResponseOnly, issued(set(data, "InResponseTo", "_other")), refusal.UnknownRequest, "_other"},
	})
}

func TestInResponseToComesFromSignedData(t *testing.T) {
	bearerSilent := issued(unset(".//SubjectConfirmationData", "InResponseTo"))
	for name, c := range map[string]struct {
		change change
		want   string
	}{
		"unsolicited":            {func(l *login) { l.InResponseTo = "" }, ""},
		"bearer only":            {tampered(unset(".", "InResponseTo")), "_request"},
		"signed Response only":   {all(bearerSilent, signBoth), "_request"},
		"unsigned Response only": {bearerSilent, ""},
		"the bearer that passed": {issued(func(a *etree.Element) {
			repeat(".//SubjectConfirmation")(a)
			set(".//SubjectConfirmationData", "InResponseTo", "_stale")(a)
			set(".//SubjectConfirmationData", "NotOnOrAfter", stamp(now.Add(-skew)))(a)
		}), "_request"},
	} {
		t.Run(name, func(t *testing.T) {
			l := newLogin()
			c.change(l)
			if got := l.accepted(t).InResponseTo; got != c.want {
				t.Errorf("got %q, want %q", got, c.want)
			}
		})
	}
}

func TestErrorStatus(t *testing.T) {
	for _, signed := range []bool{false, true} {
		for _, omit := range []bool{false, true} {
			l := newLogin()
			l.SignResponse, l.OmitAssertion = signed, omit
			l.Status, l.SubStatus, l.StatusMessage = saml.StatusResponder, saml.StatusRequestDenied, "Call 555-0100"
			_, err := l.verify()
			for _, want := range []string{l.Status, l.SubStatus, l.StatusMessage} {
				wantRefusal(t, err, refusal.IdPError, want)
			}
			public := refusal.From(err).Public
			if !strings.HasPrefix(public, sentences[l.SubStatus]) || strings.Contains(public, "555") != signed {
				t.Errorf("signed %v: the visitor is told %q", signed, public)
			}
		}
	}
}

func TestExplain(t *testing.T) {
	explain := func(l *login) (string, error) {
		_, checks, err := l.v.Explain(l.bytes(), now)
		var names []string
		for _, c := range checks {
			names = append(names, c.Name)
		}
		return strings.Join(names, " "), err
	}
	l := newLogin()
	encrypt(l)
	if got, err := explain(l); err != nil || got != "format status decryption signature destination recipient time issuer audience request" {
		t.Errorf("got %q, %v", got, err)
	}
	l.Recipient = "other"
	got, err := explain(l)
	wantRefusal(t, err, refusal.WrongRecipient, "other")
	if got != "format status decryption signature destination" {
		t.Errorf("got %q", got)
	}
}
