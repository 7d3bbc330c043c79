package console

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
)

const (
	maxTokens    = 100
	maxTokenOrgs = 100
	maxTokenName = 100
)

// tokens makes, lists and revokes the caller's own.
type tokens struct {
	store  *people.Tokens
	locks  *people.Locks
	now    func() time.Time
	limits Limits
	log    trail
}

// tokenRequest asks for a token. With neither expiry it gets the default life.
type tokenRequest struct {
	Name          string    `json:"name"`
	Organizations []string  `json:"organizations"`
	Expires       time.Time `json:"expires"`
	// ExpiresIn is in seconds.
	ExpiresIn int64 `json:"expires_in"`

	// form and uses keep a page's form from making a second token.
	form string
	uses []people.Once
}

type tokenInfo struct {
	ID            string    `json:"id"`
	Name          string    `json:"name"`
	Organizations []string  `json:"organizations"`
	Created       time.Time `json:"created"`
	Expires       time.Time `json:"expires"`
	// Token is the secret, given once.
	Token string `json:"token,omitempty"`
}

func infoOf(t people.Token) tokenInfo {
	info := tokenInfo{ID: t.ID, Name: t.Name, Organizations: []string{}, Created: t.Created, Expires: t.Expires}
	for _, a := range t.Authorizations {
		if a.Org != "" {
			info.Organizations = append(info.Organizations, a.Org)
		}
	}
	return info
}

// tokenOwners leaves out a rescue identity, which must not outlive its hour.
func tokenOwners(caller *access.Caller) []*access.Principal {
	return slices.DeleteFunc(slices.Clone(caller.Principals), func(p *access.Principal) bool {
		return !p.Traits().UsesConsole
	})
}

// authorizer returns the principal as whom the caller's tokens can act in org.
func authorizer(caller *access.Caller, org string) (*access.Principal, error) {
	for _, p := range tokenOwners(caller) {
		if p.Serves.Has(org) && p.Grants.OpensAny(grant.Only(org)) {
			return p, nil
		}
	}
	return nil, told(refusal.NoAccess, "Sign in to %.200q, with access to it, before you authorize a token for it.", org)
}

// authorization lets a token act in org for p, until whatever p has not yet seen ends it.
func authorization(p *access.Principal, org string) people.Authorization {
	return people.Authorization{Org: org, Subject: p.Exact, Epoch: p.Person.Epoch()}
}

func (t *tokens) list(r *Request) ([]people.Token, error) {
	return t.heldBy(r.Context(), tokenOwners(r.Caller))
}

func (t *tokens) heldBy(ctx context.Context, owners []*access.Principal) (all []people.Token, err error) {
	for _, p := range owners {
		held, err := t.store.Of(ctx, p.Subject)
		if err != nil {
			return nil, err
		}
		all = append(all, held...)
	}
	slices.SortFunc(all, func(a, b people.Token) int {
		return cmp.Or(b.Created.Compare(a.Created), strings.Compare(a.ID, b.ID))
	})
	return slices.CompactFunc(all, func(a, b people.Token) bool { return a.ID == b.ID }), nil
}

// own does not tell someone else's token from one that does not exist.
func (t *tokens) own(r *Request, id string) (people.Token, error) {
	held, err := t.list(r)
	if err != nil {
		return people.Token{}, err
	}
	if i := slices.IndexFunc(held, func(token people.Token) bool { return token.ID == id }); i >= 0 {
		return held[i], nil
	}
	return people.Token{}, notFound("token among yours")
}

func (t *tokens) create(r *Request, in tokenRequest) (tokenInfo, error) {
	owners := tokenOwners(r.Caller)
	if len(owners) == 0 {
		return tokenInfo{}, forbidden("A rescue session cannot create tokens.")
	}
	now := t.now().UTC().Truncate(time.Second)
	token := people.Token{Name: strings.TrimSpace(in.Name), Created: now, Form: in.form}
	if token.Name == "" || utf8.RuneCountInString(token.Name) > maxTokenName ||
		strings.ContainsFunc(token.Name, unicode.IsControl) {
		return tokenInfo{}, invalid("Give the token a name of up to %d characters.", maxTokenName)
	}
	expires, err := t.expiry(in, now)
	if err != nil {
		return tokenInfo{}, err
	}
	token.Expires = expires
	orgs := slices.Compact(slices.Sorted(slices.Values(in.Organizations)))
	if len(orgs) > maxTokenOrgs {
		return tokenInfo{}, invalid("A token can have up to %d organizations.", maxTokenOrgs)
	}
	for _, org := range orgs {
		p, err := authorizer(r.Caller, org)
		if err != nil {
			return tokenInfo{}, err
		}
		token.Authorizations = append(token.Authorizations, authorization(p, org))
	}
	if len(orgs) == 0 {
		token.Authorizations = []people.Authorization{authorization(owners[0], "")}
	}
	secret, id := people.NewTokenSecret()
	token.ID = id
	if err := t.add(r.Context(), owners, token, in.uses); err != nil {
		return tokenInfo{}, err
	}
	info := infoOf(token)
	t.log.did(r, "token_created", token.Authorizations[0].Subject, zap.String("token_id", token.ID),
		zap.String("name", token.Name), zap.Strings("organizations", orgs))
	info.Token = secret
	return info, nil
}

// add stores t, unless its owners have as many tokens as they may.
func (t *tokens) add(ctx context.Context, owners []*access.Principal, token people.Token, uses []people.Once) error {
	var locks []people.Lock
	for _, p := range owners {
		locks = append(locks, people.TokensLock(p.Subject))
	}
	return t.locks.With(ctx, func(ctx context.Context) error {
		existing, err := t.heldBy(ctx, owners)
		if err != nil {
			return err
		}
		if len(existing) >= maxTokens {
			return invalid("You have %d tokens, which is the limit. Revoke one first.", len(existing))
		}
		return t.store.Create(ctx, token, uses...)
	}, locks...)
}

func (t *tokens) expiry(in tokenRequest, now time.Time) (time.Time, error) {
	latest := now.Add(t.limits.MaxToken)
	switch {
	case in.Expires.IsZero() && in.ExpiresIn == 0:
		return now.Add(t.limits.Token), nil
	case in.Expires.IsZero() && in.ExpiresIn > 0 && in.ExpiresIn <= int64(t.limits.MaxToken/time.Second):
		return now.Add(time.Duration(in.ExpiresIn) * time.Second), nil
	case in.ExpiresIn == 0 && in.Expires.After(now) && !in.Expires.After(latest):
		return in.Expires.UTC(), nil
	}
	return now, invalid("Give one expiry, in the future and no later than %s.", latest.Format(time.RFC3339))
}

func (t *tokens) authorize(r *Request, id, org string) error {
	if _, err := t.own(r, id); err != nil {
		return err
	}
	p, err := authorizer(r.Caller, org)
	if err != nil {
		return err
	}
	a := authorization(p, org)
	a.Made = t.now().UTC()
	added, err := t.store.Authorize(r.Context(), id, a, maxTokenOrgs)
	if err != nil {
		return err
	}
	if !added {
		return invalid("A token can have up to %d organizations.", maxTokenOrgs)
	}
	t.log.did(r, "token_authorized", p.Subject, zap.String("token_id", id), zap.String("org", org))
	return nil
}

func (t *tokens) revoke(r *Request, id string) error {
	token, err := t.own(r, id)
	if err == nil {
		err = t.store.Delete(r.Context(), token.ID)
	}
	if err == nil {
		t.log.did(r, "token_revoked", r.Caller.Principals[0].Subject, zap.String("token_id", id))
	}
	return err
}
