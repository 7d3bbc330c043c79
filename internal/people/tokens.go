package people

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// TokenPrefix begins every personal access token, and carries its format version.
const TokenPrefix = "samlpat1_"

// Token is a personal access token. Its ID is the digest of its secret.
type Token struct {
	ID      string    `json:"id"`
	Name    string    `json:"name"`
	Created time.Time `json:"created"`
	Expires time.Time `json:"expires"`
	// Form is a digest of the form that made it, if one did.
	Form string `json:"form,omitempty"`
	// Authorizations hold one entry per organization, and at least one.
	Authorizations []Authorization `json:"authorizations"`
}

// Authorization lets a token act as Subject, or as their heir, in Org. If Org is "", that is outside any organization.
type Authorization struct {
	Org     string `json:"org,omitempty"`
	Subject string `json:"subject"`
	Epoch   Epoch  `json:"epoch,omitempty"`
	// Former is how format 1 noted a takeover. The migration makes it a Link.
	Former string `json:"former,omitempty"`
}

// Subjects lists everyone who has authorized the token.
func (t *Token) Subjects() (subjects []string) {
	for _, a := range t.Authorizations {
		subjects = union(subjects, a.Subject)
	}
	return subjects
}

func (t *Token) entries() (entries []entry) {
	for _, a := range t.Authorizations {
		for _, subject := range without([]string{a.Subject, a.Former}, []string{""}) {
			entries = union(entries, entry{tokensOf(subject), t.ID}, entry{tokensVia(ConnectionOf(subject)), t.ID})
		}
	}
	return entries
}

// NewTokenSecret returns a token for its owner and the ID to store it under.
func NewTokenSecret() (secret, id string) {
	secret = TokenPrefix + record.NewSecret()
	return secret, TokenID(secret)
}

// Leave drops t's authorizations in orgs.
func (t *Token) Leave(orgs ...string) {
	t.Authorizations = slices.DeleteFunc(t.Authorizations, func(a Authorization) bool { return slices.Contains(orgs, a.Org) })
}

// TokenID returns the ID of the token with that secret.
func TokenID(secret string) string { return "t" + record.Digest(secret) }

// IsTokenID tells a token's ID from a session's.
func IsTokenID(id string) bool { return strings.HasPrefix(id, "t") }

// IsToken reports whether text is meant as a personal access token.
func IsToken(text string) bool { return strings.HasPrefix(text, TokenPrefix) }

// Tokens keeps personal access tokens.
type Tokens struct {
	setting
	lifetimes *lifetimes
}

// Of returns the live tokens that p has authorized, or has taken over somewhere.
func (k *Tokens) Of(ctx context.Context, p *Person) ([]Token, error) {
	return k.matching(ctx, p, func(owner *Person, a Authorization) bool {
		return owner.Subject() == p.Subject() || owner.Standing.Passes(p.Subject(), a.Org)
	})
}

// Acting returns the live tokens that act as p in one of orgs.
func (k *Tokens) Acting(ctx context.Context, p *Person, orgs ...string) ([]Token, error) {
	return k.matching(ctx, p, func(owner *Person, a Authorization) bool {
		return slices.Contains(orgs, a.Org) && k.connections.actsAs(&owner.Standing, a.Org) == p.Subject()
	})
}

func (k *Tokens) matching(ctx context.Context, p *Person, matches func(owner *Person, a Authorization) bool) (found []Token, err error) {
	longest, err := k.lifetimes.get(ctx)
	if err != nil {
		return nil, err
	}
	for _, owner := range append([]Person{*p}, p.Linked...) {
		tokens, err := record.All[Token](ctx, k.store, tokensOf(owner.Subject()), tokenPrefix)
		if err != nil {
			return nil, err
		}
		for _, t := range tokens {
			t.Expires = longest.Token.end(t.Created, t.Expires)
			counts := slices.ContainsFunc(t.Authorizations, func(a Authorization) bool {
				return k.connections.spell(a.Subject) == owner.Subject() && !owner.Ended(a.Epoch) && matches(&owner, a)
			})
			if counts && k.now().Before(t.Expires) && !slices.ContainsFunc(found, func(have Token) bool { return have.ID == t.ID }) {
				found = append(found, t)
			}
		}
	}
	return found, nil
}

// Create stores a new token, on the condition that none of uses has been used.
func (k *Tokens) Create(ctx context.Context, t Token, uses ...Once) error {
	if err := keepOwners(ctx, k.setting, &t); err != nil {
		return err
	}
	ops := append(adding(t.entries(), t.Expires), store.Put(tokenPrefix+t.ID, record.Encode(t), t.Expires))
	_, err := writeOnce(ctx, k.store, uses, ops)
	return err
}

// Change edits a token, unless it has been revoked. One that is left with no authorization is deleted.
func (k *Tokens) Change(ctx context.Context, id string, edit func(*Token)) error {
	return changeToken(ctx, k.setting, id, edit)
}

// Delete revokes a token.
func (k *Tokens) Delete(ctx context.Context, id string) error { return deleteToken(ctx, k.setting, id) }

func deleteToken(ctx context.Context, at setting, id string) error {
	return changeToken(ctx, at, id, func(t *Token) { t.Authorizations = nil })
}

func changeToken(ctx context.Context, at setting, id string, edit func(*Token)) error {
	return record.Retry(ctx, at.store, func() ([]store.Op, error) {
		t, raw, err := record.Get[Token](ctx, at.store, tokenPrefix+id)
		if raw == nil {
			return nil, err
		}
		before := t.entries()
		if edit(&t); len(t.Authorizations) == 0 {
			return append([]store.Op{store.Delete(tokenPrefix + id)}, removing(before)...), nil
		}
		ops := append(adding(t.entries(), t.Expires), record.Replace(tokenPrefix+id, raw, t, t.Expires))
		return append(ops, removing(without(before, t.entries()))...), keepOwners(ctx, at, &t)
	})
}

// keepOwners keeps the profiles of everyone whom t can act as, for as long as t lives.
func keepOwners(ctx context.Context, at setting, t *Token) error {
	for _, subject := range t.Subjects() {
		subject = at.connections.spell(subject)
		s, _, err := readStanding(ctx, at.store, at.connections, subject)
		if err != nil {
			return err
		}
		owners := []string{subject}
		for _, l := range s.Links {
			owners = union(owners, l.Heir)
		}
		for _, owner := range owners {
			if err := keepProfile(ctx, at, owner, t.Expires); err != nil {
				return err
			}
		}
	}
	return nil
}
