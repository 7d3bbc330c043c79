// Package testidp is a signing identity provider for tests and benchmarks.
//
// It describes messages with plain structs that hold valid defaults, so a test
// changes one field and names the outcome. A description that cannot be built
// is a bug in the test, and panics.
package testidp

import (
	"crypto/x509"
	"encoding/base64"
	"strconv"

	"github.com/beevik/etree"
	dsig "github.com/russellhaering/goxmldsig"

	"github.com/caddysaml/caddy-saml/internal/saml/idp"
)

// IdP is an identity provider. Set its fields before asking it for metadata or messages.
type IdP struct {
	EntityID, SSOURL string
	// SLOURL turns on single logout. SLOResponseURL is its optional ResponseLocation.
	SLOURL, SLOResponseURL string
	// PostOnly offers the POST binding in place of Redirect.
	PostOnly            bool
	WantsSignedRequests bool
	// Key signs. ExtraKeys are only published, ahead of it.
	Key       Key
	ExtraKeys []Key
}

// New returns an IdP with DefaultKey, the Redirect binding and no single logout.
func New(entityID, ssoURL string) *IdP {
	return &IdP{EntityID: entityID, SSOURL: ssoURL, Key: DefaultKey()}
}

// Metadata is what reading MetadataXML gives.
func (i *IdP) Metadata() *idp.Metadata {
	m := &idp.Metadata{
		EntityID:            i.EntityID,
		SSO:                 idp.Endpoint{Binding: i.binding(), URL: i.SSOURL, ResponseURL: i.SSOURL},
		Certificates:        i.certificates(),
		WantsSignedRequests: i.WantsSignedRequests,
	}
	if i.SLOURL != "" {
		m.SLO = idp.Endpoint{Binding: i.binding(), URL: i.SLOURL, ResponseURL: i.SLOURL}
		if i.SLOResponseURL != "" {
			m.SLO.ResponseURL = i.SLOResponseURL
		}
	}
	return m
}

// MetadataXML is the IdP's EntityDescriptor.
func (i *IdP) MetadataXML() []byte {
	root := add(nil, "md:EntityDescriptor", "xmlns:md", "urn:oasis:names:tc:SAML:2.0:metadata",
		"xmlns:ds", dsig.Namespace, "entityID", i.EntityID)
	role := add(root, "md:IDPSSODescriptor", "protocolSupportEnumeration", protocolNS,
		"WantAuthnRequestsSigned", strconv.FormatBool(i.WantsSignedRequests))
	for _, cert := range i.certificates() {
		keyInfo := add(add(role, "md:KeyDescriptor", "use", "signing"), "ds:KeyInfo")
		add(add(keyInfo, "ds:X509Data"), "ds:X509Certificate").SetText(base64.StdEncoding.EncodeToString(cert.Raw))
	}
	if i.SLOURL != "" {
		add(role, "md:SingleLogoutService", "Binding", i.binding(),
			"Location", i.SLOURL, "ResponseLocation", i.SLOResponseURL)
	}
	add(role, "md:SingleSignOnService", "Binding", i.binding(), "Location", i.SSOURL)
	root.IndentWithSettings(&etree.IndentSettings{Spaces: 2})
	return Bytes(root)
}

func (i *IdP) binding() string {
	if i.PostOnly {
		return idp.POST
	}
	return idp.Redirect
}

func (i *IdP) certificates() []*x509.Certificate {
	var certs []*x509.Certificate
	for _, key := range i.ExtraKeys {
		certs = append(certs, key.Cert)
	}
	return append(certs, i.Key.Cert)
}
