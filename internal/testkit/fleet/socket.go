package fleet

import (
	"context"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// Socket is a WebSocket to the upstream.
type Socket struct {
	t    testing.TB
	conn *websocket.Conn
}

func OpenSocket(t testing.TB, c *testclient.Client, origin string) Socket {
	t.Helper()
	header := c.Header.Clone()
	if c.Jar != nil {
		header.Set("Cookie", c.Cookie(origin))
	}
	conn, _, err := websocket.Dial(t.Context(), "ws://"+c.Addr+"/ws", //nolint:bodyclose // Dial owns the body
		&websocket.DialOptions{Host: strings.TrimPrefix(origin, "https://"), HTTPHeader: header})
	testenv.Must(t, err)
	t.Cleanup(func() { _ = conn.CloseNow() })
	s := Socket{t: t, conn: conn}
	s.WantOpen()
	return s
}

func (s Socket) echoes() bool {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.t.Context(), testenv.Patience)
	defer cancel()
	err := s.conn.Write(ctx, websocket.MessageText, []byte("hello"))
	if err == nil {
		_, _, err = s.conn.Read(ctx)
	}
	testenv.Must(s.t, ctx.Err())
	return err == nil
}

func (s Socket) WantOpen() {
	s.t.Helper()
	if !s.echoes() {
		s.t.Fatal("the WebSocket is closed")
	}
}

func (s Socket) AwaitClosed() {
	s.t.Helper()
	testenv.Eventually(s.t, "the WebSocket to close", func() bool { return !s.echoes() })
}
