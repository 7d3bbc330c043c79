package caddysaml

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func TestStepUpWithoutASignedRequestID(t *testing.T) {
	r := start(t, config{site: "saml {\nauthn_context urn:mfa\n}"})
	for address, onResponse := range map[string]bool{wikiURL + "/pay": true, appURL + "/pay": false} {
		unsigned := func(response *testidp.Response) {
			id := response.InResponseTo
			if response.InResponseTo = ""; onResponse {
				response.AfterResponseSigned = func(el *etree.Element) { el.CreateAttr("InResponseTo", id) }
			}
		}
		b := r.browser()
		r.refused(r.login(b, address, unsigned), refusal.StepUpFailed)
		r.refused(b.Fetch(address), refusal.LoginRequired)
		reply := r.login(b, address, unsigned, func(response *testidp.Response) { response.AuthnContext = "urn:mfa" })
		r.reached(reply)
		testenv.Equal(t, "URL", reply.URL, address)

		// It still counts as a login that the IdP began.
		r.refused(r.login(b, strings.Replace(address, "/pay", "/saml/login", 1), unsigned, as("mallory"), named("mallory@example.com", testidp.Email)), refusal.SessionConflict)
	}
}

func TestTileThatInventsARequestID(t *testing.T) {
	r := start(t, config{connection: "idp_initiated restart"})
	invented := func(response *testidp.Response) { response.InResponseTo = "_invented" }
	for _, header := range []http.Header{nil, {"Sec-Fetch-Mode": {"navigate"}, "Sec-Fetch-Dest": {"document"}}} {
		b := r.browser()
		b.Header = header
		request, err := b.Deliver(r.unsolicited("corp", as("mallory"), invented), wikiURL+"/deep").ToIdP()
		testenv.Must(t, err)
		r.refused(r.browser().Deliver(r.unsolicited("corp", invented), request.RelayState), refusal.UnknownRequest)
		reply := b.Deliver(apply(r.idp.Answer(request, now()), []edit{as("ann")}), request.RelayState)
		r.sees(reply, "X-User", "ann")
		testenv.Equal(t, "URL", reply.URL, wikiURL+"/deep")
	}
	b := r.browser()
	request := r.request(b, appURL+"/")
	r.refused(b.Deliver(r.unsolicited("corp", func(response *testidp.Response) {
		response.AfterResponseSigned = func(el *etree.Element) { el.CreateAttr("InResponseTo", request.ID) }
	}), ""), refusal.Unsolicited)

	r.load(config{})
	r.refused(r.browser().Deliver(r.unsolicited("corp", invented), ""), refusal.UnknownRequest)
}

func TestEveryAuthnStatementCounts(t *testing.T) {
	r := startWithSLO(t, false, config{site: "saml /pay {\nauthn_context urn:mfa\n}\nsaml /fresh {\nauthn_context urn:mfa\nmax_auth_age 5m\n}"})
	second := func(age time.Duration) edit {
		return func(response *testidp.Response) {
			response.BeforeAssertionSigned = func(a *etree.Element) {
				statement := a.SelectElement("AuthnStatement").Copy()
				statement.CreateAttr("AuthnInstant", response.AuthnInstant.Add(-age).UTC().Format(time.RFC3339Nano))
				statement.CreateAttr("SessionIndex", "second")
				statement.FindElement(".//AuthnContextClassRef").SetText("\n urn:mfa\n")
				a.AddChild(statement)
			}
		}
	}
	b := r.browser()
	r.reached(r.login(b, appURL+"/fresh", as("ann"), second(0)))
	// The age of one statement and the class of another do not add up.
	r.refused(r.login(r.browser(), appURL+"/fresh", as("ann"), second(time.Hour)), refusal.StepUpFailed)
	r.reached(r.login(r.browser(), appURL+"/pay", as("ann"), second(time.Hour)))

	r.signedMessage(r.send(r.browser(), r.idp.LogoutRequest(sloURL("corp"), testidp.NameID{Value: "\n ann\n"}, now(), "\n second\n")))
	r.refused(b.Fetch(appURL+"/pay"), refusal.LoginRequired)
}

func TestLogoutRequestsOfOtherShapes(t *testing.T) {
	for _, postOnly := range []bool{false, true} {
		r := startWithSLO(t, postOnly, config{})
		logOut := func(change func(*testidp.Logout)) (*testidp.Logout, testclient.Reply) {
			b, request := r.signedIn(as("ann")), r.idp.LogoutRequest(sloURL("corp"), testidp.NameID{Value: "ann"}, now())
			change(request)
			reply := r.send(r.browser(), request)
			r.refused(b.Fetch(appURL+"/"), refusal.LoginRequired)
			r.refused(r.send(r.browser(), request), refusal.Replayed)
			advance(2 * time.Second)
			return request, reply
		}
		for _, length := range []int{100, 1000, 10_000} {
			request, reply := logOut(func(l *testidp.Logout) { l.ID += strings.Repeat("a", length) })
			testenv.Equal(t, "InResponseTo", r.signedMessage(reply).InResponseTo, request.ID)
		}
		_, reply := logOut(func(l *testidp.Logout) {
			l.BeforeSigned = func(el *etree.Element) {
				el.CreateElement("samlp:Extensions").CreateElement("Asynchronous").CreateAttr("xmlns", "urn:oasis:names:tc:SAML:2.0:protocol:ext:async-slo")
			}
		})
		contains(t, r.status(reply, http.StatusOK).Body, "signed out")
		lacks(t, reply.Body, "SAMLResponse")
		r.stop()
	}
}

