package review

import (
	"net/url"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/gate/sites"
)

// What a directive does with a request is left to the gate's own code. That
// asks where the request is going, so it runs once the whole trip is known.

// meetDirectives returns t, a trip through nodes, with the step of each directive.
// It returns several if a directive's matcher may go either way.
func (a *asker) meetDirectives(t trip, nodes []*sites.Node) []trip {
	trips := []trip{t}
	for i, h := range t.hits {
		if h.Kind != sites.Gate || h.Directive == nil {
			continue
		}
		destination := destinationOf(t, i, nodes)
		steps := []gate.Step{a.meet(h, destination, maybe)}
		if sure := a.meet(h, destination, yes); sure.Applies != steps[0].Applies {
			steps = append(steps, sure)
		}
		var longer []trip
		for _, before := range trips {
			for _, step := range steps {
				hits := slices.Clone(before.hits)
				hits[i].step = step
				longer = append(longer, trip{sent: t.sent, hits: hits})
			}
		}
		trips = longer[:min(len(longer), maxTrips)]
	}
	return trips
}

// meet returns what h's directive does with the probe. least is the answer that counts as a match.
func (a *asker) meet(h hit, destination gate.Destination, least answer) gate.Step {
	paths := gate.Paths{Sent: target(a.path), Asked: target(h.asked), Rewritten: target(h.path)}
	f := facts{asker: a, match: h.Match, least: least, destination: destination}
	step, _ := h.Directive.Meet(paths, f) // it fails only if f does
	return step
}

func target(path string) gate.Target { return gate.Target{URL: &url.URL{Path: path}} }

// destinationOf says where t goes after the directive that is its hit of that index.
// A file that the client asks for is taken to exist, unless t falls back to another.
func destinationOf(t trip, index int, nodes []*sites.Node) gate.Destination {
	end := t.end()
	last := t.served()[len(t.served())-1]
	d := gate.Destination{Path: last.asked, Mounts: mountsOf(t, index, nodes), IsScript: end.fastCGI}
	if end.fastCGI || end.files && !strings.HasSuffix(end.path, "/") {
		d.File = end.path
	}
	hasFolder := (end.files || t.root() != "") && !isMissing(t.folder())
	d.Exists = hasFolder && !end.fastCGI && !end.refuses && last.to == last.asked
	return d
}

// mountsOf lists the prefixes under which the matcher of that directive may name the app's paths.
func mountsOf(t trip, index int, nodes []*sites.Node) []string {
	directive := t.hits[index].Node
	place := slices.Index(nodes, directive)
	stripped := ""
	var mounts []string
	for _, n := range nodes[place+1:] {
		prefix := prefixStrippedBy(n)
		if prefix == "" {
			continue
		}
		if slices.ContainsFunc(t.served(), func(h hit) bool { return h.Node == n }) {
			stripped += prefix
		} else if standsOnTheWay(n, t.end().Node) {
			mounts = append(mounts, stripped+prefix)
		}
	}
	mounts = append(mounts, stripped)
	nested := stripped
	for _, n := range slices.Backward(nodes[:place]) {
		if prefix := prefixStrippedBy(n); prefix != "" && n.Leads(directive) {
			nested = prefix + nested
			mounts = append(mounts, prefix+stripped, nested)
		}
	}
	return sortedSet(mounts)
}

// prefixStrippedBy returns a prefix with a slash at its start and none at its end, or "".
func prefixStrippedBy(n *sites.Node) string {
	r, ok := n.Handler.(*rewrite.Rewrite)
	if !ok {
		return ""
	}
	return strings.TrimSuffix("/"+strings.Trim(r.StripPathPrefix, "/"), "/")
}

// standsOnTheWay reports whether only n's own matcher keeps a request for end from meeting n.
func standsOnTheWay(n, end *sites.Node) bool {
	block := n.Within[:len(n.Within)-1]
	return len(end.Within) >= len(block) && slices.Equal(end.Within[:len(block)], block)
}

// facts implements gate.Facts for one directive.
type facts struct {
	*asker
	match       caddyhttp.MatcherSets
	least       answer
	destination gate.Destination
}

func (f facts) Matches(t gate.Target) (bool, error) {
	return f.ask(f.match, t.URL.Path) >= f.least, nil
}

func (f facts) Destination() gate.Destination { return f.destination }

func (facts) Expand(string, *url.URL, *url.URL) (string, []string) { return anyText, nil }

func (facts) IsPreflight() bool { return false }
