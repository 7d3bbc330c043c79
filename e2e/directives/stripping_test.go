package directives

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
)

func TestSiblingStripsTheHeadersOfItsSite(t *testing.T) {
	s := newServer(t)
	sites := map[string]site{}
	for _, block := range []string{"handle", "handle_path", "route"} {
		sites[block] = s.add("saml_endpoints\n" +
			block + " /private/* {\nsaml {\nheader Remote-User {http.auth.user.id}\n}\nPROXY\n}\n" +
			block + " /open/* {\nsaml {\npublic /*\n}\nPROXY\n}")
	}
	s.start()
	for block, site := range sites {
		t.Run(block, func(t *testing.T) {
			got := site.send(site.client(), get("/open/page"))
			got.wantUser(t, "a request to the sibling", "")
			if len(got.arrivals) != 1 {
				t.Errorf("the sibling did not reach the app: %s", got.Reply)
			}
		})
	}
}

// Caddy refuses so long a method before any route runs, and goes straight to handle_errors.
func TestErrorRouteGetsNoForgedHeader(t *testing.T) {
	s := newServer(t)
	errorPages := form{
		site: "handle_errors {\nrewrite * /errors/{err.status_code}\nmethod GET\nreverse_proxy UPSTREAM\n}",
	}
	twin := s.add(layouts[0].site(errorPages, noGate))
	sites := map[string]site{}
	for _, l := range layouts {
		sites[l.name] = s.add(l.site(errorPages, wholeSite))
	}
	s.start()
	long := probe{method: strings.Repeat("A", 33), path: "/private/page"}
	if got := twin.send(twin.client(), long); len(got.arrivals) != 1 || got.arrivals[0].forgedHeaders() == nil {
		t.Fatalf("without saml, no forged header reaches the error route: %s", got.Reply)
	}
	for name, site := range sites {
		t.Run(name, func(t *testing.T) {
			got := site.send(site.client(), long)
			got.wantUser(t, "a request with a long method", "")
			expect.Status(t, got.Reply, http.StatusMethodNotAllowed)
		})
	}
}
