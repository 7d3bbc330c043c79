package exchange

import (
	"io"
	"iter"
	"net/http"
	"reflect"
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// editingWriter edits the headers of an answer as it leaves.
type editingWriter struct {
	caddyhttp.ResponseWriterWrapper
	edit func(http.Header)
	// conceal names the headers to keep from the access log, which reads shown once the answer has left.
	conceal []string
	shown   http.Header
	left    bool
}

// editLast has last see the answer after every handler that wraps w, such as a deferred `header`.
// It returns the writer to use, and changes one of those inside w.
//
// Caddy has no hook for that, but its wrappers all embed one exported type. So this
// goes in below the lowest of them, which is also below the access log's.
func editLast(w http.ResponseWriter, last *editingWriter) http.ResponseWriter {
	var lowest *caddyhttp.ResponseWriterWrapper
	for wrapper := range wrappersIn(w) {
		lowest = wrapper
	}
	if lowest == nil {
		return last.above(w)
	}
	lowest.ResponseWriter = last.above(lowest.ResponseWriter)
	return w
}

// above makes w pass the answer on to next.
func (w *editingWriter) above(next http.ResponseWriter) *editingWriter {
	w.ResponseWriter = next
	return w
}

// wrappersIn yields Caddy's wrappers in the order in which an answer passes them.
// It cannot see past a writer with no Unwrap.
func wrappersIn(w http.ResponseWriter) iter.Seq[*caddyhttp.ResponseWriterWrapper] {
	return func(yield func(*caddyhttp.ResponseWriterWrapper) bool) {
		for each := w; ; {
			if wrapper := embeddedWrapper(each); wrapper != nil && !yield(wrapper) {
				return
			}
			outer, ok := each.(interface{ Unwrap() http.ResponseWriter })
			if !ok {
				return
			}
			each = outer.Unwrap()
		}
	}
}

// embeddedWrapper returns nil unless w's first field is Caddy's wrapper.
func embeddedWrapper(w http.ResponseWriter) *caddyhttp.ResponseWriterWrapper {
	v := reflect.Indirect(reflect.ValueOf(w))
	if v.Kind() != reflect.Struct || v.NumField() == 0 {
		return nil
	}
	first := v.Field(0)
	if first.Kind() != reflect.Pointer || !first.CanInterface() {
		return nil
	}
	wrapper, _ := first.Interface().(*caddyhttp.ResponseWriterWrapper)
	return wrapper
}

func (w *editingWriter) leave() {
	if w.left {
		return
	}
	w.left = true
	h := w.ResponseWriter.Header()
	w.edit(h)
	for _, name := range w.conceal {
		if h[name] != nil {
			if w.shown == nil {
				w.shown = h.Clone()
			}
			w.shown[name] = []string{"REDACTED"}
		}
	}
}

func (w *editingWriter) Header() http.Header {
	if w.shown != nil {
		return w.shown
	}
	return w.ResponseWriter.Header()
}

func (w *editingWriter) WriteHeader(status int) {
	if status >= http.StatusOK {
		w.leave()
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *editingWriter) Write(p []byte) (int, error) {
	w.leave()
	return w.ResponseWriter.Write(p)
}

func (w *editingWriter) ReadFrom(r io.Reader) (int64, error) {
	w.leave()
	return w.ResponseWriterWrapper.ReadFrom(r)
}

func (w *editingWriter) FlushError() error {
	w.leave()
	return http.NewResponseController(w.ResponseWriter).Flush()
}

// EditLast returns the writer for an answer whose headers edit sees last, after any `header` directive.
func EditLast(w http.ResponseWriter, edit func(http.Header)) http.ResponseWriter {
	return editLast(w, &editingWriter{edit: edit})
}

// PrivateIf returns the writer for an answer that no shared cache may keep, if *private is true when it leaves.
func PrivateIf(w http.ResponseWriter, private *bool) http.ResponseWriter {
	return EditLast(w, makePrivateIf(private))
}

// PrivateAtEveryStepIf is PrivateIf for an answer that passes other modules' handlers on its way out.
// Each of them sees it as private, whatever those before it have done.
func PrivateAtEveryStepIf(w http.ResponseWriter, private *bool) http.ResponseWriter {
	edit := makePrivateIf(private)
	for _, wrapper := range slices.Collect(wrappersIn(w)) {
		wrapper.ResponseWriter = (&editingWriter{edit: edit}).above(wrapper.ResponseWriter)
	}
	return (&editingWriter{edit: edit}).above(w)
}

func makePrivateIf(private *bool) func(http.Header) {
	return func(h http.Header) {
		if *private {
			MakePrivate(h)
		}
	}
}

// ownHeaders are those that a login depends on.
var ownHeaders = []string{
	"Cache-Control", "Content-Security-Policy", "Content-Type", "Location",
	"Referrer-Policy", "Set-Cookie", "X-Frame-Options",
}

// Answer writes one of our own answers. The site's `header` directives cannot change what a
// login depends on in it, and the access log does not show the values of the headers in conceal.
func Answer(w http.ResponseWriter, status int, body []byte, conceal ...string) {
	own := w.Header().Clone()
	w = editLast(w, &editingWriter{conceal: conceal, edit: func(h http.Header) {
		dropCDNHeaders(h)
		for _, name := range ownHeaders {
			if own[name] == nil {
				delete(h, name)
			} else {
				h[name] = own[name]
			}
		}
	}})
	w.WriteHeader(status)
	if len(body) > 0 {
		_, _ = w.Write(body) // a client that has gone needs no answer
	}
}
