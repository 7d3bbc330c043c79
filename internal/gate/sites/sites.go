// Package sites reads Caddy's routes, to learn what stands around each `saml` directive.
package sites

import (
	"maps"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/intercept"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/templates"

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

	// serverHasUnseen is set by Surroundings.Bind if the server has a directive inside another module's routes.
	serverHasUnseen bool
}

// All lists the site's handlers, those for errors too.
func (s *Site) All() []*Node { return slices.Concat(s.Nodes, s.Errors) }

// HasGate reports whether the site has a `saml` directive outside its error routes.
func (s *Site) HasGate() bool {
	return slices.ContainsFunc(s.Nodes, func(n *Node) bool { return n.Kind == Gate })
}

// MayBeGate reports whether one of the site's handlers is a `saml` directive, or may hold one that we cannot see.
func (s *Site) MayBeGate(n *Node) bool { return n.Kind == Gate || s.serverHasUnseen && n.IsForeign() }

// Delimiters lists what begins an action, for each `templates` of the site.
func (s *Site) Delimiters() (delimiters []string) {
	for _, node := range s.All() {
		t, ok := node.Handler.(*templates.Templates)
		switch {
		case !ok:
		case len(t.Delimiters) > 0 && t.Delimiters[0] != "":
			delimiters = append(delimiters, t.Delimiters[0])
		default:
			delimiters = append(delimiters, "{{")
		}
	}
	return delimiters
}

// Read returns the sites of app. It may be provisioned, in whole or in part, or only decoded.
// What was not provisioned can be looked at, but only its matchers of paths can be run.
func Read(app *caddyhttp.App) (sites []*Site) {
	for _, name := range slices.Sorted(maps.Keys(app.Servers)) {
		server := app.Servers[name]
		if server == nil {
			continue
		}
		seen := map[string]bool{}
		for _, route := range server.Routes {
			hosts, _ := hostsOf(route)
			key := strings.Join(hosts, " ")
			if seen[key] {
				continue
			}
			seen[key] = true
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
		i := slices.IndexFunc(set, isHostMatcher)
		if i < 0 {
			return nil, false
		}
		hosts = append(hosts, *set[i].(*caddyhttp.MatchHost)...)
		only = only && len(set) == 1
	}
	return slices.Compact(slices.Sorted(slices.Values(hosts))), only
}

func isHostMatcher(matcher any) bool {
	_, ok := matcher.(*caddyhttp.MatchHost)
	return ok
}

// Covers reports whether a host matcher's pattern takes host, which may itself be a pattern.
func Covers(pattern, host string) bool {
	coversLabel := func(pattern, label string) bool { return pattern == "*" || strings.EqualFold(pattern, label) }
	return slices.EqualFunc(strings.Split(pattern, "."), strings.Split(host, "."), coversLabel)
}

// read walks the top-level routes that the site's requests can enter.
func (s *Site) read(routes caddyhttp.RouteList) []*Node {
	w := walker{named: s.Server.NamedRoutes}
	for _, route := range routes {
		hosts, only := hostsOf(route)
		// others holds the site's hosts that the route does not take.
		others := slices.DeleteFunc(slices.Clone(s.Hosts), func(host string) bool {
			return slices.ContainsFunc(hosts, func(pattern string) bool { return Covers(pattern, host) })
		})
		if len(hosts) > 0 && len(others) == len(s.Hosts) {
			continue
		}
		takesAll := only && (len(hosts) == 0 || len(others) == 0)
		if takesAll { // its matcher picks the site, and is no condition within it
			route.MatcherSets, route.MatcherSetsRaw = nil, nil
		}
		w.routes(caddyhttp.RouteList{route}, nil, false)
		if takesAll && route.Terminal {
			break
		}
	}
	return w.nodes
}

// walker flattens nested routes into nodes.
type walker struct {
	named map[string]*caddyhttp.Route
	// invoking holds the named routes that are being walked, which could invoke each other.
	invoking []string
	nodes    []*Node
}

func (w *walker) routes(routes caddyhttp.RouteList, within []*Route, onAnswer bool) {
	for _, route := range routes {
		handlers := handlersOf(route)
		inside := append(slices.Clip(within), &Route{
			Match:    matchersOf(route),
			Group:    route.Group,
			Terminal: route.Terminal,
			OnAnswer: onAnswer,
			handlers: len(handlers),
		})
		for _, h := range handlers {
			w.handler(h, inside)
		}
	}
}

func (w *walker) handler(handler caddyhttp.MiddlewareHandler, within []*Route) {
	var answers []caddyhttp.ResponseHandler
	node := &Node{Handler: handler, Within: within, Invoked: len(w.invoking) > 0}
	switch h := handler.(type) {
	case *caddyhttp.Subroute:
		w.routes(h.Routes, within, false)
		if h.Errors != nil {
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
