package caddysaml

import (
	"errors"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddysaml/caddy-saml/internal/admin"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func (r *rig) adminRefuses(method, uri, body string) {
	r.t.Helper()
	_, err := r.admin(method, uri, body)
	if refused, _ := errors.AsType[caddy.APIError](err); refused.HTTPStatus != http.StatusBadRequest {
		r.t.Errorf("%s %s %s: want status 400, got %v", method, uri, body, err)
	}
}

func (r *rig) sessions(query string) (all []admin.SessionInfo, pages int) {
	r.t.Helper()
	for cursor := ""; pages == 0 || cursor != ""; pages++ {
		w, err := r.admin(http.MethodGet, "/saml/sessions?"+query+"&cursor="+url.QueryEscape(cursor), "")
		testenv.Must(r.t, err)
		page := decode[admin.SessionPage](r.t, w.Body.String())
		all = append(all, page.Sessions...)
		cursor = page.Next
	}
	return all, pages
}

func TestListingAndRevoking(t *testing.T) {
	r := start(t, twoTenants(""))
	for i := range 7 {
		r.tile("acme-idp", as("user"+strconv.Itoa(i%3), "admin"))
	}
	gina := r.tile("globex-idp", as("user0", "admin"))
	again := r.tile("globex-idp", as("user0", "admin"))
	count := func(query string) int {
		all, _ := r.sessions(query)
		return len(all)
	}
	all, pages := r.sessions("limit=2")
	testenv.Equal(t, "sessions", len(all), 9)
	testenv.Equal(t, "pages", pages, 5)
	testenv.Equal(t, "of a connection", count("limit=1&connection=globex-idp"), 2)
	testenv.Equal(t, "of a subject", count("subject=acme-idp|user0"), 3)

	for _, query := range []string{
		"",
		"subject=",
		"subject=user0",
		"subjects=acme-idp|user0",
		"connection=acme-idp&subject=",
		"connection=acme-idp&subjcet=x",
		"connection=a&connection=b",
		"session=x",
		"subject=acme-idp|user0&connection=globex-idp",
	} {
		r.adminRefuses(http.MethodDelete, "/saml/sessions?"+query, "")
	}
	r.adminRefuses(http.MethodGet, "/saml/sessions?limit=0", "")
	r.adminRefuses(http.MethodGet, "/saml/sessions?cursor=%00", "")
	testenv.Equal(t, "by subject", r.revoke("subject=acme-idp|user0").Sessions, 3)
	testenv.Equal(t, "by connection", r.revoke("connection=acme-idp").Sessions, 4)
	testenv.Equal(t, "by session", r.revoke("session="+r.verifyJWT(r.jwt(gina), appURL).Session).Sessions, 1)
	r.Refused(gina.Fetch(inOrg("globex")), refusal.LoginRequired)
	r.Reached(again.Fetch(inOrg("globex")))
	testenv.Equal(t, "left", count(""), 1)
	testenv.Equal(t, "audit lines", len(r.Logged(`"logger":"saml.audit"`, `"msg":"revocation"`)), 8)
}

func TestRescue(t *testing.T) {
	r := start(t, config{
		site: scopedSite + "\nsaml /org/pay {\norg acme\nauthn_context mfa\n}",
		global: "console\nconnection corp {\nidp_metadata http://127.0.0.1:1/down\n" +
			"map groups\nowners ops@example.com\n}",
	})
	link := func(body string) string {
		w, err := r.admin(http.MethodPost, "/saml/rescue", body)
		testenv.Must(t, err)
		return decode[admin.RescueLink](t, w.Body.String()).URL
	}
	const request = `{"user": "ops@example.com", "org": "acme", "role": "admin"}`
	for _, body := range []string{
		`{"user": "ops"}`,
		`{"role": "admin"}`,
		`{"user": "ops", "role": "admin", "origin": "https://evil.example"}`,
		`{"user": "ops", "role": "admin", "orgs": "a"}`,
	} {
		r.adminRefuses(http.MethodPost, "/saml/rescue", body)
	}
	r.Refused(r.browser().Post(appURL+"/saml/rescue", nil), refusal.NotFound)

	b := r.browser()
	first := link(request)
	second := link(request)
	advance(9 * time.Minute)
	contains(t, r.Status(b.Open(first), http.StatusOK).Body, "Rescue sign-in")
	r.Refused(b.Fetch(inOrg("acme")), refusal.LoginRequired)
	r.Sees(b.Follow(b.Post(first, nil)), "X-Subject", "rescue|ops@example.com", "X-Org", "acme", "X-Role", "admin")
	testenv.Equal(t, "claim", r.verifyJWT(r.jwt(b), appURL).Rescue, true)
	r.WantLog(`"msg":"login"`, `"flow":"rescue"`)
	r.Refused(r.browser().Post(first, nil), refusal.Replayed)
	r.Refused(b.Fetch(inOrg("other")), refusal.LoginRequired)
	r.Refused(api(b, http.MethodPost, "tokens", `{"name": "ci"}`), refusal.Forbidden)
	r.Refused(api(b, http.MethodGet, "members?org=acme", ""), refusal.Forbidden)
	r.Refused(b.Open(appURL+"/org/pay?org=acme"), refusal.Forbidden)
	r.Status(b.Open(appURL+"/saml/"), http.StatusOK)

	advance(59 * time.Minute)
	r.Refused(r.browser().Post(second, nil), refusal.Replayed)
	r.Reached(b.Fetch(inOrg("acme")))
	advance(time.Minute)
	r.Refused(b.Fetch(inOrg("acme")), refusal.LoginRequired)

	b.Post(link(`{"user": "ops", "role": "admin", "origin": "`+wikiURL+`"}`), nil)
	r.Sees(b.Fetch(wikiURL+"/org?org=other"), "X-User", "ops", "X-Org", "other")
}

func TestBackupRestores(t *testing.T) {
	r := start(t, config{})
	before := r.signedIn(as("alice"))
	w, err := r.admin(http.MethodGet, "/saml/backup", "")
	testenv.Must(t, err)
	after := r.signedIn(as("bob"))
	r.stop()
	testenv.Must(t, os.WriteFile(filepath.Join(r.dir, "sessions.db"), w.Body.Bytes(), 0o600))
	r.load(config{})
	r.Reached(before.Fetch(appURL + "/"))
	r.Refused(after.Fetch(appURL+"/"), refusal.LoginRequired)
}
