package review

import (
	"regexp"
	"slices"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/gate/sites"
)

// unstripped reports whether a proxy gets the request with no directive before it.
func (t trip) unstripped() bool {
	return t.end().proxies && !slices.ContainsFunc(t.served(), is(sites.Gate))
}

func (r *reviewer) checkStripped(v *view, t trip) {
	if v.gated && t.unstripped() {
		r.find(v, t.end().Node, "requests for %s reach a proxy without meeting a `saml` directive, so they keep our cookie and any identity headers that the client sent. "+
			"Put `saml` at site level with a matcher, or `saml { public /* }` before that proxy.", shown(t.sent))
	}
}

// checkErrors follows the requests that fail before any directive.
func (r *reviewer) checkErrors(v *view) {
	if len(v.Errors) == 0 || !v.gated && !slices.ContainsFunc(v.Errors, func(n *sites.Node) bool { return n.Kind == sites.Gate }) {
		return
	}
	// sites.GuardErrors is in time only for a directive in the server's main routes.
	guarded := v.gated && slices.ContainsFunc(r.views, func(other *view) bool {
		return other.Server == v.Server && slices.ContainsFunc(other.Nodes, func(n *sites.Node) bool { return n.Kind == sites.Gate && !n.Invoked })
	})
	for _, pattern := range patternsOf(v.Errors) {
		if !guarded && slices.ContainsFunc(v.trace(v.Errors, probe{path: pathFor(pattern)}), trip.unstripped) {
			r.find(v, nil, "`handle_errors` hands requests that met no `saml` directive to a proxy, with any identity headers that the client sent. "+
				"Add `saml { public /* }` at site level, outside any named route.")
		}
	}
	for _, t := range v.trips() {
		for i, h := range t.hits[:max(0, slices.IndexFunc(t.hits, hit.guards))] {
			if h.fails != "" {
				r.checkFailure(v, h, t.sent, trip{hits: slices.Delete(slices.Clone(t.hits), i, i+1)}.source())
			}
			if h.answers {
				break
			}
		}
	}
}

// checkFailure follows a request for path that failing sends to the error routes. source is where its answer would have come from.
func (r *reviewer) checkFailure(v *view, failing hit, path, source string) {
	for _, t := range v.trace(v.Errors, probe{path: path, status: failing.fails}) {
		end := t.end()
		errorPages := end.files && t.source() != "" && t.source() != source
		if (end.proxies || end.files) && !errorPages && end.path == path && !t.guarded() {
			r.find(v, end.Node, "if `%s` fails a request for %s before `saml` has seen it, `handle_errors` hands that path to `%s` with no login. "+
				"In `handle_errors`, first `rewrite` to an error page, or add `saml`.", failing.name, shown(path), end.name)
		}
	}
}

// checkScopes finds a directive that refuses a token for several organizations before a later one names which.
func (r *reviewer) checkScopes(v *view, t trip) {
	if !r.Directory.Console {
		return
	}
	var first *sites.Node
	waits := true
	for _, h := range t.served() {
		if h.step.Applies && h.Directive.Scoped() {
			if !waits && r.severalOrgs() {
				r.find(v, first, "a token for several organizations gets `org_required` at %s, as a directive without `org` runs before the one that names it. %s", shown(t.sent), gate.NameTheScope)
			}
			return
		}
		if first == nil && h.guards() {
			first = h.Node
		}
		if first != nil && h.Kind == sites.Gate {
			waits = waits && sites.Followed(v.Nodes[slices.Index(v.Nodes, h.Node):])
		}
	}
}

func (r *reviewer) severalOrgs() bool {
	var orgs []string
	for _, c := range r.Directory.All() {
		if c.Serves.All() {
			return true
		}
		orgs = append(orgs, c.Serves.Listed()...)
	}
	return slices.ContainsFunc(orgs, func(org string) bool { return org != orgs[0] })
}

var headerPlaceholder = regexp.MustCompile(`\{http\.request\.header\.([\w-]+)\}`)

// checkCopies finds a copy of the identity that is made before the identity is final.
func (r *reviewer) checkCopies(v *view, t trip) {
	const remedy = "Use the directive's `header` option, or move `%[1]s` into a `route` block after the last `saml` directive."
	var current *gate.Directive
	var copied hit
	decided := false
	for _, h := range t.served() {
		switch {
		case h.copies && v.gated && copiesIdentity(h, decided):
			copied = h
		case h.name == "basic_auth":
			decided = true
		case h.step.Applies:
			d := h.Directive
			if copied.Node != nil && !decided {
				r.find(v, copied.Node, "`%s` copies the identity before `saml` has run, and gets nothing. "+remedy, copied.name)
			} else if copied.Node != nil && d.Scoped() && (current == nil || d.Org != current.Org || d.Account != current.Account) {
				r.find(v, copied.Node, "`%s` copies the identity before a directive names another scope for %s, so the app is told of two. "+remedy, copied.name, shown(t.sent))
			}
			if decided = true; d.Scoped() {
				current = d
			}
		}
	}
}

// copiesIdentity counts our headers only once they have been set.
func copiesIdentity(h hit, decided bool) bool {
	text := jsonOf(h.Handler)
	return userPlaceholder.Match(text) || decided && slices.ContainsFunc(headerPlaceholder.FindAllSubmatch(text, -1), func(m [][]byte) bool { return gate.BuiltIn.Has(string(m[1])) })
}
