package redisstore

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"sync/atomic"

	"github.com/redis/rueidis"
)

const bufferSize = 64 << 10

var errConnectionLost = errors.New("the connection was lost")

// conn is one TCP connection. It never reconnects, so that two answers from the
// same conn prove that nothing was missed between them.
type conn struct {
	socket net.Conn
	client rueidis.Client
}

// connect dials addr and signs in. opt gives the credentials, database and callbacks.
func (s *settings) connect(ctx context.Context, addr string, opt rueidis.ClientOption) (*conn, error) {
	stream, err := s.dial(ctx, addr)
	if err != nil {
		return nil, err
	}
	c := &conn{socket: stream}
	// Closing the TLS layer would wait to say goodbye to a frozen server.
	if secured, ok := stream.(*tls.Conn); ok {
		c.socket = secured.NetConn()
	}
	defer context.AfterFunc(ctx, c.cut)()

	var used atomic.Bool
	opt.DialCtxFn = func(context.Context, string, *net.Dialer, *tls.Config) (net.Conn, error) {
		if used.Swap(true) {
			return nil, errConnectionLost
		}
		return stream, nil
	}
	opt.InitAddress = []string{addr}
	opt.ForceSingleClient = true
	opt.PipelineMultiplex = -1
	opt.AlwaysPipelining = true
	opt.DisableRetry = true
	opt.DisableCache = true
	opt.Dialer.KeepAlive = -1 // no PINGs beside the heartbeat
	opt.ClientSetInfo = rueidis.DisableClientSetInfo
	opt.ReadBufferEachConn, opt.WriteBufferEachConn = bufferSize, bufferSize
	if c.client, err = rueidis.NewClient(opt); err != nil {
		c.close()
		return nil, err
	}
	return c, nil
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

func (c *conn) build(command ...string) rueidis.Completed {
	return c.client.B().Arbitrary(command...).Build()
}

func (c *conn) do(ctx context.Context, command ...string) rueidis.RedisResult {
	return c.client.Do(ctx, c.build(command...))
}

// doAsking runs a command on a cluster node that is still importing its slot.
func (c *conn) doAsking(ctx context.Context, command ...string) rueidis.RedisResult {
	return c.client.DoMulti(ctx, c.build("ASKING"), c.build(command...))[1]
}

// cut fails every command in progress. It also frees callers that wait for room
// in rueidis's queue, where they do not watch their contexts.
func (c *conn) cut() { _ = c.socket.Close() }

func (c *conn) close() {
	c.cut()
	if c.client != nil {
		c.client.Close()
	}
}
