package sso

import (
	"context"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/audit/metrics"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/refusal/option"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/saml/outbound"
	"github.com/caddysaml/caddy-saml/internal/saml/person"
	"github.com/caddysaml/caddy-saml/internal/scim"
	"github.com/caddysaml/caddy-saml/internal/web"
)

// Connection is one application at one IdP.
type Connection struct {
	*access.Connection
	EntityID, ACSURL, SLOURL string
	// Home is the origin that a RelayState path is on, and Landing where a tile leads without one.
	Home      web.Origin
	Landing   web.Link
	ClockSkew time.Duration
	// Person says who an assertion is about. AcceptFormat is a NameID format that the IdP may change to.
	Person       person.Rules
	AcceptFormat string
	// AcceptQualifiers, unless nil, are those that its NameIDs may change to.
	AcceptQualifiers *assertion.Qualifiers
	// AcceptIdP is an entity ID that the IdP may change to, with the SamePeople or new ones.
	AcceptIdP  string
	SamePeople bool
	// IdPInitiated is "accept", "restart" or "refuse".
	IdPInitiated string
	// SignRequests is nil to do as the IdP's metadata asks.
	SignRequests                                        *bool
	IgnoreIdPExpiry, RequireEncryption, AllowWeakCrypto bool
	// description goes into our metadata.
	description outbound.Description

	// scimSecrets are the tokens as they are configured. Setup.ReadSCIMTokens makes scimTokens of them.
	scimSecrets []string
	scimTokens  []scim.Token

	// NewSource reads the files that describe the IdP, but not yet its metadata. Its result belongs in Source.
	NewSource func(idp.Cache, *zap.Logger) (*idp.Source, error)
	Source    *idp.Source
}

// OpenSource sets Source. It fails for a metadata file that never loaded, which is a typing
// error. One that broke later must not keep other tenants from starting.
func (c *Connection) OpenSource(ctx context.Context, cache idp.Cache, log *zap.Logger) (err error) {
	if c.Source, err = c.NewSource(cache, log.With(zap.String("connection", c.Name))); err != nil || !c.Source.IsFile() {
		return err
	}
	if err := c.Source.Load(ctx); err != nil {
		if c.Source.Restore(ctx) {
			log.Warn("using the last good copy of the IdP's metadata", zap.String("connection", c.Name), zap.Error(err))
		} else if !c.Source.Status().Withdrawn() {
			return option.Within("idp_metadata", err)
		}
	}
	return nil
}

// Metadata waits for the IdP's metadata, if it is being fetched.
func (c *Connection) Metadata(ctx context.Context) (*idp.Metadata, error) {
	m, err := c.Source.Get(ctx)
	if err != nil {
		return nil, refusal.New(refusal.IdPUnavailable, "%v", err)
	}
	return m, nil
}

// IdP is what the connection's people are bound to.
func (c *Connection) IdP() people.IdP {
	return people.IdP{Source: c.Source.Place(), Accept: c.AcceptIdP, SamePeople: c.SamePeople, EntityID: func(ctx context.Context, wait bool) string {
		m := c.Source.Status().Metadata
		if m == nil && wait {
			m, _ = c.Source.Get(ctx) // the source logs why it cannot
		}
		if m == nil {
			return ""
		}
		return m.EntityID
	}}
}

// Sender takes nil for m if it is only to write our metadata.
func (c *Connection) Sender(pairs []keys.Pair, m *idp.Metadata) *outbound.Sender {
	sign := m != nil && m.WantsSignedRequests
	if c.SignRequests != nil {
		sign = *c.SignRequests
	}
	return &outbound.Sender{
		EntityID: c.EntityID, ACSURL: c.ACSURL, SLOURL: c.SLOURL,
		NameIDFormat: c.Person.Format, Keys: pairs, IdP: m, SignRequests: sign, Description: c.description,
	}
}

// Verifier checks messages against m.
func (c *Connection) Verifier(pairs []keys.Pair, m *idp.Metadata) *assertion.Verifier {
	return &assertion.Verifier{
		EntityID: c.EntityID, ACSURL: c.ACSURL, SLOURL: c.SLOURL, IdP: m, Keys: pairs, ClockSkew: c.ClockSkew,
		RequireEncryption: c.RequireEncryption, AllowWeakCrypto: c.AllowWeakCrypto,
	}
}

// Health describes the state of the metadata.
func (c *Connection) Health(at time.Time) metrics.ConnectionHealth {
	status := c.Source.Status()
	h := metrics.ConnectionHealth{Name: c.Name, OK: status.Metadata != nil, Dormant: c.Serves.Empty(), MetadataLoaded: status.LoadedAt, MetadataExpires: status.Expires}
	if status.Err != nil {
		h.Error = status.Err.Error()
	}
	if h.OK {
		h.Warnings = status.Problems(at)
		for _, cert := range status.Metadata.Certificates {
			if cert.NotAfter.After(h.CertificateExpires) {
				h.CertificateExpires = cert.NotAfter
			}
		}
	}
	return h
}
