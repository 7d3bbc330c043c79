package sites

import (
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/templates"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
)

// Place is what one directive must know of its surroundings. The zero Place has none.
type Place struct {
	// Includes is whether its site has `templates`, whose httpInclude makes requests of its own.
	Includes bool
	// ways has one entry for each place where the directive stands. A named route can have several.
	ways []way
}

// way is the prefixes that are stripped before a directive, for the requests that match entry.
type way struct {
	entry  []caddyhttp.MatcherSets
	mounts []mount
}

type mount struct {
	when   []caddyhttp.MatcherSets
	prefix string
}

// Bind completes the directives of provisioned sites, and returns their places.
func Bind(sites []*Site) map[*gate.Directive]Place {
	places := map[*gate.Directive]Place{}
	for _, site := range sites {
		includes, names := len(site.Delimiters()) > 0, site.HeaderNames()
		for _, nodes := range [][]*Node{site.Nodes, site.Errors} {
			for i, n := range nodes {
				d := n.Directive
				if d == nil {
					continue
				}
				d.Strip = d.Strip.With(names...)
				place, again := places[d]
				d.Followed = Followed(nodes[i:]) && (d.Followed || !again)
				places[d] = Place{place.Includes || includes, append(place.ways, site.wayTo(n, nodes[:i]))}
			}
		}
	}
	return places
}

// All lists the site's handlers, those for errors too.
func (s *Site) All() []*Node { return slices.Concat(s.Nodes, s.Errors) }

// HeaderNames lists the further headers that the site's directives set, but not Authorization, which is also the client's.
func (s *Site) HeaderNames() (names []string) {
	for _, n := range s.All() {
		if n.Directive != nil {
			names = append(names, n.Directive.Forwarding.JWTHeader)
			for _, extra := range n.Directive.Forwarding.Extra {
				names = append(names, extra.Name)
			}
		}
	}
	return slices.DeleteFunc(names, func(name string) bool { return name == "" || name == "Authorization" })
}

// Delimiters lists what begins an action, for each `templates` of the site.
func (s *Site) Delimiters() (delimiters []string) {
	for _, n := range s.All() {
		if t, ok := n.Handler.(*templates.Templates); ok && len(t.Delimiters) > 0 && t.Delimiters[0] != "" {
			delimiters = append(delimiters, t.Delimiters[0])
		} else if ok {
			delimiters = append(delimiters, "{{")
		}
	}
	return delimiters
}

// Followed reports whether every request goes straight from the first of nodes to a directive that may name a
// scope. Their matchers must not depend on who is signed in, as that is not known until the scope is.
func Followed(nodes []*Node) bool {
	for i := 0; i+1 < len(nodes) && nodes[i].Kind == Gate; i++ {
		n, next := nodes[i], nodes[i+1]
		if next.Kind != Gate || next.Directive == nil || !n.Leads(next) || !Always(next.apart(n)) || !isPlain(next.Match) {
			return false
		}
		if slices.ContainsFunc(n.apart(next), func(r *Route) bool { return r.OnAnswer }) {
			return false
		}
		if next.Directive.Scoped() {
			return true
		}
	}
	return false
}

func isPlain(sets caddyhttp.MatcherSets) bool {
	for _, matcher := range slices.Concat(sets...) {
		switch m := matcher.(type) {
		case *caddyhttp.MatchPath:
			if strings.Contains(strings.Join(*m, ""), "{") {
				return false
			}
		case *caddyhttp.MatchHost:
			if strings.Contains(strings.Join(*m, ""), "{") {
				return false
			}
		case *caddyhttp.MatchNot:
			if !isPlain(m.MatcherSets) {
				return false
			}
		case *caddyhttp.MatchPathRE, *caddyhttp.MatchMethod:
		default:
			return false
		}
	}
	return true
}

func (s *Site) wayTo(n *Node, before []*Node) (w way) {
	for _, earlier := range before {
		if r, ok := earlier.Handler.(*rewrite.Rewrite); ok && r.StripPathPrefix != "" && earlier.Leads(n) {
			if w.mounts == nil {
				w.entry = conditions(earlier.Within[:len(earlier.Within)-len(earlier.apart(n))])
			}
			w.mounts = append(w.mounts, mount{conditions(earlier.apart(n)), r.StripPathPrefix})
		}
	}
	if w.mounts == nil {
		w.entry = conditions(n.Within)
	}
	if len(s.Hosts) > 0 {
		w.entry = append(w.entry, caddyhttp.MatcherSets{{s.Hosts}})
	}
	return w
}

func conditions(routes []*Route) (all []caddyhttp.MatcherSets) {
	for _, r := range routes {
		all = append(all, r.Match)
	}
	return all
}

// Paths returns the forms of r's target at the directive. It leaves r as it was.
func (p Place) Paths(r *http.Request) gate.Paths {
	sent := exchange.Sent(r)
	paths := gate.Paths{Sent: gate.Target{Method: sent.Method, URL: sent.URL}, Rewritten: gate.Target{Method: r.Method, URL: r.URL}}
	if paths.Asked = paths.Sent; paths.Sent.Is(paths.Rewritten) {
		return paths
	}
	paths.Rewritten.URL = new(*r.URL)
	defer As(r, paths.Sent)()
	holds := func(all []caddyhttp.MatcherSets) bool {
		return !slices.ContainsFunc(all, func(sets caddyhttp.MatcherSets) bool { ok, _ := sets.AnyMatchWithError(r); return !ok })
	}
	i := slices.IndexFunc(p.ways, func(w way) bool { return len(p.ways) == 1 || holds(w.entry) })
	if i < 0 {
		return paths
	}
	for _, m := range p.ways[i].mounts {
		if holds(m.when) {
			paths.Mounted = append(paths.Mounted, gate.Target{Method: r.Method, URL: new(*r.URL)})
			rewrite.Rewrite{StripPathPrefix: m.prefix}.Rewrite(r, exchange.Replacer(r))
		}
	}
	paths.Asked.URL = new(*r.URL)
	return paths
}

// As gives r another target until undo is called. It is changed in place, since placeholders read it there.
func As(r *http.Request, t gate.Target) (undo func()) {
	method, u, uri := r.Method, *r.URL, r.RequestURI
	r.Method, *r.URL = t.Method, *t.URL
	return func() { r.Method, *r.URL, r.RequestURI = method, u, uri }
}
