//go:build linux

package command

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// The users of these tests. The server runs as nobody.
const (
	root     = 0
	nobody   = 65534
	somebody = 65533
)

// service is a node that runs as nobody, with the data directory DIR/home/caddy.
// The methods of Node run commands as root, who has another.
type service struct {
	*programs.Node
	idp *testidp.IdP
	url string
}

// newService skips the test unless it runs as root, who alone can act as others.
func newService(t *testing.T) *service {
	if os.Geteuid() != root {
		t.Skip("this test needs root, to run programs as other users")
	}
	t.Parallel()
	n := programs.NewNode(t)
	s := &service{Node: n, idp: testidp.New("https://idp.test/", "https://idp.test/sso")}
	s.url = "http://localhost:" + n.Port
	testenv.Must(t, os.Chmod(filepath.Dir(n.Dir), 0o755))
	testenv.Must(t, os.Chmod(n.Dir, 0o755))
	n.Binary = publicCopy(t, n.Binary, n.Dir)
	s.makeFolder("home", nobody, 0o755)
	s.publish("idp.xml", string(s.idp.MetadataXML()))
	return s
}

// publicCopy puts the binary where other users can run it: Go's build cache is closed to them.
func publicCopy(t *testing.T, binary, dir string) string {
	path := filepath.Join(dir, "caddy")
	if os.Link(binary, path) != nil { // as on another file system
		programs.Output(t, dir, nil, "install", "-m", "755", binary, path)
	}
	return path
}

// publish writes a file that every user can read.
func (s *service) publish(name, text string) {
	path := testenv.WriteFile(s.T, filepath.Join(s.Dir, name), []byte(text))
	testenv.Must(s.T, os.Chmod(path, 0o644))
}

func (s *service) makeFolder(name string, owner int, mode fs.FileMode) {
	path := filepath.Join(s.Dir, name)
	testenv.Must(s.T, os.MkdirAll(path, 0o700))
	testenv.Must(s.T, os.Chown(path, owner, owner))
	testenv.Must(s.T, os.Chmod(path, mode))
}

const serviceCaddyfile = `{
	admin 127.0.0.1:%s
	default_bind 127.0.0.1
	auto_https off
	persist_config off
	%s
	saml {
		url %s
		%s
		connection corp {
			idp_metadata DIR/idp.xml
		}
	}
}
%[3]s {
	saml
	respond "hello"
}
`

// configure writes the Caddyfile, with further options for Caddy and for the module. DIR is the node's folder.
func (s *service) configure(global, saml string) {
	text := fmt.Sprintf(serviceCaddyfile, s.Admin, global, s.url, saml)
	s.publish("Caddyfile", strings.ReplaceAll(text, "DIR", s.Dir))
}

// commandAs prepares a command that user runs, with the service's data directory.
func (s *service) commandAs(user uint32, args ...string) *exec.Cmd {
	cmd := s.Command(args...)
	home := filepath.Join(s.Dir, "home")
	cmd.Env = append(cmd.Env, "XDG_DATA_HOME="+home, "XDG_CONFIG_HOME="+home)
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: user, Gid: user}}
	return cmd
}

// wantFailureAs runs a command that must exit with 1 and print each of hints. It returns all that it printed.
func (s *service) wantFailureAs(user uint32, args []string, hints ...string) string {
	s.T.Helper()
	cmd := s.commandAs(user, args...)
	before := len(s.Log())
	s.Launch(cmd)
	s.AwaitExit()
	output := s.Log()[before:]
	testenv.Equal(s.T, "exit status", cmd.ProcessState.ExitCode(), 1)
	expect.Printed(s.T, output, hints...)
	return output
}

// start runs the server as nobody, with env added to its environment.
func (s *service) start(env ...string) {
	s.T.Helper()
	before := strings.Count(s.Log(), programs.Started)
	cmd := s.commandAs(nobody, "run")
	cmd.Env = append(cmd.Env, env...)
	s.Launch(cmd)
	s.AwaitLog(programs.Started, before+1)
}

var advisedCommand = regexp.MustCompile("run `((?:mkdir|chown) [^`]+)`")

// follow runs, as user, the shell command that advice gives.
func (s *service) follow(user uint32, advice string) {
	s.T.Helper()
	match := advisedCommand.FindStringSubmatch(advice)
	if match == nil || !strings.Contains(match[1], s.Dir) {
		s.T.Fatalf("there is no command for the test's own folder in: %s", advice)
	}
	cmd := exec.Command("sh", "-c", match[1])
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: user, Gid: user}}
	if output, err := cmd.CombinedOutput(); err != nil {
		s.T.Fatalf("%s: %v: %s", match[1], err, output)
	}
}

// wantOnlyNobodysFiles fails the test if anything inside a folder of the node belongs to another user.
func (s *service) wantOnlyNobodysFiles(name string) {
	s.T.Helper()
	top := filepath.Join(s.Dir, name)
	testenv.Must(s.T, filepath.Walk(top, func(path string, info fs.FileInfo, err error) error {
		if err == nil && path != top {
			testenv.Equal(s.T, "the owner of "+path, info.Sys().(*syscall.Stat_t).Uid, nobody)
		}
		return err
	}))
}
