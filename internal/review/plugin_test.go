package review_test

import (
	"encoding/json"
	"net/http"
	"slices"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// wrapper is another module's handler that has routes of its own: `wrapper { DIRECTIVE... }`.
type wrapper struct {
	Routes caddyhttp.RouteList `json:"routes"`
}

func init() {
	caddy.RegisterModule(wrapper{})
	httpcaddyfile.RegisterHandlerDirective("wrapper", parseWrapper)
	httpcaddyfile.RegisterHandlerDirective("on_error_proxy", parseOnErrorProxy)
	httpcaddyfile.RegisterDirectiveOrder("wrapper", httpcaddyfile.Before, "invoke")
}

func parseWrapper(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	inside, err := httpcaddyfile.ParseSegmentAsSubroute(h)
	if err != nil {
		return nil, err
	}
	return &wrapper{Routes: inside.(*caddyhttp.Subroute).Routes}, nil
}

// parseOnErrorProxy reads `on_error_proxy { DIRECTIVE... }` as a subroute whose `errors`
// go to APP. Caddy has no directive for that.
func parseOnErrorProxy(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	inside, err := httpcaddyfile.ParseSegmentAsSubroute(h)
	if err != nil {
		return nil, err
	}
	subroute := inside.(*caddyhttp.Subroute)
	subroute.Errors = errorsToApp()
	return subroute, nil
}

// errorsToApp returns error routes that proxy every request to APP.
func errorsToApp() *caddyhttp.HTTPErrorConfig {
	proxy := `{"handler": "reverse_proxy", "upstreams": [{"dial": "` + fixtures["APP"] + `"}]}`
	return &caddyhttp.HTTPErrorConfig{
		Routes: caddyhttp.RouteList{{HandlersRaw: []json.RawMessage{json.RawMessage(proxy)}}},
	}
}

func (wrapper) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.wrapper", New: func() caddy.Module { return new(wrapper) }}
}

func (w *wrapper) Provision(ctx caddy.Context) error { return w.Routes.Provision(ctx) }

func (w *wrapper) ServeHTTP(rw http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return w.Routes.Compile(next).ServeHTTP(rw, r)
}

// Caddy provisions its apps in a random order. With ours first, the plug-in's routes have lost their JSON by the
// time of the review; with HTTP first, they are not provisioned yet. So the test loads several times.
func TestADirectiveInsideAPlugInIsNoticedInEitherOrder(t *testing.T) {
	text := caddyfile("https://app.test { invoke guard · PROXY } &(guard) { wrapper { saml } }")
	for range 16 {
		result := reviewOf(t, text)
		if len(result.Warnings) != 1 || !slices.Equal(result.Sites[0].Unknown, []string{"/*"}) {
			t.Fatalf("got %+v, want one warning, and /* as unknown", result)
		}
	}
}
