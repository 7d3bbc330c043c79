// Package token signs and verifies the JWT that upstreams get.
package token

import (
	"crypto/ecdsa"
	"errors"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddysaml/caddy-saml/internal/keys"
)

// Lifetime is the longest a JWT lives.
const Lifetime = 5 * time.Minute

// Identity is who is asking, and what they have at the scope of one request.
type Identity struct {
	Subject  string   `json:"sub"`
	User     string   `json:"user"`
	Email    string   `json:"email,omitempty"`
	Name     string   `json:"name,omitempty"`
	Org      string   `json:"org,omitempty"`
	Account  string   `json:"account,omitempty"`
	Role     string   `json:"role,omitempty"`
	Roles    []string `json:"roles,omitempty"`
	Groups   []string `json:"groups,omitempty"`
	Policies []string `json:"policies,omitempty"`
	Overflow []string `json:"overflow,omitempty"`
	Session  string   `json:"sid"`
	Rescue   bool     `json:"rescue,omitempty"`
	ViewAs   string   `json:"view_as,omitempty"`
	Token    bool     `json:"token,omitempty"`
}

// Claims is the JWT's payload.
type Claims struct {
	Identity
	Issuer   string `json:"iss"`
	Audience string `json:"aud"`
	IssuedAt int64  `json:"iat"`
	Expires  int64  `json:"exp"`
}

// Issuer signs with the day's key. It is safe for concurrent use.
type Issuer struct {
	name string
	ring *keys.Ring
	keys atomic.Pointer[keySet]
}

// NewIssuer returns an Issuer whose tokens have iss set to name.
func NewIssuer(name string, ring *keys.Ring) *Issuer {
	return &Issuer{name: name, ring: ring}
}

// Claims returns the payload of a JWT that is issued now. It expires after Lifetime, or at sessionEnd if sooner.
func (i *Issuer) Claims(id Identity, audience string, now, sessionEnd time.Time) Claims {
	return Claims{
		Identity: id,
		Issuer:   i.name,
		Audience: audience,
		IssuedAt: now.Unix(),
		Expires:  min(now.Add(Lifetime).Unix(), sessionEnd.Unix()),
	}
}

// Sign returns the JWT, signed with the key of the day on which it is issued.
func (i *Issuer) Sign(claims Claims, extras ...Extra) (string, error) {
	key := i.keysAt(time.Unix(claims.IssuedAt, 0)).current
	t := jwt.NewWithClaims(jwt.SigningMethodES256, claims)
	if len(extras) > 0 {
		t.Claims = payload{Claims: claims, extras: extras}
	}
	t.Header["kid"] = key.public.ID
	return t.SignedString(key.private)
}

// Verify returns the claims of a JWT that we signed and that has not expired. It does not check the audience.
func (i *Issuer) Verify(signed string, now time.Time) (Claims, error) {
	var claims Claims
	_, err := jwt.ParseWithClaims(signed, &claims,
		func(t *jwt.Token) (any, error) {
			id, _ := t.Header["kid"].(string)
			return i.publicKey(id, now)
		},
		jwt.WithValidMethods([]string{jwt.SigningMethodES256.Alg()}),
		jwt.WithIssuer(i.name),
		jwt.WithExpirationRequired(),
		jwt.WithTimeFunc(func() time.Time { return now }))
	if err != nil {
		return Claims{}, fmt.Errorf("the JWT is not valid: %w", err)
	}
	return claims, nil
}

func (i *Issuer) publicKey(id string, now time.Time) (*ecdsa.PublicKey, error) {
	for _, key := range i.keysAt(now).all {
		if key.public.ID == id {
			return &key.private.PublicKey, nil
		}
	}
	return nil, errors.New("its key is not one of ours")
}

// GetExpirationTime and the methods below implement jwt.Claims.
func (c Claims) GetExpirationTime() (*jwt.NumericDate, error) { return date(c.Expires), nil }
func (c Claims) GetIssuedAt() (*jwt.NumericDate, error)       { return date(c.IssuedAt), nil }
func (c Claims) GetNotBefore() (*jwt.NumericDate, error)      { return nil, nil }
func (c Claims) GetIssuer() (string, error)                   { return c.Issuer, nil }
func (c Claims) GetSubject() (string, error)                  { return c.Subject, nil }
func (c Claims) GetAudience() (jwt.ClaimStrings, error)       { return jwt.ClaimStrings{c.Audience}, nil }

func date(unix int64) *jwt.NumericDate { return jwt.NewNumericDate(time.Unix(unix, 0)) }

// Named returns the claim that has this name in the JWT, as text or as a list. Both are empty for any other name.
func (c *Claims) Named(name string) (text string, list []string) {
	switch name {
	case "sub":
		return c.Subject, nil
	case "user":
		return c.User, nil
	case "email":
		return c.Email, nil
	case "name":
		return c.Name, nil
	case "org":
		return c.Org, nil
	case "account":
		return c.Account, nil
	case "role":
		return c.Role, nil
	case "roles":
		return "", c.Roles
	case "groups":
		return "", c.Groups
	case "policies":
		return "", c.Policies
	case "overflow":
		return "", c.Overflow
	case "sid":
		return c.Session, nil
	case "view_as":
		return c.ViewAs, nil
	case "iss":
		return c.Issuer, nil
	case "aud":
		return c.Audience, nil
	case "iat":
		return strconv.FormatInt(c.IssuedAt, 10), nil
	case "exp":
		return strconv.FormatInt(c.Expires, 10), nil
	}
	if name == "rescue" && c.Rescue || name == "token" && c.Token {
		return "true", nil
	}
	return "", nil
}
