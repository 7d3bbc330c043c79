package caddysaml

import (
	"encoding/base64"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestEncodingAndSeparator(t *testing.T) {
	site := func(encoding string) config {
		return config{
			global:     "console",
			connection: "groups",
			site: "saml {\nencoding " + encoding + `
			header X-Short {http.auth.user.local}
			header X-Bars {http.auth.user.groups} {
				separator |
			}
		}
		saml /later
		request_header X-Copy {http.auth.user.id}`,
		}
	}
	r := start(t, site("utf8"))
	b := r.signedIn(as("zoë@example.org", "100%", "a,b", "c|d", "e\nf", "rød"),
		with("displayName", "Zoë\r\nX-Role: admin"))
	for _, client := range []*testclient.Client{b, r.script(r.create(b, "tokens", `{"name": "ci"}`))} {
		r.Sees(client.Fetch(appURL+"/later"),
			"X-User", "zoë@example.org", "X-Copy", "zoë@example.org", "X-Short", "zoë", "X-Role", "",
			"X-Name", "Zoë%0D%0AX-Role: admin", "X-Groups", "100%,c|d,rød", "X-Bars", "100%|a,b|rød")
	}
	r.WantLog("left out", `"a,b"`)
	r.WantLog("left out", `"c|d"`)
	testenv.Equal(t, "groups in the JWT", len(r.verifyJWT(r.jwt(b), appURL).Groups), 5)
	r.Sees(r.signedIn(as(`CORP\ada`)).Fetch(appURL+"/"), "X-Short", "ada")

	r.load(site("percent"))
	r.Sees(b.Fetch(appURL+"/"), "X-Short", "zo%C3%AB", "X-Bars", "100%25|a,b|c%7Cd|e%0Af|r%C3%B8d")
}

func TestBasic(t *testing.T) {
	t.Setenv("APP_PASSWORD", "p%{http.request.host}é:")
	site := func(block string) config { return config{site: "saml {\n" + block + "\n}"} }
	basic := func(text string) string { return "Basic " + base64.StdEncoding.EncodeToString([]byte(text)) }
	r := start(t, site("basic {http.auth.user.id} {env.APP_PASSWORD}{x}"))
	zoe := r.signedIn(as("zoë"))
	sly := r.signedIn(as("admin:guess"))
	r.Sees(zoe.Fetch(appURL+"/", "Authorization", basic("admin:x")),
		"Authorization", basic("zo%C3%AB:p%{http.request.host}é:{x}"))
	r.Sees(sly.Fetch(appURL+"/"), "Authorization", basic("admin%3Aguess:p%{http.request.host}é:{x}"))

	r.load(site("encoding utf8\nbasic {http.auth.user.id} pw"))
	r.Sees(zoe.Fetch(appURL+"/"), "Authorization", basic("zoë:pw"))
	r.Refused(sly.Fetch(appURL+"/"), refusal.Forbidden)
	r.load(site("basic {http.auth.user.attr.uid} pw"))
	r.Refused(zoe.Fetch(appURL+"/"), refusal.Forbidden)
	fails(t, r.tryLoad(site("basic u {env.NOT_SET}")), "basic", "{env.NOT_SET} is empty")
}
