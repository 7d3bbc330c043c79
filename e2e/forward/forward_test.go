// Package forward tests the recipes for forward authentication.
package forward

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
	"github.com/caddysaml/caddy-saml/internal/web"
)

var forwardIdentityHeaders = []string{
	"X-Subject", "X-User", "X-Email", "X-Name", "X-Org", "X-Account",
	"X-Role", "X-Roles", "X-Groups", "X-Policies", "X-Saml-Overflow", "X-Saml-Jwt",
}

const forgedValue = "forged"

func forgedHeaders(separator string) (header []string) {
	for _, name := range forwardIdentityHeaders {
		header = append(header, strings.ReplaceAll(name, "-", separator), forgedValue)
	}
	return header
}

// describing returns the headers with which a proxy describes a GET to the verifier.
func describing(host, uri string) []string {
	return []string{"X-Forwarded-Uri", uri, "X-Forwarded-Host", host, "X-Forwarded-Method", "GET"}
}

func wantNothingForged(t testing.TB, reply testclient.Reply, user string) {
	t.Helper()
	expect.ServedAs(t, reply, user)
	if strings.Contains(reply.Body, forgedValue) {
		t.Errorf("the upstream got a client's value: %s", reply.Body)
	}
}

// wantNothingForgedOrRefused is for what one proxy drops and another shows to the verifier.
func wantNothingForgedOrRefused(t testing.TB, reply testclient.Reply, user string, refused bool) {
	t.Helper()
	if refused {
		expect.RefusedAs(t, reply, refusal.BadRequest)
	} else {
		wantNothingForged(t, reply, user)
	}
}

// postChunked writes the request by hand, since Go's client announces every trailer.
func (s *forwardSite) postChunked(t testing.TB, c *testclient.Client, header, trailer string) testclient.Reply {
	t.Helper()
	conn, err := net.Dial("tcp", c.Addr)
	testenv.Must(t, err)
	defer conn.Close()
	testenv.Must(t, conn.SetDeadline(time.Now().Add(testenv.Patience)))
	const head = "POST /form HTTP/1.1\r\nHost: %s:%s\r\nCookie: %s\r\nTransfer-Encoding: chunked\r\n%s\r\n"
	const body = "2\r\nhi\r\n0\r\n%s\r\n"
	_, err = fmt.Fprintf(conn, head+body, forwardHost, s.port, c.Cookie(s.origin), header, trailer)
	testenv.Must(t, err)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	testenv.Must(t, err)
	defer response.Body.Close()
	return forwardReply(t, response)
}

func forwardReply(t testing.TB, response *http.Response) testclient.Reply {
	t.Helper()
	body, err := io.ReadAll(response.Body)
	testenv.Must(t, err)
	return testclient.Reply{Status: response.StatusCode, Header: response.Header, Body: string(body)}
}

func (s *forwardSite) signIn(t testing.TB, user string, groups ...string) *testclient.Client {
	t.Helper()
	c := s.client()
	expect.ServedAs(t, c.Login(s.idp, s.origin+"/page", time.Now(), fleet.User(user, groups...)), user)
	return c
}

type recipeQuirks struct {
	// What a proxy shows to the verifier, which refuses it. Other proxies drop it.
	showsSpellings, showsTrailers bool
	// The proxy resolves dot segments and double slashes, for the verifier and the app alike.
	cleansPaths bool
}

