package header

import (
	"cmp"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/caddysaml/caddy-saml/internal/web"
)

// Encoding says how text from an IdP is written in a header. The zero Encoding is Percent.
type Encoding string

// The encodings.
const (
	// Percent encodes "%" and every byte outside printable ASCII.
	Percent Encoding = "percent"
	// UTF8 encodes only control characters, and bytes that are not UTF-8.
	UTF8 Encoding = "utf8"
)

// Comma is the default separator of lists.
const Comma = ","

func isUnsafe(r rune) bool { return unicode.IsControl(r) || r == '\u2028' || r == '\u2029' }

// Value encodes one text.
func (e Encoding) Value(text string) string {
	if e != UTF8 {
		return web.Escape(text, func(c byte) bool { return c == '%' })
	}
	if utf8.ValidString(text) && !strings.ContainsFunc(text, isUnsafe) {
		return text
	}
	var out strings.Builder
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		if isUnsafe(r) || r == utf8.RuneError && size == 1 {
			out.WriteString(Percent.Value(text[:size]))
		} else {
			out.WriteString(text[:size])
		}
		text = text[size:]
	}
	return out.String()
}

// Item encodes one item of a list. It is not ok if it could read as two, or as another.
func (e Encoding) Item(text, separator string) (item string, ok bool) {
	// Apps trim the items, so it is the rest of a separator such as ", " that splits.
	core := cmp.Or(strings.TrimSpace(separator), separator)
	if e != UTF8 {
		return web.Escape(text, func(c byte) bool { return c == '%' || strings.IndexByte(core, c) >= 0 }), true
	}
	// Between two separators, the item must not make a third with their help.
	framed := core[1:] + text + core[:len(core)-1]
	return text, !strings.Contains(framed, core) && e.Value(text) == text
}

// List joins items, less those that Item refuses. If that passes limit bytes, the value is "" and does not fit.
func (e Encoding) List(items []string, separator string, limit int) (value string, leftOut []string, fits bool) {
	var list strings.Builder
	for _, text := range items {
		item, ok := e.Item(text, separator)
		if !ok {
			leftOut = append(leftOut, text)
			continue
		}
		if list.Len() > 0 {
			list.WriteString(separator)
		}
		list.WriteString(item)
		if list.Len() > limit {
			return "", nil, false
		}
	}
	return strings.Clone(list.String()), leftOut, true
}

// IsSeparator reports whether text can join a list.
// It must be ASCII punctuation or spaces, and unable to be part of an escape.
func IsSeparator(text string) bool {
	return text != "" && !strings.ContainsFunc(text, func(r rune) bool {
		return r < ' ' || r > '~' || r == '%' || unicode.IsLetter(r) || unicode.IsDigit(r)
	})
}
