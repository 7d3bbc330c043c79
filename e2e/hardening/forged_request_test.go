package hardening

import (
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/scripted"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

var forgeableHeaders = []string{
	"X-Subject", "X-User", "X-Email", "X-Name", "X-Org", "X-Account", "X-Role", "X-Roles",
	"X-Groups", "X-Policies", "X-Saml-Overflow", "X-Saml-Jwt", "Remote-User",
}

// postVerbatim sends target as it is written, in one version of HTTP.
func postVerbatim(
	t testing.TB, s *scripted.Site, major int, target string, header, trailer http.Header,
) testclient.Reply {
	t.Helper()
	transport := &http.Transport{Protocols: new(http.Protocols)}
	transport.Protocols.SetHTTP1(major == 1)
	transport.Protocols.SetUnencryptedHTTP2(major == 2)
	defer transport.CloseIdleConnections()
	response, err := transport.RoundTrip(&http.Request{
		Method:        http.MethodPost,
		URL:           &url.URL{Scheme: "http", Host: s.Addr(), Opaque: target},
		Host:          "localhost:" + s.Port,
		Header:        header,
		Trailer:       trailer,
		Body:          io.NopCloser(strings.NewReader("body")),
		ContentLength: -1,
	})
	testenv.Must(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	testenv.Must(t, err)
	if response.ProtoMajor != major {
		t.Fatalf("the answer came in %s", response.Proto)
	}
	return testclient.Reply{URL: target, Status: response.StatusCode, Header: response.Header, Body: string(body)}
}

func TestForgedRequests(t *testing.T) {
	s := scripted.New(programs.NewNode(t))
	s.Start()
	cookie := s.SignIn(t, "alice@example.com").Cookie(s.URL)

	for name, major := range map[string]int{"HTTP1": 1, "HTTP2": 2} {
		t.Run(name+" identity headers", func(t *testing.T) {
			header := http.Header{"X-Harmless": {"kept"}}
			trailer := http.Header{"X-Checksum": {"kept"}}
			for _, name := range forgeableHeaders {
				for _, spelling := range []string{
					name,
					strings.ToLower(name),
					strings.ReplaceAll(name, "-", "_"),
					strings.ReplaceAll(name, "-", "."),
				} {
					header[spelling] = []string{"forged"}
					trailer[spelling] = []string{"forged"}
				}
			}
			if major == 1 { // HTTP/2 has no such header
				header.Set("Connection", strings.Join(forgeableHeaders, ", "))
			}
			send := func(target string) programs.Echo {
				body := postVerbatim(t, s, major, target, header, trailer).Body
				if strings.Contains(body, "forged") {
					t.Errorf("the upstream got %s", body)
				}
				seen := programs.ParseEcho(t, body)
				seen.Has(t, "X-Harmless", "kept")
				return seen
			}
			expect.Code(t, postVerbatim(t, s, major, "/private", header, trailer), 401, "login_required")
			send("/public/page").Has(t, "X-User", "", "Remote-User", "", "X-Saml-Jwt", "")
			header.Set("Cookie", cookie)
			for _, target := range []string{"/private", "/public/page"} {
				send(target).Has(t, "X-User", "alice@example.com", "Remote-User",
					"alice@example.com", "X-Role", "admin", "Cookie", "")
			}
		})

		t.Run(name+" paths", func(t *testing.T) {
			for _, target := range []string{"/public/page", "/public/a%20b.txt?next=/../private"} {
				seen := programs.ParseEcho(t, postVerbatim(t, s, major, target, http.Header{}, nil).Body)
				if seen.URI != target {
					t.Errorf("the upstream got %s, want %s", seen.URI, target)
				}
			}
			for _, target := range []string{
				"/private",
				"/publicity",
				"/PUBLIC/page",
				"/private?/public/page",
				"/private;/public/page",
				"/public/../private",
				"/public/%2e%2e/private",
				"/public/.%2E/private",
				"/public/%252e%252e/private",
				"/public/..;/private",
				"/public/..%2fprivate",
				`/public/..\private`,
				"/public/..%5cprivate",
				"/public/..%00/private",
				"/private/../public/page",
				"/private/..%2fpublic/page",
				"/public%2fpage",
			} {
				expect.Code(t, postVerbatim(t, s, major, target, http.Header{}, nil), 401, "login_required")
			}
		})
	}
}