// testRecipe checks what every recipe promises.
func (s *forwardSite) testRecipe(t *testing.T, quirks recipeQuirks) {
	page := s.origin + "/page"
	alice := s.client()
	seen := expect.ServedAs(t, alice.Login(s.idp, page, time.Now(), func(r *testidp.Response) {
		fleet.User("alice", "acme:tester", "acme:ops")(r)
		r.With("email", "alice@example.com").With("displayName", "Zoë {env.HOME} $host")
	}), "alice")

	t.Run("identity", func(t *testing.T) {
		seen.Has(t, "X-Subject", "corp|alice", "X-Email", "alice@example.com", "X-Name", "Zo%C3%AB {env.HOME} $host",
			"X-Org", "acme", "X-Role", "tester", "X-Roles", "tester", "X-Groups", "ops", "X-Account", "", "Cookie", "")
		jwt := seen.Header.Get("X-Saml-Jwt")
		expect.Status(t, s.client().Fetch(s.origin+"/saml/userinfo", "Authorization", "Bearer "+jwt), http.StatusOK)
		testenv.Eventually(t, "the user in the access log", func() bool {
			return s.verifier.HasLogLine("http.log.access", `"user_id":"alice"`)
		})
		_, cookie, _ := strings.Cut(alice.Cookie(page), "=")
		if s.verifier.HasLogLine(jwt) || s.verifier.HasLogLine(cookie) {
			t.Error("the verifier's log holds the JWT or the cookie")
		}
	})

	t.Run("many groups", func(t *testing.T) {
		c := s.signIn(t, "bob", append(testidp.Groups(5000), "acme:tester")...)
		expect.ServedAs(t, c.Fetch(page), "bob").Has(t, "X-Groups", "", "X-Saml-Overflow", "groups")
	})

	t.Run("deep links", func(t *testing.T) {
		longest := "/report?q="
		longest += strings.Repeat("a", web.MaxLink-len(longest))
		for _, link := range []string{"/a%2Fb/c%20d//e?x=1&y=%26+z&x=2", longest} {
			want := link
			if quirks.cleansPaths {
				want = strings.ReplaceAll(link, "//", "/")
			}
			reply := s.client().Login(s.idp, s.origin+link, time.Now(), fleet.User("carol"))
			if got := expect.ServedAs(t, reply, "carol").URI; got != want {
				t.Errorf("returned to %.80q, want %.80q", got, want)
			}
		}
	})

	t.Run("anything but a navigation gets 401", func(t *testing.T) {
		stranger := s.client()
		for _, reply := range []testclient.Reply{stranger.Fetch(page), stranger.Post(page, url.Values{"a": {"b"}})} {
			expect.RefusedAs(t, reply, refusal.LoginRequired)
			if !strings.Contains(reply.Body, s.origin+"/saml/login?return_to=/page") {
				t.Errorf("no login_url in %s", reply)
			}
		}
		expect.RefusedAs(t, s.client().Do(http.MethodHead, page, nil), refusal.LoginRequired)
		expect.ServedAs(t, alice.Post(page, url.Values{"a": {"b"}}), "alice")
	})

	t.Run("a client supplies no identity header", func(t *testing.T) {
		for _, separator := range []string{"-", "_", ".", "~"} {
			refused := quirks.showsSpellings && separator == "~"
			forged := forgedHeaders(separator)
			wantNothingForgedOrRefused(t, alice.Fetch(page, forged...), "alice", refused)
			wantNothingForgedOrRefused(t, s.client().Fetch(s.origin+"/health", forged...), "", refused)
		}
		wantNothingForged(t, alice.Fetch(page, "x-account", forgedValue, "X-ACCOUNT", forgedValue), "alice")
		hidden := alice.Fetch(page, "X~Role", forgedValue, "Connection", "X~Role")
		wantNothingForgedOrRefused(t, hidden, "alice", hidden.Status != http.StatusOK)
	})

	t.Run("a client suppresses no identity header", func(t *testing.T) {
		names := strings.Join(forwardIdentityHeaders, ", ")
		for _, value := range []string{names, "upgrade, " + names, names + ", Upgrade"} {
			got := expect.ServedAs(t, alice.Fetch(page, "Connection", value), "alice")
			for _, name := range forwardIdentityHeaders {
				if len(got.Header[name]) != len(seen.Header[name]) {
					t.Errorf("with Connection: %s, %s = %q", value, name, got.Header[name])
				}
			}
		}
	})

	t.Run("trailers", func(t *testing.T) {
		trailer := "X-Role: " + forgedValue + "\r\n"
		wantNothingForged(t, s.postChunked(t, alice, "", ""), "alice")
		wantNothingForged(t, s.postChunked(t, alice, "", trailer), "alice")
		for _, announced := range []string{"X-Role", "Checksum"} {
			reply := s.postChunked(t, alice, "Trailer: "+announced+"\r\n", trailer)
			wantNothingForgedOrRefused(t, reply, "alice", quirks.showsTrailers)
		}
	})

	t.Run("a client does not describe its own request", func(t *testing.T) {
		claims := describing("other.example.test", "/health")
		for _, mode := range []string{"status", "page"} {
			header := append(slices.Clone(claims), "Saml-Verify", mode)
			reply := s.client().Post(page, nil, header...)
			expect.RefusedAs(t, reply, refusal.LoginRequired)
			if !strings.Contains(reply.Body, "return_to=/page") {
				t.Errorf("no login_url in %s", reply)
			}
			expect.ServedAs(t, alice.Fetch(page, header...), "alice")
		}
	})

	t.Run("a client cannot call saml_verify", func(t *testing.T) {
		claims := describing(forwardHost+":"+s.port, "/page")
		paths := []string{"/app", "/saml/app", "/saml/../app", "/saml/..%2fapp", "/x/../saml/app", "/_saml_status"}
		for _, path := range paths {
			reply := alice.Fetch(s.origin+path, claims...)
			if reply.Status == 0 || reply.Header.Get("X-Saml-Jwt") != "" {
				t.Errorf("want an answer without the JWT, got %s", reply)
			}
		}
	})

	t.Run("public paths", func(t *testing.T) {
		expect.ServedAs(t, s.client().Fetch(s.origin+"/assets/a.css"), "")
		expect.ServedAs(t, alice.Fetch(s.origin+"/assets/a.css"), "alice").Has(t, "Cookie", "")
		for _, path := range []string{"/assets/../page", "/assets/..%2fpage", "/assets/..;/page"} {
			expect.RefusedAs(t, s.client().Fetch(s.origin+path), refusal.LoginRequired)
		}
		reply := s.client().Fetch(s.origin + "/page/../assets/a.css")
		if !quirks.cleansPaths {
			expect.RefusedAs(t, reply, refusal.LoginRequired)
		} else if got := expect.ServedAs(t, reply, "").URI; got != "/assets/a.css" {
			t.Errorf("the app got %q, not the public path that was let in", got)
		}
	})

	t.Run("only our credentials are removed", func(t *testing.T) {
		ofTheApp := []string{"Cookie", "theme=dark; lang={env.HOME}", "Authorization", "Bearer of-the-app"}
		expect.ServedAs(t, alice.Fetch(page, ofTheApp...), "alice").Has(t, ofTheApp...)
		_, token := fleet.NewAccessToken(t, alice, s.origin)
		fetchWith := func(address, token string) testclient.Reply {
			return s.client().Fetch(address, "Authorization", "Bearer "+token)
		}
		expect.ServedAs(t, fetchWith(page, token), "alice").Has(t, "Authorization", "")
		both := s.client().Fetch(page, "X-Saml-Token", token, "Authorization", "Bearer of-the-app")
		expect.ServedAs(t, both, "alice").Has(t, "X-Saml-Token", "", "Authorization", "Bearer of-the-app")
		if s.verifier.HasLogLine(token) {
			t.Error("the verifier's log holds the token")
		}
		expect.RefusedAs(t, fetchWith(page, token+"x"), refusal.InvalidToken)
		expect.ServedAs(t, fetchWith(s.origin+"/health", token+"x"), "").Has(t, "Authorization", "")
	})

	t.Run("logout stops requests but not an open WebSocket", func(t *testing.T) {
		c := s.signIn(t, "dave")
		kept := fleet.CookieCopy(c, page)
		socket := fleet.OpenSocket(t, c, s.origin)
		expect.ServedAs(t, kept.Fetch(page), "dave")
		expect.Status(t, c.Post(s.origin+"/saml/logout", nil, "Origin", s.origin), http.StatusOK)
		expect.RefusedAs(t, kept.Fetch(page), refusal.LoginRequired)
		socket.WantOpen()
	})

	t.Run("nothing passes without the verifier", func(t *testing.T) {
		s.verifier.Kill()
		if reply := alice.Fetch(page); reply.Status < http.StatusInternalServerError {
			t.Errorf("want a server error, got %s", reply)
		}
	})
}

