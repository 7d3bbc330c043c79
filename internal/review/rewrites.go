package review

import (
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddysaml/caddy-saml/internal/web"
)

func last(hits []hit, is func(hit) bool) (hit, bool) {
	for _, h := range slices.Backward(hits) {
		if is(h) {
			return h, true
		}
	}
	return hit{}, false
}

// checkRewriteBefore finds a directive that would treat a request otherwise if it went by the rewritten path alone.
func (r *reviewer) checkRewriteBefore(v *view, t trip) {
	const orMove = "or move `%[1]s` into a `route` block after the directive."
	hits := t.served()
	for i, h := range hits {
		mover, moved := last(hits[:i], hit.moves)
		if !moved || !h.step.Applies || h.path == h.asked {
			continue
		}
		targetIsPublic := slices.ContainsFunc(h.Directive.Public, func(pattern string) bool { return web.Match(pattern, h.path) })
		a := v.asker(probe{path: t.sent})
		switch {
		case h.guards() && targetIsPublic:
			r.find(v, h.Node, "`%s` turns %s into %s, which is in `public`, but `public` goes by what the client sent, so this needs a login. "+
				"List in `public` the paths that clients ask for in its place, "+orMove, mover.name, shown(t.sent), shown(h.path))
		case h.guards() && a.ask(h.Match, h.path) == no && a.ask(withoutNot(h.Match), h.path) != no:
			r.find(v, h.Node, "`%s` turns %s into %s, which the matcher of `saml` leaves out, but that is also tried on what the client sent, so this needs a login. "+
				"Leave out the paths that clients ask for too, "+orMove, mover.name, shown(t.sent), shown(h.path))
		case h.step.IsPublic && !targetIsPublic && !t.guarded() && !mover.tries && !v.movesAll(mover) && a.ask(h.Match, h.path) != no:
			r.find(v, h.Node, "`%s` turns %s, which is in `public`, into %s, which is not, and anyone gets it. "+
				"If that is meant, add %[3]s to `public`; if not, take %[2]s out.", mover.name, shown(t.sent), shown(h.path))
		}
	}
}

func withoutNot(sets caddyhttp.MatcherSets) (positive caddyhttp.MatcherSets) {
	for _, set := range sets {
		positive = append(positive, slices.DeleteFunc(slices.Clone(set), func(m any) bool { _, is := m.(*caddyhttp.MatchNot); return is }))
	}
	return positive
}

// movesAll reports whether h rewrites paths that nothing names, as for a front controller.
func (v *view) movesAll(h hit) bool {
	return v.asker(probe{}).ask(h.Within[len(h.Within)-1].Match, pathFor(everything)) != no
}

// checkRewriteAround finds a rewrite that takes a request past the block where its directive is.
func (r *reviewer) checkRewriteAround(v *view, t trip) {
	mover, moved := last(t.served(), hit.moves)
	if !moved || t.turnedAway() || !v.gated {
		return
	}
	plain := slices.DeleteFunc(v.trace(v.Nodes, probe{path: t.sent, plain: true}), trip.turnedAway)
	if len(plain) == 0 {
		return
	}
	for _, h := range plain[0].served() {
		if !h.guards() || slices.ContainsFunc(plain, func(p trip) bool { return !p.guardedBy(h.Node) }) ||
			slices.ContainsFunc(t.hits, func(met hit) bool { return met.Node == h.Node }) {
			continue
		}
		if p := h.Directive.Policy; t.guarded() && len(p.Require)+len(p.Connections)+len(p.StepUp.Contexts) == 0 && p.StepUp.MaxAge == 0 && !h.Directive.Scoped() {
			continue // another directive asks as much
		}
		r.find(v, h.Node, "`%s` turns %s into %s before Caddy picks a `handle` or `route`, so the request misses the `saml` directive in its block. "+
			"Move the directive to site level with the block's matcher, as in `saml %[2]s`.", mover.name, shown(t.sent), shown(mover.to))
	}
}

// checkRewriteAfter finds a rewrite that leads from a path that a directive let go to one that it protects, in the same app.
func (r *reviewer) checkRewriteAfter(v *view, t trip) {
	hits, end := t.served(), t.end()
	for i, h := range hits {
		// A directive that guards the request after the rewrite has seen where it leads.
		mover, found := last(hits[i:], func(h hit) bool { return h.to != h.path || h.guards() })
		if h.step.Directive == nil || h.guards() || !found || mover.guards() || !end.answers || end.refuses {
			continue
		}
		if h.step.IsPublic && (!mover.strips || end.path != pathFor(everything)) {
			continue // `public` is meant to open some of the app, if not all
		}
		a := v.asker(probe{path: end.path})
		if mover.tries && a.ask(h.Match, pathFor(everything)) != no || !h.step.IsPublic && a.ask(h.Match, h.path) != no {
			continue // a front controller, or the path is not why it was let go
		}
		if slices.ContainsFunc(v.trace(v.Nodes, a.probe), func(direct trip) bool {
			return direct.guardedBy(h.Node) && direct.source() == t.source() && direct.end().path == end.path
		}) {
			r.find(v, mover.Node, "`%s` turns %s into %s after `saml` has let it go, and so gets around the directive that protects %[3]s. "+
				"Have the directive protect %[2]s too.", mover.name, shown(t.sent), shown(end.path))
		}
	}
}
