package caddysaml

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
)

func TestRequirePeople(t *testing.T) {
	r := newRig(t)
	var b *testclient.Client
	for requirement, met := range map[string]bool{
		"user bo Zoë": true, "user zoë": false,
		"email ZOË.K@example.COM": true, "email zoë.\u212a@example.com": false, "email zoe.k@example.com": false,
		"email_domain other.example EXAMPLE.com": true,
		"email_domain com":                       false,
		"email_domain sub.example.com":           false,
	} {
		r.load(config{site: "saml {\nrequire " + requirement + "\n}"})
		if b == nil {
			b = r.signedIn(as("Zoë"), with("mail", "zoë.k@Example.com"))
		}
		reply := b.Fetch(appURL + "/")
		if met {
			r.Reached(reply)
		} else {
			r.Refused(reply, refusal.Forbidden)
		}
	}
}

func TestPreflight(t *testing.T) {
	r := start(t, config{site: "saml {\npreflight\n}\nsaml /strict"})
	options := func(b *testclient.Client, path, body string, header ...string) testclient.Reply {
		return b.Do(http.MethodOptions, appURL+path, strings.NewReader(body), header...)
	}
	preflight := []string{"Origin", wikiURL, "Access-Control-Request-Method", "PUT", "X-User", "root"}
	signedIn := r.signedIn(as("amy"))
	r.Sees(options(signedIn, "/api", ""), "X-User", "amy")
	r.Sees(options(signedIn, "/api", "", preflight...), "X-User", "")
	r.Sees(options(r.browser(), "/api", "", preflight...), "X-User", "")
	r.Refused(options(r.browser(), "/api", "", preflight[:2]...), refusal.LoginRequired)
	r.Refused(options(r.browser(), "/api", "", preflight[2:]...), refusal.LoginRequired)
	r.Refused(options(r.browser(), "/api", "body", preflight...), refusal.LoginRequired)
	r.Refused(r.browser().Fetch(appURL+"/api", preflight...), refusal.LoginRequired)
	r.Refused(options(r.browser(), "/strict", "", preflight...), refusal.LoginRequired)
	contains(t, r.LastRefusal(), "add `preflight`")
}
