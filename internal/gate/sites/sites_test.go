package sites

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
)

// saml stands for the handler, which is never run here.
type saml struct {
	caddyhttp.MiddlewareHandler
	gate.Directive
}

func (h *saml) Describe() Ours { return Ours{Kind: Gate, Directive: &h.Directive} }

func numbered(id int) *saml { return &saml{Directive: gate.Directive{ID: id}} }

func route(handlers ...caddyhttp.MiddlewareHandler) caddyhttp.Route {
	return caddyhttp.Route{Handlers: handlers}
}

func when(matcher caddyhttp.RequestMatcherWithError, r caddyhttp.Route) caddyhttp.Route {
	r.MatcherSets = caddyhttp.MatcherSets{{matcher}}
	return r
}

func sitesOf(server *caddyhttp.Server) []*Site {
	return Read(&caddyhttp.App{Servers: map[string]*caddyhttp.Server{"srv0": server}})
}

func TestSiteHasTheHandlersThatItsRequestsCanMeet(t *testing.T) {
	exact := when(&caddyhttp.MatchHost{"a.example.com"},
		route(&caddyhttp.Subroute{Routes: caddyhttp.RouteList{route(numbered(1))}}))
	closed := when(&caddyhttp.MatchHost{"b.example.com"}, route(numbered(2)))
	closed.Terminal = true
	loop := route(numbered(4), &caddyhttp.Invoke{Name: "loop"})
	got := map[string][]int{}
	for _, site := range sitesOf(&caddyhttp.Server{
		Routes: caddyhttp.RouteList{
			exact,
			closed,
			when(&caddyhttp.MatchHost{"*.example.com"}, route(numbered(3))),
			route(&caddyhttp.Invoke{Name: "loop"}),
		},
		NamedRoutes: map[string]*caddyhttp.Route{"loop": &loop},
	}) {
		for _, n := range site.Nodes {
			got[fmt.Sprint(site.Hosts)] = append(got[fmt.Sprint(site.Hosts)], n.Directive.ID)
		}
	}
	testenv.Equal(t, "directives by host", fmt.Sprint(got),
		"map[[*.example.com]:[3 4] []:[4] [a.example.com]:[1 3 4] [b.example.com]:[2]]")
}

func TestFollowedOnlyIfEveryRequestGoesStraightToAScope(t *testing.T) {
	scoped := func() caddyhttp.Route { return route(&saml{Directive: gate.Directive{Org: "acme"}}) }
	for name, c := range map[string]struct {
		after caddyhttp.RouteList
		want  bool
	}{
		"a scope next":        {after: caddyhttp.RouteList{scoped()}, want: true},
		"a directive between": {after: caddyhttp.RouteList{route(new(saml)), scoped()}, want: true},
		"no scope":            {after: caddyhttp.RouteList{route(new(saml))}, want: false},
		"a handler between":   {after: caddyhttp.RouteList{route(new(rewrite.Rewrite)), scoped()}, want: false},
		"only for some requests": {
			after: caddyhttp.RouteList{when(&caddyhttp.MatchPath{"/orgs/*"}, scoped())},
			want:  false,
		},
	} {
		first := new(saml)
		Bind(sitesOf(&caddyhttp.Server{Routes: append(caddyhttp.RouteList{route(first)}, c.after...)}))
		testenv.Equal(t, name, first.Followed, c.want)
	}
}

func TestIdentityHeadersAreThoseOfAllSites(t *testing.T) {
	setter := new(saml)
	setter.Forwarding.JWTHeader = "X-Token"
	setter.Forwarding.Extra = []gate.Extra{{Name: "Remote-User"}, {Name: "Authorization"}}
	copies := func(name, value string) *headers.Handler {
		return &headers.Handler{Request: &headers.HeaderOps{Set: http.Header{name: {value}}}}
	}
	sites := sitesOf(&caddyhttp.Server{Routes: caddyhttp.RouteList{
		when(&caddyhttp.MatchHost{"a.test"}, route(setter)),
		when(&caddyhttp.MatchHost{"b.test"}, route(
			new(saml),
			copies("x-mail", "{http.auth.user.email}"),
			copies("X-Fixed", "1"),
			copies("User-Agent", "{http.request.header.User-Agent} {http.auth.user.id}"),
			&reverseproxy.Handler{Headers: copies("X-Webauth-User", "{http.auth.user.id}")},
		)),
		when(&caddyhttp.MatchHost{"basic-auth.test"}, route(copies("X-Other", "{http.auth.user.id}"))),
	}})
	testenv.Equal(t, "headers", fmt.Sprint(IdentityHeaders(sites)), "[Remote-User X-Mail X-Token X-Webauth-User]")
}

func TestPathsUndoRewritesButNotStrippedPrefixes(t *testing.T) {
	h := new(saml)
	strip := &rewrite.Rewrite{StripPathPrefix: "/app"}
	place := Bind(sitesOf(&caddyhttp.Server{
		Routes: caddyhttp.RouteList{when(&caddyhttp.MatchPath{"/app/*"}, route(strip)), route(h)},
	}))[&h.Directive]
	for sent, asked := range map[string]string{"/app/admin": "/admin", "/admin": "/admin", "/apple": "/apple"} {
		r := caddyhttp.PrepareRequest(httptest.NewRequest(http.MethodGet, sent, nil),
			caddy.NewReplacer(), nil, new(caddyhttp.Server))
		rewrite.Rewrite{URI: "/index.php"}.Rewrite(r, exchange.Replacer(r))
		p := place.Paths(r)
		testenv.Equal(t, "sent, asked and rewritten",
			[3]string{p.Sent.URL.Path, p.Asked.URL.Path, p.Rewritten.URL.Path}, [3]string{sent, asked, "/index.php"})
		testenv.Equal(t, "the request afterwards", r.URL.Path+" "+r.RequestURI, "/index.php /index.php")
	}
}
