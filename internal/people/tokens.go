package people

import (
	"context"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/people/rights"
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

// Authorization lets a token act in Org for the person who has the name Subject.
// An Org of "" is outside any organization.
type Authorization struct {
	Org     string `json:"org,omitempty"`
	Subject string `json:"subject"`
	Epoch   Epoch  `json:"epoch,omitempty"`
	// Made is zero for one that is as old as the token.
	Made time.Time `json:"made,omitzero"`
}

// Credential returns one of the token's authorizations as package rights judges it.
func (t *Token) Credential(a Authorization) rights.Credential {
	return rights.Credential{Subject: a.Subject, Epoch: a.Epoch, Made: later(a.Made, t.Created), Org: a.Org}
}

// Subjects lists everyone who has authorized the token.
func (t *Token) Subjects() (subjects []string) {
	for _, a := range t.Authorizations {
		subjects = union(subjects, a.Subject)
	}
	return subjects
}

func (t *Token) entries() (entries []entry) {
	for _, subject := range t.Subjects() {
		entries = union(entries,
			entry{set: tokensOf(subject), member: t.ID}, entry{set: tokensVia(rights.ConnectionOf(subject)), member: t.ID})
	}
	return entries
}

// NewTokenSecret returns a token for its owner and the ID to store it under.
func NewTokenSecret() (secret, id string) {
	secret = TokenPrefix + record.NewSecret()
	return secret, TokenID(secret)
}

// TokenID returns the ID of the token with that secret.
func TokenID(secret string) string { return "t" + record.Digest(secret) }

// IsTokenID tells a token's ID from a session's.
func IsTokenID(id string) bool { return strings.HasPrefix(id, "t") }

// IsToken reports whether text is meant as a personal access token.
func IsToken(text string) bool { return strings.HasPrefix(text, TokenPrefix) }

// Tokens keeps personal access tokens.
type Tokens struct{ *scope }

// Of returns the live tokens that someone who is signed in as subject may see, with the
// authorizations that have not ended.
func (t *Tokens) Of(ctx context.Context, subject string) ([]Token, error) {
	p, err := t.loader.person(ctx, lookup{subject: subject})
	if err != nil {
		return nil, err
	}
	return t.matching(ctx, p.Person, subject, func(c rights.Credential) bool { return p.Sees(subject, c) })
}

// Acting returns the live tokens that act as s in one of orgs.
func (t *Tokens) Acting(ctx context.Context, s *rights.Standing, orgs ...string) ([]Token, error) {
	return t.matching(ctx, s.Person, s.Subject, func(c rights.Credential) bool {
		return slices.Contains(orgs, c.Org) && s.Person.Holds(c).Actor == s.Subject
	})
}

func (t *Tokens) matching(
	ctx context.Context, p *rights.Person, subject string, matches func(rights.Credential) bool,
) ([]Token, error) {
	limits, err := t.reconciler().ready(ctx)
	if err != nil {
		return nil, err
	}
	accounts := p.Linked(subject)
	for _, h := range p.Handovers {
		accounts = union(accounts, p.Account(h.From))
	}
	tokens, err := t.tokensOf(ctx, accounts)
	var found []Token
	for _, token := range tokens {
		token.Expires = limits.Token.end(token.Created, token.Expires)
		token.Authorizations = slices.DeleteFunc(token.Authorizations, func(a Authorization) bool {
			return hasEnded(p, token.Credential(a))
		})
		isMatch := slices.ContainsFunc(token.Authorizations, func(a Authorization) bool {
			return p.Account(a.Subject) != nil && matches(token.Credential(a))
		})
		if isMatch && t.now().Before(token.Expires) {
			found = append(found, *token)
		}
	}
	return found, err
}

// hasEnded is false for a credential of somebody else.
func hasEnded(p *rights.Person, c rights.Credential) bool {
	return p.Account(c.Subject) != nil && p.Holds(c).Ended
}

// tokensOf returns the tokens that are listed under accounts.
func (t *Tokens) tokensOf(ctx context.Context, accounts []*rights.Account) ([]*Token, error) {
	return listedUnder[Token](ctx, t.scope, accounts, tokensOf, tokenPrefix)
}

// listedUnder returns the records that accounts list in their sets of one kind.
func listedUnder[T any](
	ctx context.Context, s *scope, accounts []*rights.Account, setOf func(subject string) string, prefix string,
) ([]*T, error) {
	var sets []string
	for _, a := range accounts {
		sets = append(sets, setOf(a.ID))
	}
	members, err := membersOf(ctx, s.store, sets...)
	if err != nil {
		return nil, err
	}
	return recordsAt[T](ctx, record.NewBatch(s.store), prefix, members)
}

// Create stores a new token, on the condition that none of uses has been used.
func (t *Tokens) Create(ctx context.Context, token Token, uses ...Once) error {
	for _, subject := range token.Subjects() {
		if err := t.keepProfiles(ctx, subject, token.Expires); err != nil {
			return err
		}
	}
	ops := append(adding(token.entries(), token.Expires),
		store.Put(tokenPrefix+token.ID, record.Encode(token), token.Expires))
	_, err := writeOnce(ctx, t.store, uses, ops)
	return err
}

// keepProfiles keeps the profiles of a person, under every name that they have or will have, until a token expires.
func (t *Tokens) keepProfiles(ctx context.Context, subject string, until time.Time) error {
	_, err := t.change(ctx, lookup{subject: subject}, func(p *rights.Person) error {
		a := p.Account(subject)
		a.TokensUntil = later(a.TokensUntil, until)
		return nil
	})
	return err
}

// Authorize adds a to a token, in place of any for its organization. It reports false if the token has limit others.
func (t *Tokens) Authorize(ctx context.Context, id string, a Authorization, limit int) (added bool, err error) {
	_, err = t.changeToken(ctx, id, func(token *Token) error {
		added = len(token.Authorizations) < limit
		if !added {
			return nil
		}
		others := slices.DeleteFunc(token.Authorizations, func(other Authorization) bool { return other.Org == a.Org })
		token.Authorizations = append(others, a)
		return t.keepProfiles(ctx, a.Subject, token.Expires)
	})
	return added, err
}

// Delete revokes a token.
func (t *Tokens) Delete(ctx context.Context, id string) error {
	_, err := t.changeToken(ctx, id, func(token *Token) error {
		token.Authorizations = nil
		return nil
	})
	return err
}

// tokenChange is what became of a token.
type tokenChange struct {
	// lost are the organizations that it is not authorized for any more. If that is all, it is deleted.
	lost    []string
	deleted bool
}

// changeToken edits a token, unless it has been revoked. One that is left with no authorization is deleted.
func (t *Tokens) changeToken(ctx context.Context, id string, edit func(*Token) error) (change tokenChange, err error) {
	key := tokenPrefix + id
	err = record.Retry(ctx, t.store, func() ([]store.Op, error) {
		change = tokenChange{}
		edited, raw, err := record.Get[Token](ctx, t.store, key)
		if raw == nil {
			return nil, err
		}
		before := slices.Clone(edited.Authorizations)
		entries := edited.entries()
		if err := edit(&edited); err != nil || slices.Equal(before, edited.Authorizations) {
			return nil, err
		}
		for _, a := range before {
			if !slices.ContainsFunc(edited.Authorizations, func(kept Authorization) bool { return kept.Org == a.Org }) {
				change.lost = append(change.lost, a.Org)
			}
		}
		change.deleted = len(edited.Authorizations) == 0
		write := record.Replace(key, raw, edited, edited.Expires)
		if change.deleted {
			write = record.Erase(key, raw)
		}
		return slices.Concat(adding(edited.entries(), edited.Expires), []store.Op{write},
			removing(without(entries, edited.entries()))), nil
	})
	return change, err
}

// endAuthorizations takes from the tokens of accounts the authorizations of p's for which ends is true.
// It calls ended for each token that loses one.
func (t *Tokens) endAuthorizations(
	ctx context.Context, p *rights.Person, accounts []*rights.Account,
	ends func(rights.Credential) bool, ended func(*Token, tokenChange),
) error {
	tokens, err := t.tokensOf(ctx, accounts)
	if err != nil {
		return err
	}
	for _, token := range tokens {
		change, err := t.changeToken(ctx, token.ID, func(edited *Token) error {
			edited.Authorizations = slices.DeleteFunc(edited.Authorizations, func(a Authorization) bool {
				return slices.Contains(accounts, p.Account(a.Subject)) && ends(edited.Credential(a))
			})
			return nil
		})
		if err != nil {
			return err
		}
		if len(change.lost) > 0 {
			ended(token, change)
		}
	}
	return nil
}

// logRevoked returns the function by which endAuthorizations writes to the audit log.
func (t *Tokens) logRevoked(subject string, by ...zap.Field) func(*Token, tokenChange) {
	return func(edited *Token, change tokenChange) {
		fields := []zap.Field{
			zap.String("token_id", edited.ID), zap.String("subject", subject), zap.Strings("organizations", change.lost),
		}
		if len(change.lost) == 1 {
			fields = append(fields, zap.String("org", change.lost[0]))
		}
		t.audit.Info("token_revoked", append(fields, by...)...)
	}
}

// CutOff takes org out of the tokens of a person, under every name. by says in the audit log who did that.
func (t *Tokens) CutOff(ctx context.Context, s *rights.Standing, org string, by ...zap.Field) error {
	isThere := func(c rights.Credential) bool { return c.Org == org }
	return t.endAuthorizations(ctx, s.Person, s.Person.LinkedIn(s.Subject, org), isThere, t.logRevoked(s.Subject, by...))
}

// handOverTokens rewrites the tokens that p's Handovers name, so that they hold once those are forgotten.
func (t *Tokens) handOverTokens(ctx context.Context, p *rights.Person) error {
	var accounts []*rights.Account
	for _, h := range p.Handovers {
		accounts = union(accounts, p.Account(h.From))
	}
	tokens, err := t.tokensOf(ctx, accounts)
	for _, token := range tokens {
		_, err := t.changeToken(ctx, token.ID, func(edited *Token) error {
			var kept []Authorization
			for _, a := range edited.Authorizations {
				c := edited.Credential(a)
				if handover := p.Handover(c); handover != nil {
					if p.Holds(c).Ended {
						continue
					}
					a = Authorization{Org: a.Org, Subject: handover.To, Epoch: p.Epoch(), Made: c.Made}
				}
				kept = append(kept, a)
			}
			edited.Authorizations = kept
			return nil
		})
		if err != nil {
			return err
		}
	}
	return err
}
