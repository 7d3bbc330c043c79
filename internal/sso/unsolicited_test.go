package sso_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func TestRelayState(t *testing.T) {
	r := start(t, config{orgs: map[string]grant.Org{"acme": {}}, corp: connection.Spec{DefaultRelayState: "/home"}})
	for relayState, want := range map[string]string{
		"/a%2Fb?x=1#f":               appURL + "/a%2Fb?x=1#f",
		wikiURL + "/page":            wikiURL + "/page",
		"https://x.apps.example.com": "https://x.apps.example.com/",
	} {
		reply := r.browser().Deliver(r.unsolicited("corp"), relayState)
		testenv.Equal(t, relayState, reply.URL, want)
		r.Sees(reply, "X-Org", "")
	}
	for _, junk := range []string{
		"", "junk", "//evil.example", `/\evil.example`, "/\t/evil.example", "https://evil.example/",
		"http://app.example.com/", "https://app.example.com.evil.example/", `https://evil.example\.apps.example.com/`,
		"https://a.b.apps.example.com/", "javascript:alert(1)", "/x\r\nSet-Cookie: a=b",
		"/" + strings.Repeat("a", 9000),
	} {
		reply := r.browser().Deliver(r.unsolicited("corp"), junk)
		testenv.Equal(t, junk, reply.URL, appURL+"/home")
		r.Sees(reply, "X-Org", "")
	}
	r.Sees(r.browser().Deliver(r.unsolicited("corp"), "acme"), "X-Org", "acme")
}

func TestIdPInitiatedModes(t *testing.T) {
	r := start(t, config{corp: connection.Spec{IdPInitiated: "refuse"}})
	b := r.browser()
	r.Refused(b.Deliver(r.unsolicited("corp"), "/x"), refusal.Unsolicited)
	request := r.request(b, appURL+"/")
	dressedUp := func(response *testidp.Response) {
		response.AfterResponseSigned = func(el *etree.Element) { el.CreateAttr("InResponseTo", request.ID) }
	}
	r.Refused(b.Deliver(r.unsolicited("corp", dressedUp), request.RelayState), refusal.Unsolicited)
	r.Reached(b.Deliver(r.idp.Answer(request, r.now()), ""))

	r.load(config{corp: connection.Spec{IdPInitiated: "restart"}})
	b = r.browser()
	request, err := b.Deliver(r.unsolicited("corp", as("mallory")), wikiURL+"/deep?x=1").ToIdP()
	testenv.Must(t, err)
	r.Refused(b.Fetch(appURL+"/"), refusal.LoginRequired)
	r.Refused(b.Deliver(r.unsolicited("corp"), request.RelayState), refusal.Unsolicited)
	testenv.Equal(t, "URL", b.Deliver(r.idp.Answer(request, r.now()), "").URL, wikiURL+"/deep?x=1")
}

func TestTileThatInventsARequestID(t *testing.T) {
	r := start(t, config{corp: connection.Spec{IdPInitiated: "restart"}})
	invented := func(response *testidp.Response) { response.InResponseTo = "_invented" }
	for _, header := range []http.Header{nil, {"Sec-Fetch-Mode": {"navigate"}, "Sec-Fetch-Dest": {"document"}}} {
		b := r.browser()
		b.Header = header
		request, err := b.Deliver(r.unsolicited("corp", as("mallory"), invented), wikiURL+"/deep").ToIdP()
		testenv.Must(t, err)
		r.Refused(r.browser().Deliver(r.unsolicited("corp", invented), request.RelayState), refusal.UnknownRequest)
		reply := b.Deliver(apply(r.idp.Answer(request, r.now()), []edit{as("ann")}), request.RelayState)
		r.Sees(reply, "X-User", "ann")
		testenv.Equal(t, "URL", reply.URL, wikiURL+"/deep")
	}
	b := r.browser()
	request := r.request(b, appURL+"/")
	r.Refused(b.Deliver(r.unsolicited("corp", func(response *testidp.Response) {
		response.AfterResponseSigned = func(el *etree.Element) { el.CreateAttr("InResponseTo", request.ID) }
	}), ""), refusal.Unsolicited)

	r.load(config{})
	r.Refused(r.browser().Deliver(r.unsolicited("corp", invented), ""), refusal.UnknownRequest)
}
