package review

import (
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/gate/sites"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
)

// maxTrips bounds the ways that are followed for one probe.
const maxTrips = 64

// trip is one way through a site. That of a login, or of an error, goes on past the
// handler that answers, to show what that keeps from running.
type trip struct {
	sent string
	hits []hit
}

// hit is a handler that a trip meets.
type hit struct {
	*sites.Node
	role
	// path is as the handler gets it, and to as it leaves it. asked is as in gate.Paths.
	path, to, asked string
	// step is set for a `saml` directive.
	step gate.Step
}

func (h hit) guards() bool { return h.step.Applies && !h.step.IsPublic }

// moves reports whether h changes the path by more than a prefix.
func (h hit) moves() bool { return h.to != h.path && !h.strips }

func is(kind sites.Kind) func(hit) bool { return func(h hit) bool { return h.Kind == kind } }

// served returns the hits up to the one that answers.
func (t trip) served() []hit {
	if i := slices.IndexFunc(t.hits, func(h hit) bool { return h.answers }); i >= 0 {
		return t.hits[:i+1]
	}
	return t.hits
}

// end returns the hit that answers. If none does, it has no role and an empty Node.
func (t trip) end() hit {
	if served := t.served(); len(served) > 0 && served[len(served)-1].answers {
		return served[len(served)-1]
	}
	return hit{Node: new(sites.Node)}
}

func (t trip) guarded() bool    { return slices.ContainsFunc(t.served(), hit.guards) }
func (t trip) turnedAway() bool { return t.end().refuses }

func (t trip) guardedBy(n *sites.Node) bool {
	return slices.ContainsFunc(t.served(), func(h hit) bool { return h.Node == n && h.guards() })
}

// source names where the answer comes from, so that two handlers for one app or one folder compare equal.
func (t trip) source() (source string) {
	for _, h := range t.served() {
		if h.source != "" {
			source = h.source
		}
	}
	return source
}

// position is how far a trip has come.
type position struct {
	hits        []hit
	path, asked string
	// inside holds the routes that it is in, and passed the last that it did not enter.
	inside []*sites.Route
	passed *sites.Route
	groups []string
}

type tracer struct {
	*asker
	trips []trip
}

// trace returns the ways that p can go through nodes.
func (v *view) trace(nodes []*sites.Node, p probe) []trip {
	t := tracer{asker: v.asker(p)}
	t.follow(nodes, position{path: p.path, asked: p.path})
	return t.trips
}

// follow calls itself for each other way that it comes upon.
func (t *tracer) follow(nodes []*sites.Node, at position) {
	if len(t.trips) >= maxTrips {
		return
	}
	for ; len(nodes) > 0; nodes = nodes[1:] {
		n := nodes[0]
		for len(at.inside) > 0 && !slices.Contains(n.Within, at.inside[len(at.inside)-1]) {
			if at.inside[len(at.inside)-1].Terminal {
				t.trips = append(t.trips, trip{t.path, at.hits})
				return
			}
			at.inside = at.inside[:len(at.inside)-1]
		}
		if !t.enter(nodes, &at) {
			continue
		}
		ways := t.run(hit{Node: n, role: roleOf(n), path: at.path, to: at.path, asked: at.asked})
		for _, h := range ways[1:] {
			t.follow(nodes[1:], at.after(h))
		}
		if at = at.after(ways[0]); ways[0].answers && t.login == "" && ways[0].name != "error" {
			break
		}
	}
	t.trips = append(t.trips, trip{t.path, at.hits})
}

func (at position) after(h hit) position {
	at.hits, at.path, at.asked = append(slices.Clip(at.hits), h), h.to, h.asked
	return at
}

// enter reports whether the trip gets into the routes around the first of nodes.
func (t *tracer) enter(nodes []*sites.Node, at *position) bool {
	n := nodes[0]
	for i := len(at.inside); i < len(n.Within); i++ {
		route := n.Within[i]
		if route == at.passed || route.OnAnswer || slices.Contains(at.groups, route.Group) {
			return false
		}
		without := *at
		without.passed = route
		switch t.ask(route.Match, at.path) {
		case no:
			*at = without
			return false
		case maybe:
			if i == len(n.Within)-1 && route.Group == "" && !route.Terminal && roleOf(n) == (role{}) {
				return false // it makes no difference
			}
			if !(trip{hits: at.hits}).end().answers {
				t.follow(nodes, without)
			}
		}
		if at.inside = append(slices.Clip(at.inside), route); route.Group != "" {
			at.groups = append(slices.Clip(at.groups), route.Group)
		}
	}
	return true
}

// run returns what h's handler can make of the probe: at least one way.
func (t *tracer) run(h hit) []hit {
	if h.Kind == sites.Gate && h.Directive != nil {
		other := h
		if h.step, other.step = t.meet(h, maybe), t.meet(h, yes); h.step.Applies != other.step.Applies {
			return []hit{h, other}
		}
	}
	r, ok := h.Handler.(*rewrite.Rewrite)
	if !ok || t.plain && !h.strips {
		return []hit{h}
	}
	if h.strips {
		h.asked = t.rewrite(rewrite.Rewrite{StripPathPrefix: r.StripPathPrefix}, h.asked)
	}
	var ways []hit
	repl := exchange.Replacer(t.request)
	for _, entry := range t.filesTried(h.Node) {
		t.at(h.path)
		repl.Set("http.matchers.file.relative", "/"+strings.TrimPrefix(repl.ReplaceAll(entry, ""), "/"))
		h.to = t.rewrite(*r, h.path)
		ways = append(ways, h)
	}
	return ways
}

// filesTried lists what the `file` matcher around n may have found: at least one entry.
func (t *tracer) filesTried(n *sites.Node) (entries []string) {
	for _, m := range matchersAt(n) {
		if file, ok := m.(*fileserver.MatchFile); ok {
			entries = slices.DeleteFunc(slices.Clone(file.TryFiles), func(entry string) bool {
				// php_fastcgi redirects to a folder before it tries the folder's index.
				return strings.HasPrefix(entry, "=") || entry == pathPlaceholder+"/index.php" || t.login != "" && !isFallback(entry)
			})
		}
	}
	if len(entries) == 0 {
		return []string{pathPlaceholder}
	}
	return entries
}

func (t *tracer) rewrite(r rewrite.Rewrite, path string) string {
	// Regular expressions are compiled only in a handler that is provisioned.
	expressions := r.PathRegexp
	r.Method, r.PathRegexp, r.Query = "", nil, nil
	r.Rewrite(t.at(path), exchange.Replacer(t.request))
	path = t.request.URL.Path
	for _, e := range expressions {
		if re, err := regexp.Compile(e.Find); err == nil {
			path = re.ReplaceAllString(path, e.Replace)
		}
	}
	return "/" + strings.TrimPrefix(strings.ReplaceAll(path, "//", "/"), "/")
}
