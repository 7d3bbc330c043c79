// Package stream ends WebSockets and other long requests when their permission ends.
package stream

import (
	"context"
	"io"
	"maps"
	"net"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

const (
	// Interval is how often open requests are looked at.
	Interval = 200 * time.Millisecond

	renewTime = 2 * time.Second
)

// Pass is a request's permission to go on. Calls to it never overlap.
type Pass interface {
	// Holds is a cheap check that nothing has changed.
	Holds() bool
	// Renew looks again after Holds failed. The request ends if it returns false.
	Renew(ctx context.Context) bool
}

type connKey struct{}

// WithConn is a server's ConnContext. It lets a Stream close its connection.
func WithConn(ctx context.Context, c net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, c)
}

// Stream is a request that is being served.
type Stream struct {
	pass Pass
	// w is the server's own writer. Caddy's wrappers are not for concurrent use.
	w        http.ResponseWriter
	http1    bool
	ctx      context.Context
	cancel   context.CancelFunc
	renewing atomic.Bool
}

// Watch has r cancelled when pass lapses, and returns the writer to answer it with. Release must follow.
//
// It changes r in place: Caddy's placeholders read that very request, and would miss what later handlers do to a copy.
func Watch(w http.ResponseWriter, r *http.Request, pass Pass) (http.ResponseWriter, *Stream) {
	s := &Stream{pass: pass, w: innermost(w), http1: r.ProtoMajor == 1}
	s.ctx, s.cancel = context.WithCancel(r.Context()) // the server cancels the parent when the request ends
	*r = *r.WithContext(s.ctx)
	if !s.canBeCut(r) {
		w = &failingWriter{ResponseWriterWrapper: &caddyhttp.ResponseWriterWrapper{ResponseWriter: w}, ctx: s.ctx}
	}
	open.Lock()
	defer open.Unlock()
	open.all[s] = true
	if !open.watched {
		open.watched = true
		go watch()
	}
	return w, s
}

// canBeCut reports whether cut will end the answer from outside its handler.
func (s *Stream) canBeCut(r *http.Request) bool {
	switch r.ProtoMajor {
	case 1:
		return s.ctx.Value(connKey{}) != nil
	case 2: // another module's writer may have no Unwrap, and hide the server's
		_, isTheServers := s.w.(interface{ SetWriteDeadline(time.Time) error })
		return isTheServers
	}
	return false
}

func innermost(w http.ResponseWriter) http.ResponseWriter {
	if wrapper, ok := w.(interface{ Unwrap() http.ResponseWriter }); ok {
		return innermost(wrapper.Unwrap())
	}
	return w
}

// failingWriter ends a stream that cannot be cut at its next write.
type failingWriter struct {
	*caddyhttp.ResponseWriterWrapper
	ctx context.Context
}

func (w *failingWriter) Write(p []byte) (int, error) {
	if err := w.ctx.Err(); err != nil {
		return 0, err
	}
	return w.ResponseWriter.Write(p)
}

// ReadFrom goes through Write.
func (w *failingWriter) ReadFrom(r io.Reader) (int64, error) {
	return io.Copy(struct{ io.Writer }{w}, r)
}

// Release stops watching.
func (s *Stream) Release() {
	open.Lock()
	defer open.Unlock()
	delete(open.all, s)
}

// open holds the streams of every configuration, since a request can outlive its own.
var open = struct {
	sync.Mutex
	all     map[*Stream]bool
	watched bool
}{all: map[*Stream]bool{}}

// watch lasts only while there are streams.
func watch() {
	for more := true; more; {
		time.Sleep(Interval)
		open.Lock()
		streams := slices.Collect(maps.Keys(open.all))
		more = len(streams) > 0
		open.watched = more
		open.Unlock()
		for _, s := range streams {
			if !s.renewing.Load() && !s.pass.Holds() {
				s.renewing.Store(true)
				go s.renew()
			}
		}
	}
}

func (s *Stream) renew() {
	ctx, cancel := context.WithTimeout(s.ctx, renewTime)
	defer cancel()
	if s.pass.Renew(ctx) {
		s.renewing.Store(false)
		return
	}
	s.cancel()
	time.Sleep(Interval)
	s.cut()
}

// cut ends the answer of a handler that ignores its context, as FastCGI and file_server do.
func (s *Stream) cut() {
	open.Lock()
	defer open.Unlock()
	if !open.all[s] { // the writer and the connection may be another request's by now
		return
	}
	// On HTTP/2 this resets the stream.
	_ = http.NewResponseController(s.w).SetWriteDeadline(time.Unix(1, 0))
	if conn, ok := s.ctx.Value(connKey{}).(net.Conn); ok && s.http1 {
		go conn.Close() // TLS may wait to say goodbye
	}
}
