package forward

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
)

// startIngress is not ingress-nginx. It runs nginx with the directives that the controller's template
// makes of the page's annotations. Lacking set_escape_uri, it carries only links that need no escaping.
func startIngress(t *testing.T, changes ...string) *forwardSite {
	s := newForwardSite(t, "https://idp.example.test/sso")
	s.start(t, forwardRecipe(t, "ingress-nginx", changes...))
	annotation := func(name string) string {
		return recipeOption(t, "ingress-nginx", `kubernetes.io/`+name+`: (\S+)`)
	}
	var copied strings.Builder
	for i, name := range strings.Split(annotation("auth-response-headers"), ",") {
		variable := strings.ToLower(strings.ReplaceAll(name, "-", "_"))
		fmt.Fprintf(&copied, "auth_request_set $answer%d $upstream_http_%s;\n", i, variable)
		fmt.Fprintf(&copied, "proxy_set_header %s $answer%d;\n", name, i)
	}
	_, policy, _ := strings.Cut(annotation("auth-url"), ":9092")
	programs.StartNginx(t, s.port, fmt.Sprintf(`server {
		listen 127.0.0.1:%s;
		location ~ ^/saml(-signin)?/ {
			proxy_set_header Host $http_host;
			proxy_set_header X-Forwarded-Host $http_host;
			proxy_pass http://%s;
		}
		location = /_external-auth {
			internal;
			proxy_pass_request_body off;
			proxy_set_header Content-Length "";
			proxy_set_header Host verifier;
			proxy_set_header X-Original-URL $scheme://$http_host$request_uri;
			proxy_set_header X-Original-Method $request_method;
			proxy_pass http://%s%s;
		}
		location @signin { return 302 %s?rd=https://$http_host$request_uri; }
		location / {
			auth_request /_external-auth;
			error_page 401 = @signin;
			%s
			proxy_set_header Host $http_host;
			proxy_pass http://%s;
		}
	}`, s.port, s.endpoints, s.verify, policy, annotation("auth-signin"), &copied, s.upstream))
	return s
}

func TestIngressNginxsCalls(t *testing.T) {
	s := startIngress(t)
	page := s.origin + "/page?tab=2"
	alice := s.client()
	seen := expect.ServedAs(t, alice.Login(s.idp, page, time.Now(), fleet.User("alice", "acme:tester")), "alice")
	seen.Has(t, "X-Role", "tester", "Cookie", "")
	if seen.URI != "/page?tab=2" || seen.Header.Get("X-Saml-Jwt") == "" {
		t.Errorf("the upstream got %+v", seen)
	}
	wantNothingForged(t, alice.Fetch(page, forgedHeaders("-")...), "alice")
	wantNothingForged(t, s.client().Fetch(s.origin+"/health", forgedHeaders("-")...), "")

	claims := append(describing(forwardHost+":"+s.port, "/health"),
		"X-Original-URL", s.origin+"/health", "Saml-Verify", "page")
	refused := s.client().Fetch(page, claims...)
	expect.Status(t, refused, http.StatusFound)
	signIn := refused.Header.Get("Location")
	expect.RefusedAs(t, s.client().Fetch(signIn, claims...), refusal.LoginRequired)

	// The address that visitors reach never gives the JWT, and leads only to its own host.
	back := alice.Fetch(s.origin + "/saml-signin/app?rd=https://other.example.test%2Fa%252Fb%3Fx%3D1%26y%3D2")
	if back.Header.Get("Location") != s.origin+"/a%2Fb?x=1&y=2" || back.Header.Get("X-Saml-Jwt") != "" {
		t.Errorf("got %s", back)
	}
	expect.RefusedAs(t, alice.Fetch(s.origin+"/saml-signin/app"), refusal.BadRequest)
}

func TestIngressNginxShowsARefusal(t *testing.T) {
	s := startIngress(t, "public /health /assets/*", "require role admin")
	s.signIn(t, "alice", "acme:admin")
	reply := s.client().Login(s.idp, s.origin+"/page", time.Now(), fleet.User("bob", "acme:tester"))
	expect.RefusedAs(t, reply, refusal.Forbidden)
}
