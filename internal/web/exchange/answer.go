package exchange

import (
	"io"
	"net/http"
	"reflect"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// lastWriter edits the headers of an answer as it leaves.
type lastWriter struct {
	caddyhttp.ResponseWriterWrapper
	edit func(http.Header)
	// conceal names the headers to keep from the access log, which reads shown once the answer has left.
	conceal []string
	shown   http.Header
	left    bool
}

// editLast has last see the answer after every handler that wraps w, such as a deferred `header`. It returns the writer to use.
//
// Caddy has no hook for that, but its wrappers all embed one exported type. So this
// goes in below the lowest of them, which is also below the access log's.
func editLast(w http.ResponseWriter, last *lastWriter) http.ResponseWriter {
	slot := &w
	for each := w; each != nil; {
		if link := embeddedWrapper(each); link != nil {
			slot = &link.ResponseWriter
		}
		wrapper, _ := each.(interface{ Unwrap() http.ResponseWriter })
		if each = nil; wrapper != nil {
			each = wrapper.Unwrap()
		}
	}
	last.ResponseWriter, *slot = *slot, last
	return w
}

func embeddedWrapper(w http.ResponseWriter) *caddyhttp.ResponseWriterWrapper {
	v := reflect.Indirect(reflect.ValueOf(w))
	if v.Kind() != reflect.Struct || v.NumField() == 0 || v.Field(0).Kind() != reflect.Pointer || !v.Field(0).CanInterface() {
		return nil
	}
	link, _ := v.Field(0).Interface().(*caddyhttp.ResponseWriterWrapper)
	return link
}

func (w *lastWriter) leave() {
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

func (w *lastWriter) Header() http.Header {
	if w.shown != nil {
		return w.shown
	}
	return w.ResponseWriter.Header()
}

func (w *lastWriter) WriteHeader(status int) {
	if status >= http.StatusOK {
		w.leave()
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *lastWriter) Write(p []byte) (int, error) {
	w.leave()
	return w.ResponseWriter.Write(p)
}

func (w *lastWriter) ReadFrom(r io.Reader) (int64, error) {
	w.leave()
	return w.ResponseWriterWrapper.ReadFrom(r)
}

func (w *lastWriter) FlushError() error {
	w.leave()
	return http.NewResponseController(w.ResponseWriter).Flush()
}

// EditLast returns the writer for an answer whose headers edit sees last, after any `header` directive.
func EditLast(w http.ResponseWriter, edit func(http.Header)) http.ResponseWriter {
	return editLast(w, &lastWriter{edit: edit})
}

// PrivateIf returns the writer for an answer that no shared cache may keep, if *private is true when it leaves.
func PrivateIf(w http.ResponseWriter, private *bool) http.ResponseWriter {
	return EditLast(w, func(h http.Header) {
		if *private {
			MakePrivate(h)
		}
	})
}

// ownHeaders are those that a login depends on.
var ownHeaders = []string{"Cache-Control", "Content-Security-Policy", "Content-Type", "Location", "Referrer-Policy", "Set-Cookie", "X-Frame-Options"}

// Answer writes one of our own answers. The site's `header` directives cannot change what a
// login depends on in it, and the access log does not show the values of the headers in conceal.
func Answer(w http.ResponseWriter, status int, body []byte, conceal ...string) {
	own := w.Header().Clone()
	w = editLast(w, &lastWriter{conceal: conceal, edit: func(h http.Header) {
		dropCDNHeaders(h)
		for _, name := range ownHeaders {
			if h[name] = own[name]; own[name] == nil {
				delete(h, name)
			}
		}
	}})
	w.WriteHeader(status)
	if len(body) > 0 {
		_, _ = w.Write(body) // a client that has gone needs no answer
	}
}
