package programs

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/coder/websocket"
)

// Echo is what the upstream saw.
type Echo struct {
	URI             string
	Header, Trailer http.Header
	// Body is the first kilobyte.
	Body string
}

// StartUpstream returns the address of an app that answers with an Echo as plain
// text, and echoes the messages of a WebSocket at /ws.
func StartUpstream(t testing.TB) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/ws" {
			body, _ := io.ReadAll(io.LimitReader(r.Body, 1<<10))
			_, _ = io.Copy(io.Discard, r.Body)
			w.Header().Set("Content-Type", "text/plain; charset=utf-8")
			w.Header().Set("Cache-Control", "no-store")
			echo := Echo{URI: r.RequestURI, Header: r.Header, Trailer: r.Trailer, Body: string(body)}
			_ = json.NewEncoder(w).Encode(echo)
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

// ParseEcho fails unless body came from the upstream.
func ParseEcho(t testing.TB, body string) (e Echo) {
	t.Helper()
	if json.Unmarshal([]byte(body), &e) != nil || e.URI == "" {
		t.Fatalf("the upstream was not reached: %.1500s", body[max(0, strings.Index(body, "<main")):])
	}
	return e
}

// Has checks headers, given as names and values in turn. An empty value means absent.
func (e Echo) Has(t testing.TB, header ...string) {
	t.Helper()
	for i := 0; i < len(header); i += 2 {
		if got := strings.Join(e.Header[header[i]], "|"); got != header[i+1] {
			t.Errorf("%s = %q, want %q", header[i], got, header[i+1])
		}
	}
}
