package caddysaml

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/admin"
	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/sso"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// A rescue login has no connection, which each of these pages reads for a person.
func TestRescueLoginAtEveryPage(t *testing.T) {
	r := start(t, config{
		global:     "console",
		connection: "map groups\nowners ops@example.com",
		site:       "saml {\nconnections corp\nrequire global_role admin\n}",
	})
	w, err := r.admin(http.MethodPost, "/saml/rescue", `{"user": "ops@example.com", "role": "admin"}`)
	testenv.Must(t, err)
	b := r.browser()
	r.Sees(b.Follow(b.Post(decode[admin.RescueLink](t, w.Body.String()).URL, nil)), "X-Role", "admin")

	who := decode[sso.Whoami](t, b.Fetch(appURL+"/saml/whoami").Body)
	testenv.Equal(t, "connection", who.Connection, "rescue")
	testenv.Equal(t, "grants", fmt.Sprint(who.Grants), "[role admin everywhere in reach]")
	contains(t, b.Fetch(appURL+"/saml/userinfo", gate.JWTHeader, r.jwt(b)).Body, `"rescue":true`)
	account := r.Status(b.Open(appURL+"/saml/"), http.StatusOK).Body
	contains(t, account, "Rescue")
	lacks(t, account, "/saml/tokens", "/saml/members", "/saml/view-as")
	r.Status(b.Open(appURL+"/saml/tokens"), http.StatusOK)
	r.Refused(b.Open(appURL+"/saml/members"), refusal.Forbidden)
	r.Refused(b.Post(appURL+"/saml/view-as", form("role", "tester")), refusal.Forbidden)
	r.Refused(api(b, http.MethodPost, "sites", `{"id": "new"}`), refusal.Forbidden)

	signedOut := b.Post(logoutURL, nil).Body
	contains(t, signedOut, "You are signed out")
	lacks(t, signedOut, "may still be signed in")
}
