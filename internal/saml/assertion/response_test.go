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
	"parts encrypted": func(l *login) {
		l.EncryptNameID = true
		l.EncryptAttributes = true
	},
}

func TestEverythingIsReadAsSent(t *testing.T) {
	for name, protect := range protections {
		t.Run(name, func(t *testing.T) {
			l := newLogin()
			protect(l)
			l.NameID = testidp.NameID{
				Value:           " Zoë 李\r\n<&> ",
				Format:          testidp.Persistent,
				NameQualifier:   "q",
				SPNameQualifier: "sp\tq",
				SPProvidedID:    "p",
			}
			l.Attributes = []testidp.Attribute{
				{Name: "g", FriendlyName: "G", Values: []string{" b,a ", ""}},
				{Name: "none"},
				{Name: "g", Values: []string{"c"}},
			}
			l.AuthnInstant = now.Add(-9 * time.Hour)
			l.SessionNotOnOrAfter = now.Add(time.Hour)
			want := &Assertion{
				ID:           l.AssertionID,
				Issuer:       l.idp.EntityID,
				NameID:       NameID(l.NameID),
				InResponseTo: "_request",
				Attributes: []Attribute{
					{Name: "g", FriendlyName: "G", Values: []string{" b,a ", ""}},
					{Name: "none", FriendlyName: "", Values: nil},
					{Name: "g", FriendlyName: "", Values: []string{"c"}},
				},
				IssueInstant:        now,
				AuthnInstant:        l.AuthnInstant,
				SessionNotOnOrAfter: l.SessionNotOnOrAfter,
				SessionIndex:        l.SessionIndex,
				AuthnContext:        testidp.PasswordClass,
				UsableUntil:         l.NotOnOrAfter.Add(MaxClockSkew),
			}
			if got := l.accepted(t); !reflect.DeepEqual(got, want) {
				t.Errorf("got  %+v\nwant %+v", got, want)
			}
		})
	}
}

