package gate

import (
	"cmp"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/web"
)

// matching tries a directive's matcher on every way in which one request could be read. Each of its
// methods that returns a URL returns the one that the matcher took, or nil if it took none.
type matching struct {
	paths Paths
	facts Facts
	// err is the matcher's first failure. From then on it counts as taking everything.
	err error
}

// match returns the URL that the matcher took, or nil if the directive does not apply.
func (m *matching) match() *url.URL {
	p := m.paths
	if taken := m.anyReading(p.Rewritten); taken != nil {
		return taken
	}
	if !p.Asked.Is(p.Rewritten) {
		if taken := m.anyReading(p.Asked); taken != nil {
			return taken
		}
	}
	// Matchers see a cleaned path. The app may resolve dot segments otherwise.
	if web.Climbs(p.Rewritten.URL.Path) || web.Climbs(p.Sent.URL.Path) {
		return p.Rewritten.URL
	}
	destination := m.facts.Destination()
	if script := destination.scriptIn(p.Asked.URL.Path); script != "" && m.takesScript(p.Asked, script) {
		return p.Asked.URL
	}
	destination.Mounts = slices.DeleteFunc(slices.Clone(destination.Mounts), m.isSecondEntrance)
	return m.anyAlias(aliases(p.Asked.URL.Path, destination))
}

func (m *matching) takes(t Target) bool {
	if m.err != nil {
		return true
	}
	taken, err := m.facts.Matches(t)
	m.err = err
	return taken || err != nil
}

// anyReading tries t, and what other servers make of its path.
func (m *matching) anyReading(t Target) *url.URL {
	if m.takesPathOrScript(t) {
		return t.URL
	}
	readings, ok := web.Readings(t.URL.Path)
	if !ok {
		return t.URL
	}
	if t.URL.RawPath != "" { // the client has encoded a slash, or what needs no encoding
		readings = append(readings, t.URL.Path, web.WithEncodedSlashes(t.URL))
	}
	for _, path := range readings {
		if m.takesPathOrScript(t.readAs(path)) {
			return t.URL
		}
	}
	return nil
}

func (m *matching) takesPathOrScript(t Target) bool {
	if m.takes(t) {
		return true
	}
	scripts, ok := web.ScriptsIn(t.URL.Path)
	for _, script := range scripts {
		if m.takesScript(t, script) {
			return true
		}
	}
	return !ok
}

// takesScript reports whether the matcher takes a script that t's path leads through,
// and does not leave out that path by a rule that was written for the script.
func (m *matching) takesScript(t Target, script string) bool {
	return !m.takes(t.readAs(unspelled(t.URL.Path, script))) && m.takes(t.readAs(script))
}

// anyAlias tries the other names of the page that was asked for.
func (m *matching) anyAlias(aliases []string) *url.URL {
	wasStripped := !m.paths.Sent.Is(m.paths.Asked)
	if len(aliases) == 0 && !wasStripped || m.isException() {
		return nil
	}
	if wasStripped {
		if taken := m.anyReading(m.paths.Sent); taken != nil {
			return taken
		}
	}
	for _, alias := range aliases {
		if t := m.paths.Asked.readAs(alias); m.takesPathOrScript(t) {
			return t.URL
		}
	}
	return nil
}

// isSecondEntrance reports whether the matcher takes all of a prefix that the request did not come by. An app can be
// served to strangers at / and to users at /private/, so that does not close the whole site. `check` names it.
func (m *matching) isSecondEntrance(mount string) bool {
	sent := strings.ToLower(path.Clean(m.paths.Sent.URL.Path))
	return !strings.Contains(sent, strings.ToLower(mount)) && m.takes(m.paths.Asked.readAs(mount+"/"+anyName))
}

// isException reports whether the matcher takes all of a folder around the asked path, which it leaves out.
// The operator has then opened that path on purpose, as `not path /status` does, whatever answers it.
func (m *matching) isException() bool {
	const maxFolders = 8
	asked := m.paths.Asked
	folders := 0
	for i := 0; i < len(asked.URL.Path) && folders < maxFolders; i++ {
		if asked.URL.Path[i] != '/' {
			continue
		}
		if m.takes(asked.readAs(asked.URL.Path[:i+1] + anyName)) {
			return true
		}
		folders++
	}
	return false
}

// frontController is where PHP frameworks also take their routes: /index.php/admin is /admin.
const frontController = "/index.php/"

// usualIndexes are the files with which a proxied server is likely to answer for a folder.
var usualIndexes = []string{"index.php", "index.html", "index.htm"}

// aliases lists the names other than asked that an operator may have given the same page.
func aliases(asked string, d Destination) (aliases []string) {
	mounts := d.Mounts
	if len(mounts) == 0 {
		mounts = []string{""}
	}
	path := cmp.Or(d.Path, asked)
	names := namesInApp(path, d)
	readings, _ := web.Readings(path) // with too many, the directive applies already
	for _, reading := range readings {
		names = append(names, namesInApp(reading, d)...)
	}
	for _, name := range names {
		for _, mount := range mounts {
			if alias := mount + name; alias != asked && !slices.Contains(aliases, alias) {
				aliases = append(aliases, alias)
			}
		}
	}
	return aliases
}

// namesInApp lists the paths by which the app knows the page at path.
func namesInApp(path string, d Destination) []string {
	names := []string{path}
	lower := strings.ToLower(path)
	if lower != path { // as IIS and Express route
		names = append(names, lower)
	}
	if before, after, found := strings.Cut(lower, frontController); found {
		if len(lower) == len(path) { // lower case can take more or fewer bytes
			before, after = path[:len(before)], path[len(path)-len(after):]
		}
		names = append(names, before+"/"+after)
	}
	switch {
	case d.File != "":
		names = append(names, d.File)
	case strings.HasSuffix(path, "/"):
		for _, index := range usualIndexes {
			names = append(names, path+index)
		}
	}
	return names
}
