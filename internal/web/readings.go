package web

import (
	"encoding/hex"
	"path"
	"slices"
	"strings"
)

// A reading of a path is what one server or another makes of it before it routes by it.

// maxReadings bounds the work for one path. A real one has a dozen at most.
const maxReadings = 32

// habits are the steps that lead to a reading, in the order in which servers take them.
var habits = []func(path string) string{
	decodeAgain,
	cutAtQuery,
	backslashesAsSlashes,
	dropAuthority,
	dropParameters,
	cutAtSemicolon,
	TrimSegments,
	mergeSlashes,
}

// Readings lists the other paths that a server could take a decoded path for.
// If there are too many to try, it returns false.
func Readings(path string) (readings []string, ok bool) {
	if !hasOtherReadings(path) {
		return nil, true
	}
	readings = []string{path}
	for _, habit := range habits {
		for _, known := range readings {
			if reading := habit(known); !slices.Contains(readings, reading) {
				readings = append(readings, reading)
			}
		}
		if len(readings) > maxReadings {
			return nil, false
		}
	}
	return readings[1:], true
}

// hasOtherReadings is a cheap test that is false for nearly every path.
func hasOtherReadings(path string) bool {
	isUnusual := func(r rune) bool { return r <= ' ' || strings.ContainsRune(`%?#\;`, r) }
	return strings.ContainsFunc(path, isUnusual) ||
		strings.Contains(path, "//") || strings.Contains(path, "./") || strings.HasSuffix(path, ".")
}

// decodeAgain is the habit of an app that decodes what its server has decoded. It leaves a stray % alone.
func decodeAgain(path string) string {
	var decoded strings.Builder
	for {
		before, after, found := strings.Cut(path, "%")
		decoded.WriteString(before)
		if !found {
			return decoded.String()
		}
		if b, err := hex.DecodeString(after[:min(2, len(after))]); err == nil && len(b) == 1 {
			decoded.Write(b)
			path = after[2:]
		} else {
			decoded.WriteByte('%')
			path = after
		}
	}
}

// cutAtQuery is the habit of an app that parses the decoded path as a URL, or as a C string.
func cutAtQuery(path string) string {
	if end := strings.IndexAny(path, "?#\x00"); end >= 0 {
		return path[:end]
	}
	return path
}

// backslashesAsSlashes is the habit of IIS, and of URL parsers that follow the browsers.
func backslashesAsSlashes(path string) string { return strings.ReplaceAll(path, `\`, "/") }

// dropAuthority is the habit of PHP's parse_url and Node's URL, which take the start of //x/admin for a host.
func dropAuthority(path string) string {
	rest, found := strings.CutPrefix(path, "//")
	if !found {
		return path
	}
	_, rest, _ = strings.Cut(strings.TrimLeft(rest, "/"), "/")
	return "/" + rest
}

// dropParameters is the habit of servlet containers, which read /a;v=1/b as /a/b.
func dropParameters(path string) string { return changeSegments(path, cutAtSemicolon) }

// cutAtSemicolon is the habit of older ones, which read it as /a.
func cutAtSemicolon(path string) string {
	before, _, _ := strings.Cut(path, ";")
	return before
}

// TrimSegments is the habit of Windows, and of routers that trim: a segment loses its outer spaces and final dots.
func TrimSegments(path string) string {
	return changeSegments(path, func(segment string) string {
		return strings.TrimRight(strings.TrimSpace(segment), ". ")
	})
}

func mergeSlashes(path string) string {
	for strings.Contains(path, "//") {
		path = strings.ReplaceAll(path, "//", "/")
	}
	return path
}

func changeSegments(path string, change func(segment string) string) string {
	segments := strings.Split(path, "/")
	for i, segment := range segments {
		segments[i] = change(segment)
	}
	return strings.Join(segments, "/")
}

// scriptExtensions are those of files that servers run, handing them the rest of the path.
var scriptExtensions = []string{
	".php", ".php3", ".php4", ".php5", ".php7", ".php8", ".phtml", ".phar",
	".cgi", ".fcgi", ".pl", ".py", ".wsgi", ".shtml",
	".asp", ".aspx", ".ashx", ".asmx", ".cfm", ".jsp",
}

// IsScript reports whether the last segment of a path is named as a script is.
func IsScript(name string) bool {
	extension := path.Ext(name)
	return extension != "" && slices.Contains(scriptExtensions, strings.ToLower(extension))
}

// ScriptsIn lists the scripts that a path leads through: /index.php for /index.php/a.css.
// If there are too many to try, it returns false.
func ScriptsIn(path string) (scripts []string, ok bool) {
	const maxScripts = 4
	for i := range len(path) {
		if path[i] != '/' || !IsScript(path[:i]) {
			continue
		}
		if len(scripts) == maxScripts {
			return nil, false
		}
		scripts = append(scripts, path[:i])
	}
	return scripts, true
}
