package review

import (
	"context"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"

	"github.com/caddysaml/caddy-saml/internal/gate"
)

// answer is what a matcher makes of a probe.
type answer int

const (
	no answer = iota
	maybe
	yes
)

func answerOf(ok bool) answer {
	if ok {
		return yes
	}
	return no
}

// probe is a sample request.
type probe struct {
	path string
	// login is the method of a request to our endpoints, which has no session and names no file. It is "" for any other.
	login string
	// status is that of the error, for a request in the error routes.
	status string
	// plain leaves out the rewrites, but for those that strip a prefix.
	plain bool
}

// asker puts one probe to matchers.
type asker struct {
	probe
	request *http.Request
}

func (v *view) asker(p probe) *asker {
	r := &http.Request{Method: p.login, Host: v.hosts[0], URL: &url.URL{Path: p.path}, Header: http.Header{}, Body: http.NoBody}
	r = r.WithContext(context.WithValue(r.Context(), http.LocalAddrContextKey, new(net.TCPAddr))) // for placeholders
	return &asker{probe: p, request: caddyhttp.PrepareRequest(r, caddy.NewReplacer(), nil, new(caddyhttp.Server))}
}

func (a *asker) at(path string) *http.Request {
	*a.request.URL = url.URL{Path: path}
	return a.request
}

func (a *asker) ask(sets caddyhttp.MatcherSets, path string) answer {
	best := answerOf(len(sets) == 0)
	for _, set := range sets {
		worst := yes
		for i := range set {
			worst = min(worst, a.askOne(set[i:i+1], path))
		}
		best = max(best, worst)
	}
	return best
}

func (a *asker) askOne(one caddyhttp.MatcherSet, path string) answer {
	switch m := one[0].(type) {
	case *caddyhttp.MatchNot:
		return yes - a.ask(m.MatcherSets, path)
	case *caddyhttp.MatchHost:
		if !strings.Contains(strings.Join(*m, ""), "{") {
			return answerOf(covers(*m, a.request.Host))
		}
	case *caddyhttp.MatchPath, *caddyhttp.MatchPathRE:
		ok, _ := one.MatchWithError(a.at(path))
		return answerOf(ok)
	case *caddyhttp.MatchMethod:
		if a.login != "" {
			return answerOf(slices.Contains(*m, a.login))
		}
	case *fileserver.MatchFile:
		if fallback := slices.ContainsFunc(m.TryFiles, isFallback); fallback || a.login != "" {
			return answerOf(fallback)
		}
	case *caddyhttp.MatchExpression:
		return a.askStatus(m.Expr)
	default:
		if a.login != "" && isOurMatcher(m) {
			return no
		}
	}
	return maybe
}

// statusTest is one of the tests that `handle_errors STATUS...` stands for: a range, or a list.
var statusTest = regexp.MustCompile(`^\{http.error.status_code\} (?:>= (\d{3}) && \{http.error.status_code\} <= (\d{3})|(?:in|==) ([\[\]\d, ]+))$`)

func (a *asker) askStatus(expression string) (best answer) {
	for test := range strings.SplitSeq(expression, " || ") {
		m := statusTest.FindStringSubmatch(test)
		if m == nil || len(a.status) != 3 {
			return maybe
		}
		best = max(best, answerOf(m[1] <= a.status && a.status <= m[2] || strings.Contains(m[3], a.status)))
	}
	return best
}

// isFallback reports whether an entry of `try_files` names one file, which is taken to exist.
func isFallback(entry string) bool { return !strings.ContainsAny(entry, "{=") }

func isOurMatcher(m any) bool { return caddy.GetModuleID(m) == "http.matchers.saml" }

// facts implements gate.Facts for one directive.
type facts struct {
	*asker
	match caddyhttp.MatcherSets
	// least is the answer that counts as a match.
	least answer
}

func (f facts) Matches(t gate.Target) (bool, error) {
	return f.ask(f.match, t.URL.Path) >= f.least, nil
}

func (facts) Expand(string, *url.URL, *url.URL) (string, []string) { return anyText, nil }

// meet asks the gate itself what the directive does with the probe.
func (a *asker) meet(h hit, least answer) gate.Step {
	at := func(path string) gate.Target { return gate.Target{URL: &url.URL{Path: path}} }
	step, _ := h.Directive.Meet(gate.Paths{Sent: at(a.path), Asked: at(h.asked), Rewritten: at(h.path)}, facts{a, h.Match, least})
	return step
}

func (facts) IsPreflight() bool { return false }

func (facts) Destination() gate.Destination { return gate.Destination{} }
