package sites

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"

	"github.com/caddysaml/caddy-saml/internal/web/exchange"
)

// assumption is something that Caddy does without promising it, and that access depends on.
// docs/development.md lists these with the others, which fail safely by themselves.
type assumption struct {
	claim string
	// holds tries it out on parts of Caddy that are made for the purpose.
	holds func(caddy.Context) bool
}

var assumptions = []assumption{
	{claim: "a route loses its JSON when it is provisioned", holds: routeLosesItsJSON},
	{claim: "a subroute compiles its routes for each request", holds: subrouteCompilesLate},
	{claim: "a rewrite leaves the URL that the client sent where we read it", holds: sentURLSurvives},
	{claim: "we can edit an answer after `header` and a response recorder have", holds: weEditLast},
}

// CheckCaddy fails if the Caddy in this binary differs from those that we know in a way that could open a site.
func CheckCaddy(ctx caddy.Context) error { return check(ctx, assumptions) }

func check(ctx caddy.Context, assumptions []assumption) error {
	for _, a := range assumptions {
		if !a.holds(ctx) {
			version, _ := caddy.Version()
			return fmt.Errorf("caddy-saml cannot guard sites in Caddy %s, as it is no longer true that %s; "+
				"build with a later caddy-saml, or with the Caddy that its go.mod names", version, a.claim)
		}
	}
	return nil
}

func routeLosesItsJSON(ctx caddy.Context) bool {
	routes := caddyhttp.RouteList{{HandlersRaw: []json.RawMessage{[]byte(`{"handler": "vars"}`)}}}
	return routes.Provision(ctx) == nil && !awaitsProvisioning(routes) && len(routes[0].Handlers) == 1
}

func subrouteCompilesLate(ctx caddy.Context) bool {
	subroute := &caddyhttp.Subroute{Routes: caddyhttp.RouteList{{}}}
	added := caddyhttp.RouteList{{Handlers: []caddyhttp.MiddlewareHandler{caddyhttp.VarsMiddleware{"ran": true}}}}
	if subroute.Provision(ctx) != nil || added.Provision(ctx) != nil {
		return false
	}
	subroute.Routes = slices.Concat(added, subroute.Routes)
	r := trialRequest()
	return subroute.ServeHTTP(noClient{}, r, nothingNext) == nil && caddyhttp.GetVar(r.Context(), "ran") != nil
}

func sentURLSurvives(caddy.Context) bool {
	r := trialRequest()
	rewrite.Rewrite{URI: "/rewritten"}.Rewrite(r, exchange.Replacer(r))
	return r.URL.Path == "/rewritten" && exchange.SentURL(r).Path == "/sent"
}

func weEditLast(caddy.Context) bool {
	public := &headers.HeaderOps{Set: http.Header{"Cache-Control": {"public"}}}
	return isPrivateBehind(headers.Handler{Response: &headers.RespHeaderOps{HeaderOps: public, Deferred: true}})
}

// isPrivateBehind reports whether an answer leaves as private although it passes handler and a recorder on its way.
func isPrivateBehind(handler caddyhttp.MiddlewareHandler) bool {
	client := noClient{}
	app := caddyhttp.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) error {
		exchange.PrivateIf(w, new(true)).WriteHeader(http.StatusOK)
		return nil
	})
	err := handler.ServeHTTP(caddyhttp.NewResponseRecorder(client, nil, nil), trialRequest(), app)
	return err == nil && client.Header().Get("Cache-Control") == "private, no-cache"
}

func trialRequest() *http.Request {
	r := &http.Request{Method: http.MethodGet, URL: &url.URL{Path: "/sent"}, Header: http.Header{}, Body: http.NoBody}
	return caddyhttp.PrepareRequest(r, caddy.NewReplacer(), nil, new(caddyhttp.Server))
}

// noClient is a response writer that keeps only the headers.
type noClient http.Header

func (c noClient) Header() http.Header       { return http.Header(c) }
func (noClient) WriteHeader(int)             {}
func (noClient) Write(p []byte) (int, error) { return len(p), nil }
