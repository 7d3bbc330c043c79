package sites

import (
	"net/http"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy/fastcgi"
	_ "github.com/caddyserver/caddy/v2/modules/standard"

	"github.com/caddysaml/caddy-saml/internal/gate/header"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func caddyContext(t *testing.T) caddy.Context {
	ctx, cancel := caddy.NewContext(caddy.Context{Context: t.Context()})
	t.Cleanup(cancel)
	return ctx
}

func TestWhatWeAssumeOfCaddy(t *testing.T) {
	for _, a := range assumptions {
		t.Run(a.claim, func(t *testing.T) {
			if !a.holds(caddyContext(t)) {
				t.Error("this Caddy does otherwise")
			}
		})
	}
	t.Run("the FastCGI transport keeps its logger in the field logger", func(t *testing.T) {
		transport := new(fastcgi.Transport)
		testenv.Must(t, transport.Provision(caddyContext(t)))
		if loggerOf(transport, "logger") == nil {
			t.Error("this Caddy does otherwise")
		}
	})
	t.Run("we know the name of each of Caddy's handlers", func(t *testing.T) {
		for _, module := range caddy.GetModules("http.handlers") {
			handler, _ := module.New().(caddyhttp.MiddlewareHandler)
			if node := (Node{Handler: handler}); node.IsForeign() {
				t.Errorf("%s counts as another module's", module.ID)
			}
		}
	})
}

// laterHeader is `header` as a later Caddy might write it, with a writer that does not embed Caddy's wrapper.
type laterHeader struct{ inner http.ResponseWriter }

func (laterHeader) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return next.ServeHTTP(laterHeader{inner: w}, r)
}

func (w laterHeader) Header() http.Header         { return w.inner.Header() }
func (w laterHeader) Write(p []byte) (int, error) { return w.inner.Write(p) }

func (w laterHeader) WriteHeader(status int) {
	w.Header().Set("Cache-Control", "public")
	w.inner.WriteHeader(status)
}

func TestLoadingFailsWhenAnAssumptionThatGuardsAccessDoesNotHold(t *testing.T) {
	testenv.Must(t, CheckCaddy(caddyContext(t)))
	broken := assumption{claim: "we edit last", holds: func(caddy.Context) bool { return isPrivateBehind(laterHeader{}) }}
	err := check(caddyContext(t), []assumption{broken})
	if err == nil || !strings.Contains(err.Error(), "no longer true that we edit last") {
		t.Errorf("got %v", err)
	}
}

func TestProxyWhoseLoggerIsOutOfReachGivesAWarning(t *testing.T) {
	sites := sitesOf(&caddyhttp.Server{Routes: caddyhttp.RouteList{route(new(saml), new(reverseproxy.Handler))}})
	err := hideJWT(sites, header.NewNames("X-Token"))
	if err == nil || !strings.Contains(err.Error(), "delete X-Token from the log") {
		t.Errorf("got %v", err)
	}
}
