package web

import (
	"strings"
	"unicode"
)

// MaxLink is the longest path, query and fragment that a login returns to, in bytes.
const MaxLink = 8192

// Link is a place on an allowed origin.
type Link struct {
	Origin Origin
	// Rest is the path, query and fragment, as written. It begins with a slash.
	Rest string
}

// String is always an absolute URL, so no Rest can lead to another host.
func (l Link) String() string {
	return l.Origin.String() + Escape(l.Rest, func(c byte) bool { return c == ' ' })
}

// ParseLink reads outside text as a path on base, or as a URL on an allowed origin.
func (s *Set) ParseLink(text string, base Origin) (Link, bool) {
	if strings.ContainsFunc(text, unicode.IsControl) {
		return Link{}, false
	}
	if strings.HasPrefix(text, "/") {
		// Browsers read both of these as naming a host.
		return Link{Origin: base, Rest: text}, !strings.HasPrefix(text, "//") && !strings.HasPrefix(text, `/\`)
	}
	scheme, rest, _ := strings.Cut(text, "://")
	secure := strings.EqualFold(scheme, "https")
	if !secure && !strings.EqualFold(scheme, "http") {
		return Link{}, false
	}
	end := strings.IndexAny(rest, "/?#")
	if end < 0 {
		end = len(rest)
	}
	link := Link{Origin: normalize(rest[:end], secure), Rest: rest[end:]}
	if !strings.HasPrefix(link.Rest, "/") {
		link.Rest = "/" + link.Rest
	}
	return link, s.Has(link.Origin)
}

// Escape percent-encodes the bytes of s that are outside printable ASCII, and those that also selects.
func Escape(s string, also func(byte) bool) string {
	const digits = "0123456789ABCDEF"
	var out []byte
	for i := range len(s) {
		c := s[i]
		if c < ' ' || c > '~' || also(c) {
			if out == nil {
				out = append(make([]byte, 0, len(s)+16), s[:i]...)
			}
			out = append(out, '%', digits[c>>4], digits[c&15])
		} else if out != nil {
			out = append(out, c)
		}
	}
	if out == nil {
		return s
	}
	return string(out)
}
