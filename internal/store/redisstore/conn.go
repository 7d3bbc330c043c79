package redisstore

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"time"

	"github.com/redis/rueidis"
)

const bufferSize = 64 << 10

var errNoAnswer = fmt.Errorf("no answer within %v", timeout)

// client has one connection to each server. It dials again when one is lost, but sends no command twice.
type client struct {
	rueidis.Client
	closeSockets context.CancelFunc // closes its sockets at once
}

// connect returns a client that works until ctx ends. opt gives the addresses, credentials and protocol.
func (s *settings) connect(ctx context.Context, opt rueidis.ClientOption) (*client, error) {
	ctx, closeSockets := context.WithCancel(ctx)
	opt.DialCtxFn = func(_ context.Context, addr string, _ *net.Dialer, _ *tls.Config) (net.Conn, error) {
		return s.openSocket(ctx, addr)
	}
	// By this alone rueidis chooses between a node's two ports in CLUSTER SHARDS.
	opt.TLSConfig = s.tls
	opt.PipelineMultiplex = -1
	opt.AlwaysPipelining = true
	opt.DisableRetry = true
	// A silent connection is pinged, and then dropped. That also frees callers that
	// wait for room in rueidis's queue, where they do not watch their contexts.
	opt.Dialer.KeepAlive = 2 * heartbeatInterval
	opt.Dialer.Timeout = timeout
	opt.ConnWriteTimeout = timeout
	opt.ClientSetInfo = rueidis.DisableClientSetInfo
	opt.ReadBufferEachConn = bufferSize
	opt.WriteBufferEachConn = bufferSize
	opt.ClusterOption = rueidis.ClusterOption{ShardsRefreshInterval: time.Second, MaxMovedRedirections: 4}
	inner, err := rueidis.NewClient(opt)
	c := &client{Client: inner, closeSockets: closeSockets}
	if err != nil {
		c.close()
		return nil, err
	}
	return c, nil
}

// close does not wait for a frozen server.
func (c *client) close() {
	c.closeSockets()
	if c.Client != nil {
		c.Close()
	}
}

func (c *client) do(ctx context.Context, command ...string) rueidis.RedisResult {
	return c.Do(ctx, c.B().Arbitrary(command...).Build())
}

func (c *client) get(ctx context.Context, key string) rueidis.RedisResult {
	return c.Do(ctx, c.B().Get().Key(key).Build())
}

// checkMode fails if the server says that it runs in another mode than want. One that refuses to say passes.
func (c *client) checkMode(ctx context.Context, want string) error {
	hello, err := c.do(ctx, "HELLO").AsStrMap()
	if mode := hello["mode"]; mode != "" && mode != want {
		return fmt.Errorf("it runs in %s mode, but the store is configured for %s mode; make the two agree", mode, want)
	}
	if isRedisError(err, "") {
		return nil
	}
	return err
}

// isRedisError reports whether err is an answer from Redis that begins with code.
func isRedisError(err error, code string) bool {
	var answer *rueidis.RedisError
	return errors.As(err, &answer) && !answer.IsNil() && strings.HasPrefix(answer.Error(), code)
}

// withAddress names the server that err is about, and words a timeout as errNoAnswer. It returns nil for nil.
func withAddress(addr string, err error) error {
	if errors.Is(err, context.DeadlineExceeded) || errors.Is(err, os.ErrDeadlineExceeded) {
		err = errNoAnswer
	}
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", addr, err)
}

// dialError shows that a command was not sent.
type dialError struct{ error }

func (d dialError) Unwrap() error { return d.error }

// socket is a connection whose Close closes the TCP connection directly.
// Closing TLS would send an alert first, and wait for a frozen server.
type socket struct {
	net.Conn
	tcp     net.Conn
	release func() bool // stops waiting for the end of the context
}

func (s socket) Close() error {
	s.release()
	return s.tcp.Close()
}

// openSocket returns a connection that is closed when ctx ends.
func (s *settings) openSocket(ctx context.Context, addr string) (net.Conn, error) {
	attempt, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	stream, err := s.dial(attempt, addr)
	if err != nil {
		return nil, dialError{error: err}
	}
	tcp := stream
	if secured, ok := stream.(*tls.Conn); ok {
		tcp = secured.NetConn()
	}
	return socket{Conn: stream, tcp: tcp, release: context.AfterFunc(ctx, func() { _ = tcp.Close() })}, nil
}

// dial accepts a certificate for addr's host or for the URL's, since sentinels
// and clusters often announce IP addresses that certificates do not list.
func (s *settings) dial(ctx context.Context, addr string) (net.Conn, error) {
	if s.tls == nil {
		return new(net.Dialer).DialContext(ctx, "tcp", addr)
	}
	dialer := tls.Dialer{Config: s.tls}
	stream, err := dialer.DialContext(ctx, "tcp", addr)
	var mismatch x509.HostnameError
	if errors.As(err, &mismatch) && mismatch.Host != s.host {
		dialer.Config = s.tls.Clone()
		dialer.Config.ServerName = s.host
		return dialer.DialContext(ctx, "tcp", addr)
	}
	return stream, err
}
