package demo

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddysaml/caddy-saml/internal/keys/token"
)

// verifier checks JWTs as any upstream should: with nothing but the published keys.
type verifier struct {
	// origin is both the issuer and the audience.
	origin string
	client *http.Client

	mu   sync.Mutex
	keys map[string]*ecdsa.PublicKey
}

func newVerifier(origin string) *verifier {
	return &verifier{origin: origin, client: &http.Client{Timeout: 10 * time.Second}}
}

// verified is a JWT that passed.
type verified struct {
	token.Claims
	Raw, KeyID string
}

// verify checks the signature, iss, aud and exp.
func (v *verifier) verify(ctx context.Context, raw string) (*verified, error) {
	result := &verified{Raw: raw}
	_, err := jwt.ParseWithClaims(raw, &result.Claims,
		func(t *jwt.Token) (any, error) {
			result.KeyID, _ = t.Header["kid"].(string)
			return v.key(ctx, result.KeyID)
		},
		jwt.WithValidMethods([]string{"ES256"}),
		jwt.WithIssuer(v.origin),
		jwt.WithAudience(v.origin),
		jwt.WithExpirationRequired())
	if err != nil {
		return nil, err
	}
	return result, nil
}

// key returns the published key with that ID. It fetches the set again for an ID that it lacks, since keys rotate.
func (v *verifier) key(ctx context.Context, id string) (*ecdsa.PublicKey, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.keys[id] == nil {
		keys, err := v.fetchKeys(ctx)
		if err != nil {
			return nil, fmt.Errorf("reading /saml/jwks.json: %w", err)
		}
		v.keys = keys
	}
	if v.keys[id] == nil {
		return nil, errors.New("its key is not in /saml/jwks.json")
	}
	return v.keys[id], nil
}

func (v *verifier) fetchKeys(ctx context.Context) (map[string]*ecdsa.PublicKey, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, v.origin+"/saml/jwks.json", nil)
	if err != nil {
		return nil, err
	}
	response, err := v.client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, errors.New(response.Status)
	}
	var set token.JWKS
	if err := json.NewDecoder(response.Body).Decode(&set); err != nil {
		return nil, err
	}
	keys := map[string]*ecdsa.PublicKey{}
	for _, k := range set.Keys {
		if keys[k.ID], err = publicKey(k); err != nil {
			return nil, err
		}
	}
	return keys, nil
}

func publicKey(k token.JWK) (*ecdsa.PublicKey, error) {
	x, errX := base64.RawURLEncoding.DecodeString(k.X)
	y, errY := base64.RawURLEncoding.DecodeString(k.Y)
	if err := errors.Join(errX, errY); err != nil {
		return nil, err
	}
	const uncompressed = 4 // SEC 1 §2.3.3
	return ecdsa.ParseUncompressedPublicKey(elliptic.P256(), slices.Concat([]byte{uncompressed}, x, y))
}