func TestAcceptedForms(t *testing.T) {
	for name, c := range map[string]change{
		"declaration and BOM": func(l *login) {
			l.replace("", "\uFEFF\n<?xml version=\"1.0\" encoding=\"utf-8\"?>\n<!-- hi -->")
		},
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
			l.Destination = l.v.ACSURL
			l.Recipient = l.v.ACSURL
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
		"comment": func(l *login) { l.replace("admins-eu", "admins<!---->-eu") },
		"element": issued(func(a *etree.Element) { fill(a, `<v>admins<b>-e</b>u</v>`) }),
		"nested NameID": issued(func(a *etree.Element) {
			fill(a, `<v> <saml:NameID Format="f">admins-eu</saml:NameID> </v>`)
		}),
		"nested EncryptedID": issued(func(a *etree.Element) {
			fill(a, `<v><saml:NameID>admins-eu</saml:NameID></v>`)
			testidp.Encryption{To: testidp.SPKey().Cert}.Replace(a.FindElement(".//AttributeValue/NameID"),
				"saml:EncryptedID")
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
		{
			name:   "audience",
			change: func(l *login) { l.Audience = "urn:other" },
			code:   refusal.WrongAudience,
			detail: `["urn:other"]`,
		},
		{name: "no audience", change: func(l *login) { l.Audience = "" }, code: refusal.WrongAudience, detail: entityID},
		{
			name: "second restriction",
			change: issued(insert("./Conditions",
				`<saml:AudienceRestriction><saml:Audience>b</saml:Audience></saml:AudienceRestriction>`)),
			code:   refusal.WrongAudience,
			detail: `["b"] in number 2 of 2`,
		},
		{
			name: "first restriction",
			base: issued(repeat(".//AudienceRestriction")),
			change: func(l *login) {
				twice := l.BeforeAssertionSigned
				l.BeforeAssertionSigned = func(el *etree.Element) {
					twice(el)
					setText(".//Audience", "a")(el)
				}
			},
			code:   refusal.WrongAudience,
			detail: `["a"] in number 1 of 2`,
		},
		{
			name:   "recipient",
			change: func(l *login) { l.Recipient += "/" },
			code:   refusal.WrongRecipient,
			detail: acsURL + `/"`,
		},
		{
			name:   "no recipient",
			change: func(l *login) { l.Recipient = "" },
			code:   refusal.WrongRecipient,
			detail: "Recipient",
		},
		{
			name: "recipient in another namespace",
			change: issued(func(a *etree.Element) {
				unset(data, "Recipient")(a)
				set(data, "saml:Recipient", acsURL)(a)
			}),
			code:   refusal.WrongRecipient,
			detail: `got ""`,
		},
		{
			name:   "destination",
			change: func(l *login) { l.Destination = "https://other/acs" },
			code:   refusal.WrongRecipient,
			detail: "https://other/acs",
		},
		{
			name:   "signed without destination",
			base:   signResponseOnly,
			change: func(l *login) { l.Destination = "" },
			code:   refusal.WrongRecipient,
			detail: "Destination",
		},
		{
			name:   "assertion issuer",
			change: issued(setText("./Issuer", "urn:other")),
			code:   refusal.WrongIssuer,
			detail: `Assertion, got "urn:other"`,
		},
		{
			name:   "response issuer",
			change: tampered(setText("./Issuer", "urn:other")),
			code:   refusal.WrongIssuer,
			detail: `Response, got "urn:other"`,
		},
		{name: "no assertion issuer", change: issued(remove("./Issuer")), code: bad, detail: "Issuer"},
		{name: "two assertion issuers", change: issued(repeat("./Issuer")), code: bad, detail: "got 2"},
		{name: "two response issuers", change: tampered(repeat("./Issuer")), code: bad, detail: "got 2"},
		{name: "response version", change: tampered(set(".", "Version", "1.1")), code: bad, detail: "1.1"},
		{name: "assertion version", change: issued(set(".", "Version", "1.1")), code: bad, detail: "1.1"},
		{name: "no response ID", change: func(l *login) { l.ID = "" }, code: bad, detail: "ID on the Response"},
		{
			name:   "no assertion ID",
			base:   signResponseOnly,
			change: func(l *login) { l.AssertionID = "" },
			code:   bad,
			detail: "ID on the Assertion",
		},
		{
			name:   "no assertion",
			base:   signResponseOnly,
			change: func(l *login) { l.OmitAssertion = true },
			code:   bad,
			detail: "one Assertion",
		},
		{name: "no status", change: tampered(remove("./Status")), code: bad, detail: "one Status "},
		{name: "two status codes", change: tampered(repeat(".//StatusCode")), code: bad, detail: "StatusCode"},
		{name: "no subject", change: issued(remove("./Subject")), code: bad, detail: "one Subject"},
		{name: "two subjects", change: issued(repeat("./Subject")), code: bad, detail: "got 2"},
		{name: "two NameIDs", change: issued(repeat(".//NameID")), code: bad, detail: "got 2"},
		{name: "BaseID", change: issued(insert("./Subject", `<saml:BaseID/>`)), code: bad, detail: "BaseID"},
		{name: "no conditions", change: issued(remove("./Conditions")), code: bad, detail: "one Conditions"},
		{name: "two conditions", change: issued(repeat("./Conditions")), code: bad, detail: "got 2"},
		{
			name:   "unknown condition",
			change: issued(insert("./Conditions", `<saml:Condition/>`)),
			code:   bad,
			detail: "unrecognised",
		},
		{
			name: "delegation",
			change: issued(insert("./Conditions",
				`<saml:Condition xmlns:xsi="`+xsiNS+`" xsi:type="del:DelegationRestrictionType"/>`)),
			code:   bad,
			detail: `"del:DelegationRestrictionType"`,
		},
		{
			name:   "holder of key",
			change: issued(set(".//SubjectConfirmation", "Method", "urn:oasis:names:tc:SAML:2.0:cm:holder-of-key")),
			code:   bad,
			detail: "expected a bearer",
		},
		{name: "no bearer data", change: issued(remove(data)), code: bad, detail: "one SubjectConfirmationData"},
		{name: "endless bearer", change: issued(unset(data, "NotOnOrAfter")), code: bad, detail: "NotOnOrAfter"},
		{name: "no authentication", change: issued(remove("./AuthnStatement")), code: bad, detail: "AuthnStatement"},
		{name: "foreign statement", change: issued(insert(".", foreign)), code: bad, detail: "urn:x"},
		{name: "foreign identifier", change: issued(insert("./Subject", foreign)), code: bad, detail: "urn:x"},
		{
			name:   "foreign attribute",
			change: issued(insert("./AttributeStatement", foreign)),
			code:   bad,
			detail: "x:Attribute",
		},
		{name: "foreign value", change: issued(insert(".//Attribute", foreign)), code: bad, detail: "urn:x"},
		{
			name:   "two NameIDs in a value",
			change: issued(func(a *etree.Element) { fill(a, `<v><saml:NameID/><saml:NameID/></v>`) }),
			code:   bad,
			detail: "got 2",
		},
		{
			name:   "other message",
			change: tampered(func(r *etree.Element) { r.Tag = "LogoutResponse" }),
			code:   bad,
			detail: "LogoutResponse",
		},
		{
			name:   "other protocol",
			change: tampered(set(".", "xmlns:samlp", "urn:oasis:names:tc:SAML:1.0:protocol")),
			code:   bad,
			detail: "SAML:1.0",
		},
		{
			name:   "moved to another request",
			change: tampered(set(".", "InResponseTo", "_other")),
			code:   refusal.UnknownRequest,
			detail: "_other",
		},
		{
			name:   "signed requests disagree",
			base:   signResponseOnly,
			change: issued(set(data, "InResponseTo", "_other")),
			code:   refusal.UnknownRequest,
			detail: "_other",
		},
	})
}

func TestInResponseToComesFromSignedData(t *testing.T) {
	bearerSilent := issued(unset(".//SubjectConfirmationData", "InResponseTo"))
	for name, c := range map[string]struct {
		change change
		want   string
	}{
		"unsolicited":            {change: func(l *login) { l.InResponseTo = "" }, want: ""},
		"bearer only":            {change: tampered(unset(".", "InResponseTo")), want: "_request"},
		"signed Response only":   {change: all(bearerSilent, signBoth), want: "_request"},
		"unsigned Response only": {change: bearerSilent, want: ""},
		"the bearer that passed": {
			change: issued(func(a *etree.Element) {
				repeat(".//SubjectConfirmation")(a)
				set(".//SubjectConfirmationData", "InResponseTo", "_stale")(a)
				set(".//SubjectConfirmationData", "NotOnOrAfter", stamp(now.Add(-skew)))(a)
			}),
			want: "_request",
		},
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
			l.SignResponse = signed
			l.OmitAssertion = omit
			l.Status = saml.StatusResponder
			l.SubStatus = saml.StatusRequestDenied
			l.StatusMessage = "Call 555-0100"
			_, err := l.verify()
			for _, want := range []string{l.Status, l.SubStatus, l.StatusMessage} {
				wantRefusal(t, err, refusal.IdPError, want)
			}
			public := refusal.From(err).Public
			if !strings.HasPrefix(public, statusSentences[l.SubStatus]) || strings.Contains(public, "555") != signed {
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
	got, err := explain(l)
	if err != nil || got != "format status decryption signature destination recipient time issuer audience request" {
		t.Errorf("got %q, %v", got, err)
	}
	l.Recipient = "other"
	got, err = explain(l)
	wantRefusal(t, err, refusal.WrongRecipient, "other")
	if got != "format status decryption signature destination" {
		t.Errorf("got %q", got)
	}
}
