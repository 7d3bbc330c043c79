package scim

import (
	"crypto/sha256"
	"crypto/subtle"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/connection"
)

// admits compares digests, and all of them, so that its time tells nothing of a token or its length.
func admits(tokens []connection.SCIMToken, authorization []string) bool {
	if len(authorization) != 1 {
		return false
	}
	scheme, secret, _ := strings.Cut(authorization[0], " ")
	sent := sha256.Sum256([]byte(strings.TrimSpace(secret)))
	found := 0
	for _, token := range tokens {
		found |= subtle.ConstantTimeCompare(sent[:], token[:])
	}
	return found == 1 && strings.EqualFold(scheme, "Bearer")
}
