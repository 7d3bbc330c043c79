package capture

import (
	"bytes"
	"compress/flate"
	"encoding/base64"
	"fmt"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

const (
	// The run of ~ and ? puts both + and / into the base64.
	response = `<p:Response xmlns:p="urn:oasis:names:tc:SAML:2.0:protocol">` +
		"\r\n\t<!-- c --><a b='&#xD;'>Zoë ~~~??? &amp; 李.</a></p:Response>"
	relay = "/a b?c=d+e&f=%26"
)

func message(name string) string {
	return `<` + name + ` xmlns="urn:oasis:names:tc:SAML:2.0:protocol"/>`
}

func b64(text string) string { return base64.StdEncoding.EncodeToString([]byte(text)) }

func body(xml string) string {
	return url.Values{"SAMLResponse": {b64(xml)}, "RelayState": {relay}}.Encode()
}

func wrap(text, lineEnd string) string {
	return regexp.MustCompile(`.{64}`).ReplaceAllString(text, "${0}"+lineEnd)
}

func utf16(text string) string {
	encoded, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	return encoded
}

func deflated(xml string) string {
	var out bytes.Buffer
	w, _ := flate.NewWriter(&out, flate.BestCompression)
	_, _ = w.Write([]byte(xml))
	_ = w.Close()
	return b64(out.String())
}

func har(requests ...string) string {
	entries := []string{`{"request":{"method":"GET","url":"https://app.example.com/"}}`}
	for _, request := range requests {
		entries = append(entries, `{"request":`+request+`}`)
	}
	return `{"log":{"entries":[` + strings.Join(entries, ",") + `]}}`
}

func postText(text string) string { return fmt.Sprintf(`{"postData":{"text":%q}}`, text) }

func postParams(response, relayState string) string {
	return fmt.Sprintf(`{"postData":{"params":[{"name":"SAMLResponse","value":%q},{"name":"RelayState","value":%q}]}}`,
		response, relayState)
}

var encoded = b64(response)

var captures = map[string]struct{ in, relayState string }{
	"XML":                    {in: response},
	"XML with a declaration": {in: "\ufeff\n<?xml version=\"1.0\"?>\n" + response + "\n"},
	"XML in UTF-16":          {in: utf16(response)},
	"base64":                 {in: encoded + "\n"},
	"base64 in quotes":       {in: `"` + encoded + `"`},
	"base64 in UTF-16":       {in: utf16(encoded)},
	"base64 of UTF-16":       {in: b64(utf16(response))},
	"wrapped and indented":   {in: wrap(encoded, "\r\n  ")},
	"URL-safe and unpadded":  {in: base64.RawURLEncoding.EncodeToString([]byte(response))},
	"URL-encoded":            {in: url.QueryEscape(wrap(encoded, "\r\n"))},
	"URL-encoded, wrapped":   {in: wrap(url.QueryEscape(encoded), "\n")},
	"URL-encoded twice":      {in: url.QueryEscape(url.QueryEscape(encoded))},
	"URL-decoded twice":      {in: strings.ReplaceAll(encoded, "+", " ")},
	"form, not encoded":      {in: "SAMLResponse=" + encoded},
	"form":                   {in: body(response) + "\r\n", relayState: relay},
	"form, wrapped":          {in: wrap(body(response), "\r\n"), relayState: relay},
	"whole request": {
		in:         "POST /saml/corp/acs HTTP/1.1\r\nHost: app.example.com\r\n\r\n" + body(response),
		relayState: relay,
	},
	"copied as cURL": {
		in:         "curl 'https://app.example.com' --data-raw '" + body(response) + "' --compressed",
		relayState: relay,
	},
	"listed by a browser": {in: "SAMLResponse: " + encoded + "\r\nRelayState: " + relay, relayState: relay},
	"HTML form": {
		in: `<!DOCTYPE html><html><form><input name=SAMLResponse value="` + encoded +
			`"><input name="RelayState" value="/?a&amp;b"/>`,
		relayState: "/?a&b",
	},
	"HAR text": {
		in:         har(postText(body(message("Response"))), postText(body(response)), postText("a=b")),
		relayState: relay,
	},
	"HAR ending in logout": {
		in:         har(postText(body(response)), postText(body(message("LogoutResponse")))),
		relayState: relay,
	},
	"HAR params, encoded": {in: har(postParams(url.QueryEscape(encoded), url.QueryEscape(relay))), relayState: relay},
	"HAR params, decoded": {in: har(postParams(encoded, relay)), relayState: relay},
	"HAR in UTF-16":       {in: utf16(har(postText(body(response)))), relayState: relay},
	"HAR in Latin-1":      {in: har("{\"comment\":\"Zo\xeb\"}", postText(body(response))), relayState: relay},
}

func TestRead(t *testing.T) {
	if !strings.Contains(encoded, "+") || !strings.Contains(encoded, "/") {
		t.Fatalf("%s does not exercise the whole alphabet", encoded)
	}
	for name, c := range captures {
		t.Run(name, func(t *testing.T) {
			got, err := Read([]byte(c.in))
			if err != nil || string(got.XML) != response || got.RelayState != c.relayState {
				t.Errorf("got %q with RelayState %q, %v", got.XML, got.RelayState, err)
			}
		})
	}
}

func TestReadNamesTheCause(t *testing.T) {
	redirect := "https://idp.example.com/sso?SAMLRequest=" + url.QueryEscape(deflated(message("AuthnRequest")))
	latin1 := strings.Replace(response, "ë", "\xeb", 1)
	for _, c := range []struct{ in, want string }{
		{in: "\n", want: "empty"},
		{in: "what, me?", want: "not XML, base64"},
		{in: b64("hello"), want: "not the base64 of an XML document"},
		{in: encoded[:101], want: "cut off"},
		{in: encoded[:100], want: "cut off"},
		{in: response[:80], want: "cut off"},
		{in: message("AuthnRequest"), want: "an AuthnRequest"},
		{in: deflated(message("AuthnRequest")), want: "an AuthnRequest"},
		{in: redirect, want: "a SAMLRequest"},
		{in: deflated(response), want: "HTTP-Redirect"},
		{in: "SAMLart=AAQ", want: "artifact"},
		{in: b64(message("LogoutResponse")), want: "a LogoutResponse"},
		{in: message("Assertion"), want: "without the Response"},
		{in: message("EntityDescriptor"), want: "metadata"},
		{in: `<Response xmlns="urn:oasis:names:tc:SAML:1.0:protocol"/>`, want: "use SAML 2.0"},
		{in: strings.Replace(response, "<a ", strings.Repeat("<b>", maxDepth)+"<a ", 1), want: "nested"},
		{in: "<html><body>Sign in", want: "HTML page"},
		{in: latin1, want: "legacy code page"},
		{in: b64(latin1), want: "legacy code page"},
		{in: "SAMLResponse=" + encoded + "&RelayState=/zo\xeb", want: "legacy code page"},
		// Shift JIS, ending in a backslash.
		{in: har("{\"comment\":\"\x95\x5c\"}", postText(body(response))), want: "legacy code page"},
		{in: `{"a":1}`, want: "not a HAR"},
		{in: har()[:30], want: "HAR file is cut off"},
		{in: har(), want: "none of the HAR file's 1 requests"},
		{in: har(fmt.Sprintf(`{"url":%q}`, redirect)), want: "stopped at the IdP"},
		{in: har(postText(body(message("LogoutResponse")))), want: "a LogoutResponse"},
		{in: har(postText(body(response)), postParams("[redacted]", "")), want: "sanitized"},
	} {
		if _, err := Read([]byte(c.in)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.60q: got the error %v, want one with %q", c.in, err, c.want)
		}
	}
	if _, err := Read(make([]byte, MaxSize+1)); err == nil || !strings.Contains(err.Error(), "larger than") {
		t.Errorf("an oversized capture gave %v", err)
	}
}

func FuzzRead(f *testing.F) {
	for _, c := range captures {
		f.Add([]byte(c.in))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if got, err := Read(data); err == nil {
			if err := checkResponse(got.XML); err != nil {
				t.Errorf("returned %q: %v", got.XML, err)
			}
		}
	})
}
