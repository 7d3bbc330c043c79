package gate

import (
	"net/url"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/web"
)

// Template is the value of `org` or `account`: a literal, or text with placeholders.
type Template string

// Literal returns "" for a template that has placeholders.
func (t Template) Literal() string {
	if t.has("{") {
		return ""
	}
	return string(t)
}

func (t Template) has(part string) bool { return strings.Contains(string(t), part) }

// resolve reads t from the URL that the directive matched.
// If a rewrite left nothing to read there, it reads what was asked.
func (t Template) resolve(p Paths, from *url.URL, f Facts) (string, error) {
	if !t.has("{") {
		return string(t), nil
	}
	sent := p.Sent.URL
	id, _ := f.Expand(string(t), sent, from)
	isIndexFile := strings.HasPrefix(id, "index.") && strings.HasSuffix(from.Path, "/"+id)
	if (id == "" || isIndexFile) && *from != *p.Asked.URL {
		from = p.Asked.URL
		id, _ = f.Expand(string(t), sent, from)
	}
	if !grant.ValidID(id) {
		return "", refusal.New(refusal.NoAccess, "%s gave %.200q, which is not an ID", t, id).
			Fix("Check the route's `org` and `account`.")
	}
	// Go skips a parameter that has a semicolon; other servers split it there.
	unclearQuery := t.has("uri.query") && strings.Contains(sent.RawQuery, ";")
	readsPath := t.has("uri.path") || t.has("{http.regexp.")
	if unclearQuery || web.Climbs(sent.Path) || readsPath && !t.survivesCut(id, sent, from, f) {
		const detail = "%s gave %q, but the upstream could read another from this URL"
		return "", refusal.New(refusal.NoAccess, detail, t, id).
			Fix("None: the URL has dot segments, encoded slashes or semicolons where they matter.")
	}
	return id, nil
}

// survivesCut reports whether id comes from the part of the path that all servers split alike.
func (t Template) survivesCut(id string, sent, from *url.URL, f Facts) bool {
	prefix, whole := web.PlainPrefix(sent)
	if whole {
		return true
	}
	cutSent, cutFrom := *sent, *from
	cutSent.Path = prefix
	cutFrom.Path, _ = web.PlainPrefix(from)
	again, captures := f.Expand(string(t), &cutSent, &cutFrom)
	// A regular expression has already run, on the whole path.
	isPastPrefix := func(capture string) bool { return !strings.Contains(prefix, capture) }
	return again == id && !slices.ContainsFunc(captures, isPastPrefix)
}
