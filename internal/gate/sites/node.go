package sites

import (
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"
)

// Node is a handler, and where it stands.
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

	// handlers is how many stand directly in it.
	handlers int
}

// IsOurs reports whether n is one of this module's handlers.
func (n *Node) IsOurs() bool { return n.Kind != "" }

// caddysHandlers names those that come with Caddy. One that a later Caddy adds is foreign, which errs on the safe side.
var caddysHandlers = []string{
	"acme_server", "authentication", "copy_response", "copy_response_headers", "encode", "error", "file_server",
	"headers", "intercept", "invoke", "log_append", "map", "metrics", "push", "request_body", "reverse_proxy",
	"rewrite", "static_response", "subroute", "templates", "timeouts", "tracing", "vars",
}

// IsForeign reports whether n is neither Caddy's nor ours. We do not know what such a handler does, or holds.
func (n *Node) IsForeign() bool {
	module, ok := n.Handler.(caddy.Module)
	// What is no module was put there by code: by Caddy's for its redirects to HTTPS, or by ours as a guard.
	return ok && !n.IsOurs() && !slices.Contains(caddysHandlers, module.CaddyModule().ID.Name())
}

// IsOurMatcher reports whether a matcher, which Caddy keeps as `any`, is the `saml` request matcher.
func IsOurMatcher(matcher any) bool { return caddy.GetModuleID(matcher) == "http.matchers.saml" }

// strippedPrefix returns what n takes off the start of a path, or "". It may hold placeholders.
func (n *Node) strippedPrefix() string {
	if h, ok := n.Handler.(*rewrite.Rewrite); ok {
		return h.StripPathPrefix
	}
	return ""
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
	isConditional := func(r *Route) bool { return len(r.Match) > 0 || r.Group != "" || r.OnAnswer }
	return !slices.ContainsFunc(routes, isConditional)
}
