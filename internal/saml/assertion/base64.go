package assertion

import (
	"encoding/base64"
	"strings"
)

// xmlSpace is XML's white space.
const xmlSpace = " \t\r\n"

func isSpace(c byte) bool { return c == ' ' || c == '\t' || c == '\r' || c == '\n' }

// DecodePost decodes a form's SAMLResponse field (Bindings §3.5.4). White space is ignored.
func DecodePost(value string) ([]byte, error) { return decodeField(value, MaxXML) }

func decodeField(value string, limit int) ([]byte, error) {
	length := len(value)
	for _, c := range xmlSpace {
		length -= strings.Count(value, string(c))
	}
	if length > base64.StdEncoding.EncodedLen(limit) {
		return nil, tooLarge(limit, "bytes in the message")
	}
	if length == 0 {
		return nil, malformed("expected a SAML message, got an empty or missing field")
	}
	data, err := decodeBase64(value)
	if err != nil {
		return nil, malformed("expected the message in base64: %v", err)
	}
	return data, nil
}

func decodeBase64(text string) ([]byte, error) {
	return base64.StdEncoding.DecodeString(withoutBlanks(text))
}

// withoutBlanks removes the white space that encoding/base64 does not skip by itself.
func withoutBlanks(text string) string {
	return strings.ReplaceAll(strings.ReplaceAll(text, " ", ""), "\t", "")
}
