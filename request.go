package caddysaml

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// originalURL is the URL that the client asked for, before any rewrite.
func originalURL(r *http.Request) *url.URL {
	if original, ok := r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request); ok {
		return original.URL
	}
	return r.URL
}

// originalRequest has the method, URL and request target that the client sent.
func originalRequest(r *http.Request) *http.Request {
	if original, ok := r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request); ok {
		return &original
	}
	return r
}

// requestTarget is the path and query, byte for byte as the client sent them.
func requestTarget(r *http.Request) string {
	original := originalRequest(r)
	if strings.HasPrefix(original.RequestURI, "/") {
		return original.RequestURI
	}
	return "/" + strings.TrimPrefix(original.URL.RequestURI(), "/")
}

// wantsPage reports whether the answer will be shown to a person.
func wantsPage(r *http.Request) bool {
	if mode := r.Header.Get("Sec-Fetch-Mode"); mode != "" {
		return mode == "navigate"
	}
	return strings.Contains(r.Header.Get("Accept"), "text/html") && r.Header.Get("X-Requested-With") == "" && r.Header.Get("Upgrade") == ""
}

// isNavigation reports whether a person is opening a page that can lead them to an IdP and back.
func isNavigation(r *http.Request) bool {
	destination := r.Header.Get("Sec-Fetch-Dest") // "empty" after a service worker
	return originalRequest(r).Method == http.MethodGet && wantsPage(r) && r.Header.Get("Sec-Purpose") == "" &&
		(destination == "" || destination == "document" || destination == "empty")
}

// isBrowser tells a browser, which can run a script and has a fragment to keep, from a client that only follows redirects.
func isBrowser(r *http.Request) bool {
	return r.Header.Get("Sec-Fetch-Mode") == "navigate" && strings.HasPrefix(r.UserAgent(), "Mozilla/")
}
