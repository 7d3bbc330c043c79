package scim

import (
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"strings"
)

// minToken is the least number of characters in a token.
const minToken = 32

// Token is the digest of a bearer token.
type Token [sha256.Size]byte

// NewToken checks a secret. Its error does not quote it.
func NewToken(secret string) (Token, error) {
	secret = strings.TrimSpace(secret)
	if len(secret) < minToken || strings.ContainsFunc(secret, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return Token{}, fmt.Errorf("it must have %d characters or more, all ASCII and none a space; make one with `openssl rand -hex 32`", minToken)
	}
	return sha256.Sum256([]byte(secret)), nil
}

// admits compares digests, and all of them, so that its time tells nothing of a token or its length.
func admits(tokens []Token, authorization []string) bool {
	if len(authorization) != 1 {
		return false
	}
	scheme, secret, _ := strings.Cut(authorization[0], " ")
	sent, found := sha256.Sum256([]byte(strings.TrimSpace(secret))), 0
	for _, token := range tokens {
		found |= subtle.ConstantTimeCompare(sent[:], token[:])
	}
	return found == 1 && strings.EqualFold(scheme, "Bearer")
}
