package review

import (
	"fmt"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddysaml/caddy-saml/internal/gate/sites"
	"github.com/caddysaml/caddy-saml/internal/web"
)

// Site sorts a site's paths by what they need. The narrowest pattern that fits a path counts.
// One that is in several lists depends on more than the pattern says.
type Site struct {
	Name string `json:"name"`
	// Protected paths need a login. Public ones get the identity if there is one, and Open ones never do.
	Protected []string `json:"protected"`
	Public    []string `json:"public"`
	Open      []string `json:"open"`
	// PublicFiles are public only where a file exists and is no script. Otherwise they need a login.
	PublicFiles []string `json:"public_files,omitempty"`
	// IdleFiles are the patterns of `public_files` that open nothing.
	IdleFiles []IdlePattern `json:"idle_public_files,omitempty"`
	// Conditions say what decides, for a pattern whose requests are not all treated alike.
	Conditions []Condition `json:"conditions,omitempty"`
	// Redirects are given with no login. Refused paths get an error, whoever asks.
	Redirects []Redirect `json:"redirects,omitempty"`
	Refused   []string   `json:"refused,omitempty"`
	// Unknown lists the paths of which the review cannot tell whether they need a login.
	Unknown []string `json:"unknown,omitempty"`
	// UnknownFallbacks lists the patterns for files that need no login, where a proxied
	// app may answer for a missing one with a script.
	UnknownFallbacks []string `json:"unknown_fallbacks,omitempty"`
	// Verifies lists the paths that answer forward-auth calls.
	Verifies []string `json:"verifies,omitempty"`
	// Rules say who may enter each protected path.
	Rules []Rule `json:"rules,omitempty"`
	// Scripts say what may run with no login, in a site where other paths need one.
	Scripts []Script `json:"scripts,omitempty"`
}

// Rule is what a path asks beyond a login. A path that depends on more than itself has several.
type Rule struct {
	Path    string   `json:"path"`
	Require []string `json:"require"`
	// Except is the path without its "/*", which the pattern does not take, if that asks for less.
	Except string `json:"except,omitempty"`
}

// Redirect is a redirect that strangers get. To is as configured, with its placeholders.
type Redirect struct {
	Path string `json:"path"`
	To   string `json:"to"`
}

// Script is a script that may answer a public or open path.
type Script struct {
	Path   string `json:"path"`
	Script string `json:"script"`
}

func describe(v *view) Site {
	site := Site{Name: v.name, Protected: []string{}, Public: []string{}, Open: []string{}}
	treatments := make([]string, len(v.samples))
	for i, s := range v.samples {
		treatments[i] = s.treatment()
	}
	for i, s := range v.samples {
		if wider := nextWider(v.samples, s.pattern); wider >= 0 && treatments[wider] == treatments[i] {
			continue
		}
		for _, t := range s.listed() {
			site.add(v, s.pattern, t)
		}
		if on := conditionsOf(v, s); len(on) > 0 {
			site.Conditions = append(site.Conditions, Condition{Path: s.pattern, On: on})
		}
	}
	site.IdleFiles = idlePatterns(v)
	if samplesMissTheSite(v) {
		site.Unknown = appendNew(site.Unknown, everything)
	}
	return site
}

// add puts pattern in the lists that one of its trips calls for.
func (s *Site) add(v *view, pattern string, t trip) {
	end := t.end()
	switch {
	case t.guarded():
		s.Protected = appendNew(s.Protected, pattern)
		s.addRule(ruleFor(v, pattern, t))
		return
	case t.unknown():
		s.Unknown = appendNew(s.Unknown, pattern)
		return
	case end.Kind == sites.Verify:
		s.Verifies = appendNew(s.Verifies, pattern)
	case end.location != "":
		s.Redirects = appendNew(s.Redirects, Redirect{Path: pattern, To: end.location})
	case end.refuses:
		s.Refused = appendNew(s.Refused, pattern)
	case t.publicAsFile():
		s.PublicFiles = appendNew(s.PublicFiles, pattern)
	case t.public():
		s.Public = appendNew(s.Public, pattern)
	default:
		s.Open = appendNew(s.Open, pattern)
	}
	if script := t.script(); script != "" && script != t.sent && v.needsLogin() {
		s.Scripts = appendNew(s.Scripts, Script{Path: pattern, Script: shown(script)})
	}
	if v.mayHideFallback(t) && v.needsLogin() {
		s.UnknownFallbacks = appendNew(s.UnknownFallbacks, pattern)
	}
}

