package caddysaml

import (
	"net/http"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

const logoutURL = appURL + "/saml/logout"

func startWithSLO(t *testing.T, postOnly bool, c config) *rig {
	r := newRig(t)
	r.idp.SLOURL = "https://idp.example.net/slo"
	r.idp.SLOResponseURL = "https://idp.example.net/slo-done"
	r.idp.PostOnly = postOnly
	r.load(c)
	return r
}

func (r *rig) send(b *testclient.Client, message *testidp.Logout) testclient.Reply {
	if r.idp.PostOnly {
		return b.Post(message.Destination, message.Form())
	}
	return b.Open(message.Destination + "?" + message.Query())
}

func (r *rig) signedMessage(reply testclient.Reply) *testidp.Received {
	r.t.Helper()
	message, err := reply.ToIdP()
	testenv.Must(r.t, err)
	testenv.Must(r.t, message.Verify(testidp.SPKey().Cert))
	return message
}

func sloURL(connection string) string { return appURL + "/saml/" + connection + "/slo" }

func TestLogoutEndsOpenStreams(t *testing.T) {
	r := start(t, config{})
	b := r.browser()
	r.Reached(r.login(b, wikiURL+"/"))
	events := r.stream(b, appURL+"/events")
	r.Status(b.Post(wikiURL+"/saml/logout", nil), http.StatusOK)
	testenv.Eventually(t, "the stream to end", closed(events))
}
