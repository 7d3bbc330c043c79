// Package programs runs Caddy with the module, and the programs that stand around it, on
// loopback. Each ends with the test that started it. With -short, that test is skipped.
package programs

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

const mainPackage = "./cmd/caddy"

// Binary returns the path of Caddy with the module. It has the race detector if the tests have it.
func Binary(t testing.TB) string {
	t.Helper()
	info, ok := debug.ReadBuildInfo()
	return current(t, ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}))
}

// PlainBinary never has the race detector.
func PlainBinary(t testing.TB) string {
	t.Helper()
	return current(t, false)
}

func current(t testing.TB, race bool) string {
	t.Helper()
	return link(t, source{dir: Source(t), race: race})
}

// source is a copy of the module, and how to build it.
type source struct {
	dir  string
	race bool
}

var linked = struct {
	sync.Mutex
	paths map[source]string
}{paths: map[source]string{}}

// link returns the binary that `go run` keeps in Go's build cache, so that all test packages
// and runs share one until the source changes. The lock lets them wait for a single link.
func link(t testing.TB, s source) string {
	t.Helper()
	linked.Lock()
	defer linked.Unlock()
	if path, ok := linked.paths[s]; ok {
		return path
	}
	defer lock(t, s)()
	// The run that links names a temporary file, and the next one the copy in the cache.
	for range 2 {
		path := Output(t, s.dir, nil, "go", "run", fmt.Sprint("-race=", s.race), "-exec", "echo", mainPackage)
		if _, err := os.Stat(path); err == nil {
			linked.paths[s] = path
			return path
		}
	}
	t.Fatal("Go's build cache did not keep the binary; is GOCACHEPROG set?")
	return ""
}

// Output runs a program in dir, with env added to the environment, and returns what it printed. It must succeed.
func Output(t testing.TB, dir string, env []string, program string, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.Command(program, args...)
	cmd.Dir = dir
	cmd.Env = append(cmd.Environ(), env...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %s: %v\n%s%s", program, strings.Join(args, " "), err, out, &stderr)
	}
	return strings.TrimSpace(string(out))
}

// cacheDir holds what test runs share.
func cacheDir(t testing.TB) string {
	t.Helper()
	base, err := os.UserCacheDir()
	testenv.Must(t, err)
	dir := filepath.Join(base, "caddy-saml")
	testenv.Must(t, os.MkdirAll(dir, 0o700))
	return dir
}
