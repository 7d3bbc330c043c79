// Package e2e tests the built binary against real IdPs, a browser, Redis and nginx.
package e2e

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coder/websocket"

	// The tests run a binary that holds the module, so their cached results must end when it changes.
	_ "github.com/caddysaml/caddy-saml"
)

var scratch string

func TestMain(m *testing.M) {
	var err error
	if scratch, err = os.MkdirTemp("", "caddy-saml-e2e"); err != nil {
		panic(err)
	}
	code := m.Run()
	os.RemoveAll(scratch)
	os.Exit(code)
}

// builder returns a function that gives the path of Caddy with the module, built once.
func builder(race bool) func(testing.TB) string {
	build := sync.OnceValues(func() (string, error) {
		flag := fmt.Sprint("-race=", race)
		path := filepath.Join(scratch, fmt.Sprint("race-", race), "caddy")
		if out, err := exec.Command("go", "build", flag, "-o", path, "../cmd/caddy").CombinedOutput(); err != nil {
			return "", fmt.Errorf("building caddy: %w\n%s", err, out)
		}
		return path, nil
	})
	return func(t testing.TB) string {
		t.Helper()
		path, err := build()
		must(t, err)
		return path
	}
}

var plainBinary, raceBinary = builder(false), builder(true)

// binary has the race detector if the tests have it.
func binary(t testing.TB) string {
	t.Helper()
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		return raceBinary(t)
	}
	return plainBinary(t)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

var portsGiven sync.Map

// freePort returns a loopback port that no other test of this run has been given.
func freePort(t testing.TB) string {
	t.Helper()
	for {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		must(t, err)
		port := strconv.Itoa(listener.Addr().(*net.TCPAddr).Port)
		listener.Close()
		if _, given := portsGiven.LoadOrStore(port, true); !given {
			return port
		}
	}
}

func listening(port string) bool {
	conn, err := net.Dial("tcp", "127.0.0.1:"+port)
	if err == nil {
		conn.Close()
	}
	return err == nil
}

func writeFile(t testing.TB, path string, data []byte) string {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o700))
	must(t, os.WriteFile(path, data, 0o600))
	return path
}

// node is one Caddy process, with its own data directory and admin port.
type node struct {
	t testing.TB
	// binary may be replaced before start.
	binary           string
	dir, port, admin string
	process          *exec.Cmd
	exited           chan struct{}
}

func newNode(t testing.TB) *node {
	n := &node{t: t, binary: binary(t), dir: t.TempDir(), port: freePort(t), admin: freePort(t)}
	t.Cleanup(func() {
		n.kill()
		log := n.log()
		if _, race, found := strings.Cut(log, "WARNING: DATA RACE"); found {
			t.Errorf("the node had a data race:%.6000s", race)
		}
		if t.Failed() {
			t.Logf("the log of the node on port %s ends:\n%s", n.port, log[max(0, len(log)-6000):])
		}
	})
	return n
}

func (n *node) addr() string       { return "127.0.0.1:" + n.port }
func (n *node) configFile() string { return filepath.Join(n.dir, "Caddyfile") }

// configure writes the Caddyfile. global goes in its first block, after the options
// that keep a test on loopback. In both parts, PORT is the node's port and DIR its folder.
func (n *node) configure(global, sites string) {
	text := fmt.Sprintf("{\nadmin 127.0.0.1:%s\ndefault_bind 127.0.0.1\nauto_https disable_redirects\nskip_install_trust\nlocal_certs\n%s\n}\n%s\n", n.admin, global, sites)
	writeFile(n.t, n.configFile(), []byte(strings.NewReplacer("PORT", n.port, "DIR", n.dir).Replace(text)))
}

func (n *node) command(args ...string) *exec.Cmd {
	cmd := exec.Command(n.binary, args...)
	cmd.Dir = n.dir
	cmd.Env = append(os.Environ(), "XDG_DATA_HOME="+filepath.Join(n.dir, "data"), "XDG_CONFIG_HOME="+filepath.Join(n.dir, "config"), "CADDY_ADMIN=127.0.0.1:"+n.admin)
	return cmd
}

