package review

import (
	"regexp"
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddysaml/caddy-saml/internal/gate/sites"
)

// These checks find the directives that are missing, out of sight, or too late to run.

func (r *reviewer) warnUnused() {
	var names []string
	for _, v := range r.views {
		names = append(names, v.name)
	}
	if len(names) == 0 {
		names = []string{r.Hub.Host}
	}
	r.warnings.add(firstFew(names), nil,
		problemf("nothing is protected, as no site has a `saml` directive."),
		remedyf("Add `saml` to each site that needs a login."))
}

// checkNamedRoutes warns if the Caddyfile had directives in named routes that the JSON lacks, and reports whether so.
func (r *reviewer) checkNamedRoutes() bool {
	var invoking []string
	for _, v := range r.views {
		if slices.ContainsFunc(v.All(), func(n *sites.Node) bool { return n.Invoked }) {
			invoking = append(invoking, v.name)
		}
	}
	lost := r.routes.InNamedRoutes - r.routes.foundInNamedRoutes()
	if lost <= 0 || len(invoking) == 0 {
		return false
	}
	r.warnings.add(firstFew(invoking), nil,
		problemf("the configuration lacks %d of the %d `saml` or `saml_verify` directives in the Caddyfile's named "+
			"routes, so what they should protect is open. Of a named route whose directives have no matcher, "+
			"Caddy's adapter keeps only the first.", lost, r.routes.InNamedRoutes),
		remedyf("Put all the directives of such a route in one `handle` block."),
		remedyf("If no site invokes the route, delete it."))
	return true
}

// foundInNamedRoutes counts the directives in named routes. A route counts once, however many servers have a copy.
func (r Routes) foundInNamedRoutes() int {
	named := map[string]*caddyhttp.Route{}
	for _, server := range r.HTTP.Servers {
		if server == nil {
			continue
		}
		for name, route := range server.NamedRoutes {
			named[name] = route
		}
	}
	found := 0
	for _, route := range named {
		if route == nil {
			continue
		}
		// On a server with no named routes, an `invoke` leads nowhere, so that nothing is counted twice.
		alone := &caddyhttp.Server{Routes: caddyhttp.RouteList{*route}}
		for _, n := range sites.Read(&caddyhttp.App{Servers: map[string]*caddyhttp.Server{"": alone}})[0].Nodes {
			found += r.hiddenIn(n)
			if n.Kind == sites.Gate || n.Kind == sites.Verify {
				found++
			}
		}
	}
	return found
}

var directiveJSON = regexp.MustCompile(`"handler":"saml(_verify)?"`)

// hiddenIn counts the directives inside n, if that is a plug-in's handler. They are in its JSON until it is
// provisioned, and from then on it is among the modules that enclose them.
func (r Routes) hiddenIn(n *sites.Node) int {
	if !n.IsForeign() {
		return 0
	}
	provisioned := 0
	for _, module := range r.Enclosing {
		if handler, ok := module.(caddyhttp.MiddlewareHandler); ok && handler == n.Handler {
			provisioned++
		}
	}
	return max(provisioned, len(directiveJSON.FindAll(jsonOf(n.Handler), -1)))
}

func checkHidden(v *view) {
	for _, n := range v.hiding {
		v.warn(n,
			problemf("cannot tell what `saml` protects inside `%s`, which is another module's handler.",
				roleOf(n).name),
			remedyf("Move `saml` to site level, where it can be checked."))
	}
}

// checkReached finds a directive for the whole site that stands behind the handlers that answer.
// It does not advise another `order`, which would also move directives in the other sites.
func checkReached(v *view) {
	for _, t := range v.trips {
		if !v.comesTooLate(t) {
			continue
		}
		end := t.end()
		removeOrder := remedyf("If a global `order` option puts `%s` or its block ahead of `saml`, "+
			"remove that option.", end.name)
		move := remedyf("Otherwise move `saml` to site level, outside any block.")
		if !v.gated {
			v.warn(nil, problemf("nothing is protected, as every request is answered before `saml` runs."),
				removeOrder, move)
			return
		}
		v.warn(end.Node,
			problemf("requests for %s reach a proxy before `saml` runs, so they need no login, "+
				"and keep our cookie and any identity headers that the client sent.", shown(t.sent)),
			removeOrder, move,
			remedyf("If a block leaves them open on purpose, add %s at site level instead.", strippingDirective()))
	}
}

// comesTooLate reports whether t is answered ahead of a directive for the whole site, and that is likely a mistake:
// t goes to a proxy, or no request at all gets as far as a directive.
func (v *view) comesTooLate(t trip) bool {
	end := t.end()
	if !end.answers || end.refuses || v.gated && !t.unstripped() {
		return false
	}
	behind := v.Nodes[slices.Index(v.Nodes, end.Node)+1:]
	return slices.ContainsFunc(behind, func(n *sites.Node) bool { return isGate(n) && sites.Always(n.Within) })
}

// hasLateDirective reports whether checkReached warns. Other checks then leave
// out what follows from that, since their remedies would not work.
func (v *view) hasLateDirective() bool { return slices.ContainsFunc(v.trips, v.comesTooLate) }

func isGate(n *sites.Node) bool { return n.Kind == sites.Gate }
