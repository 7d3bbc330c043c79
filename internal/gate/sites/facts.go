package sites

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
)

// facts implements gate.Facts with Caddy's own matchers and placeholders. Each method leaves the request as it was.
type facts struct {
	request   *http.Request
	paths     gate.Paths
	directive *Placed
}

// Matches implements gate.Facts.
func (f *facts) Matches(t gate.Target) (bool, error) {
	if len(f.directive.Matcher.Sets) == 0 {
		return true, nil
	}
	defer retarget(f.request, t)()
	if t.IsReading {
		defer f.replaceSentURL(t.URL)() // for a matcher that reads {orig_uri}
	}
	return f.directive.Matcher.takes(f.request)
}

// replaceSentURL changes what Caddy has noted as the URL that the client sent, until undo is called.
func (f *facts) replaceSentURL(u *url.URL) (undo func()) {
	sent := exchange.SentURL(f.request)
	before := *sent
	*sent = *u
	return func() { *sent = before }
}

// Destination implements gate.Facts.
func (f *facts) Destination() gate.Destination {
	position := f.directive.Place.positionFor(f.request, f.paths.Sent)
	return destinationOf(f.request, f.paths.Asked.URL.Path, position, f.directive.fileSystems)
}

// IsPreflight implements gate.Facts.
func (f *facts) IsPreflight() bool { return exchange.IsPreflight(f.request) }

// Expand implements gate.Facts.
func (f *facts) Expand(template string, sent, current *url.URL) (value string, captures []string) {
	defer retarget(f.request, gate.Target{Method: f.request.Method, URL: current})()
	defer f.replaceSentURL(sent)()
	anyEmpty := false
	value, _ = exchange.Replacer(f.request).ReplaceFunc(template, func(name string, value any) (any, error) {
		text := caddy.ToString(value)
		anyEmpty = anyEmpty || text == ""
		if strings.HasPrefix(name, "http.regexp.") {
			captures = append(captures, text)
		}
		return text, nil
	})
	if anyEmpty {
		return "", nil
	}
	return value, captures
}
