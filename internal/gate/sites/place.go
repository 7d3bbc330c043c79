package sites

import (
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
)

// Place is what one directive must know of its surroundings.
type Place struct {
	// HasTemplates is true if its site has `templates`, whose httpInclude makes requests of its own.
	HasTemplates bool
	// HasForeign is true if its site has a handler that is not Caddy's own, which may be a cache.
	HasForeign bool
	// positions has an entry for each spot where the directive stands. A named route can be invoked at several.
	positions []*position
}

// position is one spot where a directive stands.
type position struct {
	node *Node
	// entry holds the matchers that a request has passed if it meets the directive at this spot.
	entry []caddyhttp.MatcherSets
	// stripsBefore holds the handlers that may strip a prefix from the path before the directive.
	stripsBefore []strip
	// later holds the handlers after the directive. It is nil if none of them has a bearing on the Destination.
	later []*Node
}

// strip is a `handle_path` or `uri strip_prefix`.
type strip struct {
	// when holds the matchers that it has beyond those of the directive.
	when   []caddyhttp.MatcherSets
	prefix string
}

// Bind returns the places of the directives in provisioned sites. It sets Followed on each of those directives.
func Bind(sites []*Site) map[*gate.Directive]Place {
	places := map[*gate.Directive]Place{}
	for _, site := range sites {
		hasTemplates := len(site.Delimiters()) > 0
		hasForeign := slices.ContainsFunc(site.All(), (*Node).IsForeign)
		for _, nodes := range [][]*Node{site.Nodes, site.Errors} {
			for i, node := range nodes {
				d := node.Directive
				if d == nil {
					continue
				}
				place, seenBefore := places[d]
				d.Followed = Followed(nodes[i:]) && (d.Followed || !seenBefore)
				place.HasTemplates = place.HasTemplates || hasTemplates
				place.HasForeign = place.HasForeign || hasForeign
				place.positions = append(place.positions, site.positionOf(node, nodes[:i], nodes[i+1:]))
				places[d] = place
			}
		}
	}
	return places
}

func (s *Site) positionOf(node *Node, before, after []*Node) *position {
	p := &position{node: node, entry: matchersAround(node.Within)}
	for _, earlier := range before {
		prefix := earlier.strippedPrefix()
		if prefix == "" || !earlier.Leads(node) {
			continue
		}
		own := earlier.apart(node)
		if p.stripsBefore == nil {
			// The entry is tried on the path as it was sent, which the matchers after a strip never saw.
			p.entry = matchersAround(earlier.Within[:len(earlier.Within)-len(own)])
		}
		p.stripsBefore = append(p.stripsBefore, strip{when: matchersAround(own), prefix: prefix})
	}
	if len(s.Hosts) > 0 {
		p.entry = append(p.entry, caddyhttp.MatcherSets{{s.Hosts}})
	}
	reachable := slices.DeleteFunc(slices.Clone(after), func(later *Node) bool { return !node.Leads(later) })
	if node.Kind == Gate && slices.ContainsFunc(reachable, (*Node).bearsOnDestination) {
		p.later = reachable
	}
	return p
}

func matchersAround(routes []*Route) (all []caddyhttp.MatcherSets) {
	for _, route := range routes {
		all = append(all, route.Match)
	}
	return all
}

func passesAll(r *http.Request, all []caddyhttp.MatcherSets) bool {
	for _, sets := range all {
		if ok, _ := sets.AnyMatchWithError(r); !ok {
			return false
		}
	}
	return true
}

// positionFor returns the spot at which r meets the directive, or nil if that is not known.
func (p Place) positionFor(r *http.Request, sent gate.Target) *position {
	if len(p.positions) == 1 {
		return p.positions[0]
	}
	defer retarget(r, sent)()
	for _, candidate := range p.positions {
		if passesAll(r, candidate.entry) {
			return candidate
		}
	}
	return nil
}

// Paths returns the forms that r's target has had on its way to the directive. It leaves r as it was.
func (p Place) Paths(r *http.Request) gate.Paths {
	original := exchange.Sent(r)
	sent := gate.Target{Method: original.Method, URL: original.URL}
	paths := gate.Paths{Sent: sent, Asked: sent, Rewritten: gate.Target{Method: r.Method, URL: r.URL}}
	if sent.Is(paths.Rewritten) {
		return paths
	}
	paths.Rewritten.URL = new(*r.URL) // matchers are tried by changing r.URL in place
	position := p.positionFor(r, sent)
	if position == nil {
		return paths
	}
	defer retarget(r, sent)()
	for _, strip := range position.stripsBefore {
		if passesAll(r, strip.when) {
			rewrite.Rewrite{StripPathPrefix: strip.prefix}.Rewrite(r, exchange.Replacer(r))
		}
	}
	paths.Asked.URL = new(*r.URL)
	return paths
}

// retarget gives r another target until undo is called. It changes r in place, since placeholders read it there.
func retarget(r *http.Request, t gate.Target) (undo func()) {
	method, u, uri := r.Method, *r.URL, r.RequestURI
	r.Method = t.Method
	*r.URL = *t.URL
	return func() {
		r.Method = method
		*r.URL = u
		r.RequestURI = uri
	}
}

// Followed reports whether every request goes straight from the first of nodes to a directive that may name a
// scope. Their matchers must not depend on who is signed in, as that is not known until the scope is.
func Followed(nodes []*Node) bool {
	for i := 0; i+1 < len(nodes) && nodes[i].Kind == Gate; i++ {
		node, next := nodes[i], nodes[i+1]
		if next.Kind != Gate || next.Directive == nil || !readsOnlyTheTarget(next.Match) {
			return false
		}
		if !node.Leads(next) || !Always(next.apart(node)) || slices.ContainsFunc(node.apart(next), isOnAnswer) {
			return false
		}
		if next.Directive.Scoped() {
			return true
		}
	}
	return false
}

func isOnAnswer(r *Route) bool { return r.OnAnswer }

// readsOnlyTheTarget reports whether matchers go by nothing but the host, the path and the method.
func readsOnlyTheTarget(sets caddyhttp.MatcherSets) bool {
	for _, matcher := range slices.Concat(sets...) {
		switch m := matcher.(type) {
		case *caddyhttp.MatchPath:
			if hasPlaceholder(*m) {
				return false
			}
		case *caddyhttp.MatchHost:
			if hasPlaceholder(*m) {
				return false
			}
		case *caddyhttp.MatchNot:
			if !readsOnlyTheTarget(m.MatcherSets) {
				return false
			}
		case *caddyhttp.MatchPathRE, *caddyhttp.MatchMethod:
		default:
			return false
		}
	}
	return true
}

func hasPlaceholder(patterns []string) bool { return strings.Contains(strings.Join(patterns, ""), "{") }
