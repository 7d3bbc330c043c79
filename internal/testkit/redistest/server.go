// Package redistest runs real redis-server processes on loopback. They end with
// the test that started them, which is skipped if the program is missing.
package redistest

import (
	"context"
	"crypto/tls"
	"fmt"
	"math/rand/v2"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/redis/rueidis"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// Username and Password sign in to servers that have an ACL, sentinels included.
const (
	Username = "saml"
	Password = "p@ss/w0rd"
)

// The least that the store's user needs to work without a warning in the log. A database other than 0 adds +select.
const (
	Permissions = "~saml:* +get +set +del +eval +evalsha +time +zadd +zrem +zcount +zrange " +
		"+zremrangebyrank +persist +pexpireat +client|tracking"
	SentinelPermissions = "+sentinel|get-master-addr-by-name +sentinel|myid +sentinel|sentinels"
)

const (
	host          = "127.0.0.1"
	adminPassword = "admin"
)

// Options describe a standalone server.
type Options struct {
	AOF bool // keep every write across Kill and Restart; otherwise none is kept
	TLS bool // speak only TLS, and demand a client certificate
	ACL bool // demand Username and Password, which have only Permissions

	Without []string // commands that the server does not know
}

// Server is one redis-server. Its methods fail the test that started it.
type Server struct {
	Addr string

	// With Options.TLS, what a client needs.
	CAFile, CertFile, KeyFile string

	t        testing.TB
	dir      string
	port     string
	acl      bool
	sentinel bool
	tls      *tls.Config
	process  *os.Process
	exited   chan struct{}
}

// Start runs a standalone server.
func Start(t testing.TB, opts Options) *Server {
	t.Helper()
	s := newServer(t)
	var config []string
	if opts.AOF {
		config = append(config, "appendonly yes", "appendfsync always")
	}
	if opts.TLS {
		config = append(config, s.useTLS()...)
	}
	if opts.ACL {
		config = append(config, s.useACL(Permissions)...)
	}
	for _, command := range opts.Without {
		config = append(config, "rename-command "+command+` ""`)
	}
	s.start(config...)
	return s
}

func newServer(t testing.TB) *Server {
	t.Helper()
	testenv.Program(t, "redis-server")
	port := testenv.FreePort(t)
	s := &Server{Addr: net.JoinHostPort(host, port), t: t, dir: folder(t), port: port}
	t.Cleanup(s.Kill)
	return s
}

// folder returns a temporary folder, in memory where it can be. Sentinels and cluster nodes answer nobody while
// they sync their configuration, which on a busy disk can outlast a client's timeout.
func folder(t testing.TB) string {
	dir, err := os.MkdirTemp("/dev/shm", "redistest")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

// useACL notes that the server demands passwords, and returns the lines of configuration for that.
func (s *Server) useACL(permissions string) []string {
	s.acl = true
	return []string{"requirepass " + adminPassword, fmt.Sprintf("user %s on >%s %s", Username, Password, permissions)}
}

func (s *Server) start(config ...string) {
	s.t.Helper()
	common := []string{"bind " + host, "port " + s.port, "dir " + strconv.Quote(s.dir)}
	if !s.sentinel {
		common = append(common, `save ""`, "repl-diskless-sync-delay 0", "masterauth "+adminPassword)
	}
	s.write("redis.conf", []byte(strings.Join(append(common, config...), "\n")+"\n"))
	s.Restart()
}

func (s *Server) write(name string, data []byte) string {
	s.t.Helper()
	path := filepath.Join(s.dir, name)
	if err := os.WriteFile(path, data, 0o600); err != nil {
		s.t.Fatal(err)
	}
	return path
}

// URL addresses the server, with credentials if it has an ACL.
func (s *Server) URL() string {
	u := url.URL{Scheme: "redis", Host: s.Addr}
	if s.tls != nil {
		u.Scheme = "rediss"
	}
	if s.acl {
		u.User = url.UserPassword(Username, Password)
	}
	return u.String()
}

// Kill ends the server as kill -9 does, if it is running.
func (s *Server) Kill() {
	if s.process != nil {
		_ = s.process.Kill()
		<-s.exited
		s.process = nil
	}
}

// Restart kills the server if need be, and returns once it listens at the same address again.
func (s *Server) Restart() {
	s.t.Helper()
	s.Kill()
	logPath := s.write("redis.log", nil)
	log, err := os.OpenFile(logPath, os.O_WRONLY, 0)
	if err != nil {
		s.t.Fatal(err)
	}
	defer log.Close()

	cmd := exec.Command(testenv.Program(s.t, "redis-server"), filepath.Join(s.dir, "redis.conf"))
	ready := "Ready to accept connections"
	if s.sentinel {
		cmd.Args = append(cmd.Args, "--sentinel")
		ready = "+monitor"
	}
	cmd.Stdout = log
	cmd.Stderr = log
	if err := cmd.Start(); err != nil {
		s.t.Fatal(err)
	}
	exited := make(chan struct{})
	s.process = cmd.Process
	s.exited = exited
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()

	// The log, unlike a PING, cannot come from another process that took the port.
	testenv.Eventually(s.t, "redis-server to start", func() bool {
		text, _ := os.ReadFile(logPath)
		select {
		case <-exited:
			s.t.Fatalf("redis-server stopped:\n%s", text)
		default:
		}
		return strings.Contains(string(text), ready)
	})
}

// Fill makes the server act as one that has reached its maxmemory under the noeviction policy.
func (s *Server) Fill() {
	s.t.Helper()
	s.Do("CONFIG", "SET", "maxmemory", "1")
}

// MakeRoom undoes Fill.
func (s *Server) MakeRoom() {
	s.t.Helper()
	s.Do("CONFIG", "SET", "maxmemory", "0")
}

// Do runs a command as the administrator. The elements of a list come back joined by spaces.
func (s *Server) Do(command ...string) string {
	s.t.Helper()
	reply, err := s.try(command...)
	if err != nil {
		s.t.Fatalf("%v at %s: %v", command, s.Addr, err)
	}
	return reply
}

func (s *Server) try(command ...string) (string, error) {
	opt := rueidis.ClientOption{
		InitAddress:       []string{s.Addr},
		TLSConfig:         s.tls,
		ForceSingleClient: true,
		DisableCache:      true,
		DisableRetry:      true,
		AlwaysRESP2:       true,
	}
	if s.acl {
		opt.Password = adminPassword
	}
	client, err := rueidis.NewClient(opt)
	if client != nil {
		defer client.Close()
	}
	if err != nil {
		return "", err
	}
	ctx, cancel := context.WithTimeout(context.Background(), testenv.Patience)
	defer cancel()
	reply, err := client.Do(ctx, client.B().Arbitrary(command...).Build()).ToMessage()
	if err != nil && !rueidis.IsRedisNil(err) {
		return "", err
	}
	return flatten(reply), nil
}

func flatten(m rueidis.RedisMessage) string {
	if n, err := m.ToInt64(); err == nil {
		return strconv.FormatInt(n, 10)
	}
	if elements, err := m.ToArray(); err == nil {
		words := make([]string, len(elements))
		for i, element := range elements {
			words[i] = flatten(element)
		}
		return strings.Join(words, " ")
	}
	text, _ := m.ToString()
	return text
}

// awaitReply waits until the reply to a command contains want.
func (s *Server) awaitReply(want string, command ...string) {
	s.t.Helper()
	testenv.Eventually(s.t, fmt.Sprintf("%q from %v at %s", want, command, s.Addr), func() bool {
		reply, err := s.try(command...)
		return err == nil && strings.Contains(reply, want)
	})
}

// AwaitReplication returns once the replica has everything that master has been told so far.
func (s *Server) AwaitReplication(master *Server) {
	s.t.Helper()
	s.awaitReply("master_link_status:up", "INFO", "replication")
	marker := strconv.FormatUint(rand.Uint64(), 36)
	// Loading a function reaches replicas in order, and leaves no key behind.
	master.Do("FUNCTION", "LOAD", "REPLACE", "#!lua name=marker\nredis.register_function('m"+marker+"', function() end)")
	s.awaitReply(marker, "FUNCTION", "LIST")
}
