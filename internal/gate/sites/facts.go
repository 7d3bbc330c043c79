package sites

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
)

// Facts implements gate.Facts with Caddy's own matchers and placeholders. Each method leaves Request as it was.
type Facts struct {
	Request *http.Request
	// Paths is what Place.Paths gave for Request.
	Paths       gate.Paths
	Place       Place
	Matcher     Matcher
	FileSystems caddy.FileSystems
}

// Matches implements gate.Facts.
func (f *Facts) Matches(t gate.Target) (bool, error) {
	if len(f.Matcher.Sets) == 0 {
		return true, nil
	}
	defer retarget(f.Request, t)()
	if t.IsReading {
		defer f.replaceSentURL(t.URL)() // for a matcher that reads {orig_uri}
	}
	return f.Matcher.takes(f.Request)
}

// replaceSentURL changes what Caddy has noted as the URL that the client sent, until undo is called.
func (f *Facts) replaceSentURL(u *url.URL) (undo func()) {
	sent := exchange.SentURL(f.Request)
	before := *sent
	*sent = *u
	return func() { *sent = before }
}

// Destination implements gate.Facts.
func (f *Facts) Destination() gate.Destination {
	position := f.Place.positionFor(f.Request, f.Paths.Sent)
	return destinationOf(f.Request, f.Paths.Asked.URL.Path, position, f.FileSystems)
}

// IsPreflight implements gate.Facts.
func (f *Facts) IsPreflight() bool { return exchange.IsPreflight(f.Request) }

// Expand implements gate.Facts.
func (f *Facts) Expand(template string, sent, current *url.URL) (value string, captures []string) {
	defer retarget(f.Request, gate.Target{Method: f.Request.Method, URL: current})()
	defer f.replaceSentURL(sent)()
	anyEmpty := false
	value, _ = exchange.Replacer(f.Request).ReplaceFunc(template, func(name string, value any) (any, error) {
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
