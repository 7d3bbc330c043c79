package demo

import (
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/keys/token"
)

func newIssuer(t *testing.T) *token.Issuer {
	t.Helper()
	pair, err := keys.Generate("test", time.Now())
	if err != nil {
		t.Fatal(err)
	}
	ring, err := keys.NewRing([]keys.Pair{pair})
	if err != nil {
		t.Fatal(err)
	}
	return token.NewIssuer("", ring)
}

func TestVerify(t *testing.T) {
	issuer := newIssuer(t)
	now := time.Now()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_ = json.NewEncoder(w).Encode(issuer.JWKS(now))
	}))
	defer server.Close()

	sign := func(by *token.Issuer, edit func(*token.Claims)) string {
		claims := token.Claims{
			Issuer:   server.URL,
			Audience: server.URL,
			IssuedAt: now.Unix(),
			Expires:  now.Add(time.Hour).Unix(),
		}
		claims.Role = "tester"
		edit(&claims)
		signed, err := by.Sign(claims)
		if err != nil {
			t.Fatal(err)
		}
		return signed
	}
	good := sign(issuer, func(*token.Claims) {})
	raised := sign(issuer, func(c *token.Claims) { c.Role = "admin" })
	altered := raised[:strings.LastIndex(raised, ".")] + good[strings.LastIndex(good, "."):]
	otherKey := sign(newIssuer(t), func(*token.Claims) {})
	otherIssuer := sign(issuer, func(c *token.Claims) { c.Issuer = "https://other.example" })
	otherAudience := sign(issuer, func(c *token.Claims) { c.Audience = "https://other.example" })
	expired := sign(issuer, func(c *token.Claims) { c.Expires = now.Unix() - 1 })

	v := newVerifier(server.URL)
	if got, err := v.verify(t.Context(), good); err != nil || got.Role != "tester" {
		t.Fatalf("a good JWT gave %+v, %v", got, err)
	}
	for name, c := range map[string]struct {
		raw  string
		want error
	}{
		"absent":           {raw: "", want: jwt.ErrTokenMalformed},
		"altered":          {raw: altered, want: jwt.ErrTokenSignatureInvalid},
		"another key":      {raw: otherKey, want: jwt.ErrTokenUnverifiable},
		"another issuer":   {raw: otherIssuer, want: jwt.ErrTokenInvalidIssuer},
		"another audience": {raw: otherAudience, want: jwt.ErrTokenInvalidAudience},
		"expired":          {raw: expired, want: jwt.ErrTokenExpired},
	} {
		if _, err := v.verify(t.Context(), c.raw); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}
