package review

import (
	"regexp"
	"slices"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/gate/sites"
)

// These checks find the ways in which an app is told a wrong identity, or none.

// checkStripped finds a proxy that some requests reach with no directive, in a site where others meet one.
func checkStripped(v *view, t trip) {
	if v.gated && t.unstripped() && !v.comesTooLate(t) {
		v.warn(t.end().Node,
			problemf("requests for %s reach a proxy without meeting a `saml` directive, "+
				"so they keep our cookie and any identity headers that the client sent.", shown(t.sent)),
			addStrippingDirective())
	}
}

// addStrippingDirective opens nothing: the site's other directives still run, and each must be satisfied.
func addStrippingDirective() remedy {
	return remedyf("Add %s at site level, as a directive of its own. It removes those headers. "+
		"Open paths stay open, except odd ones, such as those with a dot segment or a control character: "+
		"these then need a login, or get `unknown_host` if the host is not in `origins`.", strippingDirective())
}

func strippingDirective() string { return block("saml", "public /*") }

// checkScopes finds a directive that refuses a token for several organizations before a later one names which.
func (r *reviewer) checkScopes(v *view, t trip) {
	if !r.Directory.Console {
		return
	}
	// first is the first directive that asks for a login. It waits for the scope only if the next follows at once.
	var first *sites.Node
	waits := true
	for _, h := range t.served() {
		if h.step.Applies && h.Directive.Scoped() {
			if !waits && r.severalOrgs() {
				v.warn(first,
					problemf("a token for several organizations gets `org_required` at %s, "+
						"as a directive without `org` runs before the one that names it.", shown(t.sent)),
					remedyf("Give the first `saml` directive an `org`."),
					remedyf("Or put the one that names it next to it in the same block, "+
						"with a matcher of paths or hosts."))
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

// checkCopies finds a copy of the identity that is made before the identity is final.
func checkCopies(v *view, t trip) {
	// scoped is the last directive that named a scope, and copier the last handler that copied the identity.
	var scoped *gate.Directive
	var copier hit
	authenticated := false
	for _, h := range t.served() {
		switch {
		case h.copies && v.gated && copiesIdentity(h, authenticated):
			copier = h
		case h.name == "basic_auth":
			authenticated = true
		case h.step.Applies:
			d := h.Directive
			changesScope := d.Scoped() && (scoped == nil || !sameScope(d, scoped))
			if copier.Node != nil && !authenticated {
				warnOfCopy(v, copier,
					problemf("`%s` copies the identity before `saml` has run, and gets nothing.", copier.name))
			} else if copier.Node != nil && changesScope {
				warnOfCopy(v, copier,
					problemf("`%s` copies the identity before a directive names another scope for %s, "+
						"so the app is told of two.", copier.name, shown(t.sent)))
			}
			authenticated = true
			if d.Scoped() {
				scoped = d
			}
		}
	}
}

func warnOfCopy(v *view, copier hit, p problem) {
	v.warn(copier.Node, p,
		remedyf("Use the directive's `header` option in its place."),
		remedyf("Or move `%s` into a `route` block after the last `saml` directive.", copier.name))
}

func sameScope(a, b *gate.Directive) bool { return a.Org == b.Org && a.Account == b.Account }

var headerPlaceholder = regexp.MustCompile(`\{http\.request\.header\.([\w-]+)\}`)

// copiesIdentity counts our headers only once they have been set.
func copiesIdentity(h hit, authenticated bool) bool {
	options := jsonOf(h.Handler)
	if userPlaceholder.Match(options) {
		return true
	}
	for _, match := range headerPlaceholder.FindAllSubmatch(options, -1) {
		if authenticated && gate.BuiltIn.Has(string(match[1])) {
			return true
		}
	}
	return false
}
