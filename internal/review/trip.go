package review

import (
	"slices"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/gate/sites"
)

// trip is one way through a site. That of a login, or of an error, goes on past the
// handler that answers, to show what that keeps from running.
type trip struct {
	// sent is the path that the client asked for.
	sent string
	hits []hit
	// laterScript is the script that the error routes, or the proxied server, may run if the file is missing.
	// Only a sample's trips have it.
	laterScript string
}

// hit is a handler that a trip meets.
type hit struct {
	*sites.Node
	role
	// path is as the handler gets it, and to as it leaves it. asked is as in gate.Paths.
	// For a proxy with a `rewrite` of its own, path is as the app gets it.
	path, to, asked string
	// step is set for a `saml` directive.
	step gate.Step
	// hides is whether it is a plug-in's handler with a directive inside.
	hides bool
	// fallback is whether it rewrites to one fixed path, for a file that is missing or for any request at all.
	fallback bool
}

// guards reports whether h is a directive that asks for a login.
func (h hit) guards() bool { return h.step.Applies && !h.step.IsPublic }

// publicAsFile reports whether h is a directive that lets the request pass by `public_files` alone.
func (h hit) publicAsFile() bool { return h.step.IsPublic && len(h.publicPatterns(h.asked)) == 0 }

// publicPatterns lists the patterns in the `public` of h's directive that take path.
func (h hit) publicPatterns(path string) []string { return patternsTaking(path, h.Directive.Public) }

// moves reports whether h changes the path by more than a prefix.
func (h hit) moves() bool { return h.to != h.path && !h.strips }

// lastHit returns the last of hits that fits.
func lastHit(hits []hit, fits func(hit) bool) (hit, bool) {
	for _, h := range slices.Backward(hits) {
		if fits(h) {
			return h, true
		}
	}
	return hit{}, false
}

// served returns the hits up to the one that answers.
func (t trip) served() []hit {
	if i := slices.IndexFunc(t.hits, func(h hit) bool { return h.answers }); i >= 0 {
		return t.hits[:i+1]
	}
	return t.hits
}

// end returns the hit that answers. If none does, it has no role and an empty Node.
func (t trip) end() hit {
	if i := slices.IndexFunc(t.hits, func(h hit) bool { return h.answers }); i >= 0 {
		return t.hits[i]
	}
	return hit{Node: new(sites.Node)}
}

// guarded reports whether the request needs a login.
func (t trip) guarded() bool { return slices.ContainsFunc(t.served(), hit.guards) }

func (t trip) guardedBy(n *sites.Node) bool {
	return slices.ContainsFunc(t.served(), func(h hit) bool { return h.Node == n && h.guards() })
}

// public reports whether the request needs no login, but gets the identity if there is one.
func (t trip) public() bool {
	return !t.guarded() && slices.ContainsFunc(t.served(), func(h hit) bool { return h.step.Applies })
}

// publicAsFile reports whether the request is public only if its file exists.
func (t trip) publicAsFile() bool {
	return t.public() && slices.ContainsFunc(t.served(), hit.publicAsFile)
}

// unknown reports whether the request may meet a directive inside a plug-in's handler.
func (t trip) unknown() bool {
	return slices.ContainsFunc(t.served(), func(h hit) bool { return h.hides })
}

// turnedAway reports whether the answer is a redirect or an error.
func (t trip) turnedAway() bool { return t.end().refuses }

// getsIn reports whether the request is served, or comes as far as being asked for a login.
func (t trip) getsIn() bool { return !t.turnedAway() || t.guarded() }

// unstripped reports whether a proxy gets the request with no directive before it.
func (t trip) unstripped() bool {
	metDirective := slices.ContainsFunc(t.served(), func(h hit) bool { return h.Kind == sites.Gate })
	return t.end().proxies && !metDirective && !t.unknown()
}

// source names where the answer comes from, so that two handlers for one app or one folder compare equal.
func (t trip) source() string {
	h, _ := lastHit(t.served(), func(h hit) bool { return h.source != "" })
	return h.source
}

// script returns the path of the script that may answer, or "". That is what a FastCGI
// server is asked for, or what any other upstream is asked for after a fallback.
func (t trip) script() string {
	end := t.end()
	fellBack := slices.ContainsFunc(t.served(), func(h hit) bool { return h.fallback })
	if end.fastCGI || end.proxies && fellBack {
		return end.path
	}
	return t.laterScript
}

// root returns the site's `root` as it is when the request is answered, or "".
func (t trip) root() string {
	h, _ := lastHit(t.served(), func(h hit) bool { return h.root != "" })
	return h.root
}
