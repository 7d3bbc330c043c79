package command

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// probeURL has a pod's address, which is none of the origins. The client sends it to the node all the same.
const probeURL = "http://127.0.0.2:8080/saml/ready"

func TestReadyFollowsRedis(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t, redistest.Options{})
	n := fleet.New(t).Start(fleet.Config{SAML: fleet.RedisStore(redis)})
	probe := testclient.New(n.Addr())
	await := func(status int, body string) {
		t.Helper()
		testenv.Eventually(t, "the probe to get "+body, func() bool {
			reply := probe.Fetch(probeURL)
			return reply.Status == status && reply.Body == body
		})
	}
	await(http.StatusOK, "ready\n")
	reply := expect.Status(t, probe.Do(http.MethodHead, probeURL, nil), http.StatusOK)
	testenv.Equal(t, "Cache-Control", reply.Header.Get("Cache-Control"), "no-store")

	redis.Fill()
	testenv.Eventually(t, "the node to find Redis full", func() bool { return n.Health().StoreError != "" })
	expect.Status(t, probe.Fetch(probeURL), http.StatusOK)

	redis.Kill()
	await(http.StatusServiceUnavailable, "not ready\n")
	redis.Restart()
	await(http.StatusOK, "ready\n")
	if strings.Contains(n.Log(), "/saml/ready") {
		t.Error("probes are in the log")
	}
}

func TestReadyLeavesItsNameToOtherUses(t *testing.T) {
	t.Parallel()
	f := fleet.New(t)
	n := f.Start(fleet.Config{
		SAML: "connection ready {\nidp_metadata " + f.Metadata + "\norganizations initech\n}",
		Corp: "acs_url " + fleet.Wiki + "/saml/ready",
	})
	for _, connection := range []string{"ready", "corp"} {
		c := testclient.New(n.Addr())
		expect.ServedAs(t, c.Login(f.IdP, fleet.LoginURL(fleet.App, connection), time.Now(), fleet.User("ada")), "ada")
	}
	stranger := testclient.New(n.Addr())
	expect.Status(t, stranger.Fetch(probeURL), http.StatusOK)

	n.Kill()
	n.Configure("saml {\nurl "+fleet.App+"\nconnection corp {\nidp_metadata "+f.Metadata+"\n}\n}\n"+
		"servers {\ntrusted_proxies static 127.0.0.1\n}",
		"http://:PORT {\nsaml_endpoints\nsaml_verify /saml/ready\n}")
	n.Start()
	call := stranger.Fetch(probeURL,
		"X-Forwarded-Host", "app.example.test", "X-Forwarded-Uri", "/page", "X-Forwarded-Method", "GET")
	expect.RefusedAs(t, call, refusal.LoginRequired)
}
