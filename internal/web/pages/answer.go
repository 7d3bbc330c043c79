package pages

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/web/exchange"
)

// Avoid adds to the template delimiters that no answer may hold. Call it before s is used.
func (s *Set) Avoid(delimiters ...string) {
	s.delimiters = slices.Compact(slices.Sorted(slices.Values(append(s.delimiters, delimiters...))))
}

// escapeDelimiters returns body with each delimiter written in escapes of that format.
// Our own markup has none, so they came from outside, and Caddy's `templates` would run what follows them.
func (s *Set) escapeDelimiters(body []byte, escape string) []byte {
	for _, delimiter := range s.delimiters {
		if !bytes.Contains(body, []byte(delimiter)) {
			continue // ReplaceAll would copy the body all the same
		}
		var escaped []byte
		for _, r := range delimiter {
			escaped = fmt.Appendf(escaped, escape, r)
		}
		body = bytes.ReplaceAll(body, []byte(delimiter), escaped)
	}
	return body
}

// JSON writes v. Its Cache-Control is the one that has been set, if it is a success.
func JSON[T any](s *Set, w http.ResponseWriter, status int, v T) error {
	var body bytes.Buffer
	encoder := json.NewEncoder(&body)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(v); err != nil {
		return err
	}
	if status != http.StatusOK || w.Header()["Cache-Control"] == nil {
		w.Header().Set("Cache-Control", "no-store")
	}
	write(w, status, "application/json", s.escapeDelimiters(body.Bytes(), `\u%04x`))
	return nil
}

// Redirect sends the browser to location exactly as it is written.
// The access log does not show one that holds a code.
func Redirect(w http.ResponseWriter, status int, location string) {
	w.Header().Set("Location", location)
	w.Header().Set("Cache-Control", "no-store")
	if strings.Contains(location, "?code=") {
		exchange.Answer(w, status, nil, "Location")
	} else {
		exchange.Answer(w, status, nil)
	}
}

func write(w http.ResponseWriter, status int, contentType string, body []byte) {
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	exchange.Answer(w, status, body)
}
