package gate

import (
	"net/url"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/web"
)

// Target is a method and a URL.
type Target struct {
	Method string
	URL    *url.URL
	// IsReading is true for a URL that Caddy has not seen, but that an app may make of one that it has.
	IsReading bool
}

// Is reports whether no matcher could tell t from other.
func (t Target) Is(other Target) bool { return t.Method == other.Method && *t.URL == *other.URL }

// readAs returns t with another path.
func (t Target) readAs(path string) Target {
	return Target{Method: t.Method, URL: &url.URL{Path: path, RawQuery: t.URL.RawQuery}, IsReading: true}
}

// Paths are the forms that one request has had on its way to a directive. A proxied app
// sees Rewritten, while a PHP app routes by Sent whatever was rewritten.
type Paths struct {
	Sent Target
	// Asked is Sent, less the prefixes that `handle_path` and `uri strip_prefix` take off before the directive.
	Asked     Target
	Rewritten Target
}

// Destination is where the handlers after a directive would take a request.
// The zero value stands for a proxied app that gets the path as it was asked.
type Destination struct {
	// Path is the path that was asked, less the prefixes that are stripped after the directive.
	Path string
	// Mounts lists the prefixes that a matcher may put before the app's own paths, "" for none.
	// Beside `handle_path /tool*`, the app's /admin is /tool/admin to a matcher.
	Mounts []string
	// File is the path of the file or script with which Caddy itself would answer. It is "" for a proxied app.
	File string
	// IsScript is true if the request would go to FastCGI.
	IsScript bool
	// Exists is true if Path names a plain file under the site's root, and no other file answers in its place.
	Exists bool
	// OnDisk is where that file was looked for, for the log. It is "" if another would answer anyway.
	OnDisk string
}

// scriptIn returns the start of the asked path, if that names the script that FastCGI would run. Otherwise it returns "".
// It finds the scripts that web.ScriptsIn does not know by their names.
func (d Destination) scriptIn(asked string) string {
	goesPastFile := len(d.Path) > len(d.File) && strings.EqualFold(d.Path[:len(d.File)], d.File)
	if !d.IsScript || d.File == "" || !goesPastFile {
		return ""
	}
	script, found := strings.CutSuffix(asked, d.Path[len(d.File):])
	if !found {
		return ""
	}
	return script
}

// anyName stands in a path for a name that no rule spells out.
const anyName = "\x00"

// unspelled returns path with the name of its script changed. A rule that treats the two paths
// differently, as /index.php/s/* does, was written for that script. One that does not, as *.css, was not.
func unspelled(path, script string) string { return script + anyName + path[len(script):] }

// isLink reports whether the client asked for a pattern's path, with every parameter of its query.
func (p Paths) isLink(pattern string) bool {
	path, query, _ := strings.Cut(pattern, "?")
	asked := p.Asked.URL
	if !web.Match(path, asked.Path) && !web.Match(path, p.Sent.URL.Path) {
		return strings.Contains(path, "=") && web.Match(pattern, asked.RequestURI()) // such as *do=logout*
	}
	wanted, _ := url.ParseQuery(query) // checked at load
	for name, values := range wanted {
		fits := func(value string) bool { return web.Match(values[0], value) }
		if !slices.ContainsFunc(asked.Query()[name], fits) {
			return web.Match(query, asked.RawQuery)
		}
	}
	return true
}
