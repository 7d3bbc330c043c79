package review

import (
	"path"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddysaml/caddy-saml/internal/gate/sites"
)

// These checks are about the files that need no login, such as icons, and the scripts that may answer for them.

// checkFallbacks finds the patterns for files under which a stranger can reach a script.
func checkFallbacks(v *view) {
	for _, n := range v.Nodes {
		if !isGate(n) {
			continue
		}
		if patterns, scripts := fallbacksAt(v, n, publicAt); patterns != "" {
			v.warn(nil,
				fallbackProblem("public", patterns, scripts),
				remedyf("Take these out of `public`, and write `public_files %s`.", patterns))
		}
		if patterns, scripts := fallbacksAt(v, n, leftOutAt); patterns != "" {
			v.warn(nil,
				fallbackProblem("not path", patterns, scripts),
				remedyf("Take these out of the matcher's `not`, and write `public_files %s` in the directive.",
					patterns))
		}
	}
}

func fallbackProblem(option, patterns, scripts string) problem {
	return problemf("for a file that is missing, `%s %s` lets a stranger reach %s, "+
		"which may show any page that the query names.", option, patterns, scripts)
}

// fallbacksAt names the patterns for files that let a request past the directive at n and on to a script,
// and those scripts. exceptions lists the patterns by which a request got past.
func fallbacksAt(v *view, n *sites.Node, exceptions func(*view, hit) []string) (patterns, scripts string) {
	var allPatterns, allScripts []string
	for _, s := range v.samples {
		if s.namesScript() {
			continue
		}
		for _, t := range s.trips {
			i := slices.IndexFunc(t.served(), func(h hit) bool { return h.Node == n && h.step.Directive != nil })
			if i < 0 || t.guarded() || t.script() == "" {
				continue
			}
			found := exceptions(v, t.hits[i])
			if len(found) > 0 && !slices.ContainsFunc(found, isForPages) {
				allPatterns = append(allPatterns, found...)
				allScripts = append(allScripts, shown(t.script()))
			}
		}
	}
	return strings.Join(sortedSet(allPatterns), " "), firstFew(sortedSet(allScripts))
}

// namesScript reports whether the sample's own path has the name of the script that answers it.
func (s sample) namesScript() bool {
	return slices.ContainsFunc(s.trips, func(t trip) bool {
		return t.script() != "" && strings.Contains(t.sent, t.script())
	})
}

// publicAt lists the `public` patterns that let a request pass h.
func publicAt(_ *view, h hit) []string {
	if !h.step.IsPublic {
		return nil
	}
	return h.publicPatterns(h.asked)
}

// leftOutAt lists the patterns of `not path` that keep h's matcher from taking a request. It skips
// an exception that also asks for something else, as `public_files` would open that path to more clients.
func leftOutAt(v *view, h hit) (patterns []string) {
	if h.step.Applies || v.asker(probe{}).ask(withoutNot(h.Match), h.asked) == no {
		return nil
	}
	for _, m := range slices.Concat(h.Match...) {
		not, ok := m.(*caddyhttp.MatchNot)
		if !ok {
			continue
		}
		for _, set := range not.MatcherSets {
			if len(set) != 1 {
				continue
			}
			if paths, ok := set[0].(*caddyhttp.MatchPath); ok {
				patterns = append(patterns, patternsTaking(h.asked, *paths)...)
			}
		}
	}
	return patterns
}

// isForPages reports whether pattern is for every path, or for a single route
// of the app, such as /status. Any other is for a folder, or for names with an extension.
func isForPages(pattern string) bool {
	return strings.Trim(pattern, "/*") == "" || !strings.Contains(pattern, "*") && path.Ext(pattern) == ""
}

// checkPublicScript finds a `public` pattern for the script that t, which needs a login, falls back to.
func checkPublicScript(v *view, t trip) {
	script := t.script()
	guard, guarded := lastHit(t.served(), hit.guards)
	// checkRewriteBefore speaks of a fallback that comes before the directive.
	if !guarded || script == "" || guard.path != guard.asked {
		return
	}
	strippedPrefix := strings.TrimSuffix(t.sent, t.end().asked)
	for _, direct := range v.trace(v.Nodes, probe{path: strippedPrefix + script}) {
		h, met := lastHit(direct.served(), func(h hit) bool { return h.Node == guard.Node && h.step.IsPublic })
		if met && direct.public() && direct.script() == script {
			v.warn(guard.Node,
				problemf("%s is in `public`, but that script also answers %s, which needs a login. "+
					"It may show a stranger any page that the query names.", shown(direct.sent), shown(t.sent)),
				takeOutOfPublic(h.publicPatterns(h.asked)))
		}
	}
}

// checkRoot finds a `public_files` that has no folder in which to look.
func checkRoot(v *view, t trip) {
	end := t.end()
	hasOwnRoot := end.files && end.source != ""
	if t.root() != "" || hasOwnRoot || end.refuses || t.script() != "" {
		return
	}
	for _, h := range t.served() {
		if !h.step.Applies {
			continue
		}
		if patterns := patternsTaking(h.asked, h.Directive.PublicFiles); len(patterns) > 0 {
			v.warn(h.Node,
				problemf("`public_files %s` opens only files that exist, "+
					"but the site has no `root` to find them under.", patterns[0]),
				remedyf("Add `root * FOLDER`, with the folder that holds the app's files."))
		}
	}
}