func TestTwoQualifiersNeverShareAPerson(t *testing.T) {
	for _, option := range []string{"", "subject_attribute eduPersonTargetedID\n"} {
		r := start(t, config{connection: option})
		login := func(idp, sp string) testclient.Reply {
			return r.login(r.browser(), appURL+"/", as("ann"), with("urn:oid:1.3.6.1.4.1.5923.1.1.1.10", ""), func(response *testidp.Response) {
				response.BeforeAssertionSigned = func(a *etree.Element) {
					name := a.FindElement(".//NameID")
					if option != "" {
						name = name.Copy()
						a.FindElement(".//Attribute[2]/AttributeValue").AddChild(name)
					}
					name.CreateAttr("NameQualifier", idp)
					name.CreateAttr("SPNameQualifier", sp)
				}
			})
		}
		r.sees(login("", ""), "X-User", "ann")
		r.sees(login(r.idp.EntityID, appURL+"/saml/corp/metadata"), "X-User", "ann")
		r.refused(login("", "urn:affiliation"), refusal.UnstableNameID)
		r.refused(login("urn:other", ""), refusal.UnstableNameID)
		contains(t, r.lastRefusal(), "accept_name_qualifiers urn:other "+appURL)

		r.load(config{connection: option + "accept_name_qualifiers urn:other"})
		r.sees(login("urn:other", ""), "X-User", "ann")
		r.refused(login("", ""), refusal.UnstableNameID)
		r.stop()
	}
}

func TestExpiredMetadataStopsLoginsOnly(t *testing.T) {
	r := newRig(t)
	document := testidp.Parse(r.idp.MetadataXML())
	document.CreateAttr("validUntil", now().Add(time.Hour).UTC().Format(time.RFC3339))
	publisher := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(testidp.Bytes(document)) }))
	defer publisher.Close()
	r.load(config{global: "connection corp {\nidp_metadata " + publisher.URL + "\n}"})
	b := r.signedIn()
	w, err := r.admin(http.MethodGet, "/saml/connections", "")
	testenv.Must(t, err)
	contains(t, w.Body.String(), "metadata_expires", "logins then stop")

	advance(time.Hour)
	r.refused(r.browser().Open(appURL+"/"), refusal.IdPUnavailable)
	r.refused(r.browser().Deliver(r.unsolicited("corp"), ""), refusal.IdPUnavailable)
	r.reached(b.Fetch(appURL + "/"))
}

func TestSPMetadata(t *testing.T) {
	r := start(t, config{connection: "sp_metadata {\nsubject_id any\nrequested_attributes mail\nui en {\ndisplay_name Wiki\n}\ncontact support help@example.com\n}"})
	contains(t, r.browser().Fetch(appURL+"/saml/corp/metadata").Body, "subject-id:req", ">Wiki</mdui:DisplayName>", "0.9.2342.19200300.100.1.3", "mailto:help@example.com")
	for block, want := range map[string]string{
		"subject_id both":                                        "is not a choice",
		"requested_attributes mail":                              "add a `ui en` block",
		"entity_categories research":                             "is not a URI",
		"contact boss a@example.com":                             "is not a type",
		"contact support nobody":                                 "is not an e-mail address",
		"ui en {\ndescription x\n}":                              "display_name",
		"ui en_US {\ndisplay_name x\n}":                          "is not a language",
		"ui en {\ndisplay_name x\nlogo /a.png 1 1\n}":            "is not a full URL",
		"ui en {\ndisplay_name x\nlogo https://a.example 0 1\n}": "above zero",
	} {
		if _, err := adapt(r.caddyfile(config{connection: "sp_metadata {\n" + block + "\n}"})); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", block, err, want)
		}
	}
}

func TestProxyOption(t *testing.T) {
	r := start(t, config{site: "saml_verify {\nproxy envoy /app\n}"})
	for site, want := range map[string]string{
		"saml_verify {\nproxy envoy\n}":              "needs its path_prefix",
		"saml_verify {\nproxy ingress_nginx /app\n}": "only envoy",
		"saml_verify {\nproxy haproxy\n}":            "is not a choice",
		"saml {\nproxy envoy /app\n}":                "unknown option",
	} {
		if _, err := adapt(r.caddyfile(config{site: site})); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", site, err, want)
		}
	}
}
