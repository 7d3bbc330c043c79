package budget

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// chunkSize is the unit, in bytes, in which buffers are charged and their progress is measured.
const chunkSize = 8 << 10

// spareChunks has the chunks of buffers that are gone. A flood would otherwise make garbage faster than it is collected.
// Since a chunk can pass to another request at any eviction, a buffer's chunks are touched only under the pool's lock.
var spareChunks = sync.Pool{New: func() any { return new([chunkSize]byte) }}

// pool is the room that all buffers share.
type pool struct {
	capacity int
	// arriving counts, by a hash of the tenant, the windows of the buffers that wait for mu to be charged for them.
	arriving [1024]atomic.Int64

	// mu also guards the fields of the buffers.
	mu   sync.Mutex
	held int
	// buffers has those that have been charged.
	buffers map[*Buffer]struct{}
	// opened counts the buffers that have ever been.
	opened uint64
}

func newPool(capacity int) *pool {
	return &pool{capacity: capacity, buffers: map[*Buffer]struct{}{}}
}

// Buffer holds a body that is arriving, or an answer that is leaving. It can be evicted at any time:
// its bytes are then gone, and its methods return a Busy refusal. Only one goroutine may use it.
type Buffer struct {
	pool   *pool
	tenant string
	// expected is the size that the buffer is likely to reach.
	expected int
	// ctx also ends at an eviction.
	ctx    context.Context
	cancel context.CancelCauseFunc

	chunks [][]byte
	size   int
	// window is how many bytes the server takes from the client ahead of our reading.
	window int
	// charged is the buffer's part of pool.held.
	charged int
	// serial is higher for a younger buffer.
	serial uint64
	// moved is when the client last sent or took a chunk. It is zero while the buffer waits for us.
	moved   time.Time
	evicted error
}

// NewBuffer returns an empty buffer, which the caller must release.
// expected decides which of a tenant's buffers is evicted first.
func (t Tenant) NewBuffer(ctx context.Context, expected int) *Buffer {
	b := &Buffer{pool: t.budget.buffers, tenant: t.name, expected: expected}
	b.ctx, b.cancel = context.WithCancelCause(ctx)
	return b
}

// Context ends with the buffer's own context, and when the buffer is evicted or released.
func (b *Buffer) Context() context.Context { return b.ctx }

// Write appends p. To make room it may evict any buffer, this one too.
func (b *Buffer) Write(p []byte) (int, error) {
	written := 0
	for written < len(p) {
		n, err := b.fillChunk(p[written:])
		if err != nil {
			return written, err
		}
		written += n
	}
	return written, nil
}

// fillChunk appends as much of p as fits in one chunk.
func (b *Buffer) fillChunk(p []byte) (int, error) {
	var next []byte
	if b.size%chunkSize == 0 {
		// This is outside the lock, as the collector may make an allocation wait.
		next = spareChunks.Get().(*[chunkSize]byte)[:0]
	}
	b.pool.mu.Lock()
	defer b.pool.mu.Unlock()
	if b.evicted == nil && next != nil {
		b.chunks = append(b.chunks, next)
		b.moved = time.Now()
		b.pool.charge(b)
	}
	if b.evicted != nil {
		return 0, b.evicted
	}
	last := len(b.chunks) - 1
	n := min(len(p), chunkSize-len(b.chunks[last]))
	b.chunks[last] = append(b.chunks[last], p[:n]...)
	b.size += n
	return n, nil
}

// Len returns how many bytes have been written.
func (b *Buffer) Len() int { return b.size }

// Bytes returns a copy of what has been written. The copy is not charged, so it belongs in a turn.
func (b *Buffer) Bytes() ([]byte, error) {
	all := make([]byte, 0, b.size)
	for i := 0; ; i++ {
		b.pool.mu.Lock()
		err := b.evicted
		more := i < len(b.chunks)
		if more {
			all = append(all, b.chunks[i]...)
		}
		b.pool.mu.Unlock()
		if err != nil {
			return nil, err
		}
		if !more {
			return all, nil
		}
	}
}

// Release gives up the buffer's room. It may be called again.
func (b *Buffer) Release() {
	b.pool.mu.Lock()
	defer b.pool.mu.Unlock()
	b.pool.drop(b)
	b.cancel(nil)
}

// charge brings b's charge up to date, and evicts buffers until the pool is within its capacity.
func (p *pool) charge(b *Buffer) {
	if b.evicted != nil {
		return
	}
	if b.serial == 0 {
		p.opened++
		b.serial = p.opened
		p.buffers[b] = struct{}{}
	}
	p.held -= b.charged
	b.charged = len(b.chunks)*chunkSize + min(b.window, max(0, b.expected-b.size))
	p.held += b.charged
	for p.held > p.capacity {
		victim := p.heaviest(time.Now())
		victim.evicted = refusal.New(refusal.Busy,
			"bodies and answers fill their %d MiB, and this one gave way: it took %d bytes, and its tenant the most",
			p.capacity>>20, victim.charged)
		p.drop(victim)
		victim.cancel(victim.evicted)
	}
}

func (p *pool) drop(b *Buffer) {
	p.held -= b.charged
	b.charged = 0
	for _, chunk := range b.chunks {
		spareChunks.Put((*[chunkSize]byte)(chunk[:chunkSize]))
	}
	b.chunks = nil
	delete(p.buffers, b)
}

// heaviest returns the buffer to evict: of the tenant that holds the most, the largest, and of those the youngest.
// Bytes count once more for each second that their client has stalled.
func (p *pool) heaviest(now time.Time) *Buffer {
	type load struct {
		weight  int64
		largest *Buffer
	}
	loads := map[string]load{}
	var most load
	for b := range p.buffers {
		l := loads[b.tenant]
		l.weight += b.weigh(b.charged, now)
		if l.largest == nil || b.yieldsTo(l.largest, now) {
			l.largest = b
		}
		loads[b.tenant] = l
		if l.weight > most.weight {
			most = l
		}
	}
	return most.largest
}

// yieldsTo reports whether b is evicted before another buffer of its tenant.
func (b *Buffer) yieldsTo(other *Buffer, now time.Time) bool {
	own := b.weigh(max(b.expected, b.size), now)
	others := other.weigh(max(other.expected, other.size), now)
	if own == others {
		return b.serial > other.serial
	}
	return own > others
}

func (b *Buffer) weigh(size int, now time.Time) int64 {
	if b.moved.IsZero() {
		return int64(size)
	}
	return int64(size) * int64(1+now.Sub(b.moved)/time.Second)
}
