package gate

import (
	"fmt"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/web"
)

// patterns are such as those of `public`, in which * stands for any text.
type patterns []string

func (ps patterns) fit(path string) bool {
	return slices.ContainsFunc(ps, func(pattern string) bool { return web.Match(pattern, path) })
}

// fitReading also takes a reading that differs from a pattern only as the pattern's own reading would,
// so that `public /Acme_Inc.` holds although Windows drops the dot.
func (ps patterns) fitReading(path string) bool {
	return ps.fit(path) ||
		slices.ContainsFunc(ps, func(pattern string) bool { return web.Match(web.TrimSegments(pattern), path) })
}

// fitScript reports whether a path that fits may run a script that it leads through:
// the script fits too, or the path's pattern was written for it.
func (ps patterns) fitScript(path, script string) bool {
	return ps.fit(script) || !ps.fit(unspelled(path, script))
}

// decidePublic sets IsPublic, IsPublicFile and WhyNotPublic in step. It goes by what the client asked for.
func (d *Directive) decidePublic(step *Step, p Paths, f Facts) {
	asked := p.Asked.URL.Path
	anyPath, filesOnly := patterns(d.Public), patterns(d.PublicFiles)
	if !anyPath.fit(asked) && !filesOnly.fit(asked) {
		return
	}
	destination := f.Destination()
	whyNot := ""
	if anyPath.fit(asked) {
		doubt := anyPath.doubt(p, destination)
		if doubt == "" {
			step.IsPublic = true
			return
		}
		whyNot = "`public` does not apply, as " + doubt
	}
	if filesOnly.fit(asked) {
		doubt := filesOnly.doubtAboutFile(p, destination)
		if doubt == "" {
			step.IsPublic = true
			step.IsPublicFile = true
			return
		}
		whyNot = "`public_files` does not apply, as " + doubt
	}
	step.WhyNotPublic = whyNot
}

// doubtAboutFile says why the request is not one to read a plain file that is public, or returns "".
// Servers hand a request that they find no file for, or whose method they refuse, to the app.
func (ps patterns) doubtAboutFile(p Paths, d Destination) string {
	asked := p.Asked.URL
	switch {
	case !onlyReads(p.Sent.Method) || !onlyReads(p.Rewritten.Method):
		return "it opens files only to GET and HEAD"
	case d.IsScript && d.File != "":
		return fmt.Sprintf("the script %.200q would answer", d.File)
	case d.IsScript || web.IsScript(asked.Path):
		return "a script would answer"
	case web.WithEncodedSlashes(asked) != asked.Path:
		return "the path has an encoded slash"
	case !d.Exists && d.OnDisk != "":
		return fmt.Sprintf("%.300q is not a plain file", d.OnDisk)
	case !d.Exists:
		return "the path is rewritten, or the site has no `root` to look for the file in"
	}
	return ps.doubt(p, d)
}

// onlyReads takes "" for GET, as Go does.
func onlyReads(method string) bool { return method == "" || method == "GET" || method == "HEAD" }

// doubt names a way in which an app could take the request for one that is not public, or returns "".
func (ps patterns) doubt(p Paths, d Destination) string {
	asked := p.Asked.URL
	if doubt := p.doubtAboutSpelling(); doubt != "" {
		return doubt
	}
	readings, ok := web.Readings(asked.Path)
	if !ok {
		return "the path can be read in too many ways"
	}
	if unsplit := web.WithEncodedSlashes(asked); unsplit != asked.Path {
		readings = append(readings, unsplit)
	}
	for _, reading := range readings {
		if !ps.fitReading(reading) || web.Climbs(reading) {
			return fmt.Sprintf("the app could read the path as %.200q", reading)
		}
	}
	for _, reading := range append(readings, asked.Path) {
		scripts, ok := web.ScriptsIn(reading)
		if !ok {
			return "the path leads through too many scripts"
		}
		for _, script := range scripts {
			if !ps.fitScript(reading, script) {
				return runs(script)
			}
		}
	}
	if script := d.scriptIn(asked.Path); script != "" && !ps.fitScript(asked.Path, script) {
		return runs(script)
	}
	return ""
}

func runs(script string) string {
	return fmt.Sprintf("the path runs the script %.200q, which is not public", script)
}

// doubtAboutSpelling names what leaves it open which path the app gets, whatever the patterns are, or returns "".
func (p Paths) doubtAboutSpelling() string {
	sent, rewritten := p.Sent.URL, p.Rewritten.URL
	switch {
	case web.Climbs(sent.Path) || web.Climbs(rewritten.Path):
		return "the path has a dot segment"
	case strings.ContainsFunc(sent.Path, web.IsControl):
		return "the path has a control character"
	case web.IsPlain(sent):
		if web.IsPlain(rewritten) {
			return ""
		}
		return fmt.Sprintf("the path is rewritten to %.200q, which servers read differently", rewritten.Path)
	}
	// The readings are those of Asked, so what was taken off before it must have only one.
	stripped, found := strings.CutSuffix(sent.Path, p.Asked.URL.Path)
	plain, _ := web.PlainPrefix(sent)
	if !found || stripped != "" && len(plain) <= len(stripped) {
		return "servers read the prefix that was stripped differently"
	}
	return ""
}
