package testidp

import (
	"bytes"
	"compress/flate"
	"crypto/x509"
	"encoding/base64"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/url"
	"strings"

	dsig "github.com/russellhaering/goxmldsig"

	"github.com/caddysaml/caddy-saml/internal/saml/idp"
)

// Received is a message from the service provider.
type Received struct {
	// Kind is AuthnRequest, LogoutRequest or LogoutResponse.
	Kind, Binding, RelayState string
	ID, Issuer, Destination   string
	XML                       []byte
	// Signed says that there is a signature. Verify checks it.
	Signed bool

	// Of an AuthnRequest.
	ACSURL, NameIDFormat string
	ForceAuthn           bool
	AuthnContexts        []string

	// Of a LogoutRequest.
	NameID         NameID
	SessionIndexes []string

	// Of a LogoutResponse.
	InResponseTo, Status string

	signedQuery, signature string
}

// Read decodes a redirect to location or, if form is not nil, a post of it.
func Read(location string, form url.Values) (*Received, error) {
	r := &Received{Binding: idp.POST}
	if form == nil {
		u, err := url.Parse(location)
		if err != nil {
			return nil, err
		}
		form = u.Query()
		r.Binding = idp.Redirect
		r.signedQuery = signedPart(u.RawQuery)
		r.signature = form.Get("Signature")
	}
	r.RelayState = form.Get("RelayState")
	var err error
	r.XML, err = base64.StdEncoding.DecodeString(form.Get("SAMLRequest") + form.Get("SAMLResponse"))
	if err == nil && r.Binding == idp.Redirect {
		r.XML, err = io.ReadAll(flate.NewReader(bytes.NewReader(r.XML)))
	}
	if err == nil {
		err = r.unmarshal()
	}
	if err != nil {
		return nil, fmt.Errorf("no SAML message for %q: %w", location, err)
	}
	return r, nil
}

// signedPart returns the part of a query that its signature covers, as in SAML Bindings §3.4.4.1.
func signedPart(rawQuery string) string {
	var parts []string
	for _, name := range []string{"SAMLRequest=", "SAMLResponse=", "RelayState=", "SigAlg="} {
		for pair := range strings.SplitSeq(rawQuery, "&") {
			if strings.HasPrefix(pair, name) {
				parts = append(parts, pair)
			}
		}
	}
	return strings.Join(parts, "&")
}

// unmarshal sets the fields that come from r.XML.
func (r *Received) unmarshal() error {
	var m struct {
		XMLName                                                    xml.Name
		ID, Destination, InResponseTo, AssertionConsumerServiceURL string `xml:",attr"`
		ForceAuthn                                                 bool   `xml:",attr"`
		Issuer                                                     string
		Signature                                                  *struct{}
		NameIDPolicy                                               struct {
			Format string `xml:",attr"`
		}
		Classes []string `xml:"RequestedAuthnContext>AuthnContextClassRef"`
		NameID  struct {
			Value                                                string `xml:",chardata"`
			Format, NameQualifier, SPNameQualifier, SPProvidedID string `xml:",attr"`
		}
		SessionIndex []string
		Code         struct {
			Value string `xml:",attr"`
		} `xml:"Status>StatusCode"`
	}
	if err := xml.Unmarshal(r.XML, &m); err != nil {
		return err
	}
	r.Kind = m.XMLName.Local
	r.ID = m.ID
	r.Issuer = m.Issuer
	r.Destination = m.Destination
	r.Signed = r.signature != "" || m.Signature != nil
	r.ACSURL = m.AssertionConsumerServiceURL
	r.NameIDFormat = m.NameIDPolicy.Format
	r.ForceAuthn = m.ForceAuthn
	r.AuthnContexts = m.Classes
	r.NameID = NameID(m.NameID)
	r.SessionIndexes = m.SessionIndex
	r.InResponseTo = m.InResponseTo
	r.Status = m.Code.Value
	return nil
}

// Verify checks that cert's key signed the message, in the way that its binding asks.
func (r *Received) Verify(cert *x509.Certificate) error {
	if !r.Signed {
		return errors.New("the message is not signed")
	}
	if r.Binding == idp.Redirect {
		signature, err := base64.StdEncoding.DecodeString(r.signature)
		if err != nil {
			return err
		}
		return cert.CheckSignature(x509.SHA256WithRSA, []byte(r.signedQuery), signature)
	}
	ctx := dsig.NewDefaultValidationContext(&dsig.MemoryX509CertificateStore{Roots: []*x509.Certificate{cert}})
	ctx.Clock = dsig.NewFakeClockAt(cert.NotBefore)
	_, err := ctx.Validate(Parse(r.XML))
	return err
}
