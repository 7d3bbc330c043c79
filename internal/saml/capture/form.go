package capture

import (
	"bytes"
	"errors"
	"net/url"
	"regexp"
	"strings"

	"golang.org/x/net/html"
)

// form holds the fields of the HTTP-POST binding (SAML Bindings §3.5.4).
type form struct {
	// response is base64, which may still be URL-encoded.
	response   string
	relayState string
	request    bool
	artifact   bool
}

func (f *form) set(name, value string) {
	switch name {
	case "SAMLResponse":
		f.response = value
	case "RelayState":
		f.relayState = value
	case "SAMLRequest":
		f.request = true
	case "SAMLart":
		f.artifact = true
	}
}

func (f form) isSAML() bool { return f.response != "" || f.request || f.artifact }

// message returns the form's response, or says what it has in its place.
func (f form) message() (Message, error) {
	switch {
	case f.response != "":
		document, err := decodeValue(f.response)
		if err != nil {
			return Message{}, err
		}
		return Message{XML: document, RelayState: f.relayState}, nil
	case f.request:
		return Message{}, errors.New("this is a SAMLRequest (an AuthnRequest or a LogoutRequest), not a response; " +
			captureThePost)
	}
	return Message{}, errors.New("this is a SAML artifact, not a response; have the IdP use the HTTP-POST binding")
}

const fieldName = `(SAMLResponse|SAMLRequest|SAMLart|RelayState)`

var (
	// A value may be wrapped. It ends at the next field, or at a quote of "Copy as cURL".
	encodedField = regexp.MustCompile(`(?:^|[&?\s'"])` + fieldName + `=([^&'"]*(?:'[^&'"\s]+)*)`)
	// Browsers list a form as "Name: value", or with the value on the next line.
	listedField = regexp.MustCompile(`(?m)^[ \t]*` + fieldName + `(?::[ \t]*|:?\r?\n)([^\r\n]*)`)
	lineEnds    = strings.NewReplacer("\r", "", "\n", "")
)

// parseForm reads a form body: alone, in a URL or a whole request, or as a browser lists it.
func parseForm(text string) form {
	var f form
	for _, field := range encodedField.FindAllStringSubmatch(text, -1) {
		f.set(field[1], field[2])
	}
	if f.isSAML() {
		f.relayState = unescape(strings.TrimSpace(lineEnds.Replace(f.relayState)))
		return f
	}
	for _, field := range listedField.FindAllStringSubmatch(text, -1) {
		f.set(field[1], strings.Trim(field[2], "\" \t"))
	}
	return f
}

// unescape decodes a URL-encoded value. It returns any other as it is.
func unescape(value string) string {
	if plain, err := url.QueryUnescape(value); err == nil {
		return plain
	}
	return value
}

// isHTML reports whether the first tag in text is one of a web page.
func isHTML(text []byte) bool {
	if !isMarkup(text) {
		return false
	}
	for tokens := html.NewTokenizer(bytes.NewReader(text)); ; {
		switch tokens.Next() {
		case html.ErrorToken:
			return false
		case html.StartTagToken, html.SelfClosingTagToken:
			switch name, _ := tokens.TagName(); string(name) {
			case "html", "head", "meta", "title", "script", "body", "div", "form", "input":
				return true
			}
			return false
		}
	}
}

// readPage reads the self-submitting form with which an IdP ends a login.
func readPage(page []byte) (Message, error) {
	var f form
	for tokens := html.NewTokenizer(bytes.NewReader(page)); tokens.Next() != html.ErrorToken; {
		if token := tokens.Token(); token.Data == "input" {
			f.set(attribute(token, "name"), attribute(token, "value"))
		}
	}
	if !f.isSAML() {
		return Message{}, errors.New("this is an HTML page without a SAMLResponse field; " + captureThePost)
	}
	return f.message()
}

func attribute(token html.Token, name string) string {
	for _, a := range token.Attr {
		if a.Key == name {
			return a.Val
		}
	}
	return ""
}
