// Package memory drives each endpoint at its stated limits, many requests at once, and watches Caddy's memory.
package memory

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	sc "github.com/caddysaml/caddy-saml/internal/testkit/scimclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// maxPeak is the most bytes that Caddy may ever have resident.
const maxPeak = 300_000_000

// flooded are the tenants that the floods go to. The user who signs in meanwhile is of corp.
var flooded = []string{"tenant1", "tenant2", "tenant3", "tenant4"}

// site is one node, whose peak memory is checked when the test ends.
type site struct {
	t     *testing.T
	fleet *fleet.Fleet
	node  *programs.Node
}

func startSite(t *testing.T) site {
	testenv.Installed(t, "/proc/self/status", "Linux kernel")
	f := fleet.New(t)
	options := "console\n"
	for _, name := range flooded {
		options += fmt.Sprintf("connection %s {\nidp_metadata %s\norganizations %[1]s\nmap groups\nscim {\ntoken %[3]s\n}\n}\n",
			name, f.Metadata, sc.Token+name)
	}
	n := f.Configure(programs.NewNode(t), fleet.Config{Global: "servers {\nprotocols h1 h2c h2\n}", SAML: options})
	n.Binary = programs.PlainBinary(t) // the race detector multiplies memory
	n.Start()
	n.AwaitStore()
	t.Cleanup(func() {
		peak := n.PeakMiB() << 20
		t.Logf("peak memory: %d MB", peak/1e6)
		if peak > maxPeak {
			t.Errorf("that is over %d MB", int(maxPeak/1e6))
		}
	})
	return site{t: t, fleet: f, node: n}
}

func (s site) scim(tenant string) sc.Client {
	return sc.Client{T: s.t, Addr: s.node.Addr(), URL: fleet.App + "/saml/" + tenant + "/scim/v2", Token: sc.Token + tenant}
}

func manyGroups() []string { return append(testidp.Groups(900), "acme:tester") }

// wantLogin signs in a user of corp who has 900 groups.
func (s site) wantLogin() *testclient.Client {
	s.t.Helper()
	return s.fleet.SignIn(s.node, "alice", manyGroups()...)
}

// beginSlowLogin sends most of such a login, and then a byte each second.
// The function that it returns sends the rest, and wants the login taken.
func (s site) beginSlowLogin() (finish func()) {
	response := s.fleet.IdP.Response(fleet.App+"/saml/corp/metadata", fleet.ACS, time.Now())
	fleet.User("phone", manyGroups()...)(response)
	login := request{path: "/saml/corp/acs", body: response.Form("/page").Encode()}
	most := len(login.body) - 1000
	rest := strings.NewReader(login.body[most:])
	hurry := make(chan struct{})
	trickle := readerFunc(func(p []byte) (int, error) {
		select {
		case <-hurry:
		case <-time.After(time.Second):
		}
		return rest.Read(p[:1])
	})
	reply := make(chan testclient.Reply, 1)
	go func() { reply <- s.send(login, io.MultiReader(strings.NewReader(login.body[:most]), trickle)) }()
	return func() {
		s.t.Helper()
		close(hurry)
		expect.Status(s.t, <-reply, http.StatusSeeOther)
	}
}

// request is a POST of a form, unless it says otherwise.
type request struct {
	path, body string
	// header holds names and values in turn.
	header []string
	http2  bool
}

// send sends r over a connection of its own, with body in place of r's. It keeps only the start of the answer.
func (s site) send(r request, body io.Reader) testclient.Reply {
	failed := func(err error) testclient.Reply { return testclient.Reply{URL: r.path, Body: err.Error()} }
	const frameSize = 16 << 10 // as browsers send
	inFrames := readerFunc(func(p []byte) (int, error) { return body.Read(p[:min(len(p), frameSize)]) })
	sent, err := http.NewRequestWithContext(s.t.Context(), http.MethodPost, "http://"+s.node.Addr()+r.path, inFrames)
	if err != nil {
		return failed(err)
	}
	sent.Host = strings.TrimPrefix(fleet.App, "https://")
	sent.ContentLength = int64(len(r.body))
	sent.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	for i := 0; i < len(r.header); i += 2 {
		sent.Header.Set(r.header[i], r.header[i+1])
	}
	transport := &http.Transport{Protocols: new(http.Protocols), DialContext: dial}
	transport.Protocols.SetHTTP1(!r.http2)
	transport.Protocols.SetUnencryptedHTTP2(r.http2)
	defer transport.CloseIdleConnections()
	response, err := transport.RoundTrip(sent)
	if err != nil {
		return failed(err)
	}
	defer response.Body.Close()
	start, startErr := io.ReadAll(io.LimitReader(response.Body, 16<<10))
	_, restErr := io.Copy(io.Discard, response.Body)
	if err := cmp.Or(startErr, restErr); err != nil {
		return failed(err)
	}
	return testclient.Reply{URL: r.path, Status: response.StatusCode, Header: response.Header, Body: string(start)}
}

// dial keeps a connection's buffer small. Hundreds of large ones would use up the kernel's memory for TCP.
func dial(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return conn, conn.(*net.TCPConn).SetWriteBuffer(128 << 10)
}

// uploads are requests that have sent all but their last byte, or have been refused.
type uploads struct {
	release chan struct{}
	senders sync.WaitGroup
	replies []testclient.Reply
}

// stall sends each request count times, all at once, and returns when none of them has more than its last byte to send.
func (s site) stall(count int, requests ...request) *uploads {
	u := &uploads{release: make(chan struct{}), replies: make([]testclient.Reply, count*len(requests))}
	var sending sync.WaitGroup
	for i := range u.replies {
		r := requests[i%len(requests)]
		sending.Add(1)
		stalled := sync.OnceFunc(sending.Done)
		pause := readerFunc(func([]byte) (int, error) {
			stalled()
			select {
			case <-u.release:
			case <-s.t.Context().Done():
			}
			return 0, io.EOF
		})
		last := len(r.body) - 1
		u.senders.Go(func() {
			defer stalled()
			body := io.MultiReader(strings.NewReader(r.body[:last]), pause, strings.NewReader(r.body[last:]))
			u.replies[i] = s.send(r, body)
		})
	}
	sending.Wait()
	return u
}

// resume sends the last bytes.
func (u *uploads) resume() { close(u.release) }

// wait returns the replies. One that was cut off, on its way in or out, has the status 0.
func (u *uploads) wait() []testclient.Reply {
	u.senders.Wait()
	return u.replies
}

func (u *uploads) finish() []testclient.Reply {
	u.resume()
	return u.wait()
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

// wantServedOrShed wants every reply to hold served or shed, or to be cut off, and at least one to hold served.
func (s site) wantServedOrShed(replies []testclient.Reply, served, shed string) {
	s.t.Helper()
	count := 0
	for _, reply := range replies {
		switch {
		case strings.Contains(reply.Body, served):
			count++
		case reply.Status != 0 && !strings.Contains(reply.Body, shed):
			s.t.Fatalf("want %q or %q, got %s", served, shed, reply)
		}
	}
	s.t.Logf("%d of %d requests got %q", count, len(replies), served)
	if count == 0 {
		s.t.Error("all were shed")
	}
}
