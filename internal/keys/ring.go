package keys

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"math/big"
	"slices"
)

// Ring is the key pairs in use. Every other secret is derived from them, so
// nodes that share the pairs share everything, and there is one thing to back up.
// The first pair signs and seals; all are accepted.
type Ring struct {
	Pairs []Pair
	// roots has, for each pair, the HKDF key that its secrets are derived from.
	roots [][]byte
}

// sealedV1 is the first byte of everything that Seal returns.
const sealedV1 = 1

// NewRing returns the ring of those pairs. It fails if there is none.
func NewRing(pairs []Pair) (*Ring, error) {
	if len(pairs) == 0 {
		return nil, errors.New("no key pair")
	}
	r := &Ring{Pairs: pairs}
	for _, p := range pairs {
		// The larger prime is the same however the key was encoded; the private exponent is not.
		secret := slices.MaxFunc(p.Key.Primes, (*big.Int).Cmp)
		root, err := hkdf.Extract(sha256.New, secret.Bytes(), []byte("caddy-saml v1"))
		if err != nil {
			return nil, err
		}
		r.roots = append(r.roots, root)
	}
	return r, nil
}

// Derive returns a 32-byte secret of the pair at that index in Pairs, different for each purpose.
func (r *Ring) Derive(pair int, purpose string) []byte {
	secret, err := hkdf.Expand(sha256.New, r.roots[pair], purpose, 32)
	if err != nil {
		panic(err) // only for a length that HKDF cannot give
	}
	return secret
}

func (r *Ring) aead(pair int, purpose string) cipher.AEAD {
	block, err := aes.NewCipher(r.Derive(pair, "seal "+purpose))
	if err != nil {
		panic(err) // only for a key of the wrong size
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	if err != nil {
		panic(err) // only for a block that is not AES
	}
	return aead
}

// Seal encrypts and authenticates plain for one purpose, as base64url. Each
// purpose has its own key: put a random ID in it, and no key nears GCM's usage limit.
func (r *Ring) Seal(purpose string, plain []byte) string {
	sealed := r.aead(0, purpose).Seal([]byte{sealedV1}, nil, plain, nil)
	return base64.RawURLEncoding.EncodeToString(sealed)
}

// Open undoes Seal. It reports false unless one of the pairs sealed exactly this text, for this purpose.
func (r *Ring) Open(purpose, sealed string) ([]byte, bool) {
	raw, err := base64.RawURLEncoding.Strict().DecodeString(sealed)
	if err != nil || len(raw) == 0 || raw[0] != sealedV1 {
		return nil, false
	}
	for pair := range r.roots {
		if plain, err := r.aead(pair, purpose).Open(nil, nil, raw[1:], nil); err == nil {
			return plain, true
		}
	}
	return nil, false
}

// Fingerprints identifies each pair's public key, in order.
func (r *Ring) Fingerprints() []string {
	fingerprints := make([]string, len(r.Pairs))
	for i, p := range r.Pairs {
		sum := sha256.Sum256(p.Cert.RawSubjectPublicKeyInfo)
		fingerprints[i] = hex.EncodeToString(sum[:8])
	}
	return fingerprints
}
