// Package capture finds the SAML response in what a person saved from a browser.
package capture

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/caddysaml/caddy-saml/internal/saml/textfile"
)

// MaxSize is the largest capture in bytes. It leaves room for a HAR file with
// page contents; the response inside is held to the limits of the ACS.
const MaxSize = 128 << 20

// Message is what an IdP posted.
type Message struct {
	// XML is a well-formed SAML 2.0 Response in UTF-8.
	XML []byte
	// RelayState is empty if the capture has none.
	RelayState string
}

// Read finds the response in XML, base64, a form body, the IdP's HTML form or
// a HAR file, in any encoding that textfile.Decode knows.
func Read(data []byte) (Message, error) {
	if len(data) > MaxSize {
		return Message{}, fmt.Errorf("the capture is larger than %d MiB; "+
			"record only the login, or save just the SAMLResponse value", MaxSize>>20)
	}
	text, err := textfile.Decode(data)
	unknown, salvaged := errors.AsType[*textfile.CodePageError](err)
	if !salvaged {
		if err != nil {
			return Message{}, err
		}
		return readText(text)
	}
	// Base64 is the same in every code page. Bare XML is not, and it is signed.
	if isMarkup(unknown.Salvaged) && !isHTML(unknown.Salvaged) {
		return Message{}, unknown
	}
	message, err := readText(unknown.Salvaged)
	if err != nil {
		return Message{}, fmt.Errorf("%w; besides, %w", unknown, err)
	}
	if !textfile.IsASCII(message.RelayState) {
		return Message{}, unknown
	}
	return message, nil
}

func readText(text []byte) (Message, error) {
	trimmed := bytes.TrimSpace(text)
	switch {
	case len(trimmed) == 0:
		return Message{}, errors.New("the capture is empty; save the SAMLResponse that the browser posts to the ACS")
	case trimmed[0] == '{', trimmed[0] == '[':
		return readHAR(trimmed)
	case isHTML(trimmed):
		return readPage(trimmed)
	case isMarkup(trimmed):
		if err := checkResponse(text); err != nil {
			return Message{}, err
		}
		return Message{XML: trimmed}, nil
	}
	if fields := parseForm(string(trimmed)); fields.isSAML() {
		return fields.message()
	}
	return form{response: string(trimmed)}.message()
}

func isMarkup(text []byte) bool { return bytes.HasPrefix(bytes.TrimSpace(text), []byte("<")) }
