package release

import (
	"fmt"
	"io/fs"
	"regexp"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

var fence = regexp.MustCompile("(?sm)^ *```(\\w*)\n(.*?)^ *```$")

const (
	inConnection = "{\nsaml {\nurl https://a.example\nconnection c {\nidp_metadata idp.xml\n%s}\n}\n}"
	inSAMLOption = "{\nsaml {\nurl https://a.example\nconnection c {\nidp_metadata idp.xml\n}\n%s}\n}"
	inGlobal     = "{\n%s}"
)

// frames put a fragment of the release's manual in its place, by its first word.
var frames = map[*regexp.Regexp]string{
	regexp.MustCompile(`^\s*(map|subject_attribute) `):         inConnection,
	regexp.MustCompile(`^\s*(organization|console|key_pair) `): inSAMLOption,
	regexp.MustCompile(`^\s*log `):                             inGlobal,
}

// caddyfiles returns those of the release by where they stand: its example, its manual and its adapter's tests.
func caddyfiles(t *testing.T, release fs.FS) map[string]string {
	found := map[string]string{}
	each := func(pattern string, visit func(path, text string)) {
		paths, err := fs.Glob(release, pattern)
		testenv.Must(t, err)
		before := len(found)
		for _, path := range paths {
			data, err := fs.ReadFile(release, path)
			testenv.Must(t, err)
			visit(path, string(data))
		}
		if len(found) == before {
			t.Fatalf("found no Caddyfile in %s", pattern)
		}
	}
	each("Caddyfile.example", func(path, text string) { found[path] = text })
	each("testdata/adapt/*", func(path, text string) {
		// The other results are errors.
		if caddyfile, result, _ := strings.Cut(text, "\n----------\n"); strings.HasPrefix(result, "{") {
			found[path] = caddyfile
		}
	})
	for _, pattern := range []string{"README.md", "docs/*.md", "docs/*/*.md"} {
		each(pattern, func(path, text string) {
			for i, block := range fence.FindAllStringSubmatch(text, -1) {
				if caddyfile := whole(block[1], block[2]); caddyfile != "" {
					found[fmt.Sprint(path, " block ", i+1)] = caddyfile
				}
			}
		})
	}
	return found
}

// whole makes a Caddyfile of a code block, or returns "" if it is something else.
func whole(language, code string) string {
	if language == "caddyfile" {
		return code
	}
	for start, frame := range frames {
		if language == "" && start.MatchString(code) {
			return fmt.Sprintf(frame, code)
		}
	}
	return ""
}
