package assertion

import (
	"bytes"
	"compress/flate"
	"io"
	"net/url"
	"strings"
	"time"

	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/saml/xmlsig"
)

// VerifyRedirectLogout checks a logout message in the Redirect binding
// (Bindings §3.4). Its signature is checked before anything is inflated.
func (v *Verifier) VerifyRedirectLogout(rawQuery string, now time.Time) (*Logout, error) {
	if len(rawQuery) > MaxLogout {
		return nil, tooLarge(MaxLogout, "bytes in the query")
	}
	// The signature covers the values as they were sent, so they stay escaped.
	raw := url.Values{}
	for pair := range strings.SplitSeq(rawQuery, "&") {
		name, value, _ := strings.Cut(pair, "=")
		raw.Add(name, value)
	}
	field, err := messageField(raw)
	if err != nil {
		return nil, err
	}

	m := v.newMessage(now)
	if raw.Has(fieldSignature) || raw.Has(fieldSigAlg) {
		if err := m.signatures.verifyQuery(raw, field); err != nil {
			return nil, err
		}
	} else if field == fieldRequest {
		return nil, errUnsignedLogout()
	}

	relayState, err := url.QueryUnescape(raw.Get(fieldRelayState))
	if err != nil {
		return nil, malformed("expected a URL-encoded RelayState: %v", err)
	}
	xml, err := inflate(raw.Get(field))
	if err != nil {
		return nil, err
	}
	return m.logout(xml, &Logout{IsResponse: field == fieldResponse, RelayState: relayState, Binding: idp.Redirect})
}

// verifyQuery checks the signature of a query whose values are still escaped (Bindings §3.4.4.1).
func (s *signatures) verifyQuery(raw url.Values, field string) error {
	signed := field + "=" + raw.Get(field)
	if raw.Has(fieldRelayState) {
		signed += "&" + fieldRelayState + "=" + raw.Get(fieldRelayState)
	}
	signed += "&" + fieldSigAlg + "=" + raw.Get(fieldSigAlg)

	method, err := url.QueryUnescape(raw.Get(fieldSigAlg))
	if err != nil {
		return badSignature("expected a URL-encoded SigAlg: %v", err)
	}
	value, err := decodeParameter(raw.Get(fieldSignature))
	if err != nil {
		return badSignature("expected the Signature in URL-encoded base64: %v", err)
	}
	if _, ok := methods[method]; !ok {
		return badSignature("expected an RSA or ECDSA signature, got the algorithm %.200q", method).
			Fix("Have the IdP sign with RSA-SHA256.")
	}
	for _, cert := range s.signers(method) {
		if cert.CheckSignature(methods[method].algorithm, []byte(signed), xmlsig.ForGo(cert, value)) == nil {
			return s.acceptSignature("query", cert, method, "")
		}
	}
	return s.unknownKey("query", "a signature with "+method)
}

func inflate(parameter string) ([]byte, error) {
	deflated, err := decodeParameter(parameter)
	if err != nil {
		return nil, malformed("expected the message in URL-encoded base64: %v", err)
	}
	xml, err := io.ReadAll(io.LimitReader(flate.NewReader(bytes.NewReader(deflated)), MaxLogout+1))
	if len(xml) > MaxLogout {
		return nil, tooLarge(MaxLogout, "bytes in the inflated message")
	}
	if err != nil {
		return nil, malformed("expected a deflated message: %v", err)
	}
	return xml, nil
}

// decodeParameter takes a bare "+" as base64's, since some senders do not escape it.
func decodeParameter(raw string) ([]byte, error) {
	value, err := url.PathUnescape(raw)
	if err != nil {
		return nil, err
	}
	return decodeBase64(value)
}
