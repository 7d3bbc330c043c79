package sites

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
)

// Facts implements gate.Facts with Caddy's own matchers and placeholders.
type Facts struct {
	Request *http.Request
	// Match is the directive's matcher.
	Match caddyhttp.MatcherSets
}

// Matches implements gate.Facts.
func (f *Facts) Matches(t gate.Target) (bool, error) {
	if len(f.Match) == 0 {
		return true, nil
	}
	defer As(f.Request, t)()
	return f.Match.AnyMatchWithError(f.Request)
}

// IsPreflight implements gate.Facts.
func (f *Facts) IsPreflight() bool { return exchange.IsPreflight(f.Request) }

// Expand implements gate.Facts.
func (f *Facts) Expand(template string, sent, current *url.URL) (value string, captures []string) {
	original := exchange.SentURL(f.Request)
	before := *original
	defer As(f.Request, gate.Target{Method: f.Request.Method, URL: current})()
	defer func() { *original = before }()
	*original = *sent
	whole := true
	value, _ = exchange.Replacer(f.Request).ReplaceFunc(template, func(name string, value any) (any, error) {
		text := caddy.ToString(value)
		if whole = whole && text != ""; strings.HasPrefix(name, "http.regexp.") {
			captures = append(captures, text)
		}
		return text, nil
	})
	if !whole {
		return "", nil
	}
	return value, captures
}
