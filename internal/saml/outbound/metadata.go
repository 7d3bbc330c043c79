package outbound

import (
	"encoding/base64"
	"slices"
	"strconv"

	"github.com/beevik/etree"
	dsig "github.com/russellhaering/goxmldsig"

	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
)

// Metadata describes the service provider (SAML Metadata §2.4.4). It changes
// only with the Sender and never expires, as most IdPs import it just once.
func (s *Sender) Metadata() ([]byte, error) {
	doc := etree.NewDocument()
	doc.CreateProcInst("xml", `version="1.0" encoding="UTF-8"`)
	entity := doc.CreateElement("md:EntityDescriptor")
	entity.CreateAttr("xmlns:md", "urn:oasis:names:tc:SAML:2.0:metadata")
	entity.CreateAttr("xmlns:ds", dsig.Namespace)
	entity.CreateAttr("entityID", s.EntityID)
	s.Description.addEntityAttributes(entity)

	role := entity.CreateElement("md:SPSSODescriptor")
	role.CreateAttr("protocolSupportEnumeration", "urn:oasis:names:tc:SAML:2.0:protocol")
	role.CreateAttr("AuthnRequestsSigned", strconv.FormatBool(s.SignRequests))
	role.CreateAttr("WantAssertionsSigned", "true")
	s.Description.addUI(role)
	// An IdP that keeps one certificate for each use takes the last, as Keycloak does, or any.
	// So the pair that signs comes last, and only that one, which stays, is offered for encryption.
	for _, pair := range slices.Backward(s.Keys) {
		addKey(role, "signing", pair)
	}
	if len(s.Keys) > 0 {
		key := addKey(role, "encryption", s.Keys[0])
		for _, algorithm := range assertion.EncryptionMethods() {
			key.CreateElement("md:EncryptionMethod").CreateAttr("Algorithm", algorithm)
		}
	}
	if s.SLOURL != "" {
		addEndpoint(role, "md:SingleLogoutService", idp.Redirect, s.SLOURL)
		addEndpoint(role, "md:SingleLogoutService", idp.POST, s.SLOURL)
	}
	if s.NameIDFormat != "" {
		role.CreateElement("md:NameIDFormat").SetText(s.NameIDFormat)
	}
	acs := addEndpoint(role, "md:AssertionConsumerService", idp.POST, s.ACSURL)
	acs.CreateAttr("index", "0")
	acs.CreateAttr("isDefault", "true")
	s.Description.addRequestedAttributes(role)
	s.Description.addOrganizationAndContacts(entity)

	doc.Indent(2)
	return doc.WriteToBytes()
}

func addKey(role *etree.Element, use string, pair keys.Pair) *etree.Element {
	key := role.CreateElement("md:KeyDescriptor")
	key.CreateAttr("use", use)
	key.CreateElement("ds:KeyInfo").CreateElement("ds:X509Data").CreateElement("ds:X509Certificate").
		SetText(base64.StdEncoding.EncodeToString(pair.Cert.Raw))
	return key
}

func addEndpoint(role *etree.Element, tag, binding, location string) *etree.Element {
	endpoint := role.CreateElement(tag)
	endpoint.CreateAttr("Binding", binding)
	endpoint.CreateAttr("Location", location)
	return endpoint
}
