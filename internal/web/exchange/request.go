// Package exchange reads what kind of request a client has sent, and has the last word on the answer, inside Caddy.
package exchange

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddysaml/caddy-saml/internal/web"
)

// SentURL is the URL that the client asked for, before any rewrite.
func SentURL(r *http.Request) *url.URL {
	if original, ok := r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request); ok {
		return original.URL
	}
	return r.URL
}

// Sent has the method, URL and request target that the client sent.
func Sent(r *http.Request) *http.Request {
	if original, ok := r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request); ok {
		return &original
	}
	return r
}

// SentTarget is the path and query, byte for byte as the client sent them.
func SentTarget(r *http.Request) string {
	original := Sent(r)
	if strings.HasPrefix(original.RequestURI, "/") {
		return original.RequestURI
	}
	return "/" + strings.TrimPrefix(original.URL.RequestURI(), "/")
}

// WantsPage reports whether the answer will be shown to a person.
func WantsPage(r *http.Request) bool {
	if mode := r.Header.Get("Sec-Fetch-Mode"); mode != "" {
		return mode == "navigate"
	}
	return strings.Contains(r.Header.Get("Accept"), "text/html") && !hasAny(r, "X-Requested-With", "Upgrade")
}

// IsNavigation reports whether a person is opening a page that can lead them to an IdP and back.
func IsNavigation(r *http.Request) bool {
	destination := r.Header.Get("Sec-Fetch-Dest") // "empty" after a service worker
	return Sent(r).Method == http.MethodGet && WantsPage(r) && r.Header.Get("Sec-Purpose") == "" &&
		(destination == "" || destination == "document" || destination == "empty")
}

// IsBrowser tells a browser from a client that only follows redirects.
// A browser can run a script, and has a fragment to keep.
func IsBrowser(r *http.Request) bool {
	return r.Header.Get("Sec-Fetch-Mode") == "navigate" && strings.HasPrefix(r.UserAgent(), "Mozilla/")
}

// SkipLog keeps a request out of the access log, which would show a credential in its address or headers.
// It returns a function that undoes this, for when the credential has been used up.
func SkipLog(r *http.Request) (undo func()) {
	before := caddyhttp.GetVar(r.Context(), caddyhttp.LogSkipVar)
	caddyhttp.SetVar(r.Context(), caddyhttp.LogSkipVar, true)
	return func() { caddyhttp.SetVar(r.Context(), caddyhttp.LogSkipVar, before) }
}

// Replacer returns the placeholders of a request that Caddy serves.
func Replacer(r *http.Request) *caddy.Replacer {
	return r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
}

// IsPreflight reports whether r is a CORS preflight, which has no body (Fetch §3.2.2).
func IsPreflight(r *http.Request) bool {
	if r.Method != http.MethodOptions || Sent(r).Method != http.MethodOptions || r.ContentLength != 0 {
		return false
	}
	couldBecomeMore := hasAny(r, "Upgrade", "X-Http-Method-Override", "X-Http-Method", "X-Method-Override")
	return hasAny(r, "Origin") && hasAny(r, "Access-Control-Request-Method") && !couldBecomeMore
}

// hasAny reports whether r has a value for one of the headers.
func hasAny(r *http.Request, names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return r.Header.Get(name) != "" })
}

// IsFramed reports whether a browser asks for the contents of a frame.
func IsFramed(r *http.Request) bool {
	return slices.Contains([]string{"iframe", "frame", "object", "embed"}, r.Header.Get("Sec-Fetch-Dest"))
}

// IsSameOrigin reports whether a browser says that one of origin's own pages made r.
func IsSameOrigin(r *http.Request, origin web.Origin) bool {
	if site := r.Header.Get("Sec-Fetch-Site"); site != "" {
		return site == "same-origin"
	}
	return r.Header.Get("Origin") == origin.String()
}

// IsOwnDoing is false if another origin's page made r, or if it is a prefetch or for an image or the like.
func IsOwnDoing(r *http.Request, origin web.Origin) bool {
	deliberate := []string{"", "document", "empty", "iframe", "frame"}
	if hasAny(r, "Sec-Purpose") || !slices.Contains(deliberate, r.Header.Get("Sec-Fetch-Dest")) {
		return false
	}
	if site := r.Header.Get("Sec-Fetch-Site"); site != "" {
		return site == "same-origin" || site == "none"
	}
	from := cmp.Or(r.Header.Get("Origin"), r.Referer())
	return from == "" || strings.HasPrefix(from+"/", origin.String()+"/")
}

// IsOffice reports whether Word, Excel or the like is trying a link. It gives the browser the address that it ends on.
func IsOffice(r *http.Request) bool {
	agent, method := r.UserAgent(), Sent(r).Method
	return (method == http.MethodGet || method == http.MethodHead) && r.Header.Get("Sec-Fetch-Mode") == "" &&
		(strings.Contains(agent, "ms-office") || strings.HasPrefix(agent, "Microsoft Office"))
}

// MayShowDialog reports whether a Basic challenge could put a browser's password dialog before a person.
// Calendar programs that borrow a browser's name give themselves away by their methods,
// which a page sends only with an Origin.
func MayShowDialog(r *http.Request) bool {
	if strings.Contains(r.UserAgent(), "Thunderbird") || IsDAV(r) && !hasAny(r, "Origin", "Sec-Fetch-Mode") {
		return false
	}
	return strings.HasPrefix(r.UserAgent(), "Mozilla/") || r.Header.Get("Sec-Fetch-Mode") != ""
}

// IsDAV reports whether r has a method of WebDAV or its kin.
func IsDAV(r *http.Request) bool {
	methods := []string{"PROPFIND", "PROPPATCH", "REPORT", "MKCOL", "MKCALENDAR", "COPY", "MOVE", "LOCK", "UNLOCK"}
	return slices.Contains(methods, Sent(r).Method)
}
