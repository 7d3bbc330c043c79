package session

import (
	"context"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/record"
	"github.com/caddysaml/caddy-saml/internal/store"
)

// TokenPrefix begins every personal access token, and carries its format version.
const TokenPrefix = "samlpat1_"

// NewTokenSecret returns a token for its owner and the ID to store it under.
func NewTokenSecret() (secret, id string) {
	secret = TokenPrefix + record.NewSecret()
	return secret, TokenID(secret)
}

// TokenID returns the ID of the token with that secret.
func TokenID(secret string) string { return "t" + record.Digest(secret) }

// Tokens returns the tokens that can act as subject.
func (k *Keeper) Tokens(ctx context.Context, subject string) ([]Token, error) {
	return record.All[Token](ctx, k.Store, tokensOf(subject), tokenPrefix)
}

// CreateToken stores a new token.
func (k *Keeper) CreateToken(ctx context.Context, t Token) error {
	return record.Retry(ctx, k.Store, func() ([]store.Op, error) { return k.tokenOps(ctx, t, nil) })
}

// ChangeToken edits a token, unless it has been revoked.
func (k *Keeper) ChangeToken(ctx context.Context, id string, edit func(*Token)) error {
	return record.Retry(ctx, k.Store, func() ([]store.Op, error) {
		t, raw, err := record.Get[Token](ctx, k.Store, tokenPrefix+id)
		if raw == nil {
			return nil, err
		}
		edit(&t)
		return k.tokenOps(ctx, t, raw)
	})
}

// tokenOps lists t under each of its subjects, keeps their profiles for as long as t lives, and then stores it.
func (k *Keeper) tokenOps(ctx context.Context, t Token, old []byte) ([]store.Op, error) {
	var ops []store.Op
	for _, subject := range t.Subjects() {
		for _, set := range tokenSets(subject) {
			ops = append(ops, store.Add(set, t.ID, t.Expires))
		}
		p, raw, err := record.Get[Profile](ctx, k.Store, profileKey(subject))
		if err != nil {
			return nil, err
		}
		if raw != nil {
			p.Keep = later(p.Keep, t.Expires)
			ops = append(ops, record.Replace(profileKey(subject), raw, p, p.Keep))
			ops = append(ops, listOps(&p)...)
		}
	}
	return append(ops, record.Replace(tokenPrefix+t.ID, old, t, t.Expires)), nil
}

func tokenSets(subject string) []string {
	return []string{tokensOf(subject), tokensVia(ConnectionOf(subject))}
}

// DeleteTokens revokes tokens.
func (k *Keeper) DeleteTokens(ctx context.Context, tokens ...Token) error {
	for _, t := range tokens {
		ops := []store.Op{store.Delete(tokenPrefix + t.ID)}
		for _, subject := range t.Subjects() {
			for _, set := range tokenSets(subject) {
				ops = append(ops, store.Remove(set, t.ID))
			}
		}
		if err := record.Apply(ctx, k.Store, ops...); err != nil {
			return err
		}
	}
	return nil
}

// IsTokenID tells a token's ID from a session's.
func IsTokenID(id string) bool { return strings.HasPrefix(id, "t") }

// IsToken reports whether text is meant as a personal access token.
func IsToken(text string) bool { return strings.HasPrefix(text, TokenPrefix) }
