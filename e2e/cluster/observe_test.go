package cluster

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func TestClusterMetricsAndHealth(t *testing.T) {
	f := fleet.New(t)
	a, b := f.Pair(fleet.RedisStore(redistest.Start(t, redistest.Options{})))
	f.SignIn(a, "alice")
	f.SignIn(b, "bob")
	f.SignIn(b, "carol")
	expect.Status(t, a.RevokeUser("carol"), http.StatusOK)
	expect.RefusedAs(t, f.TryLogin(testclient.New(a.Addr()), "dave", "staff"), refusal.NoGrants)
	expect.RefusedAs(t, testclient.New(a.Addr()).Fetch(fleet.Page), refusal.LoginRequired)

	idpExpiry := float64(f.IdP.Key.Cert.NotAfter.Unix())
	for series, want := range map[string]float64{
		`logins_total{connection="corp",result="success"}`:            1,
		`logins_total{connection="corp",result="no_grants"}`:          1,
		`denials_total{code="login_required"}`:                        1,
		`sessions_ended_total{cause="revoked"}`:                       1,
		`sessions`:                                                    2,
		`store_up`:                                                    1,
		`key_mismatch`:                                                0,
		`connection_up{connection="partner"}`:                         1,
		`idp_certificate_expiry_timestamp_seconds{connection="corp"}`: idpExpiry,
		`sp_certificate_expiry_timestamp_seconds`:                     float64(testidp.SPKey().Cert.NotAfter.Unix()),
	} {
		if got := a.Scrape("caddy_saml_" + series); got != want {
			t.Errorf("%s = %v, want %v", series, got, want)
		}
	}
	if age := a.Scrape(`caddy_saml_metadata_age_seconds{connection="corp"}`); age <= 0 {
		t.Errorf("the metadata's age is %v", age)
	}

	health := b.Health()
	if health.StoreError != "" || health.KeyMismatch != "" || len(health.Connections) != 2 {
		t.Fatalf("health = %+v", health)
	}
	if c := health.Connections[0]; c.Name != "corp" || !c.OK || !c.CertificateExpires.Equal(f.IdP.Key.Cert.NotAfter) {
		t.Errorf("the first connection = %+v", c)
	}
}

func TestClusterLogsNameTheUserAndNoSecret(t *testing.T) {
	f := fleet.New(t)
	n := f.Start(fleet.Config{
		SAML: fleet.RedisStore(redistest.Start(t, redistest.Options{})) + "\nconsole",
		Site: "log\n" +
			"handle /broken {\nerror 500\n}",
	})
	c := testclient.New(n.Addr())
	form := f.Tile("alice")
	seen := expect.ServedAs(t, c.Follow(c.Post(fleet.ACS, form)), "alice")
	expect.RefusedAs(t, c.Post(fleet.ACS, form), refusal.Replayed)
	_, token := fleet.NewAccessToken(t, c, fleet.App)
	byToken := expect.ServedAs(t, testclient.New(n.Addr()).Fetch(fleet.Page, "Authorization", "Bearer "+token), "alice")
	_, cookie, _ := strings.Cut(c.Cookie(fleet.App), "=")
	expect.Status(t, c.Fetch(fleet.App+"/saml/userinfo", "Authorization", "Bearer "+seen.Header.Get("X-Saml-Jwt")),
		http.StatusOK)
	expect.Status(t, c.Fetch(fleet.App+"/broken"), http.StatusInternalServerError)
	expect.Status(t, c.Post(fleet.App+"/saml/logout", nil), http.StatusOK)

	for _, parts := range [][]string{
		{`"logger":"http.log.access`, `"uri":"/page"`, `"user_id":"alice"`},
		{`"logger":"http.log.access`, `"uri":"/saml/logout"`},
		{`"logger":"saml.audit"`, `"msg":"login"`, `"subject":"corp|alice"`},
		{`"logger":"saml.audit"`, `"msg":"refusal"`, `"code":"replayed"`},
		{`"logger":"saml.audit"`, `"msg":"logout"`, `corp|alice`},
	} {
		testenv.Eventually(t, "a log line with "+strings.Join(parts, " "), func() bool { return n.HasLogLine(parts...) })
	}
	for what, secret := range map[string]string{
		"cookie":           cookie,
		"access token":     token,
		"JWT":              seen.Header.Get("X-Saml-Jwt"),
		"token's JWT":      byToken.Header.Get("X-Saml-Jwt"),
		"encoded response": form.Get("SAMLResponse")[:24],
		"assertion":        "SignatureValue",
	} {
		if n.HasLogLine(secret) {
			t.Errorf("the log holds the %s", what)
		}
	}
}
