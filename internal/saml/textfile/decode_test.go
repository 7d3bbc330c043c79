package textfile

import (
	"bytes"
	"errors"
	"testing"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/japanese"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

var utf16LE = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)

func encode(t testing.TB, e encoding.Encoding, text string) string {
	t.Helper()
	encoded, err := e.NewEncoder().String(text)
	if err != nil {
		t.Fatal(err)
	}
	return encoded
}

func declare(label string) string { return `<?xml version="1.0" encoding="` + label + `"?>` }

func TestDecode(t *testing.T) {
	const doc = "<a>Zoë 李 😀 \ufffd\r\n</a>"
	for name, c := range map[string]struct{ in, want string }{
		"plain":                  {in: doc, want: doc},
		"mark":                   {in: bom + declare("UTF-8") + doc, want: doc},
		"two marks":              {in: bom + bom + doc, want: doc},
		"UTF-16LE":               {in: encode(t, utf16LE, declare("UTF-16")+doc), want: doc},
		"UTF-16BE":               {in: encode(t, unicode.UTF16(unicode.BigEndian, unicode.UseBOM), doc), want: doc},
		"UTF-16LE without mark":  {in: encode(t, unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), doc), want: doc},
		"UTF-16BE without mark":  {in: encode(t, unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), doc), want: doc},
		"UTF-32LE":               {in: encode(t, utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), doc), want: doc},
		"UTF-32BE without mark":  {in: encode(t, utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM), doc), want: doc},
		"UTF-16 declaring UTF-8": {in: encode(t, utf16LE, declare("UTF-8")+doc), want: doc},
		"UTF-8 declaring UTF-16": {in: declare("utf-16") + doc, want: doc},
		"mark over code page":    {in: bom + declare("ISO-8859-1") + doc, want: doc},
		"Latin-1":                {in: declare("ISO-8859-1") + "<a>Zo\xeb</a>", want: "<a>Zoë</a>"},
		"Cyrillic": {
			in:   encode(t, charmap.Windows1251, declare("windows-1251")+"<a>Зоя</a>"),
			want: "<a>Зоя</a>",
		},
		"Japanese":          {in: encode(t, japanese.ShiftJIS, declare("cp932")+"<a>表</a>"), want: "<a>表</a>"},
		"DOS":               {in: encode(t, charmap.CodePage850, declare("IBM850")+"<a>ë</a>"), want: "<a>ë</a>"},
		"unknown but ASCII": {in: declare("ANSI") + "<a/>", want: "<a/>"},
		"late declaration": {
			in:   "\n<!-- \xe9 -->\n<?xml version='1.0'\nencoding='latin1'?><a/>",
			want: "\n<!-- é -->\n\n<a/>",
		},
		"stylesheet":   {in: `<?xml-stylesheet href="a"?><a/>`, want: `<?xml-stylesheet href="a"?><a/>`},
		"closing zero": {in: "<a/>\x00", want: "<a/>"},
		"empty":        {in: "", want: ""},
	} {
		t.Run(name, func(t *testing.T) {
			if got, err := Decode([]byte(c.in)); err != nil || string(got) != c.want {
				t.Errorf("got %q, %v; want %q", got, err, c.want)
			}
		})
	}
}

func TestDecodeNamesTheCause(t *testing.T) {
	for want, in := range map[string]string{
		"line 2 has the byte 0xEB":      "<a>\nZo\xeb</a>",
		"legacy code page":              declare("UTF-8") + "<a>\xeb</a>",
		`unknown encoding "ansi"`:       declare("ANSI") + "<a>\xeb</a>",
		`not in the encoding "euc-kr"`:  declare("EUC-KR") + "<a>\xff\xff</a>",
		"begins as UTF-16 but is cut":   encode(t, utf16LE, "<a/>")[:7],
		"gzip":                          "\x1f\x8b\x08",
		"save it as plain text":         `{\rtf1\ansi`,
		"binary data, or a mix of enco": "<a>" + encode(t, utf16LE, "</a>"),
	} {
		_, err := Decode([]byte(in))
		testenv.ErrorHas(t, err, want)
	}
}

func TestUndeclaredCodePageKeepsItsASCII(t *testing.T) {
	if got, err := decodeASCII([]byte("Zo\xeb: QUJD")); err != nil || string(got) != "Zo\ufffd: QUJD" {
		t.Errorf("got %q, %v", got, err)
	}
}

func FuzzDecode(f *testing.F) {
	for _, seed := range []string{
		"", "<a/>", bom + "x", "\xeb", "<!--", "<!-- -->" + declare("latin1") + "\xeb",
		encode(f, utf16LE, "<a>😀</a>"), "\x00\x00\xfe\xff",
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		before := bytes.Clone(data)
		text, err := Decode(data)
		if unknown, ok := errors.AsType[*CodePageError](err); ok {
			text = unknown.Salvaged
		}
		if !utf8.Valid(text) || !bytes.Equal(data, before) {
			t.Errorf("%q gave %q and became %q", before, text, data)
		}
	})
}
