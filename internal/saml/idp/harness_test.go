package idp

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"
)

// server publishes a document with an ETag, or answers 503 while it has none.
type server struct {
	*httptest.Server
	doc                   atomic.Pointer[string]
	requests, notModified atomic.Int32
	// gate, while locked, holds every request.
	gate sync.RWMutex
}

func serve(t *testing.T, doc string) *server {
	s := &server{}
	s.set(doc)
	s.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.requests.Add(1)
		s.gate.RLock()
		defer s.gate.RUnlock()
		doc := *s.doc.Load()
		etag := fmt.Sprintf(`"%x"`, sha256.Sum256([]byte(doc)))
		switch {
		case doc == "":
			w.WriteHeader(http.StatusServiceUnavailable)
		case r.Header.Get("If-None-Match") == etag:
			s.notModified.Add(1)
			w.WriteHeader(http.StatusNotModified)
		default:
			w.Header().Set("ETag", etag)
			_, _ = io.WriteString(w, doc)
		}
	}))
	t.Cleanup(s.Close)
	return s
}

func serveFunc(t *testing.T, handler http.HandlerFunc) (url string) {
	s := httptest.NewServer(handler)
	t.Cleanup(s.Close)
	return s.URL
}

func (s *server) set(doc string) { s.doc.Store(&doc) }

type memoryCache struct {
	values        sync.Map
	loads, stores atomic.Int32
	broken        atomic.Bool
}

func (m *memoryCache) Load(_ context.Context, key string) ([]byte, error) {
	m.loads.Add(1)
	if value, ok := m.values.Load(key); ok {
		return value.([]byte), nil
	}
	return nil, fs.ErrNotExist
}

func (m *memoryCache) Store(_ context.Context, key string, value []byte) error {
	if m.broken.Load() {
		return fs.ErrPermission
	}
	m.stores.Add(1)
	m.values.Store(key, value)
	return nil
}

// harness is a Source whose clock and timers move only when a test says so.
type harness struct {
	*Source
	t       *testing.T
	elapsed atomic.Int64
	logs    *observer.ObservedLogs
	// scheduler has only this source. timers gets each timer that it sets, and pending is the latest.
	scheduler *Scheduler
	timers    chan timer
	pending   timer
	// waiting announces each wait of Get and Refresh. Closing giveUp ends them.
	waiting chan struct{}
	giveUp  chan time.Time
}

type timer struct {
	delay time.Duration
	fire  func()
}

func newHarness(t *testing.T, config SourceConfig) *harness {
	h := &harness{t: t, timers: make(chan timer, 100), waiting: make(chan struct{}, 100), giveUp: make(chan time.Time)}
	core, logs := observer.New(zap.WarnLevel)
	h.logs = logs
	config.Logger = zap.New(core)
	config.Now = func() time.Time { return epoch.Add(time.Duration(h.elapsed.Load())) }
	h.Source = must(NewSource(config))
	h.after = func(time.Duration) <-chan time.Time {
		h.waiting <- struct{}{}
		return h.giveUp
	}
	h.scheduler = NewScheduler(config.Now)
	h.scheduler.afterFunc = func(delay time.Duration, fire func()) func() bool {
		h.timers <- timer{delay: delay, fire: fire}
		return func() bool { return true }
	}
	h.scheduler.Add(h.Source)
	return h
}

func (h *harness) advance(d time.Duration) { h.elapsed.Add(int64(d)) }

// start runs the source until the test ends.
func (h *harness) start() {
	done := make(chan struct{})
	go func() {
		defer close(done)
		h.scheduler.Run(h.t.Context())
	}()
	h.t.Cleanup(func() { <-done })
}

// run starts the source and waits for its first attempt.
func (h *harness) run() *harness {
	h.start()
	h.idle()
	return h
}

// idle waits until the scheduler has set its next timer.
func (h *harness) idle() {
	h.t.Helper()
	select {
	case h.pending = <-h.timers:
	case <-time.After(time.Minute):
		h.t.Fatal("the scheduler set no timer")
	}
}

// tick lets the pending timer fire, and waits for the work that follows.
func (h *harness) tick() {
	h.t.Helper()
	h.advance(h.pending.delay)
	h.pending.fire()
	h.idle()
}

func (h *harness) wantDelay(d time.Duration) {
	h.t.Helper()
	if got := h.pending.delay; got > d || got < d*4/5 {
		h.t.Errorf("the next attempt is in %v, want a little under %v", got, d)
	}
}

// warnings returns what was logged since the last call.
func (h *harness) warnings() (lines []string) {
	for _, entry := range h.logs.TakeAll() {
		lines = append(lines, fmt.Sprint(entry.Message, entry.ContextMap()))
	}
	return lines
}

func wantCount(t *testing.T, what string, counter *atomic.Int32, want int32) {
	t.Helper()
	if got := counter.Load(); got != want {
		t.Errorf("got %d %s, want %d", got, what, want)
	}
}
