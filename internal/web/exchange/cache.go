package exchange

import (
	"net/http"
	"strings"
)

// MakePrivate keeps an answer from shared caches (RFC 9111 §5.2.2.7), and leaves the browser what the app allowed it.
func MakePrivate(h http.Header) {
	dropCDNHeaders(h)
	// With no word on freshness a browser would guess, and show the page again after a logout.
	guessed := h["Expires"] == nil
	value := "private"
	for _, directive := range cacheDirectives(h["Cache-Control"]) {
		name, _, hasArgument := strings.Cut(strings.ToLower(directive), "=")
		switch strings.TrimSpace(name) {
		case "", "public", "private", "s-maxage":
			continue
		case "max-age", "no-store":
			guessed = false
		case "no-cache":
			guessed = guessed && hasArgument
		}
		value += ", " + directive
	}
	if guessed {
		value += ", no-cache"
	}
	h["Cache-Control"] = []string{value}
}

// AnnouncePrivate puts `private` first in the headers of an answer that has yet to be made, or takes it out again.
// A proxy adds the app's Cache-Control after it.
func AnnouncePrivate(h http.Header, private bool) {
	values := h["Cache-Control"]
	switch {
	case private:
		h["Cache-Control"] = append([]string{"private"}, values...)
	case len(values) == 1 && values[0] == "private":
		delete(h, "Cache-Control")
	case len(values) > 1 && values[0] == "private":
		h["Cache-Control"] = values[1:]
	}
}

// cacheDirectives splits at the commas that are outside quotes.
func cacheDirectives(lines []string) (directives []string) {
	for _, line := range lines {
		start, quoted := 0, false
		for i, c := range line + "," {
			switch {
			case c == '"':
				quoted = !quoted
			case c == ',' && !quoted:
				directives = append(directives, strings.TrimSpace(line[start:i]))
				start = i + 1
			}
		}
	}
	return directives
}

// dropCDNHeaders removes the headers that shared caches obey in place of Cache-Control (RFC 9213, and vendors' own).
func dropCDNHeaders(h http.Header) {
	for name := range h {
		isVendors := name == "Surrogate-Control" || name == "Edge-Control" || name == "X-Accel-Expires"
		if isVendors || strings.HasSuffix(name, "-Cache-Control") {
			delete(h, name)
		}
	}
}
