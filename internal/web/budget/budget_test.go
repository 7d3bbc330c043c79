package budget

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

const mib = 1 << 20

func (b *budget) tenant(name string) Tenant { return Tenant{budget: b, name: name} }

// upload returns a buffer that has received so many of the bytes that it expects, and whose client then pauses.
func upload(t *testing.T, tenant Tenant, size, expected int) *Buffer {
	b := tenant.NewBuffer(t.Context(), expected)
	t.Cleanup(b.Release)
	_, _ = b.Write(make([]byte, size)) // wantHeld tells
	return b
}

func wantHeld(t *testing.T, what string, b *Buffer, want refusal.Code) {
	t.Helper()
	_, err := b.Bytes()
	testenv.Equal(t, what, refusal.CodeOf(err), want)
}

func TestReadBodyKeepsItsLimit(t *testing.T) {
	const limit = 4*chunkSize + 1
	b := newBudget(2)
	for _, size := range []int{0, chunkSize, chunkSize + 1, limit, limit + 1, 3 * limit} {
		text := strings.Repeat("abcdefg", size)[:size]
		withLength, withoutLength := strings.NewReader(text), io.MultiReader(strings.NewReader(text))
		for _, sent := range []io.Reader{withLength, withoutLength} {
			r := httptest.NewRequest(http.MethodPost, "/", sent)
			body, err := b.tenant("acme").ReadBody(httptest.NewRecorder(), r, limit, refusal.BadRequest)
			if size > limit {
				testenv.Equal(t, "the code", refusal.CodeOf(err), refusal.TooLarge)
				continue
			}
			testenv.Must(t, err)
			got, err := body.Bytes()
			testenv.Must(t, err)
			testenv.Equal(t, "the body", string(got), text)
			body.Release()
		}
		if size > limit && withLength.Len() != size {
			t.Error("a body that was announced as too large was read")
		}
	}
	testenv.Equal(t, "bytes and buffers left", b.buffers.held+len(b.buffers.buffers), 0)
}

func TestAFloodNeverEvictsASlowLoginOfAnotherTenant(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBudget(2)
		phone := upload(t, b.tenant("acme"), 300<<10, 360<<10)
		time.Sleep(maxSilence)
		for range 500 {
			upload(t, b.tenant("flooded"), 100<<10, 100<<10)
			if b.buffers.held > MaxBuffered {
				t.Fatalf("%d bytes are held", b.buffers.held)
			}
		}
		wantHeld(t, "the slow login", phone, "")
		wantHeld(t, "more of the flood", upload(t, b.tenant("flooded"), 100<<10, 100<<10), refusal.Busy)
		wantHeld(t, "a smaller login of the flooded tenant", upload(t, b.tenant("flooded"), 9<<10, 9<<10), "")
	})
}

func TestStalledUploadsGiveUpTheirPlace(t *testing.T) {
	for _, tenants := range []int{1, 4, 256} {
		synctest.Test(t, func(t *testing.T) {
			b := newBudget(2)
			for i := range 256 {
				upload(t, b.tenant(fmt.Sprint(i%tenants)), MaxBuffered/256, MaxBuffered/256+1)
			}
			time.Sleep(3 * time.Second)
			wantHeld(t, "a larger login of one of them", upload(t, b.tenant("0"), 360<<10, 360<<10), "")
			wantHeld(t, "a larger login of another", upload(t, b.tenant("acme"), 360<<10, 360<<10), "")
		})
	}
}

func TestTheOldestOfEqualUploadsGetsThrough(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		acme := newBudget(2).tenant("acme")
		var uploads []*Buffer
		for range 8 {
			uploads = append(uploads, upload(t, acme, mib, 15*mib))
		}
		for range 14 {
			for _, u := range uploads {
				_, _ = u.Write(make([]byte, mib))
			}
		}
		wantHeld(t, "the oldest", uploads[0], "")
		wantHeld(t, "the youngest", uploads[7], refusal.Busy)
	})
}

func TestWhatHTTP2TakesAheadIsCharged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBudget(2)
		const fit = MaxBuffered / streamWindow
		silent, hangUp := io.Pipe()
		codes := make(chan refusal.Code, fit+1)
		for range fit + 1 {
			go func() {
				r := httptest.NewRequest(http.MethodPost, "/", silent)
				r.ProtoMajor = 2
				_, err := b.tenant("acme").ReadBody(httptest.NewRecorder(), r, 3*mib, refusal.BadRequest)
				codes <- refusal.CodeOf(err)
			}()
			synctest.Wait()
		}
		testenv.Equal(t, "the upload that does not fit", <-codes, refusal.Busy)
		hangUp.CloseWithError(io.ErrUnexpectedEOF)
		for range fit {
			testenv.Equal(t, "one that did", <-codes, refusal.BadRequest)
		}
		testenv.Equal(t, "bytes and buffers left", b.buffers.held+len(b.buffers.buffers), 0)
	})
}

func TestNoRequestGetsAnothersBytes(t *testing.T) {
	b := newBudget(2)
	b.buffers = newPool(64 * chunkSize)
	var requests sync.WaitGroup
	var whole atomic.Int32
	for i := range 16 {
		requests.Go(func() {
			own := bytes.Repeat([]byte{byte(i)}, 20*chunkSize+i)
			for range 100 {
				buffer := b.tenant(fmt.Sprint(i%4)).NewBuffer(t.Context(), len(own))
				_, _ = buffer.Write(own) // Bytes tells
				runtime.Gosched()
				got, err := buffer.Bytes()
				buffer.Release()
				if err == nil && !bytes.Equal(got, own) {
					t.Errorf("request %d got other bytes than its own", i)
				} else if err == nil {
					whole.Add(1)
				}
			}
		})
	}
	requests.Wait()
	testenv.Equal(t, "whether any request got through", whole.Load() > 0, true)
	testenv.Equal(t, "bytes and buffers left", b.buffers.held+len(b.buffers.buffers), 0)
}

