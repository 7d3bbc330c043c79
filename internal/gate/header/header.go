// Package header encodes identity headers, and keeps clients from touching them.
package header

import (
	"io"
	"net/http"
	"slices"
	"strings"
)

// Names is a set of header names in every spelling. CGI and its heirs turn
// X-Role, x_role and X.Role into the one variable HTTP_X_ROLE.
type Names struct {
	// spelled holds the names as they were given, and folded the same with fold applied to each byte.
	spelled, folded []string
	// lengths has bit n%64 set for each length n, to pass over most names at once.
	lengths uint64
}

// NewNames returns the set of names.
func NewNames(names ...string) (set Names) {
	return set.With(names...)
}

// With returns the set and names.
func (s Names) With(names ...string) Names {
	for _, name := range names {
		if s.Spells(name) {
			continue
		}
		folded := []byte(name)
		for i, c := range folded {
			folded[i] = fold(c)
		}
		// Clip makes append copy, so the set that s was stays as it is.
		s.folded = append(slices.Clip(s.folded), string(folded))
		s.spelled = append(slices.Clip(s.spelled), name)
		s.lengths |= 1 << (len(name) % 64)
	}
	return s
}

// Spells reports whether name is in the set, letter for letter.
func (s Names) Spells(name string) bool { return slices.Contains(s.spelled, name) }

// Spelled lists the names as they were given. The caller must not change them.
func (s Names) Spelled() []string { return s.spelled }

// fold turns a letter to lower case, and all punctuation into a hyphen.
func fold(c byte) byte {
	switch {
	case 'A' <= c && c <= 'Z':
		return c + 'a' - 'A'
	case 'a' <= c && c <= 'z', '0' <= c && c <= '9':
		return c
	}
	return '-'
}

// Has reports whether name is a spelling of one in the set.
func (s Names) Has(name string) bool {
	if s.lengths&(1<<(len(name)%64)) == 0 {
		return false
	}
	for _, folded := range s.folded {
		if len(folded) != len(name) {
			continue
		}
		i := 0
		for i < len(name) && fold(name[i]) == folded[i] {
			i++
		}
		if i == len(name) {
			return true
		}
	}
	return false
}

// Strip removes names from r's headers, except those that keep, unless nil, selects. It removes them all from
// its trailers and from Connection, which tells a proxy to drop the headers that it lists.
func Strip(r *http.Request, names Names, keep func(name string) bool) {
	for name := range r.Header {
		if names.Has(name) && (keep == nil || !keep(name)) {
			delete(r.Header, name)
		}
	}
	stripConnection(r.Header, names)
	// If none were announced, the server puts trailers in a new map, which Caddy's copy of the request never sees.
	if r.Trailer != nil {
		body := &trailerBody{ReadCloser: r.Body, trailer: r.Trailer, names: names}
		body.strip()
		if r.Body != nil && r.Body != http.NoBody {
			r.Body = body
		}
	}
}

func stripConnection(h http.Header, names Names) {
	isNamed := func(option string) bool { return names.Has(strings.TrimSpace(option)) }
	lines := h["Connection"]
	for i, line := range lines {
		for option := range strings.SplitSeq(line, ",") {
			if isNamed(option) {
				lines[i] = strings.Join(slices.DeleteFunc(strings.Split(line, ","), isNamed), ",")
				break
			}
		}
	}
}

// trailerBody strips trailers when they arrive, which is at the end of the body, announced or not.
type trailerBody struct {
	io.ReadCloser
	trailer http.Header
	names   Names
}

func (b *trailerBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if err != nil {
		b.strip()
	}
	return n, err
}

func (b *trailerBody) strip() {
	for name := range b.trailer {
		if b.names.Has(name) {
			delete(b.trailer, name)
		}
	}
}
