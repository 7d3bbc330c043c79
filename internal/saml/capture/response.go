package capture

import (
	"bytes"
	"cmp"
	"compress/flate"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/url"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/saml/textfile"
)

const (
	protocolNamespace = "urn:oasis:names:tc:SAML:2.0:protocol"
	captureThePost    = "capture the POST that the browser sends to the ACS after signing in"
	// maxDepth keeps the check for well-formedness small. The ACS has a lower limit.
	maxDepth = 1000
)

var errLogoutResponse = errors.New("this is a LogoutResponse, not a login response; " + captureThePost)

// decodeValue turns the value of a SAMLResponse field into XML.
func decodeValue(value string) ([]byte, error) {
	value = lineEnds.Replace(strings.Trim(value, "\"' \t\r\n"))
	for range 2 { // logs and proxies escape a second time
		if plain, err := url.PathUnescape(value); err == nil {
			value = plain
		}
	}
	document, err := decodeBase64(value)
	if err != nil && strings.Contains(value, " ") {
		// The spaces may be plus signs that were URL-decoded once too often.
		if document, err := decodeBase64(strings.ReplaceAll(value, " ", "+")); err == nil {
			return document, nil
		}
	}
	return document, err
}

func decodeBase64(value string) ([]byte, error) {
	raw, err := textfile.Base64(value)
	if err != nil {
		if strings.HasPrefix(value, "PH") || strings.HasPrefix(value, "PD") { // "<" in base64
			return nil, errors.New("the base64 text is cut off or has other text in it; " +
				"copy the whole SAMLResponse value again")
		}
		return nil, errors.New("this is not XML, base64, a form body or a HAR file; " + captureThePost)
	}
	document, err := textfile.Decode(raw)
	if err == nil && isMarkup(document) {
		if err := checkResponse(document); err != nil {
			return nil, err
		}
		return bytes.TrimSpace(document), nil
	}
	// The start of a deflated message is enough to name it, so an error further on does not matter.
	start, _ := io.ReadAll(io.LimitReader(flate.NewReader(bytes.NewReader(raw)), 16<<10))
	if root, err := rootOf(xml.NewDecoder(bytes.NewReader(start))); err == nil {
		return nil, cmp.Or(checkRoot(root), errors.New("this Response is deflated for the HTTP-Redirect binding, "+
			"which a login cannot use; have the IdP use HTTP-POST"))
	}
	if err != nil && isMarkup(raw) {
		return nil, fmt.Errorf("inside the base64, %w", err)
	}
	return nil, errors.New("the text is not the base64 of an XML document; " +
		"copy the whole SAMLResponse value, from its first character")
}

// checkResponse fails unless document is a whole Response, and says what it is. The ACS judges its content.
func checkResponse(document []byte) error {
	decoder := xml.NewDecoder(bytes.NewReader(document))
	root, err := rootOf(decoder)
	if err != nil {
		return notWellFormed(err)
	}
	if err := checkRoot(root); err != nil {
		return err
	}
	for depth := 1; depth > 0; {
		token, err := decoder.Token()
		if err != nil {
			return notWellFormed(err)
		}
		switch token.(type) {
		case xml.StartElement:
			depth++
			if depth > maxDepth {
				return fmt.Errorf("the XML is nested more than %d deep, which no IdP does; %s", maxDepth, captureThePost)
			}
		case xml.EndElement:
			depth--
		}
	}
	return nil
}

func notWellFormed(err error) error {
	return fmt.Errorf("the XML is cut off or not well-formed (%.200s); "+
		"copy the whole SAMLResponse value again, without reformatting it", err.Error())
}

func rootOf(decoder *xml.Decoder) (xml.Name, error) {
	for {
		token, err := decoder.Token()
		if err != nil {
			return xml.Name{}, err
		}
		if start, ok := token.(xml.StartElement); ok {
			return start.Name, nil
		}
	}
}

func checkRoot(root xml.Name) error {
	switch root.Local {
	case "Response":
		if root.Space == protocolNamespace {
			return nil
		}
		return fmt.Errorf("this Response has the namespace %.100q; have the IdP use SAML 2.0", root.Space)
	case "LogoutResponse":
		return errLogoutResponse
	case "AuthnRequest":
		return errors.New("this is an AuthnRequest, which goes to the IdP, not its response; " + captureThePost)
	case "Assertion", "EncryptedAssertion":
		return errors.New("this is an assertion without the Response around it; save the whole SAMLResponse value")
	case "EntityDescriptor", "EntitiesDescriptor":
		return errors.New("this is metadata, not a response; " + captureThePost)
	case "RequestSecurityTokenResponse", "RequestSecurityTokenResponseCollection":
		return errors.New("this is a WS-Federation token; have the IdP use SAML 2.0 for this application")
	}
	return fmt.Errorf("the XML is a %.60q element, not a SAML Response; %s", root.Local, captureThePost)
}
