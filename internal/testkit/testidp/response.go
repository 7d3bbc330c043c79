package testidp

import (
	"encoding/base64"
	"fmt"
	"net/url"
	"time"

	"github.com/beevik/etree"
	"github.com/crewjam/saml"
)

// NameID formats, and the authentication class that a Response has by default.
const (
	Persistent  = string(saml.PersistentNameIDFormat)
	Transient   = string(saml.TransientNameIDFormat)
	Email       = string(saml.EmailAddressNameIDFormat)
	Unspecified = string(saml.UnspecifiedNameIDFormat)

	PasswordClass = "urn:oasis:names:tc:SAML:2.0:ac:classes:PasswordProtectedTransport"
)

// NameID names a user. It converts to and from assertion.NameID.
type NameID struct{ Value, Format, NameQualifier, SPNameQualifier, SPProvidedID string }

// Attribute is one saml:Attribute.
type Attribute struct {
	Name, FriendlyName string
	Values             []string
}

// Response describes a login response. Empty and zero fields are left out of the XML.
type Response struct {
	ID, AssertionID string
	// Issuer, InResponseTo and IssueInstant go into both the Response and its assertion.
	Issuer, InResponseTo             string
	Destination, Recipient, Audience string
	NameID                           NameID
	Attributes                       []Attribute

	// NotOnOrAfter ends both the Conditions and the bearer confirmation.
	IssueInstant, NotBefore, NotOnOrAfter time.Time
	AuthnInstant, SessionNotOnOrAfter     time.Time
	SessionIndex, AuthnContext            string

	Status, SubStatus, StatusMessage string
	OmitAssertion                    bool

	SignResponse, SignAssertion bool
	Signing                     Signing

	EncryptAssertion, EncryptNameID, EncryptAttributes bool
	Encryption                                         Encryption

	// The hooks run in this order.
	BeforeAssertionSigned, AfterAssertionSigned func(assertion *etree.Element)
	BeforeResponseSigned, AfterResponseSigned   func(response *etree.Element)
}

// Response describes an unsolicited login by alice@example.com, valid for five
// minutes from now, with only the assertion signed. Encryption, once turned
// on, is to SPKey unless Encryption.To says otherwise.
func (i *IdP) Response(audience, acsURL string, now time.Time) *Response {
	return &Response{
		ID:            newID(),
		AssertionID:   newID(),
		Issuer:        i.EntityID,
		Destination:   acsURL,
		Recipient:     acsURL,
		Audience:      audience,
		NameID:        NameID{Value: "alice@example.com", Format: Email},
		IssueInstant:  now,
		NotBefore:     now,
		NotOnOrAfter:  now.Add(5 * time.Minute),
		AuthnInstant:  now,
		SessionIndex:  newID(),
		AuthnContext:  PasswordClass,
		Status:        saml.StatusSuccess,
		SignAssertion: true,
		Signing:       Signing{Key: i.Key},
	}
}

// Answer describes the response to an AuthnRequest.
func (i *IdP) Answer(request *Received, now time.Time) *Response {
	r := i.Response(request.Issuer, request.ACSURL, now)
	r.InResponseTo = request.ID
	return r
}

// With adds an attribute to r, and returns r.
func (r *Response) With(name string, values ...string) *Response {
	r.Attributes = append(r.Attributes, Attribute{Name: name, Values: values})
	return r
}

// Groups returns n long distinguished names, as a directory would send them.
func Groups(n int) []string {
	groups := make([]string, n)
	for i := range groups {
		groups[i] = fmt.Sprintf("CN=Application Access Group %05d - Read and Write,"+
			"OU=Security Groups,OU=Information Technology,OU=Europe,DC=corp,DC=example,DC=com", i)
	}
	return groups
}

// XML builds, signs and encrypts the response.
func (r *Response) XML() []byte {
	response := message("samlp:Response", r.ID, r.Issuer, r.Destination, r.InResponseTo, r.IssueInstant)
	addStatus(response, r.Status, r.SubStatus, r.StatusMessage)
	if !r.OmitAssertion {
		assertion := r.assertion()
		run(r.BeforeAssertionSigned, assertion)
		if r.SignAssertion {
			r.Signing.Sign(assertion)
		}
		run(r.AfterAssertionSigned, assertion)
		response.AddChild(assertion)
		if r.EncryptAssertion {
			r.encryption().Replace(assertion, "saml:EncryptedAssertion")
		}
	}
	run(r.BeforeResponseSigned, response)
	if r.SignResponse {
		r.Signing.Sign(response)
	}
	run(r.AfterResponseSigned, response)
	return Bytes(response)
}

// Form is what a browser posts to the ACS.
func (r *Response) Form(relayState string) url.Values {
	return form("SAMLResponse", r.XML(), relayState)
}

func form(field string, xml []byte, relayState string) url.Values {
	values := url.Values{field: {base64.StdEncoding.EncodeToString(xml)}}
	if relayState != "" {
		values.Set("RelayState", relayState)
	}
	return values
}

func (r *Response) encryption() Encryption {
	e := r.Encryption
	if e.To == nil {
		e.To = SPKey().Cert
	}
	return e
}

func (r *Response) assertion() *etree.Element {
	el := add(nil, "saml:Assertion", "xmlns:saml", assertionNS, "ID", r.AssertionID,
		"Version", "2.0", "IssueInstant", stamp(r.IssueInstant))
	addText(el, "saml:Issuer", r.Issuer)

	subject := add(el, "saml:Subject")
	if r.NameID != (NameID{}) {
		name := addNameID(subject, r.NameID)
		if r.EncryptNameID {
			r.encryption().Replace(name, "saml:EncryptedID")
		}
	}
	confirmation := add(subject, "saml:SubjectConfirmation", "Method", "urn:oasis:names:tc:SAML:2.0:cm:bearer")
	add(confirmation, "saml:SubjectConfirmationData",
		"NotOnOrAfter", stamp(r.NotOnOrAfter), "Recipient", r.Recipient, "InResponseTo", r.InResponseTo)

	conditions := add(el, "saml:Conditions", "NotBefore", stamp(r.NotBefore), "NotOnOrAfter", stamp(r.NotOnOrAfter))
	if r.Audience != "" {
		addText(add(conditions, "saml:AudienceRestriction"), "saml:Audience", r.Audience)
	}

	authn := add(el, "saml:AuthnStatement", "AuthnInstant", stamp(r.AuthnInstant),
		"SessionIndex", r.SessionIndex, "SessionNotOnOrAfter", stamp(r.SessionNotOnOrAfter))
	addText(add(authn, "saml:AuthnContext"), "saml:AuthnContextClassRef", r.AuthnContext)

	if len(r.Attributes) > 0 {
		r.addAttributes(add(el, "saml:AttributeStatement"))
	}
	return el
}

func (r *Response) addAttributes(statement *etree.Element) {
	for _, a := range r.Attributes {
		attribute := add(statement, "saml:Attribute", "Name", a.Name, "FriendlyName", a.FriendlyName)
		for _, value := range a.Values {
			add(attribute, "saml:AttributeValue", "xmlns:xs", "http://www.w3.org/2001/XMLSchema",
				"xmlns:xsi", "http://www.w3.org/2001/XMLSchema-instance", "xsi:type", "xs:string").SetText(value)
		}
		if r.EncryptAttributes {
			r.encryption().Replace(attribute, "saml:EncryptedAttribute")
		}
	}
}
