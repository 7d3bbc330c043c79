package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"

	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// lab owns the temporary folder and every child process.
type lab struct {
	options
	dir      string
	upstream string
	stores   map[population]*seeded
	// The programs. One that is missing is "".
	caddy, releasedCaddy, wrk, redis, apache string

	loggedIn  int
	addresses []string
	processes []*process
	servers   []*server
}

// open finds the programs, builds Caddy, writes the keys and the metadata, and starts the upstream.
func (l *lab) open(ctx context.Context) (err error) {
	nginx := find("nginx", "all rows")
	if nginx == "" {
		return errors.New("every row needs nginx as its upstream; install it")
	}
	l.wrk = find("wrk", "signed-in requests")
	if !l.fileOnly {
		l.redis = find("redis-server", "the Redis rows")
	}
	if find(filepath.Join(apacheModules, "mod_auth_mellon.so"), "the Apache rows") != "" {
		l.apache = find("apache2", "the Apache rows")
	}
	l.dir, err = os.MkdirTemp("", "caddy-saml-bench-")
	if err != nil {
		return err
	}

	l.caddy = l.path("caddy")
	if err := l.buildCaddy(ctx, ".", l.caddy); err != nil {
		return err
	}
	if l.release != "" {
		if err := l.buildRelease(ctx); err != nil {
			return err
		}
	}

	key := testidp.OtherKey()
	err = errors.Join(l.write("sp.crt", string(key.CertPEM())), l.write("sp.key", string(key.KeyPEM())))
	for i := 0; i < l.connections && err == nil; i++ {
		err = l.write(tenant(i).metadataFile(), string(tenant(i).idp().MetadataXML()))
	}
	if err != nil {
		return err
	}
	return l.startUpstream(ctx, nginx)
}

// find returns the path of a program or file. If there is none, it says what the report will lack.
func find(name, needs string) string {
	if path, err := exec.LookPath(name); err == nil {
		return path
	}
	path := name
	if !filepath.IsAbs(path) {
		path = filepath.Join("/usr/sbin", name) // often not in an ordinary user's PATH
	}
	if _, err := os.Stat(path); err != nil {
		fmt.Printf("Left out, because %s is not installed: %s.\n\n", name, needs)
		return ""
	}
	return path
}

func (l *lab) path(name string) string { return filepath.Join(l.dir, name) }

func (l *lab) write(name, text string) error { return os.WriteFile(l.path(name), []byte(text), 0o600) }

// freeAddress returns a loopback address that it has not returned before.
func (l *lab) freeAddress() (string, error) {
	for range 100 {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return "", err
		}
		address := listener.Addr().String()
		if !slices.Contains(l.addresses, address) {
			l.addresses = append(l.addresses, address)
			return address, listener.Close()
		}
		_ = listener.Close()
	}
	return "", errors.New("found no free port")
}

// stopServers leaves the upstream and the stores for the next part.
func (l *lab) stopServers() {
	for _, s := range l.servers {
		s.stop()
	}
	l.servers = nil
}

func (l *lab) close() {
	for _, p := range slices.Backward(l.processes) {
		p.stop()
	}
	if err := os.RemoveAll(l.dir); err != nil {
		log.Print(err)
	}
}