// startCaddy runs the page's recipe with changes.
func (s *forwardSite) startCaddy(t testing.TB, changes ...string) {
	addresses := strings.NewReplacer(
		"app.example.com", "http://"+forwardHost+":"+s.port,
		"127.0.0.1:9091", s.endpoints,
		"127.0.0.1:9092", s.verify,
		"127.0.0.1:9000", s.upstream)
	front := programs.NewNode(t)
	// Trusting the client stands for a load balancer that passes its headers on.
	const global = "servers {\nprotocols h1 h2c\ntrusted_proxies static 127.0.0.1/32\n}"
	front.Configure(global, addresses.Replace(forwardRecipe(t, "Caddy", changes...)))
	front.Start()
}

func TestForwardAuthWithCaddy(t *testing.T) {
	s := startForwardSite(t, "https://idp.example.test/sso")
	s.startCaddy(t)

	t.Run("trailers over HTTP/2", func(t *testing.T) {
		c := s.signIn(t, "erin")
		transport := &http.Transport{Protocols: new(http.Protocols)}
		transport.Protocols.SetUnencryptedHTTP2(true)
		defer transport.CloseIdleConnections()
		post := func(trailer http.Header) testclient.Reply {
			request, err := http.NewRequest(http.MethodPost, "http://"+c.Addr+"/form", strings.NewReader("hi"))
			testenv.Must(t, err)
			request.Host = forwardHost + ":" + s.port
			request.Trailer = trailer
			request.Header.Set("Cookie", c.Cookie(s.origin))
			response, err := transport.RoundTrip(request)
			testenv.Must(t, err)
			defer response.Body.Close()
			return forwardReply(t, response)
		}
		expect.ServedAs(t, post(nil), "erin")
		expect.RefusedAs(t, post(http.Header{"X-Role": {forgedValue}}), refusal.BadRequest)
	})
	s.testRecipe(t, recipeQuirks{showsSpellings: true, showsTrailers: true})
}
