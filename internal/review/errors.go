package review

import (
	"slices"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddysaml/caddy-saml/internal/gate/sites"
	"github.com/caddysaml/caddy-saml/internal/web"
)

// These checks follow the requests that fail, and go to the error routes with no login.

// errorTrips returns the ways through the error routes, for an error of any status.
func (v *view) errorTrips() (trips []trip) {
	for _, pattern := range patternsOf(v.Errors) {
		trips = append(trips, v.trace(v.Errors, probe{path: pathFor(pattern)})...)
	}
	return trips
}

// scriptForMissingFile returns the script that the error routes run with no login if t's file is missing, or "".
func (v *view) scriptForMissingFile(t trip) string {
	isMissingFile := t.end().files || t.end().name == "error" && t.end().failsWith == "404"
	if !isMissingFile || t.guarded() || t.publicAsFile() {
		return ""
	}
	for _, onError := range v.trace(v.Errors, probe{path: t.sent, status: t.end().failsWith}) {
		end := onError.end()
		runsScript := end.fastCGI || end.proxies && web.IsScript(end.path)
		if runsScript && !onError.guarded() {
			return end.path
		}
	}
	return ""
}

// checkErrorHeaders finds error routes that hand a client's identity headers to a proxy.
func checkErrorHeaders(v *view, all []*view) {
	hasDirective := v.HasGate() || slices.ContainsFunc(v.Errors, isGate)
	if hasDirective && !errorsAreStripped(v, all) && slices.ContainsFunc(v.errorTrips(), trip.unstripped) {
		v.warn(nil,
			problemf("`handle_errors` hands requests that met no `saml` directive to a proxy, "+
				"with any identity headers that the client sent."),
			addStrippingDirective())
	}
}

// errorsAreStripped reports whether the gate's guard stands before v's error routes. If the server has directives
// only in named routes, that takes error routes that are subroutes, as those of a Caddyfile are.
func errorsAreStripped(v *view, all []*view) bool {
	if !v.HasGate() && len(v.hiding) == 0 {
		return false
	}
	inMainRoutes := func(n *sites.Node) bool { return isGate(n) && !n.Invoked }
	for _, other := range all {
		if other.Server == v.Server && slices.ContainsFunc(other.Nodes, inMainRoutes) {
			return true
		}
	}
	// The guard itself is no module.
	outsideSubroute := func(n *sites.Node) bool { return len(n.Within) == 1 && caddy.GetModuleID(n.Handler) != "" }
	return !slices.ContainsFunc(v.Errors, outsideSubroute)
}

// checkSubrouteErrors finds a subroute whose `errors`, which only JSON can give it, proxy a
// request that fails inside it before any directive. The gate guards only those around a directive.
func checkSubrouteErrors(v *view) {
	for i, n := range v.Nodes {
		depth := slices.IndexFunc(n.Within, func(r *sites.Route) bool { return r.OnAnswer })
		if depth < 0 || !v.gated || !roleOf(n).proxies {
			continue
		}
		inSubroute := func(other *sites.Node) bool {
			return len(other.Within) > depth && slices.Equal(other.Within[:depth], n.Within[:depth])
		}
		enclosedGate := func(other *sites.Node) bool { return isGate(other) && inSubroute(other) }
		if slices.ContainsFunc(v.Nodes[:i], enclosedGate) {
			continue
		}
		for _, t := range v.trips {
			for _, h := range t.served() {
				if h.Kind == sites.Gate {
					break
				}
				if h.failsWith != "" && inSubroute(h.Node) {
					v.warn(n,
						problemf("if `%s` fails a request for %s, the `errors` of its subroute hand that to a proxy "+
							"before `saml` has seen it, with any identity headers that the client sent.",
							h.name, shown(t.sent)),
						remedyf("Move `saml` ahead of the subroute."))
				}
			}
		}
	}
}

// checkFailures finds error routes that serve a protected path, if a handler fails before the directive.
func checkFailures(v *view) {
	if len(v.Errors) == 0 {
		return
	}
	for _, t := range v.trips {
		firstGuard := slices.IndexFunc(t.hits, hit.guards)
		for i, h := range t.hits[:max(0, firstGuard)] {
			if h.failsWith != "" {
				unfailed := trip{hits: slices.Delete(slices.Clone(t.hits), i, i+1)}
				checkFailure(v, h, t.sent, unfailed.source())
			}
			if h.answers {
				break
			}
		}
	}
}

// checkFailure follows a request for path that failing sends to the error routes.
// source is where its answer would have come from.
func checkFailure(v *view, failing hit, path, source string) {
	for _, t := range v.trace(v.Errors, probe{path: path, status: failing.failsWith}) {
		end := t.end()
		servesErrorPages := end.files && t.source() != "" && t.source() != source
		servesPath := (end.proxies || end.files) && end.path == path && !servesErrorPages
		if servesPath && !t.guarded() {
			v.warn(end.Node,
				problemf("if `%s` fails a request for %s before `saml` has seen it, "+
					"`handle_errors` hands that path to `%s` with no login.", failing.name, shown(path), end.name),
				remedyf("Repeat the `saml` directive in `handle_errors`."))
		}
	}
}
