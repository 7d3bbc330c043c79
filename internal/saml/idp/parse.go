package idp

import (
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	"github.com/caddysaml/caddy-saml/internal/saml/textfile"
)

// Options say which IdP to take from a document, and who must have signed it.
type Options struct {
	// EntityID picks one IdP from an aggregate. It may be empty if there is only one.
	EntityID string
	// Signers, if any, demand a signature on the whole document by one of their keys.
	Signers []*x509.Certificate
	// AllowWeakCrypto accepts SHA-1 and RSA keys under 2048 bits for that signature.
	AllowWeakCrypto bool
	// SSOBinding, unless it is "", is the only binding that the SSO endpoint may have.
	SSOBinding string
}

// Limits on a document. Those for aggregates apply once Options.EntityID is set.
const (
	maxSize              = 16 << 20
	maxAggregateSize     = 160 << 20
	maxElements          = 200_000
	maxAggregateElements = 2_000_000
	maxDepth             = 64
	maxAttributes        = 200
	maxCertificates      = 100
)

func (o Options) equal(other Options) bool {
	return o.EntityID == other.EntityID && o.AllowWeakCrypto == other.AllowWeakCrypto &&
		o.SSOBinding == other.SSOBinding && slices.EqualFunc(o.Signers, other.Signers, sameKey)
}

// sameKey compares the keys alone. Trust is in those, and a signer may be a bare key.
func sameKey(a, b *x509.Certificate) bool {
	return bytes.Equal(a.RawSubjectPublicKeyInfo, b.RawSubjectPublicKeyInfo)
}

func (o Options) maxSize() int {
	if o.EntityID != "" {
		return maxAggregateSize
	}
	return maxSize
}

func (o Options) maxElements() int {
	if o.EntityID != "" {
		return maxAggregateElements
	}
	return maxElements
}

func (o Options) tooLarge(limit string) error {
	if o.EntityID == "" {
		return fmt.Errorf("the metadata is larger than %s; "+
			"if it is an aggregate, name the IdP with `entity_id`, which raises the limit", limit)
	}
	return fmt.Errorf("the metadata is larger than %s; use the federation's per-entity (MDQ) URL for this IdP", limit)
}

func (o Options) checkSize(size int64) error {
	if size > int64(o.maxSize()) {
		return o.tooLarge(fmt.Sprintf("%d MiB", o.maxSize()>>20))
	}
	return nil
}

// Parse reads one IdP from a metadata document, in any encoding that
// textfile.Decode knows. It reports ValidUntil and does not enforce it.
func Parse(data []byte, opts Options) (*Metadata, error) {
	if err := opts.checkSize(int64(len(data))); err != nil {
		return nil, err
	}
	text, err := textfile.Decode(data)
	if unknown, ok := errors.AsType[*textfile.CodePageError](err); ok && len(opts.Signers) == 0 {
		return parseSalvaged(unknown, opts)
	}
	if err != nil {
		return nil, err
	}
	if len(opts.Signers) > 0 {
		if text, err = signedContent(text, opts); err != nil {
			return nil, err
		}
	}
	return parseText(text, opts)
}

// parseSalvaged accepts an undeclared code page where it cannot matter: in
// names of people and organizations, but not in the entity ID or an endpoint.
func parseSalvaged(unknown *textfile.CodePageError, opts Options) (*Metadata, error) {
	m, err := parseText(unknown.Salvaged, opts)
	if err != nil {
		return nil, fmt.Errorf("%w (also, %w)", err, unknown)
	}
	if !textfile.IsASCII(m.EntityID + m.SSO.URL + m.SSO.ResponseURL + m.SLO.URL + m.SLO.ResponseURL) {
		return nil, unknown
	}
	return m, nil
}

func parseText(text []byte, opts Options) (*Metadata, error) {
	found, err := findEntity(text, opts)
	if err != nil {
		return nil, err
	}
	return found.metadata(opts)
}
