package review

import (
	"fmt"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// These word the changes to a directive that remedies ask for. Made to the letter, each leaves a Caddyfile that loads.

func unlessMeant(change string) remedy { return remedyf("Unless that is meant, %s.", change) }

// outOfPublic words how to take patterns out of the `public` of h's directive.
func outOfPublic(h hit, patterns []string) string {
	if holdsAll(patterns, h.Directive.Public) {
		return fmt.Sprintf("delete `public %s`", strings.Join(h.Directive.Public, " "))
	}
	return fmt.Sprintf("take `%s` out of `public`", strings.Join(patterns, " "))
}

// deleteMatcher is the change for a matcher of which nothing would be left.
const deleteMatcher = "delete the matcher, and its name after `saml`"

// outOfNot words how to take patterns out of the `not path` lines of h's matcher.
// With no patterns, the exception is of another kind.
func outOfNot(h hit, patterns []string) string {
	emptied := 0
	for _, paths := range notPaths(h.Match) {
		if holdsAll(patterns, paths) {
			emptied++
		}
	}
	takeOut := fmt.Sprintf("take `%s` out of the matcher's `not path`", strings.Join(patterns, " "))
	switch {
	case len(patterns) == 0:
		return fmt.Sprintf("change the matcher's `not` so that it does not leave out %s", shown(h.path))
	case emptied == 0:
		return takeOut
	case emptied == len(flatten(h.Match)):
		return deleteMatcher
	}
	return takeOut + ", deleting any line that is left with no path"
}

// notPaths lists the patterns of each `not path` in sets that asks for nothing else.
func notPaths(sets caddyhttp.MatcherSets) (lines [][]string) {
	for _, set := range negated(sets) {
		if len(set) != 1 {
			continue
		}
		if paths, ok := set[0].(*caddyhttp.MatchPath); ok {
			lines = append(lines, *paths)
		}
	}
	return lines
}

// negated lists the sets that stand in a `not` of sets.
func negated(sets caddyhttp.MatcherSets) (inside caddyhttp.MatcherSets) {
	for _, m := range slices.Concat(sets...) {
		if not, ok := m.(*caddyhttp.MatchNot); ok {
			inside = append(inside, not.MatcherSets...)
		}
	}
	return inside
}

// patternsLeftOut lists the patterns in the `not path` lines of h's matcher that take path.
func patternsLeftOut(h hit, path string) []string {
	return patternsTaking(path, slices.Concat(notPaths(h.Match)...))
}

func holdsAll(list, items []string) bool {
	return !slices.ContainsFunc(items, func(item string) bool { return !slices.Contains(list, item) })
}

// addToMatcher has h's directive take path too. A matcher of one path may stand after `saml`, where no second fits.
func addToMatcher(h hit, path string) remedy {
	if matchers := slices.Concat(h.Match...); len(matchers) == 1 {
		if paths, ok := matchers[0].(*caddyhttp.MatchPath); ok && len(*paths) == 1 {
			return remedyf("Add the line `@guarded path %s %s`, and make `@guarded` the directive's matcher.",
				(*paths)[0], shown(path))
		}
	}
	return remedyf("Add `%s` to the paths of the directive's matcher.", shown(path))
}

func repeatAtSiteLevel(path string) remedy {
	return remedyf("Repeat the directive at site level, with the block's matcher, as in `saml %s`.", shown(path))
}
