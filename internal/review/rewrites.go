package review

import (
	"reflect"
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddysaml/caddy-saml/internal/gate"
)

// These checks find a rewrite that joins a path that needs a login to one that does not.

// checkRewriteBefore finds a directive that would treat a request otherwise if it went by the rewritten path alone.
func checkRewriteBefore(v *view, t trip) {
	hits := t.served()
	for i, h := range hits {
		mover, moved := lastHit(hits[:i], hit.moves)
		if !moved || !h.step.Applies || h.path == h.asked {
			continue
		}
		a := v.asker(probe{path: t.sent})
		sent, target := shown(t.sent), shown(h.path)
		targetPatterns := h.publicPatterns(h.path)
		takesTarget := a.ask(h.Match, h.path) != no
		switch {
		case h.guards() && len(targetPatterns) > 0:
			v.warn(h.Node,
				problemf("`%s` turns %s into %s, which is in `public`. As `public` goes by what the client sent, "+
					"%[2]s needs a login, but anyone can ask for %[3]s itself.", mover.name, sent, target),
				unlessMeant(outOfPublic(h, targetPatterns)))
		case h.guards() && !takesTarget && a.ask(withoutNot(h.Match), h.path) != no:
			v.warn(h.Node,
				problemf("`%s` turns %s into %s, which the matcher of `saml` leaves out. "+
					"As that is also tried on what the client sent, %[2]s needs a login, "+
					"but anyone can ask for %[3]s itself.", mover.name, sent, target),
				unlessMeant(outOfNot(h, patternsLeftOut(h, h.path))))
		case t.public() && len(targetPatterns) == 0 && takesTarget && !leadsToFrontController(v, mover):
			if patterns := h.publicPatterns(h.asked); len(patterns) > 0 {
				v.warn(h.Node,
					problemf("`%s` turns %s, which is in `public`, into %s, which is not, and anyone gets it.",
						mover.name, sent, target),
					unlessMeant(outOfPublic(h, patterns)))
			}
		}
	}
}

func withoutNot(sets caddyhttp.MatcherSets) (positive caddyhttp.MatcherSets) {
	for _, set := range sets {
		positive = append(positive, slices.DeleteFunc(slices.Clone(set), func(m any) bool {
			_, isNot := m.(*caddyhttp.MatchNot)
			return isNot
		}))
	}
	return positive
}

// leadsToFrontController reports whether mover goes by the files that exist,
// or rewrites paths that nothing names, or leads to the script that answers those.
func leadsToFrontController(v *view, mover hit) bool {
	if mover.tries || v.asker(probe{}).entersAll(mover.Within[len(mover.Within)-1:], pathFor(everything)) {
		return true
	}
	anyPath := v.trace(v.Nodes, probe{path: pathFor(everything)})
	return slices.ContainsFunc(anyPath, func(t trip) bool { return t.script() == mover.to })
}

// checkRewriteAround finds a rewrite that takes a request past the block where its directive is.
func checkRewriteAround(v *view, t trip) {
	mover, moved := lastHit(t.served(), hit.moves)
	if !moved || t.turnedAway() || !v.gated || v.comesTooLate(t) {
		return
	}
	unmoved := slices.DeleteFunc(v.trace(v.Nodes, probe{path: t.sent, withoutRewrites: true}), trip.turnedAway)
	if len(unmoved) == 0 {
		return
	}
	for _, h := range unmoved[0].served() {
		wouldGuard := !slices.ContainsFunc(unmoved, func(other trip) bool { return !other.guardedBy(h.Node) })
		if !wouldGuard {
			continue
		}
		if !t.makesUpFor(h) {
			v.warn(h.Node,
				problemf("`%s` turns %s into %s before Caddy picks a `handle` or `route`, "+
					"so the request misses the `saml` directive in its block.",
					mover.name, shown(t.sent), shown(mover.to)),
				repeatAtSiteLevel(t.sent))
		}
	}
}

