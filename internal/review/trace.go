package review

import (
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"

	"github.com/caddysaml/caddy-saml/internal/gate/sites"
	"github.com/caddysaml/caddy-saml/internal/web"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
)

// maxTrips bounds the ways that are followed for one probe.
const maxTrips = 64

// position is how far a trip has come. Its slices are shared with other trips, so they are copied to grow.
type position struct {
	hits []hit
	// path is the request's path by now. asked is as in gate.Paths.
	path, asked string
	// inside holds the routes that it is in, and skipped the last that it did not enter.
	inside  []*sites.Route
	skipped *sites.Route
	// groups are those of the routes that it has entered. It enters no second route of a group.
	groups []string
}

func (p position) after(h hit) position {
	p.hits = append(slices.Clip(p.hits), h)
	p.path = h.to
	p.asked = h.asked
	return p
}

// tracer collects the trips of one probe. It leaves their directives to meetDirectives.
type tracer struct {
	*asker
	hiding []*sites.Node
	trips  []trip
}

// trace returns the ways that p can go through nodes.
func (v *view) trace(nodes []*sites.Node, p probe) []trip {
	t := tracer{asker: v.asker(p), hiding: v.hiding}
	t.follow(nodes, position{path: p.path, asked: p.path})
	var trips []trip
	for _, way := range t.trips {
		trips = append(trips, t.meetDirectives(way, nodes)...)
	}
	return trips
}

// follow adds the trip that goes on from at through nodes. It calls itself for each other way that it comes upon.
func (t *tracer) follow(nodes []*sites.Node, at position) {
	if len(t.trips) >= maxTrips {
		return
	}
	for ; len(nodes) > 0 && at.leaveFor(nodes[0]); nodes = nodes[1:] {
		if !t.enter(nodes, &at) {
			continue
		}
		ways := t.run(nodes[0], at)
		for _, other := range ways[1:] {
			t.follow(nodes[1:], at.after(other))
		}
		h := ways[0]
		at = at.after(h)
		if h.answers && t.loginMethod == "" && h.name != "error" {
			break
		}
	}
	t.trips = append(t.trips, trip{sent: t.path, hits: at.hits})
}

// leaveFor takes p out of the routes that n is not in. It returns false if one of them is terminal.
func (p *position) leaveFor(n *sites.Node) bool {
	for _, route := range slices.Backward(p.inside) {
		if slices.Contains(n.Within, route) {
			break
		}
		if route.Terminal {
			return false
		}
		p.inside = p.inside[:len(p.inside)-1]
	}
	return true
}

// enter takes at into the routes around the first of nodes, and reports whether it gets into them all.
// Where a matcher may go either way, it also follows the trip that stays outside.
func (t *tracer) enter(nodes []*sites.Node, at *position) bool {
	n := nodes[0]
	for i := len(at.inside); i < len(n.Within); i++ {
		route := n.Within[i]
		if route == at.skipped || route.OnAnswer || slices.Contains(at.groups, route.Group) {
			return false
		}
		outside := *at
		outside.skipped = route
		switch t.ask(route.Match, at.path) {
		case no:
			*at = outside
			return false
		case maybe:
			if i == len(n.Within)-1 && route.Group == "" && !route.Terminal && roleOf(n) == (role{}) {
				return false // it makes no difference
			}
			if !(trip{hits: at.hits}).end().answers {
				t.follow(nodes, outside)
			}
		}
		at.inside = append(slices.Clip(at.inside), route)
		if route.Group != "" {
			at.groups = append(slices.Clip(at.groups), route.Group)
		}
	}
	return true
}

// run returns what n's handler can make of the probe: at least one way.
func (t *tracer) run(n *sites.Node, at position) []hit {
	h := hit{Node: n, role: roleOf(n), path: at.path, to: at.path, asked: at.asked}
	h.hides = slices.Contains(t.hiding, n)
	if r, ok := n.Handler.(*rewrite.Rewrite); ok && (h.strips || !t.withoutRewrites) {
		return t.runRewrite(h, r)
	}
	if proxy, ok := n.Handler.(*reverseproxy.Handler); ok && h.proxies && proxy.Rewrite != nil && t.loginMethod == "" {
		h.to = t.rewrite(*proxy.Rewrite, h.path)
		h.fallback = isFixedTarget(h.path, h.to) && web.IsScript(h.to)
		h.path = h.to
	}
	return []hit{h}
}

// isFixedTarget reports whether a rewrite has kept nothing of a sample path.
func isFixedTarget(from, to string) bool {
	return !strings.Contains(to, from) && !strings.Contains(to, anyText)
}

// runRewrite returns one way for each file that a `file` matcher around r may have found.
func (t *tracer) runRewrite(h hit, r *rewrite.Rewrite) (ways []hit) {
	if h.strips {
		h.asked = t.rewrite(rewrite.Rewrite{StripPathPrefix: r.StripPathPrefix}, h.asked)
	}
	forAnyPath := h.tries || t.entersAll(h.Within, pathFor(everything))
	for _, file := range t.filesFound(h) {
		exchange.Replacer(t.request).Set("http.matchers.file.relative", file)
		h.to = t.rewrite(*r, h.path)
		h.fallback = forAnyPath && isFixedTarget(h.path, h.to) && r.URI != ""
		ways = append(ways, h)
	}
	return ways
}

// filesFound lists the paths that a `file` matcher around h may have found. With none, that is h's own path.
func (t *tracer) filesFound(h hit) (files []string) {
	var matcher fileserver.MatchFile
	for _, m := range matchersAt(h.Node) {
		if file, ok := m.(*fileserver.MatchFile); ok {
			matcher = *file
		}
	}
	for _, entry := range matcher.TryFiles {
		isStatus := strings.HasPrefix(entry, "=")
		// php_fastcgi redirects to a folder before it tries the folder's index.
		isIndex := entry == pathPlaceholder+"/index.php"
		if isStatus || isIndex || t.loginMethod != "" && !isFallback(entry) {
			continue
		}
		file := "/" + strings.TrimPrefix(exchange.Replacer(t.at(h.path)).ReplaceAll(entry, ""), "/")
		for _, split := range matcher.SplitPath {
			if script, _, found := strings.Cut(file, split+"/"); found {
				file = script + split
			}
		}
		files = appendNew(files, file)
	}
	if len(files) == 0 {
		return []string{h.path}
	}
	return files
}

// rewrite returns what r makes of path.
func (t *tracer) rewrite(r rewrite.Rewrite, path string) string {
	// Regular expressions are compiled only in a handler that is provisioned, so they are applied here.
	expressions := r.PathRegexp
	r.PathRegexp = nil
	r.Query = nil
	r.Method = ""
	r.Rewrite(t.at(path), exchange.Replacer(t.request))
	path = t.request.URL.Path
	for _, e := range expressions {
		if re, err := regexp.Compile(e.Find); err == nil {
			path = re.ReplaceAllString(path, e.Replace)
		}
	}
	return "/" + strings.TrimPrefix(strings.ReplaceAll(path, "//", "/"), "/")
}