// serveOne returns a connection to a server that calls handle.
func serveOne(t *testing.T, handle http.HandlerFunc) net.Conn {
	server := httptest.NewServer(handle)
	t.Cleanup(server.Close)
	conn, err := net.Dial("tcp", server.Listener.Addr().String())
	testenv.Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (p *pool) holds(size int) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.held >= size
}

func TestAnEvictionEndsAStalledRequest(t *testing.T) {
	b := newBudget(2)
	result := make(chan error)
	conn := serveOne(t, func(w http.ResponseWriter, r *http.Request) {
		_, err := b.tenant("stalled").ReadBody(w, r, MaxBuffered, refusal.BadRequest)
		result <- err
	})
	const size = MaxBuffered - mib
	const request = "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: %d\r\n\r\n%s"
	_, err := fmt.Fprintf(conn, request, size+1, make([]byte, size))
	testenv.Must(t, err)
	testenv.Eventually(t, "the upload to arrive", func() bool { return b.buffers.holds(size) })
	wantHeld(t, "the newcomer", upload(t, b.tenant("acme"), 2*mib, 2*mib), "")
	testenv.Equal(t, "the stalled upload", refusal.CodeOf(<-result), refusal.Busy)
}

func TestAnEvictionEndsAnAnswerThatIsNotTaken(t *testing.T) {
	b := newBudget(2)
	built, result := make(chan struct{}), make(chan error)
	conn := serveOne(t, func(w http.ResponseWriter, _ *http.Request) {
		answer := &Writer{ResponseWriter: w, Tenant: b.tenant("stalled")}
		_, _ = answer.Write(make([]byte, MaxBuffered))
		close(built)
		result <- answer.Close()
	})
	_, err := io.WriteString(conn, "GET / HTTP/1.1\r\nHost: a\r\n\r\n")
	testenv.Must(t, err)
	<-built
	wantHeld(t, "the newcomer", upload(t, b.tenant("acme"), 14*mib, 14*mib), "")
	testenv.Equal(t, "the answer", refusal.CodeOf(<-result), refusal.Busy)
}

func TestWriterKeepsTheOrderOfAnAnswer(t *testing.T) {
	b := newBudget(2)
	recorder := httptest.NewRecorder()
	w := &Writer{ResponseWriter: recorder, Tenant: b.tenant("acme")}
	pieces := [][]byte{[]byte("small"), bytes.Repeat([]byte("large"), maxUncharged), []byte("last")}
	for _, piece := range pieces {
		_, err := w.Write(piece)
		testenv.Must(t, err)
	}
	testenv.Must(t, w.Close())
	testenv.Equal(t, "the answer", recorder.Body.String(), string(slices.Concat(pieces...)))
	testenv.Equal(t, "bytes left", b.buffers.held, 0)
}

func TestAFloodOfWorkDelaysOthersByOneTurn(t *testing.T) {
	for _, size := range []int{mib, mediumMessages, 2 * LargeWork} {
		synctest.Test(t, func(t *testing.T) {
			b := newBudget(2)
			const turnTime = 7 * time.Second
			codes := make(chan refusal.Code, MaxWaiting+1)
			for range MaxWaiting + 1 {
				go func() {
					codes <- refusal.CodeOf(b.tenant("flooded").Verify(t.Context(), size, func() error {
						time.Sleep(turnTime)
						return nil
					}))
				}()
			}
			synctest.Wait()
			nothing := func() error { return nil }
			began := time.Now()
			err := b.tenant("flooded").Verify(t.Context(), size, nothing)
			testenv.Equal(t, "past the queue's end", refusal.CodeOf(err), refusal.Busy)
			testenv.Must(t, b.tenant("acme").Verify(t.Context(), mib, nothing))
			testenv.Equal(t, "the wait of a small message", time.Since(began), 0)
			testenv.Must(t, b.tenant("acme").Verify(t.Context(), size, nothing))
			if waited := time.Since(began); waited > turnTime {
				t.Errorf("another tenant waited %s", waited)
			}

			refused := 0
			for range MaxWaiting + 1 {
				if <-codes == refusal.Busy {
					refused++
				}
			}
			if refused < MaxWaiting-5 {
				t.Errorf("only %d requests gave up waiting", refused)
			}
			for _, l := range []*lane{b.smallMessages, b.mediumMessages, b.largeWork} {
				testenv.Equal(t, "what is left in a lane", l.bytes+l.turns+len(l.queues), 0)
			}
		})
	}
}

func TestLargeWorkDelaysNoLoginAndNoPage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBudget(2)
		done := make(chan struct{})
		defer close(done)
		go func() {
			_ = b.tenant("acme").Work(t.Context(), LargeWork, func() error {
				<-done
				return nil
			})
		}()
		synctest.Wait()
		nothing := func() error { return nil }
		testenv.Must(t, b.tenant("acme").Verify(t.Context(), mediumMessages, nothing))
		testenv.Must(t, b.tenant("acme").Work(t.Context(), SmallWork, nothing))
		err := b.tenant("other").Work(t.Context(), SmallWork+1, nothing)
		testenv.Equal(t, "more large work", refusal.CodeOf(err), refusal.Busy)
	})
}
