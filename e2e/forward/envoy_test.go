package forward

import (
	"maps"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
)

// envoyModel is not Envoy. It makes the calls that the source of its ext_authz
// filter describes, with the prefix and the patterns of the page's recipe.
type envoyModel struct {
	verify, prefix      string
	oddName, copied     *regexp.Regexp
	endpoints, upstream http.Handler
}

func (m *envoyModel) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	upgrade := r.Header.Get("Upgrade")
	r.Header.Del("Connection")
	r.Trailer = nil
	maps.DeleteFunc(r.Header, func(name string, _ []string) bool {
		return m.oddName.MatchString(strings.ToLower(name))
	})
	if strings.HasPrefix(r.URL.Path, "/saml/") {
		m.endpoints.ServeHTTP(w, r)
		return
	}
	caller := testclient.Client{Addr: m.verify, Header: r.Header}
	answer := caller.Do(r.Method, "http://"+r.Host+m.prefix+r.RequestURI, nil)
	if answer.Status != http.StatusOK {
		relay(w, answer)
		return
	}
	for name, values := range answer.Header {
		if m.copied.MatchString(strings.ToLower(name)) {
			r.Header[name] = values
		}
	}
	for name := range strings.SplitSeq(answer.Header.Get("X-Envoy-Auth-Headers-To-Remove"), ",") {
		r.Header.Del(name)
	}
	if upgrade != "" {
		r.Header.Set("Connection", "Upgrade")
	}
	m.upstream.ServeHTTP(w, r)
}

func TestForwardAuthWithEnvoysCalls(t *testing.T) {
	s := newForwardSite(t, "https://idp.example.test/sso")
	s.start(t, forwardRecipe(t, "Envoy"))
	s.serveModel(t, &envoyModel{
		verify:    s.verify,
		prefix:    recipeOption(t, "Envoy", `path_prefix: (\S+)`),
		oddName:   regexp.MustCompile(recipeOption(t, "Envoy", `name:find\("(.*)"\)`)),
		copied:    regexp.MustCompile(`^(?:` + recipeOption(t, "Envoy", `regex: '(cookie.*)'`) + `)$`),
		endpoints: proxyTo(s.endpoints),
		upstream:  proxyTo(s.upstream),
	})
	t.Run("dot segments choose no other policy", func(t *testing.T) {
		direct := testclient.New(s.verify)
		expect.Status(t, direct.Fetch(s.origin+"/app/health"), http.StatusOK)
		expect.RefusedAs(t, direct.Fetch(s.origin+"/admin/../app/health"), refusal.BadRequest)
	})
	s.testRecipe(t, recipeQuirks{})
}