func (s *Site) addRule(rule Rule) {
	same := func(r Rule) bool {
		return r.Path == rule.Path && r.Except == rule.Except && slices.Equal(r.Require, rule.Require)
	}
	if !slices.ContainsFunc(s.Rules, same) {
		s.Rules = append(s.Rules, rule)
	}
}

func ruleFor(v *view, pattern string, t trip) Rule {
	rule := Rule{Path: pattern, Require: []string{}}
	var bareTrips []trip
	bare, isFolder := strings.CutSuffix(pattern, "/*")
	if isFolder && bare != "" && !strings.Contains(bare, "*") {
		bareTrips = v.trace(v.Nodes, probe{path: bare})
	}
	for _, h := range t.served() {
		if !h.guards() {
			continue
		}
		for _, r := range h.Directive.Policy.Require {
			rule.Require = append(rule.Require, r.String())
		}
		misses := func(other trip) bool { return !other.turnedAway() && !other.guardedBy(h.Node) }
		if slices.ContainsFunc(bareTrips, misses) {
			rule.Except = bare
		}
	}
	return rule
}

// listed returns the trips that a listing tells of. An error is left out if other requests of the pattern get in,
// and a redirect if strangers are served there anyway. So is the login that a missing public file needs.
func (s sample) listed() []trip {
	someGetIn := slices.ContainsFunc(s.trips, trip.getsIn)
	strangersGetIn := slices.ContainsFunc(s.trips, func(t trip) bool { return !t.turnedAway() && !t.guarded() })
	someAreFiles := slices.ContainsFunc(s.trips, trip.publicAsFile)
	return slices.DeleteFunc(slices.Clone(s.trips), func(t trip) bool {
		if t.getsIn() || !someGetIn {
			return t.guarded() && someAreFiles
		}
		return t.end().location == "" || strangersGetIn
	})
}

// treatment is the same for two samples if the same directives do the same to them.
func (s sample) treatment() string { return fmt.Sprint(s.ways()) }

// ways has one entry for each way in which the directives treat the listed trips.
func (s sample) ways() []string {
	var ways []string
	for _, t := range s.listed() {
		way := "served"
		if !t.getsIn() {
			way = "turned away " + t.end().location
		}
		for _, h := range t.served() {
			if h.step.Applies || h.hides || h.Kind == sites.Verify {
				way += fmt.Sprintf(" %p %t %t", h.Node, h.step.IsPublic, h.publicAsFile())
			}
		}
		ways = append(ways, way)
	}
	return sortedSet(ways)
}

// nextWider returns the index of the narrowest sample that holds all of pattern and more, or -1.
func nextWider(samples []sample, pattern string) int {
	found := -1
	for i, s := range samples {
		holds := web.Match(s.pattern, pattern) && !web.Match(pattern, s.pattern)
		if s.pattern == everything {
			holds = pattern != everything
		}
		if holds && (found < 0 || len(s.pattern) > len(samples[found].pattern)) {
			found = i
		}
	}
	return found
}

// samplesMissTheSite reports whether a regular expression, which may leave
// other paths alone, has turned every sample away from a site with a directive.
func samplesMissTheSite(v *view) bool {
	if !v.HasGate() || slices.ContainsFunc(v.trips, trip.getsIn) {
		return false
	}
	for _, t := range v.trips {
		for _, m := range matchersAt(t.end().Node) {
			if _, ok := m.(*caddyhttp.MatchPathRE); ok {
				return true
			}
		}
	}
	return false
}
