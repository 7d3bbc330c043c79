package review

import (
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"

	"github.com/caddysaml/caddy-saml/internal/gate/sites"
	"github.com/caddysaml/caddy-saml/internal/web"
)

// These checks find a script that shows protected pages, and that a stranger can run by naming it.

// frontController is the script to which PHP apps send the requests that have no file.
const frontController = "/index.php"

// scriptBehindProxy returns the front controller, if t goes to a proxied server whose files include one, or "".
// In a site with FastCGI, the scripts under the root are not the proxied server's.
func (v *view) scriptBehindProxy(t trip) string {
	speaksFastCGI := func(n *sites.Node) bool { return roleOf(n).fastCGI }
	if !t.end().proxies || t.publicAsFile() || web.IsScript(t.end().path) {
		return ""
	}
	if !holdsFrontController(t.folder()) || slices.ContainsFunc(v.Nodes, speaksFastCGI) {
		return ""
	}
	return frontController
}

// strippedPrefix returns what is taken off the front of the path before t is answered.
func (t trip) strippedPrefix() string { return strings.TrimSuffix(t.sent, t.end().asked) }

// pathsToScript lists the paths by which a client can name the script that may answer t: its own, and any below it.
// For a folder, that script is also the folder's index.php.
func (t trip) pathsToScript() (paths []string) {
	if script := t.script(); script != "" {
		paths = append(paths, t.strippedPrefix()+script, t.strippedPrefix()+script+"/"+anyText)
	}
	if folder, ok := strings.CutSuffix(t.sent, "/"); ok {
		paths = append(paths, folder+frontController, folder+frontController+"/"+anyText)
	}
	return paths
}

// checkPublicScript finds an exception, in `public` or `not path`, for the script that answers t, which needs a login.
func checkPublicScript(v *view, t trip) {
	guard, guarded := lastHit(t.served(), hit.guards)
	if !guarded {
		return
	}
	for _, path := range t.pathsToScript() {
		for _, direct := range v.trace(v.Nodes, probe{path: path}) {
			h, met := lastHit(direct.served(), func(h hit) bool { return h.Node == guard.Node })
			runsIt := direct.end().proxies && strings.Contains(path, direct.end().path)
			if met && runsIt && !direct.guarded() {
				warnOfPublicScript(v, h, path, t.sent)
			}
		}
	}
}

// hasOpenTarget reports whether a rewrite before the directive at n leads to one of its exceptions.
// checkRewriteBefore speaks of that.
func (v *view) hasOpenTarget(n *sites.Node) bool {
	isOpenTarget := func(h hit) bool {
		if h.Node != n || !h.guards() || h.path == h.asked {
			return false
		}
		return len(h.publicPatterns(h.path)) > 0 || len(patternsLeftOut(h, h.path)) > 0
	}
	return slices.ContainsFunc(v.trips, func(t trip) bool { return slices.ContainsFunc(t.served(), isOpenTarget) })
}

// warnOfPublicScript warns if a pattern has let the request for script pass h. protected is what else it answers.
func warnOfPublicScript(v *view, h hit, script, protected string) {
	patterns := exceptionsAt(v, h)
	if len(patterns) == 0 || v.hasOpenTarget(h.Node) {
		return
	}
	option := "not path"
	change := outOfNot(h, patterns)
	if h.step.IsPublic {
		option = "public"
		change = outOfPublic(h, patterns)
	}
	v.warn(h.Node,
		problemf("%s is in `%s`, but that script also answers %s, which needs a login. "+
			"It may show a stranger any page that the query names.", shown(script), option, shown(protected)),
		unlessMeant(change))
}

// checkScriptAround finds a page whose directive is in a block that a request misses if it names the page's script.
func checkScriptAround(v *view, t trip) {
	for _, guard := range t.served() {
		if !guard.guards() || v.asker(probe{}).entersAll(guard.Within, pathFor(everything)) {
			continue
		}
		for _, path := range t.pathsThroughScript() {
			getsAround := func(other trip) bool { return runsSameScript(t, other) && !other.makesUpFor(guard) }
			if slices.ContainsFunc(v.trace(v.Nodes, probe{path: path}), getsAround) {
				v.warn(guard.Node,
					problemf("the app takes %s for %s, but a request for that misses the `saml` directive "+
						"in the `handle` or `route` block.", shown(path), shown(t.sent)),
					repeatAtSiteLevel(t.sent))
			}
		}
	}
}

// pathsThroughScript lists the other paths of t's page: /export.php/x for /export.php, /index.php/admin for /admin.
func (t trip) pathsThroughScript() []string {
	switch {
	case !t.end().proxies:
		return nil
	case web.IsScript(t.end().asked) && t.end().path == t.end().asked:
		return []string{t.sent + "/" + anyText}
	case t.script() == frontController && !web.IsScript(t.sent):
		return []string{frontController + t.sent, t.strippedPrefix() + frontController + t.end().asked}
	}
	return nil
}

// runsSameScript reports whether other leads through the script that answers t, in the same app.
func runsSameScript(t, other trip) bool {
	if !other.end().proxies || other.source() != t.source() || scriptRoot(other) != scriptRoot(t) {
		return false
	}
	script := t.script()
	if script == "" {
		script = t.end().path
	}
	return strings.HasPrefix(other.end().path+"/", script+"/")
}

// checkNotFile finds a directive whose matcher leaves out the files that exist, and so the scripts too.
func checkNotFile(v *view, t trip) {
	if t.script() == "" || !strings.HasSuffix(t.sent, anyText) {
		return
	}
	for _, direct := range v.trace(v.Nodes, probe{path: t.sent + ".php"}) {
		if direct.guarded() || !direct.end().proxies {
			continue
		}
		for _, h := range direct.served() {
			if !letsFilesGo(v, h) {
				continue
			}
			change := "delete the matcher's `not file`"
			if len(flatten(h.Match)) == 1 {
				change = deleteMatcher
			}
			v.warn(h.Node,
				problemf("the matcher of `saml` leaves out every file that exists, and scripts are files. "+
					"So a stranger can run %s, and may get any page that the query names.", shown(direct.sent)),
				remedyf("To open only files that are no scripts, %s, and write `public_files /*` in the directive, "+
					"or better just the folders that strangers need.", change))
		}
	}
}

// letsFilesGo reports whether h is a directive that would take the request, were it not for a `not file`.
func letsFilesGo(v *view, h hit) bool {
	if h.Kind != sites.Gate || h.step.Applies || v.asker(probe{}).ask(h.Match, h.asked) != maybe {
		return false
	}
	return slices.ContainsFunc(negated(h.Match), func(set caddyhttp.MatcherSet) bool {
		if len(set) != 1 {
			return false
		}
		_, isFile := set[0].(*fileserver.MatchFile)
		return isFile
	})
}
