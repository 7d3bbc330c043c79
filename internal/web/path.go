package web

import (
	"net/url"
	"strings"
)

// Servers disagree on what a path means: Caddy cleans and decodes it before
// matching, while the upstream gets it raw and has its own habits. These
// functions find the paths on which they could differ.

// Climbs reports whether any server could read a "." or ".." segment in a decoded path.
func Climbs(path string) bool {
	if !strings.ContainsAny(path, ".%") {
		return false
	}
	if strings.Contains(path, "%") {
		path = iisEscapes.Replace(strings.ToLower(decodeAgain(path)))
	}
	for segment := range strings.FieldsFuncSeq(path, isSeparator) {
		// Servlet containers drop ";parameters"; others stop at a NUL or trim spaces.
		if end := strings.IndexAny(segment, ";\x00?#"); end >= 0 {
			segment = segment[:end]
		}
		dots := strings.Count(segment, ".")
		if (dots == 1 || dots == 2) && strings.Trim(segment, ". \t\r\n") == "" {
			return true
		}
	}
	return false
}

var iisEscapes = strings.NewReplacer("%u002e", ".", "%u002f", "/", "%u005c", `\`)

func isSeparator(r rune) bool { return r == '/' || r == '\\' }

// IsControl reports whether r is a control character of ASCII.
func IsControl(r rune) bool { return r < ' ' || r == 0x7f }

// PlainPrefix returns the leading segments of u's path that every server splits
// alike, decoded, and whether they are the whole path.
func PlainPrefix(u *url.URL) (prefix string, whole bool) {
	path := u.Path
	end := strings.IndexFunc(path, func(r rune) bool { return IsControl(r) || strings.ContainsRune(`;\%?#`, r) })
	if end < 0 {
		end = len(path)
	}
	if i := strings.Index(path[:end], "//"); i >= 0 {
		end = i + 1
	}
	if beforeSlash, _, found := strings.Cut(WithEncodedSlashes(u), "%2F"); found {
		end = min(end, len(beforeSlash))
	}
	if end == len(path) {
		return path, true
	}
	return path[:strings.LastIndexByte(path[:end], '/')+1], false
}

// IsPlain reports whether every server splits u's path into the same segments.
func IsPlain(u *url.URL) bool {
	_, whole := PlainPrefix(u)
	return whole && !Climbs(u.Path)
}

// WithEncodedSlashes returns u's path as a server reads it that splits before it decodes: %2F stays inside its segment.
func WithEncodedSlashes(u *url.URL) string {
	// RawPath is set only where the client's encoding is not the usual one, as that of a slash never is.
	if u.RawPath == "" {
		return u.Path
	}
	path, err := url.PathUnescape(keepSlashes.Replace(u.RawPath))
	if err != nil {
		return u.Path
	}
	return path
}

var keepSlashes = strings.NewReplacer("%2F", "%252F", "%2f", "%252F")

// Match reports whether text fits pattern, in which * stands for any run of characters.
func Match(pattern, text string) bool {
	head, rest, hasStar := strings.Cut(pattern, "*")
	if !hasStar {
		return pattern == text
	}
	text, found := strings.CutPrefix(text, head)
	for found {
		head, rest, hasStar = strings.Cut(rest, "*")
		if !hasStar {
			return strings.HasSuffix(text, head)
		}
		_, text, found = strings.Cut(text, head)
	}
	return false
}
