package testidp

import (
	"bytes"
	"compress/flate"
	"encoding/base64"
	"net/url"
	"time"

	"github.com/beevik/etree"
	"github.com/crewjam/saml"
)

// Logout describes a LogoutRequest or a LogoutResponse. Empty and zero fields are left out.
type Logout struct {
	IsResponse                          bool
	ID, Issuer, Destination, RelayState string
	IssueInstant                        time.Time

	// For a request.
	NameID         NameID
	SessionIndexes []string
	NotOnOrAfter   time.Time

	// For a response.
	InResponseTo, Status, SubStatus string

	Unsigned bool
	Signing  Signing
	// AfterSigned runs only for the POST binding, as Redirect signs the query.
	BeforeSigned, AfterSigned func(message *etree.Element)
}

// LogoutRequest describes a signed request to end name's sessions.
func (i *IdP) LogoutRequest(sloURL string, name NameID, now time.Time, sessionIndexes ...string) *Logout {
	return &Logout{
		ID:             newID(),
		Issuer:         i.EntityID,
		Destination:    sloURL,
		IssueInstant:   now,
		NameID:         name,
		SessionIndexes: sessionIndexes,
		Signing:        Signing{Key: i.Key},
	}
}

// LogoutResponse describes a signed report of success.
func (i *IdP) LogoutResponse(sloURL, inResponseTo string, now time.Time) *Logout {
	return &Logout{
		IsResponse:   true,
		ID:           newID(),
		Issuer:       i.EntityID,
		Destination:  sloURL,
		IssueInstant: now,
		InResponseTo: inResponseTo,
		Status:       saml.StatusSuccess,
		Signing:      Signing{Key: i.Key},
	}
}

// Query is the message in the Redirect binding, without the leading "?".
func (l *Logout) Query() string {
	var deflated bytes.Buffer
	w := must(flate.NewWriter(&deflated, flate.BestSpeed))
	must(w.Write(Bytes(l.element())))
	if err := w.Close(); err != nil {
		panic(err)
	}
	query := l.field() + "=" + url.QueryEscape(base64.StdEncoding.EncodeToString(deflated.Bytes()))
	if l.RelayState != "" {
		query += "&RelayState=" + url.QueryEscape(l.RelayState)
	}
	if l.Unsigned {
		return query
	}
	ctx := l.Signing.context()
	query += "&SigAlg=" + url.QueryEscape(ctx.GetSignatureMethodIdentifier())
	return query + "&Signature=" + url.QueryEscape(l.Signing.encode(must(ctx.SignString(query))))
}

// Form is the message in the POST binding.
func (l *Logout) Form() url.Values {
	el := l.element()
	if !l.Unsigned {
		l.Signing.Sign(el)
	}
	run(l.AfterSigned, el)
	return form(l.field(), Bytes(el), l.RelayState)
}

func (l *Logout) field() string {
	if l.IsResponse {
		return "SAMLResponse"
	}
	return "SAMLRequest"
}

func (l *Logout) element() *etree.Element {
	el := message("samlp:LogoutRequest", l.ID, l.Issuer, l.Destination, l.InResponseTo, l.IssueInstant)
	if l.IsResponse {
		el.Tag = "LogoutResponse"
		addStatus(el, l.Status, l.SubStatus, "")
	}
	if !l.NotOnOrAfter.IsZero() {
		el.CreateAttr("NotOnOrAfter", stamp(l.NotOnOrAfter))
	}
	if l.NameID != (NameID{}) {
		addNameID(el, l.NameID)
	}
	for _, index := range l.SessionIndexes {
		addText(el, "samlp:SessionIndex", index)
	}
	run(l.BeforeSigned, el)
	return el
}