// run runs a command of the binary beside the node, and returns its output and exit status.
func (n *node) run(args ...string) (stdout, stderr string, status int) {
	n.t.Helper()
	var out, errOut bytes.Buffer
	cmd := n.command(args...)
	cmd.Stdout, cmd.Stderr = &out, &errOut
	if err := cmd.Run(); !errors.As(err, new(*exec.ExitError)) {
		must(n.t, err)
	}
	return out.String(), errOut.String(), cmd.ProcessState.ExitCode()
}

// mustRun is run for a command that must succeed.
func (n *node) mustRun(args ...string) string {
	n.t.Helper()
	stdout, stderr, status := n.run(args...)
	if status != 0 {
		n.t.Fatalf("caddy %s: exit status %d\n%s%s", strings.Join(args, " "), status, stdout, stderr)
	}
	return stdout
}

// start runs the Caddyfile that configure wrote.
func (n *node) start() {
	n.t.Helper()
	const started = "serving initial configuration"
	before := strings.Count(n.log(), started)
	n.launch(n.command("run", "--config", n.configFile()))
	eventually(n.t, "caddy to start", func() bool {
		select {
		case <-n.exited:
			n.t.Fatal("caddy exited")
		default:
		}
		return strings.Count(n.log(), started) > before
	})
}

// launch starts cmd as the node's process, with its output in the log.
func (n *node) launch(cmd *exec.Cmd) {
	n.t.Helper()
	log, err := os.OpenFile(filepath.Join(n.dir, "caddy.log"), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	must(n.t, err)
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	must(n.t, cmd.Start())
	exited := make(chan struct{})
	n.process, n.exited = cmd, exited
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()
}

func (n *node) reload() {
	n.t.Helper()
	n.mustRun("reload", "--force", "--config", n.configFile())
}

// kill is kill -9.
func (n *node) kill() {
	if n.process != nil {
		_ = n.process.Process.Kill()
		<-n.exited
		n.process = nil
	}
}

func (n *node) log() string {
	data, _ := os.ReadFile(filepath.Join(n.dir, "caddy.log"))
	return string(data)
}

// echoed is what the upstream saw.
type echoed struct {
	URI             string
	Header, Trailer http.Header
}

// startUpstream returns the address of an app that answers with an echoed as plain
// text, and echoes the messages of a WebSocket at /ws.
func startUpstream(t testing.TB) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/ws" {
			_, _ = io.Copy(io.Discard, r.Body)
			w.Header().Set("Content-Type", "text/plain; charset=utf-8")
			w.Header().Set("Cache-Control", "no-store")
			_ = json.NewEncoder(w).Encode(echoed{r.RequestURI, r.Header, r.Trailer})
			return
		}
		conn, err := websocket.Accept(w, r, &websocket.AcceptOptions{OriginPatterns: []string{"*"}})
		for err == nil {
			var message []byte
			if _, message, err = conn.Read(r.Context()); err == nil {
				err = conn.Write(r.Context(), websocket.MessageText, message)
			}
		}
	}))
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

// parseEcho fails unless body came from the upstream.
func parseEcho(t testing.TB, body string) (e echoed) {
	t.Helper()
	if json.Unmarshal([]byte(body), &e) != nil || e.URI == "" {
		t.Fatalf("the upstream was not reached: %.1500s", body[max(0, strings.Index(body, "<main")):])
	}
	return e
}

// has checks headers, given as names and values in turn. An empty value means absent.
func (e echoed) has(t testing.TB, header ...string) {
	t.Helper()
	for i := 0; i < len(header); i += 2 {
		if got := strings.Join(e.Header[header[i]], "|"); got != header[i+1] {
			t.Errorf("%s = %q, want %q", header[i], got, header[i+1])
		}
	}
}