// makesUpFor reports whether t meets the directive of guard, or one that asks for as much.
func (t trip) makesUpFor(guard hit) bool {
	return slices.ContainsFunc(t.hits, func(met hit) bool {
		return met.Node == guard.Node || met.guards() && asksAsMuch(met.Directive, guard.Directive)
	})
}

// asksAsMuch reports whether whoever passes d would pass missed, as that asks for the same, or only for a login.
func asksAsMuch(d, missed *gate.Directive) bool {
	p := missed.Policy
	onlyLogin := len(p.Require) == 0 && len(p.Connections) == 0 && len(p.StepUp.Contexts) == 0 && p.StepUp.MaxAge == 0
	if onlyLogin && !missed.Scoped() {
		return true
	}
	return sameScope(d, missed) && reflect.DeepEqual(d.Policy, p)
}

// checkRewriteAfter finds a rewrite that leads from a path that a directive let go to one that it protects.
func checkRewriteAfter(v *view, t trip) {
	end := t.end()
	if !end.answers || end.refuses {
		return
	}
	hits := t.served()
	for i, h := range hits {
		if h.step.Directive == nil || h.guards() || h.publicAsFile() {
			continue
		}
		// A directive that guards the request after the rewrite has seen where it leads.
		mover, moved := lastHit(hits[i:], func(later hit) bool { return later.to != later.path || later.guards() })
		if !moved || mover.guards() || !getsAround(v, t, h, mover) {
			continue
		}
		p := problemf("`%s` turns %s into %s after `saml` has let it go, "+
			"and so gets around the directive that protects %[3]s.", mover.name, shown(t.sent), shown(end.path))
		if h.step.IsPublic {
			v.warn(mover.Node, p, unlessMeant(outOfPublic(h, h.publicPatterns(h.asked))))
		} else {
			v.warn(mover.Node, p, addToMatcher(h, h.asked))
		}
	}
}

// getsAround reports whether t, which directive let go and mover then rewrote,
// gets from the same app what directive protects when it is asked for directly.
func getsAround(v *view, t trip, directive, mover hit) bool {
	reached := t.end().path
	a := v.asker(probe{path: reached})
	if directive.step.IsPublic {
		if !mover.strips || reached != pathFor(everything) {
			return false // `public` is meant to open some of the app, if not all
		}
	} else if a.ask(directive.Match, directive.path) != no {
		return false // the path is not why it was let go
	}
	if mover.tries && a.ask(directive.Match, pathFor(everything)) != no {
		return false // a front controller
	}
	return slices.ContainsFunc(v.trace(v.Nodes, a.probe), func(direct trip) bool {
		return direct.guardedBy(directive.Node) && direct.source() == t.source() && direct.end().path == reached
	})
}

// checkSecondWay finds an app that is protected under a prefix, and that is also served without it.
func checkSecondWay(v *view, t trip) {
	end := t.end()
	hits := t.served()
	guard := slices.IndexFunc(hits, hit.guards)
	if guard < 0 || !end.proxies || t.sent == end.asked || isConditional(v, hits[guard]) {
		return
	}
	directive := hits[guard].Node
	letsGo := func(h hit) bool { return h.Node == directive && !h.step.Applies }
	for _, other := range v.trace(v.Nodes, probe{path: end.asked}) {
		samePage := other.end().proxies && other.source() == t.source() && other.end().path == end.path
		if samePage && !other.guarded() && slices.ContainsFunc(other.served(), letsGo) {
			v.warn(directive,
				problemf("%s needs a login, but the same app gets the same path with none if a client asks for %s.",
					shown(t.sent), shown(other.sent)),
				addToMatcher(hits[guard], other.sent))
		}
	}
}

// isConditional reports whether the matcher of h's directive asks for more than the host and path.
func isConditional(v *view, h hit) bool { return v.asker(probe{}).ask(h.Match, h.path) == maybe }
