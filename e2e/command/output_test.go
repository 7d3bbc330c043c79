package command

import (
	"encoding/json"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// commandJSON runs `caddy saml` with --json, and checks its exit status.
func commandJSON[T any](t testing.TB, n *programs.Node, wantStatus int, args ...string) (result T) {
	t.Helper()
	stdout, stderr, status := n.Run(append([]string{"saml", args[0], "--json"}, args[1:]...)...)
	if err := json.Unmarshal([]byte(stdout), &result); err != nil || status != wantStatus {
		t.Fatalf("%s: exit status %d, want %d; %v\n%s%s", args, status, wantStatus, err, stdout, stderr)
	}
	return result
}

// savedFiles returns the content of all that a node has stored, by path.
func savedFiles(n *programs.Node) map[string]string {
	files := map[string]string{}
	testenv.Must(n.T, filepath.WalkDir(n.Dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() || entry.Name() == "caddy.log" {
			return err
		}
		data, err := os.ReadFile(path)
		files[path] = string(data)
		return err
	}))
	return files
}

// wantFailure runs a command that must exit with 1, and print each of hints on standard error.
func wantFailure(t testing.TB, n *programs.Node, args []string, hints ...string) {
	t.Helper()
	_, stderr, status := n.Run(args...)
	expect.Printed(t, stderr, hints...)
	if status != 1 {
		t.Errorf("%q: exit status %d, want 1", args, status)
	}
}
