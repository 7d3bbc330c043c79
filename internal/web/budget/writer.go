package budget

import (
	"context"
	"net/http"
)

// maxUncharged is the size of the largest answer that needs no buffer. That is no more than a connection's own buffers.
const maxUncharged = 16 << 10

// Writer keeps the body of an answer until Close, so that no turn waits for a slow client.
type Writer struct {
	http.ResponseWriter
	// Tenant is charged for the answer. It may be changed until the first write.
	Tenant Tenant

	small []byte
	// large is nil until the answer outgrows small.
	large *Buffer
}

// Write implements http.ResponseWriter, but does not imply WriteHeader. It fails if the answer has been evicted.
func (w *Writer) Write(p []byte) (int, error) {
	if w.large == nil && len(w.small)+len(p) <= maxUncharged {
		w.small = append(w.small, p...)
		return len(p), nil
	}
	if w.large == nil {
		w.large = w.Tenant.NewBuffer(context.Background(), len(p))
		_, _ = w.large.Write(w.small) // an eviction fails the next write too
		w.small = nil
	}
	return w.large.Write(p)
}

// Discard forgets the body that has been written, so that another can take its place.
func (w *Writer) Discard() {
	if w.large != nil {
		w.large.Release()
	}
	w.small = nil
	w.large = nil
}

// Unwrap is for http.ResponseController.
func (w *Writer) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// Close sends the body. It must be called, and outside any turn. If it fails, the answer is broken off.
func (w *Writer) Close() error {
	defer w.Discard()
	if w.large != nil {
		return w.large.Send(w.ResponseWriter)
	}
	if len(w.small) == 0 {
		return nil
	}
	_, err := w.ResponseWriter.Write(w.small)
	return err
}
