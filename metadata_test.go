package caddysaml

import (
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func TestExpiredMetadataStopsLoginsOnly(t *testing.T) {
	r := newRig(t)
	document := testidp.Parse(r.idp.MetadataXML())
	document.CreateAttr("validUntil", now().Add(time.Hour).UTC().Format(time.RFC3339))
	publisher := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = w.Write(testidp.Bytes(document))
	}))
	defer publisher.Close()
	r.load(config{global: "connection corp {\nidp_metadata " + publisher.URL + "\n}"})
	b := r.signedIn()
	w, err := r.admin(http.MethodGet, "/saml/connections", "")
	testenv.Must(t, err)
	contains(t, w.Body.String(), "metadata_expires", "logins then stop")

	advance(time.Hour)
	r.Refused(r.browser().Open(appURL+"/"), refusal.IdPUnavailable)
	r.Refused(r.browser().Deliver(r.unsolicited("corp"), ""), refusal.IdPUnavailable)
	r.Reached(b.Fetch(appURL + "/"))
}

func TestSPMetadata(t *testing.T) {
	r := start(t, config{connection: "sp_metadata {\nsubject_id any\nrequested_attributes mail\n" +
		"ui en {\ndisplay_name Wiki\n}\ncontact support help@example.com\n}"})
	contains(t, r.browser().Fetch(appURL+"/saml/corp/metadata").Body,
		"subject-id:req", ">Wiki</mdui:DisplayName>", "0.9.2342.19200300.100.1.3", "mailto:help@example.com")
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
		_, err := adapt(r.caddyfile(config{connection: "sp_metadata {\n" + block + "\n}"}))
		testenv.ErrorHas(t, err, want)
	}
}
