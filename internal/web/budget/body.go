package budget

import (
	"context"
	"errors"
	"hash/crc32"
	"io"
	"net/http"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
)

const (
	// maxSilence is how long a client may send or take nothing, and maxTransfer how long a body may take in all.
	maxSilence  = 30 * time.Second
	maxTransfer = 10 * time.Minute

	// streamWindow is how many bytes Go's server takes from an HTTP/2 client before we read them.
	streamWindow = 1 << 20
	// maxArriving is how many bytes of such windows one tenant may have that are yet to be charged.
	maxArriving = 16 << 20
)

// ReadBody returns r's body, of at most limit bytes, in a buffer that the caller must release.
// Its error is a refusal: TooLarge, Busy, or unreadable for a body that stalls or breaks off.
func (t Tenant) ReadBody(w http.ResponseWriter, r *http.Request, limit int, unreadable refusal.Code) (*Buffer, error) {
	if r.ContentLength > int64(limit) {
		return nil, tooLarge(int64(limit))
	}
	expected := limit
	if r.ContentLength >= 0 {
		expected = int(r.ContentLength)
	}
	b := t.NewBuffer(r.Context(), expected)
	err := b.Receive(w, r, func(body io.Reader) error {
		_, err := io.CopyBuffer(b, http.MaxBytesReader(nil, io.NopCloser(body), int64(limit)), make([]byte, chunkSize))
		return err
	})
	if err == nil {
		return b, nil
	}
	b.Release()
	if capped, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return nil, tooLarge(capped.Limit)
	}
	if refused, ok := errors.AsType[*refusal.Error](err); ok {
		return nil, refused
	}
	return nil, refusal.New(unreadable, "the body could not be read: %v", err)
}

func tooLarge(limit int64) error {
	return refusal.New(refusal.TooLarge, "the body is larger than %d bytes", limit)
}

// Receive calls read with r's body, for it to write what it keeps to b. Reading fails if the client stalls
// or b is evicted. Receive returns the eviction, if there was one, and otherwise read's error.
func (b *Buffer) Receive(w http.ResponseWriter, r *http.Request, read func(body io.Reader) error) error {
	setDeadline := http.NewResponseController(w).SetReadDeadline
	if r.ProtoMajor < 2 {
		t := b.beginTransfer(setDeadline, nil)
		return t.end(read(pacedReader{body: r.Body, transfer: t}))
	}
	// Closing such a body frees what the server has taken ahead. Over HTTP/1 it would wait for the rest.
	if err := b.openWindow(); err != nil {
		_ = r.Body.Close()
		return err
	}
	t := b.beginTransfer(setDeadline, r.Body)
	return t.end(read(pacedReader{body: r.Body, transfer: t}))
}

// openWindow charges b for what the server may hold of its body. We cannot see how much that is.
func (b *Buffer) openWindow() error {
	// The window fills while we wait for the lock, which on a busy machine can take long.
	// So a flood is stopped before it.
	if window := int64(min(b.expected, streamWindow)); window > maxUncharged {
		arriving := &b.pool.arriving[crc32.ChecksumIEEE([]byte(b.tenant))%uint32(len(b.pool.arriving))]
		defer arriving.Add(-window)
		if arriving.Add(window) > maxArriving {
			return refusal.New(refusal.Busy,
				"more than %d MiB of this tenant's uploads begin at one time", maxArriving>>20)
		}
	}
	b.pool.mu.Lock()
	defer b.pool.mu.Unlock()
	b.window = streamWindow
	b.moved = time.Now()
	b.pool.charge(b)
	return b.evicted
}

// Send writes the buffer to w, and frees each chunk that the client takes. If it fails, the answer is broken off.
func (b *Buffer) Send(w http.ResponseWriter) error {
	t := b.beginTransfer(http.NewResponseController(w).SetWriteDeadline, nil)
	return t.end(b.writeChunks(w, t))
}

func (b *Buffer) writeChunks(w io.Writer, t *transfer) error {
	for {
		if err := t.extend(); err != nil {
			return err
		}
		chunk := b.takeChunk()
		if chunk == nil {
			return nil
		}
		if _, err := w.Write(chunk); err != nil {
			return err
		}
	}
}

// takeChunk removes the first chunk, which is then the caller's alone. It returns nil if there is none.
func (b *Buffer) takeChunk() []byte {
	b.pool.mu.Lock()
	defer b.pool.mu.Unlock()
	if len(b.chunks) == 0 {
		return nil
	}
	chunk := b.chunks[0]
	b.chunks[0] = nil
	b.chunks = b.chunks[1:]
	b.moved = time.Now()
	b.pool.charge(b)
	return chunk
}

// transfer keeps the deadline of a buffer's connection. Not every writer has deadlines. The server's own timeouts
// then apply, and an evicted buffer's request ends only with its next chunk, though its memory is free at once.
type transfer struct {
	buffer      *Buffer
	setDeadline func(time.Time) error
	// latest is the end of the whole transfer, and extended when the deadline was last moved.
	latest, extended time.Time
	// stopWatching and interrupted belong to the function that interrupts the transfer at an eviction.
	stopWatching func() bool
	interrupted  chan struct{}
}

// beginTransfer returns a transfer that an eviction interrupts. That also closes body, unless it is nil.
func (b *Buffer) beginTransfer(setDeadline func(time.Time) error, body io.Closer) *transfer {
	t := &transfer{
		buffer:      b,
		setDeadline: setDeadline,
		latest:      time.Now().Add(maxTransfer),
		interrupted: make(chan struct{}),
	}
	t.stopWatching = context.AfterFunc(b.ctx, func() {
		defer close(t.interrupted)
		t.expire()
		if body != nil {
			_ = body.Close()
		}
	})
	return t
}

func (t *transfer) expire() {
	_ = t.setDeadline(time.Now().Add(-time.Second))
}

// extend gives the client time for its next bytes. It fails if the transfer has been interrupted.
func (t *transfer) extend() error {
	if now := time.Now(); now.Sub(t.extended) > time.Second { // over HTTP/2, each takes a message to another goroutine
		t.extended = now
		_ = t.setDeadline(now.Add(min(maxSilence, t.latest.Sub(now))))
	}
	return context.Cause(t.buffer.ctx) // checked last, as the new deadline may have replaced the interruption's
}

// end returns the buffer's eviction, or else err. After an eviction, the server waits no more for this client.
func (t *transfer) end(err error) error {
	if !t.stopWatching() {
		<-t.interrupted
	}
	b := t.buffer
	b.pool.mu.Lock()
	b.moved = time.Time{}
	b.window = 0
	b.pool.charge(b)
	evicted := b.evicted
	b.pool.mu.Unlock()
	switch {
	case evicted != nil:
		t.expire()
		return evicted
	case err != nil:
		return err // the last deadline stays, for the server may yet read the rest of the body
	}
	_ = t.setDeadline(time.Time{})
	return nil
}

type pacedReader struct {
	body     io.Reader
	transfer *transfer
}

func (p pacedReader) Read(into []byte) (int, error) {
	if err := p.transfer.extend(); err != nil {
		return 0, err
	}
	return p.body.Read(into)
}
