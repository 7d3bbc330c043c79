package connection

import (
	"context"
	"errors"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/refusal/option"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/saml/outbound"
)

// Sources makes the sources of IdP metadata. Each field is optional.
type Sources struct {
	// Cache keeps the last good copy of each document.
	Cache idp.Cache
	Log   *zap.Logger
	Now   func() time.Time
}

// New returns the source for c's IdP. It reads nothing.
func (s Sources) New(c *Connection, from IdP) (*idp.Source, error) {
	config := idp.SourceConfig{
		Options: idp.Options{
			EntityID:        from.EntityID,
			Signers:         from.Signers,
			AllowWeakCrypto: c.AllowWeakCrypto,
			SSOBinding:      c.requestBinding,
		},
		Cache: s.Cache,
		Now:   s.Now,
	}
	switch {
	case from.MetadataURL != "" && !idp.IsURL(from.MetadataURL):
		return nil, option.Within("idp_metadata", errors.New("it is not a URL; begin it with https://"))
	case from.MetadataURL != "":
		config.Location = from.MetadataURL
	case from.MetadataFile != "":
		config.Location = from.MetadataFile
	case from.Metadata != nil && c.requestBinding != "": // an `idp` block gives an address, and no binding
		metadata := *from.Metadata
		metadata.SSO.Binding = c.requestBinding
		return idp.Fixed(&metadata), nil
	default:
		return idp.Fixed(from.Metadata), nil
	}
	if s.Log != nil {
		config.Logger = s.Log.WithLazy(zap.String("connection", c.Name))
	}
	source, err := idp.NewSource(config)
	return source, option.Within("idp_metadata", err)
}

// Metadata returns the IdP's metadata, or a refusal. While there is none, it waits briefly for a fetch.
func (c *Connection) Metadata(ctx context.Context) (*idp.Metadata, error) {
	metadata, err := c.Source.Get(ctx)
	if err != nil {
		return nil, refusal.New(refusal.IdPUnavailable, "%v", err)
	}
	return metadata, nil
}

// IdPEntityID returns the entity ID in the IdP's metadata, or "" while there is none. It never waits.
func (c *Connection) IdPEntityID() string {
	if metadata := c.Source.Status().Metadata; metadata != nil {
		return metadata.EntityID
	}
	return ""
}

// Sender writes messages to the IdP that metadata describes. That may be nil, to write only our own metadata.
func (c *Connection) Sender(pairs []keys.Pair, metadata *idp.Metadata) *outbound.Sender {
	sign := metadata != nil && metadata.WantsSignedRequests
	if c.signRequests != nil {
		sign = *c.signRequests
	}
	return &outbound.Sender{
		EntityID:        c.EntityID,
		ACSURL:          c.ACSURL,
		SLOURL:          c.SLOURL,
		NameIDFormat:    c.Person.Format,
		Keys:            pairs,
		IdP:             metadata,
		SignRequests:    sign,
		LoginParameters: c.loginParameters,
		Description:     c.description,
	}
}

// Verifier checks messages from the IdP that metadata describes.
func (c *Connection) Verifier(pairs []keys.Pair, metadata *idp.Metadata) *assertion.Verifier {
	return &assertion.Verifier{
		EntityID:          c.EntityID,
		ACSURL:            c.ACSURL,
		SLOURL:            c.SLOURL,
		IdP:               metadata,
		Keys:              pairs,
		ClockSkew:         c.ClockSkew,
		RequireEncryption: c.RequireEncryption,
		AllowWeakCrypto:   c.AllowWeakCrypto,
	}
}
