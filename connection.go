package caddysaml

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/keys/secret"
	"github.com/caddysaml/caddy-saml/internal/refusal/option"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/saml/outbound"
)

// This file turns a connection's options into a connection.Spec. Placeholders and the names of files
// are resolved here, by readIdP and readTokens. Below this package, a value is only a value.

// spec returns c as far as it can be known without reading a file or expanding a placeholder.
func (c *Connection) spec(name string) (connection.Spec, error) {
	spec := connection.Spec{
		Name:                 name,
		DisplayName:          c.DisplayName,
		Organizations:        c.Organizations,
		EmailDomains:         c.EmailDomains,
		Owners:               c.Owners,
		EntityID:             c.EntityID,
		ACSURL:               c.ACSURL,
		SLOURL:               c.SLOURL,
		SPMetadata:           c.SPMetadata.spec(),
		NameIDFormat:         c.NameIDFormat,
		SubjectAttribute:     c.SubjectAttribute,
		EmailAttribute:       c.EmailAttribute,
		NameAttribute:        c.NameAttribute,
		LowercaseUser:        c.LowercaseUser,
		AcceptIdP:            (*connection.AcceptIdP)(c.AcceptIdP),
		AcceptNameIDFormat:   c.AcceptNameIDFormat,
		AcceptNameQualifiers: c.AcceptNameQualifiers,
		IdPInitiated:         c.IdPInitiated,
		DefaultRelayState:    c.DefaultRelayState,
		ClockSkew:            (*time.Duration)(c.ClockSkew),
		IgnoreIdPExpiry:      c.IgnoreIdPExpiry,
		SignRequests:         c.SignRequests,
		SingleLogout:         c.SingleLogout,
		LoginParameters:      c.LoginParameters,
		RequestBinding:       c.RequestBinding,
		ForceAuthn:           c.ForceAuthn,
		RequireEncryption:    c.RequireEncryption,
		AllowWeakCrypto:      c.AllowWeakCrypto,
	}
	if err := cmp.Or(connection.CheckName(name), c.checkIdP()); err != nil {
		return spec, err
	}
	if c.IdPMetadata != nil && !hasPlaceholder(c.IdPMetadata.Location) {
		spec.IdP = metadataAt(c.IdPMetadata.Location)
	}
	var err error
	spec.Maps, err = c.buildMaps()
	if err != nil {
		return spec, err
	}
	spec.SCIM, err = c.SCIM.spec()
	return spec, option.Within("scim", err)
}

func hasPlaceholder(text string) bool { return strings.Contains(text, "{") }

// checkIdP demands exactly one of idp_metadata and idp, with the options that it needs.
func (c *Connection) checkIdP() error {
	switch {
	case c.IdPMetadata != nil && c.IdP != nil:
		return option.Bad("idp", "it contradicts idp_metadata; keep one")
	case c.IdP == nil && orZero(c.IdPMetadata).Location == "":
		return errors.New("it names no IdP; add `idp_metadata URL` or an `idp` block")
	case c.IdP != nil && (c.IdP.EntityID == "" || c.IdP.SSOURL == "" || len(c.IdP.Certificates) == 0):
		return option.Bad("idp", "it needs entity_id, sso_url and certificate")
	}
	return nil
}

// metadataAt tells a URL from the name of a file.
func metadataAt(location string) connection.IdP {
	if idp.IsURL(location) {
		return connection.IdP{MetadataURL: location}
	}
	return connection.IdP{MetadataFile: location}
}

// readIdP expands the placeholders and reads the certificates that describe the IdP, but not its metadata.
// c must have passed checkIdP.
func (c *Connection) readIdP() (connection.IdP, error) {
	if c.IdP != nil {
		metadata, err := c.IdP.read()
		return connection.IdP{Metadata: metadata}, option.Within("idp", err)
	}
	described, err := c.IdPMetadata.read()
	return described, option.Within("idp_metadata", err)
}

func (i *IdP) read() (*idp.Metadata, error) {
	certificates, err := secret.Certificates(i.Certificates...)
	if err != nil {
		return nil, option.Within("certificate", err)
	}
	return idp.Manual(i.EntityID, i.SSOURL, i.SLOURL, certificates)
}

func (i *IdPMetadata) read() (connection.IdP, error) {
	location, err := secret.Expand(i.Location)
	if err != nil {
		return connection.IdP{}, err
	}
	described := metadataAt(location)
	described.EntityID = i.EntityID
	if i.Signer != "" {
		described.Signers, err = secret.Certificates(i.Signer)
	}
	return described, option.Within("signer", err)
}

// spec returns nil for nil. It checks the tokens that are written out, and leaves all to readTokens.
func (s *SCIM) spec() (*connection.SCIMSpec, error) {
	if s == nil {
		return nil, nil
	}
	if len(s.Tokens) == 0 {
		return nil, errors.New("it needs a token; make one with `openssl rand -hex 32`")
	}
	for _, token := range s.Tokens {
		if _, err := connection.NewSCIMToken(token); err != nil && !hasPlaceholder(token) {
			return nil, option.Within("token", err)
		}
	}
	return &connection.SCIMSpec{Match: s.Match, RequireProvisioned: s.RequireProvisioned, Groups: s.Groups}, nil
}

// scimTokenOwners has the name of the connection that each token read so far belongs to.
type scimTokenOwners map[connection.SCIMToken]string

// readTokens returns the tokens of the connection with that name, those in the environment and in files too.
// It adds them to owners, and refuses one that another connection has.
func (s *SCIM) readTokens(name string, owners scimTokenOwners) ([]connection.SCIMToken, error) {
	var tokens []connection.SCIMToken
	for i, text := range s.Tokens {
		token, err := readSCIMToken(text)
		if owner, taken := owners[token]; err == nil && taken && owner != name {
			err = fmt.Errorf("connection %q has it too; give each its own", owner)
		}
		if err != nil {
			return nil, fmt.Errorf("scim: token %d: %w", i+1, err)
		}
		owners[token] = name
		tokens = append(tokens, token)
	}
	return tokens, nil
}

// checkSCIMTokens reads the tokens of all connections, and says what is wrong with one. c must have passed check.
func (c *Config) checkSCIMTokens() error {
	owners := scimTokenOwners{}
	for _, name := range sortedKeys(c.Connections) {
		if _, err := orZero(c.Connections[name].SCIM).readTokens(name, owners); err != nil {
			return option.Within("connection "+name, err)
		}
	}
	return nil
}

func readSCIMToken(text string) (connection.SCIMToken, error) {
	expanded, err := secret.Expand(text)
	if err != nil {
		return connection.SCIMToken{}, err
	}
	return connection.NewSCIMToken(expanded)
}

// spec returns nil for nil.
func (s *SPMetadata) spec() *connection.SPMetadata {
	if s == nil {
		return nil
	}
	spec := &connection.SPMetadata{
		SubjectID:           s.SubjectID,
		EntityCategories:    s.EntityCategories,
		RequestedAttributes: s.RequestedAttributes,
		UI:                  map[string]outbound.UI{},
	}
	for language, ui := range s.UI {
		spec.UI[language] = outbound.UI(*orZero(ui))
	}
	for _, contact := range s.Contacts {
		spec.Contacts = append(spec.Contacts, outbound.Contact(contact))
	}
	return spec
}
