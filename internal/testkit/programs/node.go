package programs

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// Node is one Caddy process, with its own data directory and admin port.
type Node struct {
	T testing.TB
	// Binary may be replaced before Start.
	Binary string
	// Dir is its working folder. Port is for its sites, and Admin for its admin API.
	Dir, Port, Admin string
	Process          *exec.Cmd
	Exited           chan struct{}
}

// NewNode returns a node that is not running yet. It is killed when the test ends.
func NewNode(t testing.TB) *Node {
	n := &Node{T: t, Binary: Binary(t), Dir: t.TempDir(), Port: testenv.FreePort(t), Admin: testenv.FreePort(t)}
	t.Cleanup(func() {
		n.Kill()
		log := n.Log()
		if _, race, found := strings.Cut(log, "WARNING: DATA RACE"); found {
			t.Errorf("the node had a data race:%.6000s", race)
		}
		if t.Failed() {
			t.Logf("the log of the node on port %s ends:\n%s", n.Port, log[max(0, len(log)-6000):])
		}
	})
	return n
}

func (n *Node) Addr() string { return "127.0.0.1:" + n.Port }

func (n *Node) ConfigFile() string { return filepath.Join(n.Dir, "Caddyfile") }

const loopbackCaddyfile = `{
admin 127.0.0.1:%s
default_bind 127.0.0.1
auto_https disable_redirects
skip_install_trust
local_certs
%s
}
%s
`

// Configure writes the Caddyfile. global goes in its first block, after the options
// that keep a test on loopback. In both parts, PORT is the node's port and DIR its folder.
func (n *Node) Configure(global, sites string) {
	text := fmt.Sprintf(loopbackCaddyfile, n.Admin, global, sites)
	testenv.WriteFile(n.T, n.ConfigFile(), []byte(strings.NewReplacer("PORT", n.Port, "DIR", n.Dir).Replace(text)))
}

// Command prepares a command of the binary, with the node's folders and admin address.
func (n *Node) Command(args ...string) *exec.Cmd {
	cmd := exec.Command(n.Binary, args...)
	cmd.Dir = n.Dir
	cmd.Env = append(os.Environ(),
		"XDG_DATA_HOME="+filepath.Join(n.Dir, "data"),
		"XDG_CONFIG_HOME="+filepath.Join(n.Dir, "config"),
		"CADDY_ADMIN=127.0.0.1:"+n.Admin)
	return cmd
}

// Run runs a command of the binary beside the node, and returns its output and exit status.
func (n *Node) Run(args ...string) (stdout, stderr string, status int) {
	n.T.Helper()
	var out, errOut bytes.Buffer
	cmd := n.Command(args...)
	cmd.Stdout = &out
	cmd.Stderr = &errOut
	if err := cmd.Run(); !errors.As(err, new(*exec.ExitError)) {
		testenv.Must(n.T, err)
	}
	return out.String(), errOut.String(), cmd.ProcessState.ExitCode()
}

// MustRun is Run for a command that must succeed.
func (n *Node) MustRun(args ...string) string {
	n.T.Helper()
	stdout, stderr, status := n.Run(args...)
	if status != 0 {
		n.T.Fatalf("caddy %s: exit status %d\n%s%s", strings.Join(args, " "), status, stdout, stderr)
	}
	return stdout
}

// Start runs the Caddyfile that Configure wrote.
func (n *Node) Start() {
	n.T.Helper()
	before := strings.Count(n.Log(), Started)
	n.Launch(n.Command("run", "--config", n.ConfigFile()))
	n.AwaitLog(Started, before+1)
}

// Started is in the log once for each start.
const Started = "serving initial configuration"

// AwaitLog returns once the log holds text count times. The process must not end before that.
func (n *Node) AwaitLog(text string, count int) {
	n.T.Helper()
	testenv.Eventually(n.T, text, func() bool {
		if n.exited() {
			n.T.Fatal("caddy exited")
		}
		return strings.Count(n.Log(), text) >= count
	})
}

// AwaitExit returns once the process has ended by itself.
func (n *Node) AwaitExit() {
	n.T.Helper()
	testenv.Eventually(n.T, "caddy to exit", n.exited)
}

func (n *Node) exited() bool {
	select {
	case <-n.Exited:
		return true
	default:
		return false
	}
}

// Launch starts cmd as the node's process, with its output in the log.
func (n *Node) Launch(cmd *exec.Cmd) {
	n.T.Helper()
	log, err := os.OpenFile(filepath.Join(n.Dir, "caddy.log"), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	testenv.Must(n.T, err)
	defer log.Close()
	cmd.Stdout = log
	cmd.Stderr = log
	testenv.Must(n.T, cmd.Start())
	exited := make(chan struct{})
	n.Process = cmd
	n.Exited = exited
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()
}

// Reload loads the Caddyfile again.
func (n *Node) Reload() {
	n.T.Helper()
	n.ReloadBy(func() { n.MustRun("reload", "--force", "--config", n.ConfigFile()) })
}

// ReloadBy calls load, and waits for the old admin server to stop. Until then it shares
// the port with the new one, and may take a connection that it never answers.
func (n *Node) ReloadBy(load func()) {
	n.T.Helper()
	const stopped = "stopped previous server"
	before := strings.Count(n.Log(), stopped)
	load()
	n.AwaitLog(stopped, before+1)
}

// Kill is kill -9.
func (n *Node) Kill() {
	if n.Process != nil {
		_ = n.Process.Process.Kill()
		<-n.Exited
		n.Process = nil
	}
}

func (n *Node) Log() string {
	data, _ := os.ReadFile(filepath.Join(n.Dir, "caddy.log"))
	return string(data)
}

// HasLogLine reports whether one line of the log holds every one of parts.
func (n *Node) HasLogLine(parts ...string) bool {
next:
	for line := range strings.Lines(n.Log()) {
		for _, part := range parts {
			if !strings.Contains(line, part) {
				continue next
			}
		}
		return true
	}
	return false
}

// AwaitCertificate returns once the node serves host over TLS. Caddy issues certificates after it has started.
func (n *Node) AwaitCertificate(host string) {
	n.T.Helper()
	testenv.Eventually(n.T, "a certificate for "+host, func() bool {
		conn, err := tls.Dial("tcp", n.Addr(), &tls.Config{ServerName: host, InsecureSkipVerify: true})
		return err == nil && conn.Close() == nil
	})
}
