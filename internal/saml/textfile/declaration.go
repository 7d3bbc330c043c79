package textfile

import (
	"bytes"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
)

// The declaration is read without an XML parser, which would need the answer first.
var (
	declaration      = regexp.MustCompile(`^<\?xml\s[^<>]*\?>`)
	declaredEncoding = regexp.MustCompile(`\sencoding\s*=\s*["']([^"']*)["']`)
)

// cutDeclaration removes an XML declaration, also one that follows blank lines
// or comments, and returns the encoding that it names.
func cutDeclaration(text []byte) (rest []byte, label string) {
	rest = text
	for {
		rest = bytes.TrimLeft(rest, " \t\r\n")
		comment, ok := bytes.CutPrefix(rest, []byte("<!--"))
		if !ok {
			break
		}
		_, rest, _ = bytes.Cut(comment, []byte("-->"))
	}
	before := text[:len(text)-len(rest)]
	rest = bytes.TrimPrefix(rest, []byte(bom))
	found := declaration.Find(rest)
	if found == nil {
		return text, ""
	}
	if match := declaredEncoding.FindSubmatch(found); match != nil {
		label = strings.ToLower(strings.TrimSpace(string(match[1])))
	}
	lineEnds := bytes.Repeat([]byte("\n"), bytes.Count(found, []byte("\n")))
	if len(before)+len(lineEnds) == 0 {
		return rest[len(found):], label
	}
	return slices.Concat(before, lineEnds, rest[len(found):]), label
}

// namesCodePage is false for ASCII and Unicode. Text in single bytes that
// declares UTF-16, as .NET writes it, is UTF-8.
func namesCodePage(label string) bool {
	prefixes := []string{"utf-8", "utf8", "utf-16", "utf16", "utf-32", "ucs-", "unicode", "ascii", "us-ascii"}
	for _, prefix := range prefixes {
		if strings.HasPrefix(label, prefix) {
			return false
		}
	}
	return label != ""
}

func decodeDeclared(text []byte, label string) ([]byte, error) {
	codePage := lookUp(label)
	if codePage == nil {
		if IsASCII(string(text)) {
			return text, nil
		}
		return nil, fmt.Errorf("the XML declaration names the unknown encoding %.40q; "+
			"save the file as UTF-8 and declare that", label)
	}
	decoded, err := codePage.NewDecoder().Bytes(text)
	if at := bytes.Index(decoded, []byte(replacement)); err != nil || at >= 0 {
		return nil, fmt.Errorf("line %d is not in the encoding %q that the XML declaration names; "+
			"save the file as UTF-8 and declare that",
			lineOf(decoded, max(at, 0)), label)
	}
	return decoded, nil
}

// windowsNames are the code page numbers that neither index knows.
var windowsNames = map[string]string{"cp932": "shift_jis", "cp949": "euc-kr", "cp950": "big5", "latin-1": "latin1"}

// lookUp returns the encoding that label names, or nil.
func lookUp(label string) encoding.Encoding {
	if name, ok := windowsNames[label]; ok {
		label = name
	}
	if found, err := htmlindex.Get(label); err == nil && found != encoding.Replacement {
		return found
	}
	found, _ := ianaindex.IANA.Encoding(label) // nil if unknown or unsupported
	return found
}
