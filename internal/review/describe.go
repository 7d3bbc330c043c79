package review

import (
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/gate/sites"
	"github.com/caddysaml/caddy-saml/internal/web"
)

// Site sorts a site's paths by what they need. The narrowest pattern that fits a path counts.
// One that is in several lists depends on more than the path.
type Site struct {
	Name string `json:"name"`
	// Protected paths need a login. Public ones get the identity if there is one, and Open ones never do.
	Protected []string `json:"protected"`
	Public    []string `json:"public"`
	Open      []string `json:"open"`
	// Verifies lists the paths that answer forward-auth calls.
	Verifies []string `json:"verifies,omitempty"`
	// Rules say who may enter each protected path.
	Rules []Rule `json:"rules,omitempty"`
}

// Rule is what a path asks beyond a login. A path that depends on more than itself has several.
type Rule struct {
	Path    string   `json:"path"`
	Require []string `json:"require"`
	// Except is the path without its "/*", which the pattern does not take, if that asks for less.
	Except string `json:"except,omitempty"`
}

func (v *view) describe() Site {
	site := Site{Name: v.name, Protected: []string{}, Public: []string{}, Open: []string{}}
	treatments := make([]string, len(v.samples))
	for i, s := range v.samples {
		treatments[i] = s.treatment()
	}
	for i, s := range v.samples {
		if wider := v.nextWider(s.pattern); wider >= 0 && treatments[wider] == treatments[i] {
			continue
		}
		for _, t := range s.trips {
			if list := site.listFor(t); list != nil && !slices.Contains(*list, s.pattern) {
				*list = append(*list, s.pattern)
			}
			if rule := v.ruleFor(s.pattern, t); t.guarded() && !slices.ContainsFunc(site.Rules, func(r Rule) bool { return reflect.DeepEqual(r, rule) }) {
				site.Rules = append(site.Rules, rule)
			}
		}
	}
	return site
}

func (v *view) ruleFor(pattern string, t trip) Rule {
	rule := Rule{Path: pattern, Require: []string{}}
	bare, isFolder := strings.CutSuffix(pattern, "/*")
	for _, h := range t.served() {
		if !h.guards() {
			continue
		}
		for _, r := range h.Directive.Policy.Require {
			rule.Require = append(rule.Require, r.String())
		}
		misses := func(other trip) bool { return !other.turnedAway() && !other.guardedBy(h.Node) }
		if isFolder && bare != "" && !strings.Contains(bare, "*") && slices.ContainsFunc(v.trace(v.Nodes, probe{path: bare}), misses) {
			rule.Except = bare
		}
	}
	return rule
}

// listFor returns nil for a request that is turned away without a login.
func (s *Site) listFor(t trip) *[]string {
	switch {
	case t.guarded():
		return &s.Protected
	case t.end().Kind == sites.Verify:
		return &s.Verifies
	case t.turnedAway():
		return nil
	case slices.ContainsFunc(t.served(), func(h hit) bool { return h.step.Applies }):
		return &s.Public
	}
	return &s.Open
}

// treatment is the same for two samples if the same directives do the same to them.
func (s sample) treatment() string {
	var ways []string
	for _, t := range s.trips {
		if t.turnedAway() && !t.guarded() {
			continue
		}
		way := "served"
		for _, h := range t.served() {
			if h.step.Applies || h.Kind == sites.Verify {
				way += fmt.Sprintf(" %p %t", h.Node, h.step.IsPublic)
			}
		}
		ways = append(ways, way)
	}
	return fmt.Sprint(slices.Compact(slices.Sorted(slices.Values(ways))))
}

// nextWider returns the narrowest sample that holds all of pattern and more, or -1.
func (v *view) nextWider(pattern string) int {
	found := -1
	for i, s := range v.samples {
		holds := web.Match(s.pattern, pattern) && !web.Match(pattern, s.pattern) || s.pattern == everything && pattern != everything
		if holds && (found < 0 || len(s.pattern) > len(v.samples[found].pattern)) {
			found = i
		}
	}
	return found
}
