// Package textfile reads text, certificates and keys in the forms that people save them in.
package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const (
	bom         = "\ufeff"
	replacement = "\ufffd"
)

// CodePageError reports text that is not UTF-8 and does not say what it is.
type CodePageError struct {
	// Line and Byte locate the first byte that is not UTF-8.
	Line int
	Byte byte
	// Salvaged is the text with U+FFFD for what could not be read. Only its
	// ASCII is certain, which is enough for a reader that needs nothing else.
	Salvaged []byte
}

func (c *CodePageError) Error() string {
	return fmt.Sprintf("line %d has the byte 0x%02X, which is not UTF-8: the text is in a legacy code page "+
		"that it does not declare; save it with the encoding UTF-8", c.Line, c.Byte)
}

// Decode returns data as UTF-8, without byte-order mark or XML declaration.
// Everything else stays as it is, line ends and line numbers included.
// The result may share memory with data.
//
// The bytes themselves (a mark, or the zeros of UTF-16 and UTF-32) outrank a
// declaration, because editors convert a file without updating it. A code page
// is never guessed: an undeclared one gives a *CodePageError.
func Decode(data []byte) ([]byte, error) {
	if err := refuseBinary(data); err != nil {
		return nil, err
	}
	marked := bytes.HasPrefix(data, []byte(bom))
	if form := wideFormOf(data); form != nil {
		var err error
		if data, err = form.decode(data); err != nil {
			return nil, err
		}
		marked = true
	}
	text, label := cutDeclaration(bytes.TrimLeft(data, bom))
	text = bytes.TrimRight(text, "\x00")
	if at := bytes.IndexByte(text, 0); at >= 0 {
		return nil, fmt.Errorf("line %d has a zero byte: this is binary data, or a mix of encodings; "+
			"save the original text as UTF-8", lineOf(text, at))
	}
	if !marked && namesCodePage(label) {
		return decodeDeclared(text, label)
	}
	if !utf8.Valid(text) {
		return nil, newCodePageError(text)
	}
	return text, nil
}

func newCodePageError(text []byte) *CodePageError {
	at := 0
	for {
		r, size := utf8.DecodeRune(text[at:])
		if r == utf8.RuneError && size == 1 {
			return &CodePageError{
				Line:     lineOf(text, at),
				Byte:     text[at],
				Salvaged: bytes.ToValidUTF8(text, []byte(replacement)),
			}
		}
		at += size
	}
}

// decodeASCII is Decode for formats whose content is ASCII, such as PEM and
// base64, so that an undeclared code page in the text around it does no harm.
func decodeASCII(data []byte) ([]byte, error) {
	text, err := Decode(data)
	if unknown, ok := errors.AsType[*CodePageError](err); ok {
		return unknown.Salvaged, nil
	}
	return text, err
}

// IsASCII reports whether s means the same in every code page.
func IsASCII(s string) bool {
	for i := range len(s) {
		if s[i] >= utf8.RuneSelf {
			return false
		}
	}
	return true
}

func lineOf(text []byte, offset int) int { return 1 + bytes.Count(text[:offset], []byte("\n")) }

// refuseBinary refuses, by name, the containers that a text file is often left in.
func refuseBinary(data []byte) error {
	for _, kind := range []struct{ magic, problem string }{
		{magic: "\x1f\x8b", problem: "a gzip archive; unpack it first"},
		{magic: "PK\x03\x04", problem: "a ZIP archive or an Office document; use the plain file inside it"},
		{magic: "%PDF-", problem: "a PDF document; use the original plain file"},
		{magic: `{\rtf`, problem: "rich text (RTF); save it as plain text"},
	} {
		if bytes.HasPrefix(data, []byte(kind.magic)) {
			return errors.New("this is " + kind.problem)
		}
	}
	return nil
}

// wideForm is UTF-16 or UTF-32 in one byte order.
type wideForm struct {
	name     string
	width    int
	order    binary.ByteOrder
	encoding encoding.Encoding
}

// UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
var wideForms = []*wideForm{
	{name: "UTF-32", width: 4, order: binary.LittleEndian, encoding: utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)},
	{name: "UTF-32", width: 4, order: binary.BigEndian, encoding: utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)},
	{
		name:     "UTF-16",
		width:    2,
		order:    binary.LittleEndian,
		encoding: unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
	},
	{name: "UTF-16", width: 2, order: binary.BigEndian, encoding: unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)},
}

// wideFormOf finds the form in which data begins with a mark or an ASCII
// character, as every format read here does.
func wideFormOf(data []byte) *wideForm {
	for _, form := range wideForms {
		if len(data) < form.width {
			continue
		}
		first := uint32(form.order.Uint16(data))
		if form.width == 4 {
			first = form.order.Uint32(data)
		}
		if first == 0xFEFF || (first >= '\t' && first < utf8.RuneSelf) {
			return form
		}
	}
	return nil
}

func (w *wideForm) decode(data []byte) ([]byte, error) {
	text, err := w.encoding.NewDecoder().Bytes(data)
	if err == nil && !bytes.Contains(text, []byte(replacement)) {
		return text, nil
	}
	// The decoder hides damage behind U+FFFD. Text that really holds one converts back.
	if back, err := w.encoding.NewEncoder().Bytes(text); err == nil && bytes.Equal(back, data) {
		return text, nil
	}
	return nil, fmt.Errorf("the text begins as %s but is cut off or damaged; save the original again as UTF-8", w.name)
}
