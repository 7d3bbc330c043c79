// Package sites reads Caddy's routes, to learn what stands around each `saml` directive.
package sites

import (
	"maps"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/intercept"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/caddysaml/caddy-saml/internal/gate"
)

// Kind is which of our handlers one is.
type Kind string

// The kinds, by the names of their directives.
const (
	Gate      Kind = "saml"
	Verify    Kind = "saml_verify"
	Endpoints Kind = "saml_endpoints"
)

// Ours describes one of our handlers.
type Ours struct {
	Kind Kind
	// Directive is nil for Endpoints, and for a block that does not load. Fault then says why.
	Directive *gate.Directive
	Fault     error
	// Match is the directive's own matcher.
	Match caddyhttp.MatcherSets
}

// Describer is implemented by our handlers, provisioned or not.
type Describer interface{ Describe() Ours }

// Site is the handlers that the requests for some hosts can meet, in the order that they run.
type Site struct {
	Server *caddyhttp.Server
	// Hosts is empty for the site that takes any other host.
	Hosts caddyhttp.MatchHost
	// Errors are those of `handle_errors`.
	Nodes, Errors []*Node
}

// Node is a handler, and its place.
type Node struct {
	Handler caddyhttp.MiddlewareHandler
	// Ours has no Kind for another module's handler.
	Ours
	// Within lists the routes around it, outermost first, but not the one that picks the site.
	Within []*Route
	// Invoked is whether it stands in a named route.
	Invoked bool
}

// Route is a route around handlers. Of those that share a Group, a request enters only the first that it matches.
type Route struct {
	Match    caddyhttp.MatcherSets
	Group    string
	Terminal bool
	// OnAnswer is true for the routes of `handle_response` and of a subroute's errors.
	OnAnswer bool
}

// Read returns the sites of app. It may be provisioned, in whole or in part, or only decoded.
// What was not provisioned can be looked at, but only its matchers of paths can be run.
func Read(app *caddyhttp.App) (sites []*Site) {
	for _, name := range slices.Sorted(maps.Keys(app.Servers)) {
		server := app.Servers[name]
		if server == nil {
			continue
		}
		var seen []caddyhttp.MatchHost
		for _, route := range server.Routes {
			hosts, _ := hostsOf(route)
			if slices.ContainsFunc(seen, func(other caddyhttp.MatchHost) bool { return slices.Equal(other, hosts) }) {
				continue
			}
			seen = append(seen, hosts)
			site := &Site{Server: server, Hosts: hosts}
			site.Nodes = site.read(server.Routes)
			if server.Errors != nil {
				site.Errors = site.read(server.Errors.Routes)
			}
			sites = append(sites, site)
		}
	}
	return sites
}

// hostsOf returns the hosts that a top-level route is for, and whether it asks nothing else.
func hostsOf(route caddyhttp.Route) (hosts caddyhttp.MatchHost, only bool) {
	only = true
	for _, set := range matchersOf(route) {
		i := slices.IndexFunc(set, func(m any) bool { _, ok := m.(*caddyhttp.MatchHost); return ok })
		if i < 0 {
			return nil, false
		}
		hosts, only = append(hosts, *set[i].(*caddyhttp.MatchHost)...), only && len(set) == 1
	}
	return slices.Compact(slices.Sorted(slices.Values(hosts))), only
}

// Covers reports whether a host matcher's pattern takes host, which may itself be a pattern.
func Covers(pattern, host string) bool {
	return slices.EqualFunc(strings.Split(pattern, "."), strings.Split(host, "."), func(p, h string) bool { return p == "*" || strings.EqualFold(p, h) })
}

// read walks the top-level routes that the site's requests can enter.
func (s *Site) read(routes caddyhttp.RouteList) []*Node {
	w := walker{named: s.Server.NamedRoutes}
	for _, route := range routes {
		hosts, only := hostsOf(route)
		others := slices.DeleteFunc(slices.Clone(s.Hosts), func(host string) bool {
			return slices.ContainsFunc(hosts, func(pattern string) bool { return Covers(pattern, host) })
		})
		if len(hosts) > 0 && len(others) == len(s.Hosts) {
			continue
		}
		if takesAll := only && (len(hosts) == 0 || len(others) == 0); !takesAll {
			w.routes(caddyhttp.RouteList{route}, nil, false)
			continue
		}
		route.MatcherSets, route.MatcherSetsRaw = nil, nil
		if w.routes(caddyhttp.RouteList{route}, nil, false); route.Terminal {
			break
		}
	}
	return w.nodes
}

type walker struct {
	named map[string]*caddyhttp.Route
	// invoking holds the named routes that are being walked, which could invoke each other.
	invoking []string
	nodes    []*Node
}

func (w *walker) routes(routes caddyhttp.RouteList, within []*Route, onAnswer bool) {
	for _, route := range routes {
		inside := append(slices.Clip(within), &Route{matchersOf(route), route.Group, route.Terminal, onAnswer})
		for _, h := range handlersOf(route) {
			w.handler(h, inside)
		}
	}
}

func (w *walker) handler(handler caddyhttp.MiddlewareHandler, within []*Route) {
	var answers []caddyhttp.ResponseHandler
	node := &Node{Handler: handler, Within: within, Invoked: len(w.invoking) > 0}
	switch h := handler.(type) {
	case *caddyhttp.Subroute:
		if w.routes(h.Routes, within, false); h.Errors != nil {
			w.routes(h.Errors.Routes, within, true)
		}
		return
	case *caddyhttp.Invoke:
		if route := w.named[h.Name]; route != nil && !slices.Contains(w.invoking, h.Name) {
			w.invoking = append(w.invoking, h.Name)
			w.routes(caddyhttp.RouteList{*route}, within, false)
			w.invoking = w.invoking[:len(w.invoking)-1]
		}
		return
	case *reverseproxy.Handler:
		answers = h.HandleResponse
	case *intercept.Intercept:
		answers = h.HandleResponse
	case Describer:
		node.Ours = h.Describe()
	}
	w.nodes = append(w.nodes, node)
	for _, answer := range answers {
		w.routes(answer.Routes, within, true)
	}
}

// apart returns the routes around n that are not around other too.
func (n *Node) apart(other *Node) []*Route {
	shared := 0
	for shared < min(len(n.Within), len(other.Within)) && n.Within[shared] == other.Within[shared] {
		shared++
	}
	return n.Within[shared:]
}

// Leads reports whether a request can go on from n to later, which comes after it in the site.
func (n *Node) Leads(later *Node) bool {
	own, others := n.apart(later), later.apart(n)
	if len(own) > 0 && len(others) > 0 && own[0].Group != "" && own[0].Group == others[0].Group {
		return false
	}
	return !slices.ContainsFunc(own, func(r *Route) bool { return r.Terminal })
}

// Always reports whether every request that comes to these routes enters them.
func Always(routes []*Route) bool {
	return !slices.ContainsFunc(routes, func(r *Route) bool { return len(r.Match) > 0 || r.Group != "" || r.OnAnswer })
}
