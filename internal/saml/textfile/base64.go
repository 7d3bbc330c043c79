package textfile

import (
	"encoding/base64"
	"strings"
	"unicode"
)

// escapedLineEnds are what is left of wrapping in text copied from JSON or XML source.
var escapedLineEnds = strings.NewReplacer(`\r`, "", `\n`, "", `\/`, "/", "&#13;", "",
	"&#xD;", "", "&#xd;", "", "&#10;", "", "&#xA;", "", "&#xa;", "")

// Base64 decodes either alphabet, padded or not, however it is wrapped or indented.
func Base64(text string) ([]byte, error) {
	if strings.ContainsAny(text, `\&`) {
		text = escapedLineEnds.Replace(text)
	}
	text = strings.Map(func(r rune) rune {
		switch {
		case unicode.IsSpace(r), r == '\u200b', r == '\ufeff':
			return -1
		case r == '-':
			return '+'
		case r == '_':
			return '/'
		}
		return r
	}, text)
	return base64.RawStdEncoding.DecodeString(strings.TrimRight(text, "="))
}
