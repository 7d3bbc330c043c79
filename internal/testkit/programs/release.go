package programs

import (
	"archive/zip"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// Commit is the full hash of a commit in the module's history.
type Commit string

// Releases are the commits whose API, configuration and stored data must keep working, oldest first.
// Every guard in e2e/release runs for each of them.
var Releases = []Commit{
	"a7e789f915f7703d9630e52e355fdd6f79c88da1",
	"4903a004bdb49e3af21fb8221bd0c61a3e7c971d",
}

// String is the short hash.
func (c Commit) String() string { return string(c[:7]) }

// Source returns a folder with the commit's files, which tests must not change.
// It skips the test where git lacks the commit.
func (c Commit) Source(t testing.TB) string {
	t.Helper()
	testenv.Slow(t)
	hash := string(c)
	checkout := testenv.Path(t)
	if exec.Command("git", "-C", checkout, "cat-file", "-e", hash+"^{commit}").Run() != nil {
		t.Skipf("git lacks the commit %s, as in a module download or a shallow clone", c)
	}
	// Go's build cache knows a package by its folder, so the folder stays.
	dir := filepath.Join(cacheDir(t), "release-"+hash)
	unlock := lock(t, source{dir: dir})
	defer unlock()
	if _, err := os.Stat(dir); err == nil {
		return dir
	}

	path := filepath.Join(t.TempDir(), "release.zip")
	Output(t, checkout, nil, "git", "archive", "--output", path, hash)
	archive, err := zip.OpenReader(path)
	testenv.Must(t, err)
	defer archive.Close()
	partial := dir + ".partial"
	testenv.Must(t, os.RemoveAll(partial))
	testenv.Must(t, os.CopyFS(partial, archive))
	testenv.Must(t, os.Rename(partial, dir))
	return dir
}

// Binary returns the path of Caddy with the module at this commit. It is built once, and kept in Go's build cache.
func (c Commit) Binary(t testing.TB) string {
	t.Helper()
	return link(t, source{dir: c.Source(t)})
}
