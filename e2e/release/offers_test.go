// Package release tests that what each released commit offered and stored keeps working.
package release

import (
	"slices"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
)

// build is one version of the module.
type build struct {
	source     string
	binary     string
	isReleased bool
}

func releasedBuild(t *testing.T, release programs.Commit) build {
	return build{source: release.Source(t), binary: release.Binary(t), isReleased: true}
}

// inventories list what a build offers of one kind, one item to a line. They ask the binary or read
// its source, so that nobody keeps a list by hand.
var inventories = map[string]func(*testing.T, build) []string{
	"Caddyfile options":  caddyfileOptions,
	"JSON options":       jsonOptions,
	"modules":            modules,
	"routes":             routes,
	"error codes":        errorCodes,
	"commands and flags": commands,
	"headers and claims": headersAndClaims,
}

func TestOffersAreKept(t *testing.T) {
	t.Parallel()
	for kind, inventory := range inventories {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			current := inventory(t, build{source: programs.Source(t), binary: programs.Binary(t)})
			for _, release := range programs.Releases {
				t.Run(release.String(), func(t *testing.T) {
					offered := inventory(t, releasedBuild(t, release))
					if len(offered) == 0 {
						t.Fatal("found nothing that the release offers")
					}
					t.Logf("the release offers %d, and this commit %d", len(offered), len(current))
					if lost := without(offered, current); len(lost) > 0 {
						t.Errorf("this commit lacks:\n%s", strings.Join(lost, "\n"))
					}
				})
			}
		})
	}
}

// without returns the items that are not among others.
func without(items, others []string) []string {
	return slices.DeleteFunc(slices.Clone(items), func(item string) bool { return slices.Contains(others, item) })
}

// sortedSet sorts items in place, and returns them with no repeats.
func sortedSet(items []string) []string {
	slices.Sort(items)
	return slices.Compact(items)
}
