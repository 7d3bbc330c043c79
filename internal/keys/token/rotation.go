package token

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"time"
)

// period is how long one key signs. Keys are derived from the ring and the
// date, so every node rotates at the same moment with nothing to coordinate.
const period = 24 * time.Hour

// JWK is a public key (RFC 7517).
type JWK struct {
	Type      string `json:"kty"`
	Curve     string `json:"crv"`
	Use       string `json:"use"`
	Algorithm string `json:"alg"`
	ID        string `json:"kid"`
	X         string `json:"x"`
	Y         string `json:"y"`
}

// JWKS is a set of public keys.
type JWKS struct {
	Keys []JWK `json:"keys"`
}

// signingKey is the key of one pair for one period.
type signingKey struct {
	private *ecdsa.PrivateKey
	public  JWK
}

// keySet is the keys of one period: its own, the next one's and the last one's, for each pair.
type keySet struct {
	// period counts the periods since 1970.
	period int64
	// current is the one that signs: the first pair's, for this period.
	current signingKey
	all     []signingKey
}

// JWKS returns the current, next and recent keys.
func (i *Issuer) JWKS(now time.Time) JWKS {
	var set JWKS
	for _, k := range i.keysAt(now).all {
		set.Keys = append(set.Keys, k.public)
	}
	return set
}

// keysAt returns the keys of the period that now lies in. It keeps the last set that was asked for.
func (i *Issuer) keysAt(now time.Time) *keySet {
	n := now.Unix() / int64(period/time.Second)
	if set := i.keys.Load(); set != nil && set.period == n {
		return set
	}
	set := &keySet{period: n}
	for pair := range i.ring.Pairs {
		set.all = append(set.all, i.derive(pair, n), i.derive(pair, n+1), i.derive(pair, n-1))
	}
	set.current = set.all[0]
	i.keys.Store(set)
	return set
}

// derive returns the key of one pair for the period with the number n.
func (i *Issuer) derive(pair int, n int64) signingKey {
	// One 32-byte string in 2^32 is no P-256 key; the next attempt is then taken.
	for attempt := 0; ; attempt++ {
		secret := i.ring.Derive(pair, fmt.Sprintf("jwt %d %d", n, attempt))
		private, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), secret)
		if err != nil {
			continue
		}
		point, err := private.PublicKey.Bytes()
		if err != nil {
			continue
		}
		return signingKey{private: private, public: jwkOf(point)}
	}
}

// jwkOf describes an uncompressed P-256 point, which is one byte, then X, then Y.
func jwkOf(point []byte) JWK {
	encode := base64.RawURLEncoding.EncodeToString
	sum := sha256.Sum256(point)
	return JWK{
		Type:      "EC",
		Curve:     "P-256",
		Use:       "sig",
		Algorithm: "ES256",
		ID:        encode(sum[:12]),
		X:         encode(point[1:33]),
		Y:         encode(point[33:]),
	}
}
