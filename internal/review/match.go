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

	"github.com/caddysaml/caddy-saml/internal/gate/sites"
)

// answer is what a matcher makes of a probe. In this order, min is "and", and max is "or".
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

func (a answer) not() answer { return yes - a }

// probe is a sample request.
type probe struct {
	path string
	// loginMethod is the method of a request to our endpoints, which has no session and names no file.
	// It is "" for any other request.
	loginMethod string
	// status is that of the error, for a request in the error routes.
	status string
	// withoutRewrites leaves out the rewrites, but for those that strip a prefix.
	withoutRewrites bool
}

// asker puts one probe to matchers.
type asker struct {
	probe
	request *http.Request
}

func (v *view) asker(p probe) *asker {
	r := &http.Request{
		Method: p.loginMethod,
		Host:   v.hosts[0],
		URL:    &url.URL{Path: p.path},
		Header: http.Header{},
		Body:   http.NoBody,
	}
	// Some placeholders read the local address.
	r = r.WithContext(context.WithValue(r.Context(), http.LocalAddrContextKey, new(net.TCPAddr)))
	return &asker{probe: p, request: caddyhttp.PrepareRequest(r, caddy.NewReplacer(), nil, new(caddyhttp.Server))}
}

// at changes the path of a's request, and returns the request.
func (a *asker) at(path string) *http.Request {
	*a.request.URL = url.URL{Path: path}
	return a.request
}

// ask returns whether any of sets takes the probe, were path its path. No sets at all take everything.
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

// askOne takes a set of one matcher.
func (a *asker) askOne(one caddyhttp.MatcherSet, path string) answer {
	isLogin := a.loginMethod != ""
	switch m := one[0].(type) {
	case *caddyhttp.MatchNot:
		return a.ask(m.MatcherSets, path).not()
	case *caddyhttp.MatchHost:
		if !strings.Contains(strings.Join(*m, ""), "{") {
			return answerOf(covers(*m, a.request.Host))
		}
	case *caddyhttp.MatchPath, *caddyhttp.MatchPathRE:
		ok, _ := one.MatchWithError(a.at(path))
		return answerOf(ok)
	case *caddyhttp.MatchMethod:
		if isLogin {
			return answerOf(slices.Contains(*m, a.loginMethod))
		}
	case *fileserver.MatchFile:
		if slices.ContainsFunc(m.TryFiles, isFallback) {
			return yes
		}
		if isLogin {
			return no
		}
	case *caddyhttp.MatchExpression:
		return a.askStatus(m.Expr)
	default:
		if isLogin && sites.IsOurMatcher(m) {
			return no
		}
	}
	return maybe
}

// entersAll reports whether a request for path may enter all of routes.
func (a *asker) entersAll(routes []*sites.Route, path string) bool {
	return !slices.ContainsFunc(routes, func(r *sites.Route) bool { return a.ask(r.Match, path) == no })
}

// statusTest is one of the tests that `handle_errors STATUS...` stands for: a range, or a list.
var statusTest = regexp.MustCompile(
	`^\{http.error.status_code\} (?:>= (\d{3}) && \{http.error.status_code\} <= (\d{3})|(?:in|==) ([\[\]\d, ]+))$`)

// askStatus answers maybe for any expression but those of `handle_errors`.
func (a *asker) askStatus(expression string) answer {
	best := no
	for test := range strings.SplitSeq(expression, " || ") {
		m := statusTest.FindStringSubmatch(test)
		if m == nil || len(a.status) != 3 {
			return maybe
		}
		low, high, list := m[1], m[2], m[3]
		best = max(best, answerOf(low <= a.status && a.status <= high || strings.Contains(list, a.status)))
	}
	return best
}

// isFallback reports whether an entry of `try_files` names one file, which is taken to exist.
func isFallback(entry string) bool { return !strings.ContainsAny(entry, "{=") }

// matchersAt lists the matchers of n and of the routes around it, with those inside `not`.
func matchersAt(n *sites.Node) caddyhttp.MatcherSet {
	all := flatten(n.Match)
	for _, route := range n.Within {
		all = append(all, flatten(route.Match)...)
	}
	return all
}

func flatten(sets caddyhttp.MatcherSets) (all caddyhttp.MatcherSet) {
	for _, m := range slices.Concat(sets...) {
		if not, ok := m.(*caddyhttp.MatchNot); ok {
			all = append(all, flatten(not.MatcherSets)...)
		} else {
			all = append(all, m)
		}
	}
	return all
}

// matcherFault returns why Caddy will refuse a matcher at n, or nil.
func matcherFault(n *sites.Node) error {
	for _, m := range matchersAt(n) {
		if bad, ok := m.(sites.BadMatcher); ok {
			return bad.Err
		}
	}
	return nil
}
