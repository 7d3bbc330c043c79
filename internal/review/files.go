package review

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/gate/sites"
	"github.com/caddysaml/caddy-saml/internal/web"
)

// These checks are about the files that need no login, such as icons, and the scripts that may answer for them.

// checkFallbacks finds the patterns for files under which a stranger can reach a script.
func checkFallbacks(v *view) {
	for _, n := range v.Nodes {
		if !isGate(n) {
			continue
		}
		directive := hit{Node: n}
		if patterns, scripts := fallbacksAt(v, n, publicAt); len(patterns) > 0 {
			warnOfFallback(v, "public", patterns, scripts, outOfPublic(directive, patterns))
		}
		if patterns, scripts := fallbacksAt(v, n, leftOutAt); len(patterns) > 0 {
			warnOfFallback(v, "not path", patterns, scripts, outOfNot(directive, patterns))
		}
	}
}

// warnOfFallback leaves the choice to the operator, as a pattern does not show whether it is for files.
func warnOfFallback(v *view, option string, patterns, scripts []string, takeOut string) {
	written := strings.Join(patterns, " ")
	v.warn(nil,
		problemf("where there is no such file, `%s %s` lets a stranger reach %s, "+
			"which may show any page that the query names.", option, written, firstFew(scripts)),
		remedyf("If these are files, %s, and write `public_files %s` in the directive. "+
			"Where the app answers an address itself, as for an API or a feed, keep it in `%s`, "+
			"and make sure that the app shows strangers nothing else there.", takeOut, written, option))
}

// fallbacksAt lists the patterns for files that let a request past the directive at n and on to a script,
// and those scripts. exceptions lists the patterns by which a request got past.
func fallbacksAt(v *view, n *sites.Node, exceptions func(*view, hit) []string) (patterns, scripts []string) {
	for _, s := range v.samples {
		if s.namesScript() {
			continue
		}
		for _, t := range s.trips {
			i := slices.IndexFunc(t.served(), func(h hit) bool { return h.Node == n && h.step.Directive != nil })
			if i < 0 || t.guarded() || t.script() == "" {
				continue
			}
			if found := exceptions(v, t.hits[i]); areForFiles(found) {
				patterns = append(patterns, found...)
				scripts = append(scripts, shown(t.script()))
			}
		}
	}
	return sortedSet(patterns), sortedSet(scripts)
}

// mayHideFallback reports whether a pattern for files lets t through to a proxied app
// of which the review cannot tell what it does about a missing file.
func (v *view) mayHideFallback(t trip) bool {
	if !t.end().proxies || t.guarded() || t.publicAsFile() || t.script() != "" || web.IsScript(t.sent) {
		return false
	}
	return slices.ContainsFunc(t.served(), func(h hit) bool { return areForFiles(exceptionsAt(v, h)) })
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
func leftOutAt(v *view, h hit) []string {
	if h.step.Applies || v.asker(probe{}).ask(withoutNot(h.Match), h.asked) == no {
		return nil
	}
	return patternsLeftOut(h, h.asked)
}

// exceptionsAt lists the patterns of either kind that let a request pass h, which may be any handler.
func exceptionsAt(v *view, h hit) []string { return slices.Concat(publicAt(v, h), leftOutAt(v, h)) }

func areForFiles(patterns []string) bool {
	return len(patterns) > 0 && !slices.ContainsFunc(patterns, isForPages)
}

// isForPages reports whether pattern is for every path, or for a single route
// of the app, such as /status. Any other is for a folder, or for names with an extension.
func isForPages(pattern string) bool {
	return strings.Trim(pattern, "/*") == "" || !strings.Contains(pattern, "*") && path.Ext(pattern) == ""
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

// IdlePattern is a pattern of `public_files` that opens nothing.
type IdlePattern struct {
	Path   string `json:"path"`
	Reason string `json:"reason"`
}

// idlePatterns lists the patterns of `public_files` whose samples all need a login at their directive.
func idlePatterns(v *view) (idle []IdlePattern) {
	for _, n := range v.Nodes {
		if !isGate(n) || n.Directive == nil {
			continue
		}
		for _, pattern := range n.Directive.PublicFiles {
			if reason := whyIdle(v, n, pattern); reason != "" {
				idle = appendNew(idle, IdlePattern{Path: pattern, Reason: reason})
			}
		}
	}
	return idle
}

// whyIdle says why a pattern of the directive at n opens nothing. It returns "" if it may open something.
func whyIdle(v *view, n *sites.Node, pattern string) (reason string) {
	for _, t := range v.trips {
		h, met := lastHit(t.served(), func(h hit) bool { return h.Node == n && h.step.Applies })
		if !met || !web.Match(pattern, h.asked) {
			continue
		}
		if h.step.IsPublic {
			return ""
		}
		if reason == "" && !t.turnedAway() {
			reason = whyNoFile(t)
		}
	}
	return reason
}

// whyNoFile says why t is not answered with the file that it names.
func whyNoFile(t trip) string {
	end := t.end()
	switch {
	case web.IsScript(t.sent):
		return "it names a script"
	case end.fastCGI:
		return fmt.Sprintf("%s answers even if the file exists", shown(end.path))
	case end.path != end.asked:
		return "the path is rewritten to " + shown(end.path)
	case isMissing(t.folder()):
		return fmt.Sprintf("the root %s does not exist on this machine", t.folder())
	case t.folder() == "" && !end.files:
		return "the site has no `root`"
	}
	return "no plain file of that name would answer"
}
