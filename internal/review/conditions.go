package review

import (
	"slices"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddysaml/caddy-saml/internal/gate/sites"
)

// Condition says what, besides the path, decides how a request is treated.
type Condition struct {
	Path string   `json:"path"`
	On   []string `json:"on"`
}

const onFile = "whether a file exists"

// conditionWords says what Caddy's matchers and ours go by.
var conditionWords = map[string]string{
	"method":        "the method",
	"query":         "the query",
	"header":        "a header",
	"header_regexp": "a header",
	"expression":    "an expression",
	"remote_ip":     "the client's address",
	"client_ip":     "the client's address",
	"protocol":      "the protocol",
	"host":          "the host",
	"vars":          "a variable",
	"vars_regexp":   "a variable",
	"saml":          "who is signed in",
	"file":          onFile,
}

// conditionsOf says what decides between the listed trips of s, if they are not all treated alike. That is
// the matchers of the directives that apply to only some or, failing that, of the handlers that only some meet.
func conditionsOf(v *view, s sample) []string {
	if len(s.ways()) < 2 {
		return nil
	}
	trips := s.listed()
	if on := openQuestions(v, trips, func(h hit) bool { return h.step.Applies }); len(on) > 0 {
		return on
	}
	on := openQuestions(v, trips, func(hit) bool { return true })
	if _, tries := lastHit(trips[0].served(), func(h hit) bool { return h.tries }); tries && len(on) == 0 {
		return []string{onFile}
	}
	if len(on) > 1 { // every PHP site asks for files
		return slices.DeleteFunc(on, func(words string) bool { return words == onFile })
	}
	return on
}

// openQuestions words the matchers that can go either way, around the hits that count and that only some trips have.
func openQuestions(v *view, trips []trip, counts func(hit) bool) (on []string) {
	for _, t := range trips {
		for _, h := range t.served() {
			lacksIt := func(other trip) bool {
				return !slices.ContainsFunc(other.served(), func(o hit) bool { return o.Node == h.Node && counts(o) })
			}
			if counts(h) && slices.ContainsFunc(trips, lacksIt) {
				on = append(on, questionsAt(v, h.Node, t.sent)...)
			}
		}
	}
	return sortedSet(on)
}

func questionsAt(v *view, n *sites.Node, path string) (on []string) {
	a := v.asker(probe{})
	matchers := matchersAt(n)
	for i, m := range matchers {
		if a.askOne(matchers[i:i+1], path) != maybe {
			continue
		}
		name := caddy.GetModuleName(m)
		words, known := conditionWords[name]
		if !known {
			words = "the `" + name + "` matcher"
		}
		on = append(on, words)
	}
	return on
}
