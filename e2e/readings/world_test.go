// Package readings holds the model of what a stranger may reach. It makes sites and requests at random,
// and judges by what the app behind Caddy really did. It shares no rule with the gate.
package readings

import (
	"fmt"
	"math/rand/v2"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"
)

// files are what the apps have on disk. /favicon.ico is not among them.
var files = []string{"/index.php", "/export.php", "/panel/index.php", "/about.php", "/skin/main.css", "/skin/theme.php"}

// prefix is what some sites strip before the app.
const prefix = "/tool"

type mounting int

const (
	notMounted mounting = iota
	byHandlePath
	byStripPrefix
)

// world is one site, and what its operator means by it. Exactly one of the fields after mount is set.
type world struct {
	host string
	// isPHP is false for a proxied app, which reads paths as a servlet container does and has index files.
	isPHP bool
	mount mounting

	// public is the one pattern that needs no login, written after publicOption.
	public, publicOption string
	// guarded is the one pattern of the app's paths that needs a login, written as a matcher of matcherKind.
	guarded, matcherKind string
	// guardsWrites has only the requests with op=write need a login.
	guardsWrites bool
	// hasNoDirective leaves the site open, although other sites lead to the same app.
	hasNoDirective bool
}

func pick[T any](random *rand.Rand, from ...T) T { return from[random.IntN(len(from))] }

func newWorld(random *rand.Rand, number int, hasPublicFiles bool) world {
	w := world{host: fmt.Sprintf("w%d.sites.localhost", number), isPHP: random.IntN(2) == 0}
	switch pick(random, "public", "public", "public", "path", "path", "path", "path", "query", "none") {
	case "public":
		w.public = pick(random, "*.css", "/skin/*", "/favicon.ico", "/status")
		w.publicOption = "public"
		if random.IntN(3) == 0 && w.public != "/status" && hasPublicFiles {
			w.publicOption = "public_files"
		}
	case "path":
		w.guarded = pick(random, "/export.php", "/panel/index.php", "/staff/*")
		w.matcherKind = pick(random, "path", "path_regexp", "expression")
		if !w.isPHP { // PHP routes by the path that was sent, so it is not mounted
			w.mount = pick(random, notMounted, byHandlePath, byStripPrefix)
		}
	case "query":
		w.guardsWrites = true
	default:
		w.hasNoDirective = true
	}
	return w
}

// directives returns the inside of the site's block.
func (w world) directives(root, fpm, proxied string) string {
	lines := []string{"root " + root}
	switch {
	case w.public != "":
		lines = append(lines, "saml {", w.publicOption+" "+w.public, "}")
	case w.guarded != "":
		lines = append(lines, "@guarded "+w.matcher(), "saml @guarded")
	case w.guardsWrites:
		lines = append(lines, "@guarded query op=write", "saml @guarded")
	}
	switch {
	case w.isPHP:
		lines = append(lines, "php_fastcgi "+fpm, "file_server")
	case w.mount == byHandlePath:
		lines = append(lines, "handle_path "+prefix+"* {", "reverse_proxy "+proxied, "}")
	case w.mount == byStripPrefix:
		lines = append(lines, "uri strip_prefix "+prefix, "reverse_proxy "+proxied)
	default:
		lines = append(lines, "reverse_proxy "+proxied)
	}
	return strings.Join(lines, "\n")
}

func (w world) matcher() string {
	pattern := w.guarded
	if w.mount != notMounted {
		pattern = prefix + pattern
	}
	folder, isFolder := strings.CutSuffix(pattern, "*")
	switch {
	case w.matcherKind == "path":
		return "path " + pattern
	case w.matcherKind == "path_regexp":
		return "path_regexp " + asRegexp(pattern).String()
	case isFolder:
		return "expression `{path}.startsWith('" + folder + "')`"
	}
	return "expression `{path} == '" + pattern + "'`"
}

func asRegexp(pattern string) *regexp.Regexp {
	return regexp.MustCompile("^" + strings.ReplaceAll(regexp.QuoteMeta(pattern), `\*`, ".*") + "$")
}

func fits(pattern, name string) bool { return asRegexp(pattern).MatchString(name) }

// request is what a stranger sends.
type request struct {
	path, query string
	// isPlain is true if it spells a page as the app's own links would.
	isPlain bool
}

func (w world) newRequest(random *rand.Rand) request {
	page := pick(random,
		append([]string{"/panel/", "/staff/pay", "/shop", "/status", "/favicon.ico", "/skin/gone.css"}, files...)...)
	before := pick(random, "", "", "", "", "", "/", "/;v=1", "/shop/..", "/index.php")
	after := pick(random, "", "", "", "", "/a.css", "/x", ";v=1", ";.css", "%2Fa.css")
	query := pick(random, "", "", "op=read", "op=write", "op=write&x=;", "x=%zz&op=write", "op=read&op=write")

	r := request{path: before + page + after, query: query}
	r.isPlain = before+after == "" && (query == "" || query == "op=read")
	if w.mount == notMounted {
		return r
	}
	switch random.IntN(4) {
	case 0: // with no prefix
		r.isPlain = false
	case 1: // with no slash after it
		r.path = prefix + r.path[1:]
		r.isPlain = false
	default:
		r.path = prefix + r.path
	}
	return r
}

// deed is what an app did with a request.
type deed struct {
	// Script is the script that ran, and Page the page that a front controller showed. Either may be "".
	Script, Page string
	// File is the plain file that was sent.
	File string
	// Op is the parameter op, as the app read it.
	Op string
	// User is the header Remote-User, which the app trusts.
	User string
}

// servletDeed is what the proxied app does with a request target.
func servletDeed(target string) deed {
	rawPath, query, _ := strings.Cut(target, "?")
	decoded, _ := url.PathUnescape(regexp.MustCompile(`;[^/]*`).ReplaceAllString(rawPath, ""))
	name := path.Clean(decoded)

	var d deed
	for pair := range strings.SplitSeq(query, "&") {
		if value, found := strings.CutPrefix(pair, "op="); found {
			d.Op = value
		}
	}
	script, _, hasScript := strings.Cut(name, ".php")
	index := path.Join(name, "index.php")
	switch {
	case hasScript && slices.Contains(files, script+".php"):
		d.Script = script + ".php"
	case strings.HasSuffix(decoded, "/") && slices.Contains(files, index):
		d.Script = index
	case slices.Contains(files, name):
		d.File = name
	default:
		d.Page = name
	}
	return d
}
