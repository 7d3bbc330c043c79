package forward

import (
	"fmt"
	"html"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/browser"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// startNginx runs the page's recipe with a policy. listen is "ssl" or "".
func (s *forwardSite) startNginx(t testing.TB, listen, policy string, changes ...string) {
	dir := t.TempDir()
	key := testidp.OtherKey()
	changes = append(changes,
		"listen 443 ssl", "listen 127.0.0.1:"+s.port+" "+listen,
		"app.example.com", forwardHost,
		"/etc/ssl/app.pem", testenv.WriteFile(t, filepath.Join(dir, "app.pem"), key.CertPEM()),
		"/etc/ssl/app.key", testenv.WriteFile(t, filepath.Join(dir, "app.key"), key.KeyPEM()),
		"127.0.0.1:9091", s.endpoints,
		"127.0.0.1:9092", s.verify,
		"127.0.0.1:9000", s.upstream,
		"$saml_policy /app", "$saml_policy "+policy)
	programs.StartNginx(t, s.port, forwardRecipe(t, "nginx", changes...))
}

func TestNginxRecipe(t *testing.T) {
	s := startForwardSite(t, "https://idp.example.test/sso")
	s.startNginx(t, "", "/app")
	s.testRecipe(t, recipeQuirks{})
}

func TestNginxRelaysARefusal(t *testing.T) {
	s := startForwardSite(t, "https://idp.example.test/sso")
	s.startNginx(t, "", "/admin")
	s.signIn(t, "alice", "acme:admin")
	reply := s.client().Login(s.idp, s.origin+"/page", time.Now(), fleet.User("bob", "acme:tester"))
	expect.RefusedAs(t, reply, refusal.Forbidden)
	if !strings.Contains(reply.Body, "You are signed in as") {
		t.Errorf("the page is not ours: %s", reply)
	}
	if count := strings.Count(s.verifier.Log(), `"code":"forbidden"`); count != 1 {
		t.Errorf("the refusal was logged %d times", count)
	}
}

func TestNginxWithAMistypedPolicy(t *testing.T) {
	s := startForwardSite(t, "https://idp.example.test/sso")
	s.startNginx(t, "", "/ap")
	expect.Status(t, s.client().Fetch(s.origin+"/page"), http.StatusForbidden)
}

func TestNginxLoginInChromium(t *testing.T) {
	// The IdP shows a form, which loses any fragment that a redirect carried to it.
	idp := httptest.NewUnstartedServer(nil)
	s := startForwardSite(t, "http://"+idp.Listener.Addr().String()+"/sso")
	idp.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		request, err := testidp.Read(r.URL.String(), nil)
		if err != nil {
			http.NotFound(w, r)
			return
		}
		response := s.idp.Answer(request, time.Now())
		fleet.User("alice")(response)
		fmt.Fprintf(w, `<!DOCTYPE html><form method="post" action="%s">`, html.EscapeString(response.Recipient))
		for name, values := range response.Form(request.RelayState) {
			fmt.Fprintf(w, `<input type="hidden" name="%s" value="%s">`, name, html.EscapeString(values[0]))
		}
		fmt.Fprint(w, "<button>Continue as alice</button></form>")
	})
	idp.Start()
	t.Cleanup(idp.Close)
	s.startNginx(t, "ssl", "/app")

	b := browser.New(t)
	long := "/report?q=" + strings.Repeat("a", 7000) + "#" + strings.Repeat("b", 1000)
	for _, link := range []string{"/report?year=2031#row-7", long} {
		b.Open(s.origin + link)
		b.Click("Continue as alice")
		b.WaitForUpstream().Has(t, "X-User", "alice", "Cookie", "")
		if got := b.URL(); got != s.origin+link {
			t.Errorf("the browser is at %.100q (%d bytes), want %.100q", got, len(got), link)
		}
		b.Open(s.origin + "/saml/logout")
		b.Click("Sign out")
		b.WaitFor("signed out")
	}
}
