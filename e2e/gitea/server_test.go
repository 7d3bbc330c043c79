//go:build unix

package gitea

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/recipe"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// nobody is the user and group that Gitea runs as when the test is root's, as Gitea refuses to run as root.
const nobody = 65534

// ofTheTest has the settings that the recipe leaves to the installation.
const ofTheTest = `
[database]
DB_TYPE = sqlite3
SQLITE_JOURNAL_MODE = MEMORY
[security]
INSTALL_LOCK = true
[webhook]
ALLOWED_HOST_LIST = loopback
[cron.update_checker]
ENABLED = false
`

// server is a Gitea with the recipe's app.ini. Its folder has its own copy of the program.
type server struct {
	t   testing.TB
	dir string
}

// startGitea starts one, and points the recipe at it.
func startGitea(r *recipe.Recipe) *server {
	t := r.T
	program := testenv.Program(t, "gitea")
	dir, err := os.MkdirTemp("", "gitea") // the parent of t.TempDir is closed to other users
	testenv.Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	s := &server{t: t, dir: dir}

	port := testenv.FreePort(t)
	r.Replace("HTTP_PORT = 3000\n", "HTTP_PORT = "+port+"\n")
	r.Replace("127.0.0.1:3000\n", "127.0.0.1:"+port+"\n")
	testenv.WriteFile(t, filepath.Join(dir, "app.ini"), []byte(r.BlockAfter("`app.ini`")+ofTheTest))
	programs.Output(t, dir, nil, "cp", program, "gitea")
	if os.Getuid() == 0 {
		for _, name := range []string{".", "app.ini", "gitea"} {
			testenv.Must(t, os.Chown(filepath.Join(dir, name), nobody, nobody))
		}
	}
	programs.StartServer(t, s.command("web"), filepath.Join(r.Dir, "gitea.log"), port)
	return s
}

func (s *server) command(args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(s.dir, "gitea"), append([]string{"--config", s.dir + "/app.ini"}, args...)...)
	cmd.Dir = s.dir
	cmd.Env = []string{"PATH=/usr/bin:/bin", "HOME=" + s.dir, "GITEA_WORK_DIR=" + s.dir, "USER=git"}
	if os.Getuid() == 0 {
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	}
	return cmd
}

// run runs a command line, whose arguments have no spaces, and returns the last word that it prints.
func (s *server) run(line string) string {
	s.t.Helper()
	output, err := s.command(strings.Fields(strings.ReplaceAll(line, `"`, ""))[1:]...).CombinedOutput()
	words := strings.Fields(string(output))
	if err != nil || len(words) == 0 {
		s.t.Fatalf("%s: %v\n%s", line, err, output)
	}
	return words[len(words)-1]
}
