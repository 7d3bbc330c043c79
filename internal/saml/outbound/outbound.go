// Package outbound writes the messages and the metadata that the service provider sends.
package outbound

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net/url"
	"time"

	"github.com/crewjam/saml"

	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
)

// Sender writes the messages and the metadata of one connection. It is safe for concurrent use.
type Sender struct {
	EntityID, ACSURL, SLOURL string
	// NameIDFormat is the URN to request, or "" to leave the choice to the IdP.
	NameIDFormat string
	// Keys are all published for signing. The first signs, and is the one to encrypt to.
	Keys []keys.Pair
	// IdP may be nil for Metadata.
	IdP *idp.Metadata
	// SignRequests signs AuthnRequests. Logout messages are always signed.
	SignRequests bool
	// LoginParameters go in the query of the address to which AuthnRequests are sent.
	LoginParameters map[string]string
	Description     Description
}

// Message is ready for the browser: a redirect to URL if Form is nil, otherwise a post to it.
type Message struct {
	URL  string
	Form url.Values
}

// Login is what one AuthnRequest asks for.
type Login struct {
	// ID must be an xs:ID: it starts with a letter or an underscore.
	ID, RelayState string
	ForceAuthn     bool
	// AuthnContexts lists the acceptable classes. With none, the IdP chooses.
	AuthnContexts []string
	// Hint is the user's address, or "".
	Hint string
}

var errNoLogout = errors.New("the IdP has no single logout endpoint")

// AuthnRequest starts a login (SAML Profiles §4.1.4.1).
func (s *Sender) AuthnRequest(l Login, now time.Time) (Message, error) {
	if s.IdP == nil || s.IdP.SSO.URL == "" {
		return Message{}, errors.New("the IdP has no single sign-on endpoint")
	}
	if err := checkRelayState(l.RelayState); err != nil {
		return Message{}, err
	}
	request := saml.AuthnRequest{
		ID:                          l.ID,
		Version:                     "2.0",
		IssueInstant:                now,
		Destination:                 s.IdP.SSO.URL,
		Issuer:                      s.issuer(),
		AssertionConsumerServiceURL: s.ACSURL,
		ProtocolBinding:             idp.POST,
		NameIDPolicy:                &saml.NameIDPolicy{Format: &s.NameIDFormat, AllowCreate: new(true)},
	}
	if l.ForceAuthn {
		request.ForceAuthn = new(true)
	}
	if len(l.AuthnContexts) > 0 {
		request.RequestedAuthnContext = &saml.RequestedAuthnContext{
			Comparison:            "exact",
			AuthnContextClassRefs: l.AuthnContexts,
		}
	}
	address, err := withParameters(request.Destination, s.LoginParameters, l.Hint)
	if err != nil {
		return Message{}, err
	}
	e := envelope{
		binding:    s.IdP.SSO.Binding,
		url:        address,
		field:      "SAMLRequest",
		relayState: l.RelayState,
		signed:     s.SignRequests,
	}
	return s.send(e, request.Element())
}

// LogoutRequest asks the IdP to end a session (SAML Profiles §4.4.4.1). IdPs
// match on the whole NameID, so name goes back exactly as it arrived.
func (s *Sender) LogoutRequest(
	id string, name assertion.NameID, sessionIndex, relayState string, now time.Time,
) (Message, error) {
	if s.IdP == nil || s.IdP.SLO.URL == "" {
		return Message{}, errNoLogout
	}
	if name.Value == "" {
		return Message{}, errors.New("the IdP sent no NameID at login, and a LogoutRequest needs one")
	}
	if err := checkRelayState(relayState); err != nil {
		return Message{}, err
	}
	request := saml.LogoutRequest{
		ID:           id,
		Version:      "2.0",
		IssueInstant: now,
		Destination:  s.IdP.SLO.URL,
		Issuer:       s.issuer(),
		NameID: &saml.NameID{
			Value:           name.Value,
			Format:          name.Format,
			NameQualifier:   name.NameQualifier,
			SPNameQualifier: name.SPNameQualifier,
			SPProvidedID:    name.SPProvidedID,
		},
	}
	if sessionIndex != "" {
		request.SessionIndex = &saml.SessionIndex{Value: sessionIndex}
	}
	e := envelope{
		binding:    s.IdP.SLO.Binding,
		url:        request.Destination,
		field:      "SAMLRequest",
		relayState: relayState,
		signed:     true,
	}
	return s.send(e, request.Element())
}

// LogoutResponse answers the IdP's LogoutRequest (SAML Profiles §4.4.4.2).
// relayState is the IdP's own, so it goes back whatever its length.
func (s *Sender) LogoutResponse(inResponseTo, relayState string, success bool, now time.Time) (Message, error) {
	if s.IdP == nil || s.IdP.SLO.ResponseURL == "" {
		return Message{}, errNoLogout
	}
	response := saml.LogoutResponse{
		ID:           "_" + rand.Text(),
		InResponseTo: inResponseTo,
		Version:      "2.0",
		IssueInstant: now,
		Destination:  s.IdP.SLO.ResponseURL,
		Issuer:       s.issuer(),
		Status:       saml.Status{StatusCode: saml.StatusCode{Value: saml.StatusResponder}},
	}
	if success {
		response.Status.StatusCode.Value = saml.StatusSuccess
	}
	e := envelope{
		binding:    s.IdP.SLO.Binding,
		url:        response.Destination,
		field:      "SAMLResponse",
		relayState: relayState,
		signed:     true,
	}
	return s.send(e, response.Element())
}

func (s *Sender) issuer() *saml.Issuer { return &saml.Issuer{Value: s.EntityID} }

// checkRelayState follows SAML Bindings §3.4.3 and §3.5.3.
func checkRelayState(relayState string) error {
	if len(relayState) > saml.MaxRelayStateLength {
		return fmt.Errorf("RelayState has %d bytes, and SAML allows %d", len(relayState), saml.MaxRelayStateLength)
	}
	return nil
}
