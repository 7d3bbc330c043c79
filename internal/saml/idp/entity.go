package idp

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/crewjam/saml"
)

const saml2Protocol = "urn:oasis:names:tc:SAML:2.0:protocol"

// entity is an EntityDescriptor (SAML Metadata §2.3.2). Its values stay text
// until it is chosen, so that one faulty member does not spoil an aggregate.
type entity struct {
	ID         string     `xml:"entityID,attr"`
	Roles      []role     `xml:"urn:oasis:names:tc:SAML:2.0:metadata IDPSSODescriptor"`
	SP         *struct{}  `xml:"urn:oasis:names:tc:SAML:2.0:metadata SPSSODescriptor"`
	Extensions extensions `xml:"urn:oasis:names:tc:SAML:2.0:metadata Extensions"`
	// Foreign is a role of another protocol, in practice WS-Federation.
	Foreign *struct{} `xml:"urn:oasis:names:tc:SAML:2.0:metadata RoleDescriptor"`

	lifetimes []lifetime // its own, and those of the aggregates around it
	repeated  bool       // whether the document lists it more than once
	edition   time.Time  // as in Metadata
}

// role is an IDPSSODescriptor (§2.4.3).
type role struct {
	lifetime
	Protocols   string          `xml:"protocolSupportEnumeration,attr"`
	WantsSigned string          `xml:"WantAuthnRequestsSigned,attr"`
	Extensions  extensions      `xml:"urn:oasis:names:tc:SAML:2.0:metadata Extensions"`
	Keys        []keyDescriptor `xml:"urn:oasis:names:tc:SAML:2.0:metadata KeyDescriptor"`
	SSO         []service       `xml:"urn:oasis:names:tc:SAML:2.0:metadata SingleSignOnService"`
	SLO         []service       `xml:"urn:oasis:names:tc:SAML:2.0:metadata SingleLogoutService"`
	Formats     []string        `xml:"urn:oasis:names:tc:SAML:2.0:metadata NameIDFormat"`
}

// isSAML2 reports whether r lists SAML 2.0, or no protocol at all. In that case its bindings decide.
func (r role) isSAML2() bool {
	protocols := strings.Fields(r.Protocols)
	return len(protocols) == 0 || slices.Contains(protocols, saml2Protocol)
}

func (e *entity) whyNoIdP() error {
	switch {
	case len(e.Roles) > 0:
		return fmt.Errorf("the IdP %.200q supports only %.200q; turn on SAML 2.0 there", e.ID, e.Roles[0].Protocols)
	case e.SP != nil:
		return fmt.Errorf("%.200q is a service provider, not an IdP (it has no IDPSSODescriptor); "+
			"this metadata goes to the IdP, and the IdP's own goes here", e.ID)
	case e.Foreign != nil:
		return fmt.Errorf("%.200q has only WS-Federation or other roles, and no IDPSSODescriptor; "+
			"export the IdP's SAML 2.0 metadata", e.ID)
	}
	return fmt.Errorf("%.200q is not an IdP (it has no IDPSSODescriptor); export the IdP's SAML 2.0 metadata", e.ID)
}

// metadata merges the entity's SAML 2.0 IdP roles.
func (e *entity) metadata(opts Options) (*Metadata, error) {
	if e.ID == "" {
		return nil, errors.New("the EntityDescriptor has no entityID; set the IdP's issuer and export its metadata again")
	}
	m := &Metadata{EntityID: e.ID, edition: e.edition}
	if e.repeated {
		m.warn("the metadata lists this entity ID more than once; only the first entry is used")
	}
	m.addScopes(e.Extensions)
	var all role
	lifetimes := e.lifetimes
	for _, r := range e.Roles {
		if !r.isSAML2() {
			continue
		}
		lifetimes = append(lifetimes, r.lifetime)
		all.Keys = append(all.Keys, r.Keys...)
		all.SSO = append(all.SSO, r.SSO...)
		all.SLO = append(all.SLO, r.SLO...)
		all.Formats = append(all.Formats, r.Formats...)
		m.addScopes(r.Extensions)
		if isTrue(r.WantsSigned) {
			m.WantsSignedRequests = true
		}
	}
	m.OnlyTransient = len(all.Formats) > 0 && !slices.ContainsFunc(all.Formats, mayLast)
	for _, l := range lifetimes {
		if err := m.narrow(l); err != nil {
			return nil, err
		}
	}
	sso, err := withBinding(all.SSO, opts.SSOBinding)
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(m.setEndpoints(sso, all.SLO), m.setKeys(all.Keys, opts)); err != nil {
		return nil, err
	}
	return m, nil
}

// mayLast is false for the transient NameID formats: that of SAML 2.0, and Shibboleth's for SAML 1.
func mayLast(format string) bool {
	format = strings.TrimSpace(format)
	return format != string(saml.TransientNameIDFormat) && format != "urn:mace:shibboleth:1.0:nameIdentifier"
}

// lifetime is what an aggregate, an entity or a role says about how long it holds.
type lifetime struct {
	ValidUntil    string `xml:"validUntil,attr"`
	CacheDuration string `xml:"cacheDuration,attr"`
}

func lifetimeOf(start xml.StartElement) (l lifetime) {
	for _, attr := range start.Attr {
		switch attr.Name {
		case xml.Name{Local: "validUntil"}:
			l.ValidUntil = attr.Value
		case xml.Name{Local: "cacheDuration"}:
			l.CacheDuration = attr.Value
		}
	}
	return l
}

// narrow lowers m.ValidUntil and m.CacheDuration to those of l, where l's are earlier or shorter (§4.3.1).
func (m *Metadata) narrow(l lifetime) error {
	if text := strings.TrimSpace(l.ValidUntil); text != "" {
		var parsed saml.RelaxedTime
		if parsed.UnmarshalText([]byte(text)) != nil {
			return fmt.Errorf("validUntil=%.60q is not a time like 2030-01-31T12:00:00Z; correct or remove it", text)
		}
		if until := time.Time(parsed).UTC(); !until.IsZero() && (m.ValidUntil.IsZero() || until.Before(m.ValidUntil)) {
			m.ValidUntil = until
		}
	}
	if text := strings.TrimSpace(l.CacheDuration); text != "" {
		var parsed saml.Duration
		if parsed.UnmarshalText([]byte(text)) != nil {
			m.warn("cacheDuration=%.60q is ignored; it should be a duration like PT1H", text)
		} else if d := time.Duration(parsed); d > 0 && (m.CacheDuration == 0 || d < m.CacheDuration) {
			m.CacheDuration = d
		}
	}
	return nil
}
