package assertion

import (
	"cmp"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/beevik/etree"
	"github.com/crewjam/saml"

	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/saml/xmltree"
)

// The fields of the Redirect and POST bindings.
const (
	fieldRequest    = "SAMLRequest"
	fieldResponse   = "SAMLResponse"
	fieldRelayState = "RelayState"
	fieldSigAlg     = "SigAlg"
	fieldSignature  = "Signature"
)

// Logout is a LogoutRequest, which was signed, or a LogoutResponse, which may not have been.
type Logout struct {
	IsResponse bool
	// Binding is idp.Redirect or idp.POST.
	ID, InResponseTo, RelayState, Binding string

	// NameID and SessionIndexes say which sessions a request ends. With no index, it ends them all.
	NameID         NameID
	SessionIndexes []string
	// Asynchronous says that the IdP wants no response (Asynchronous Single Logout §2.2).
	Asynchronous bool

	// Success says that a response reports a logout that is not partial.
	// Status is its status code, followed by the sub-status if there is one.
	Success bool
	Status  string

	// UsableUntil is as in Assertion.
	IssueInstant, UsableUntil time.Time
}

// VerifyPostLogout checks a logout message in the POST binding (Bindings §3.5).
func (v *Verifier) VerifyPostLogout(form url.Values, now time.Time) (*Logout, error) {
	field, err := messageField(form)
	if err != nil {
		return nil, err
	}
	xml, err := decodeField(form.Get(field), MaxLogout)
	if err != nil {
		return nil, err
	}
	l := &Logout{IsResponse: field == fieldResponse, RelayState: form.Get(fieldRelayState), Binding: idp.POST}
	return v.newMessage(now).logout(xml, l)
}

// messageField says which field holds the message. Repeats are refused, so
// that the value that is verified is the value that is used.
func messageField(fields url.Values) (string, error) {
	for _, name := range []string{fieldRequest, fieldResponse, fieldRelayState, fieldSigAlg, fieldSignature} {
		if n := len(fields[name]); n > 1 {
			return "", malformed("expected one %s, got %d", name, n)
		}
	}
	switch {
	case fields.Has(fieldRequest) == fields.Has(fieldResponse):
		return "", malformed("expected either %s or %s, got both or neither", fieldRequest, fieldResponse)
	case fields.Has(fieldRequest):
		return fieldRequest, nil
	}
	return fieldResponse, nil
}

// logout verifies a logout message (Profiles §4.4.4). l has what the binding gave. It fills in the rest and returns l.
func (m *message) logout(xml []byte, l *Logout) (*Logout, error) {
	tag := "LogoutRequest"
	read := m.readLogoutRequest
	if l.IsResponse {
		tag = "LogoutResponse"
		read = readLogoutResponse
	}
	received, err := m.parseMessage(xml, tag)
	if err != nil {
		return nil, err
	}
	signed, err := m.signatures.verifyEnveloped(received)
	if err != nil {
		return nil, err
	}
	// Profiles §4.4.4.1. A response ends nothing, and many IdPs do not sign it.
	if !m.signatures.anyVerified && !l.IsResponse {
		return nil, errUnsignedLogout()
	}
	el := cmp.Or(signed, received)
	l.IssueInstant, err = m.checkHeader(el, m.SLOURL, m.signatures.anyVerified, MaxLogoutAge)
	if err != nil {
		return nil, err
	}
	// Core §3.7.1.
	end, err := m.clock.checkWindow(el)
	if err != nil {
		return nil, err
	}
	l.ID = trimmedAttr(el, "ID")
	l.UsableUntil = earliest(end, l.IssueInstant.Add(MaxLogoutAge)).Add(MaxClockSkew)
	if err := read(el, l); err != nil {
		return nil, err
	}
	return l, nil
}

// readLogoutRequest sets the fields of l that only a request has (Core §3.7.1).
func (m *message) readLogoutRequest(el *etree.Element, l *Logout) (err error) {
	if l.NameID, err = m.readNameID(el); err != nil {
		return err
	}
	if l.NameID.Value == "" {
		return malformed("expected a NameID in the LogoutRequest, got none")
	}
	l.Asynchronous = descend(descend(el, protocolNS, "Extensions"), asyncLogoutNS, "Asynchronous") != nil
	for _, index := range xmltree.Children(el, protocolNS, "SessionIndex") {
		l.SessionIndexes = append(l.SessionIndexes, text(index))
		// In a string, white space counts. But to miss a session for indentation is worse than to end one more.
		if trimmed := trimmedText(index); trimmed != text(index) {
			l.SessionIndexes = append(l.SessionIndexes, trimmed)
		}
	}
	return nil
}

// readLogoutResponse sets the fields of l that only a response has (Core §3.7.2, §3.7.3.2).
func readLogoutResponse(el *etree.Element, l *Logout) error {
	s, err := readStatus(el)
	if err != nil {
		return err
	}
	l.InResponseTo = trimmedAttr(el, "InResponseTo")
	l.Success = s.code == saml.StatusSuccess && s.subCode != saml.StatusPartialLogout
	l.Status = strings.TrimSpace(fmt.Sprintf("%.200s %.200s", s.code, s.subCode))
	return nil
}

func errUnsignedLogout() error {
	return badSignature("expected a signed LogoutRequest, got an unsigned one").
		Fix("Have the IdP sign its logout requests.")
}
