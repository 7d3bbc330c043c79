// Package reload tests reloads under traffic.
package reload

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// resender is a load balancer that sends a request again if its connection closes with no answer.
// At a reload, Caddy closes connections whose request has reached no handler, with or without
// this module. A login step that had reached ours would be refused as replayed.
type resender struct {
	addr   string
	resent atomic.Int64
}

func startResender(t *testing.T, target string) *resender {
	s := new(resender)
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: target})
	proxy.Transport = s
	server := httptest.NewServer(proxy)
	t.Cleanup(server.Close)
	s.addr = server.Listener.Addr().String()
	return s
}

func (s *resender) RoundTrip(r *http.Request) (response *http.Response, err error) {
	var body []byte
	if r.Body != nil {
		if body, err = io.ReadAll(r.Body); err != nil {
			return nil, err
		}
	}
	for range 10 {
		attempt := r.Clone(r.Context())
		if len(body) > 0 {
			attempt.Body = io.NopCloser(bytes.NewReader(body))
		}
		if response, err = testclient.Transport.RoundTrip(attempt); err == nil {
			break
		}
		s.resent.Add(1)
	}
	return response, err
}

func TestReloadUnderLoad(t *testing.T) {
	t.Run("file", func(t *testing.T) { testReloads(t, "store file") })
	t.Run("redis", func(t *testing.T) { testReloads(t, fleet.RedisStore(redistest.Start(t, redistest.Options{}))) })
}

func testReloads(t *testing.T, store string) {
	f := fleet.New(t)
	// reverse_proxy keeps an old configuration's idle connections, and their goroutines, for minutes.
	n := f.Start(fleet.Config{SAML: store + "\nconsole\nsession {\nidle_timeout 1h\n}", Transport: "keepalive off"})
	front := startResender(t, n.Addr())
	config := n.MustRun("adapt", "--config", n.ConfigFile())
	load := func() {
		reply := n.CallAdmin(http.MethodPost, "/load", strings.NewReader(config),
			"Content-Type", "application/json", "Cache-Control", "must-revalidate")
		expect.Status(t, reply, http.StatusOK)
	}
	alice, begun := f.SignIn(n, "alice"), testclient.New(front.addr)
	alice.Addr = front.addr
	request, err := begun.Start(fleet.LoginURL(fleet.App, "corp"))
	testenv.Must(t, err)
	before := n.Scrape("go_goroutines")

	requests := fleet.StartTraffic(t, 3, 2*time.Millisecond, fleet.ServedStep(alice, "alice"))
	logins := fleet.StartTraffic(t, 1, 20*time.Millisecond, func() error {
		return fleet.UnlessServedAs(f.TryLogin(testclient.New(front.addr), "bob"), "bob")
	})
	const reloads = 100
	for range reloads {
		n.ReloadBy(load)
		requests.Await(1)
	}
	requests.Stop()
	logins.Stop()
	if count := strings.Count(n.Log(), `"msg":"load complete"`); count != reloads {
		t.Errorf("the log shows %d reloads", count)
	}
	if n.HasLogLine("panic") || n.HasLogLine(`"level":"error"`, `"logger":"saml`) {
		t.Error("the log has a panic or an error")
	}

	response := f.IdP.Answer(request, time.Now())
	fleet.User("carol")(response)
	expect.ServedAs(t, begun.Deliver(response, request.RelayState), "carol")
	expect.ServedAs(t, alice.Fetch(fleet.Page), "alice")

	// A last reload ends the idle connections. The margin is far below one goroutine a reload.
	n.ReloadBy(load)
	after := 0.0
	defer func() {
		t.Logf("%d requests, %d logins, %d sent again; %v goroutines before, %v after",
			requests.Steps.Load(), logins.Steps.Load(), front.resent.Load(), before, after)
	}()
	testenv.Eventually(t, "the goroutines to end", func() bool {
		after = n.Scrape("go_goroutines")
		return after <= before+10
	})
}
