package scim

import (
	"context"
	"fmt"
	"slices"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/people"
)

// Holdings takes from a connection's people what SCIM says they are to lose. It implements People.
type Holdings struct {
	Connection string
	Records    people.Records
	Directory  *access.Directory
	Log        audit.Log
}

// Settle implements People.
func (h Holdings) Settle(ctx context.Context) error {
	return h.Records.Bindings.Settle(ctx, h.Connection)
}

// End implements ledger.Holdings. It logs a warning if `match` seems to be wrong.
func (h Holdings) End(ctx context.Context, names []string, email string) error {
	addresses := append([]string{email}, names...)
	known := false
	for _, name := range names {
		subject := people.Subject(h.Connection, name)
		tally := h.newTally()
		err := h.Records.Operator.Revoke(ctx, people.Filter{Subject: subject}, tally)
		h.logTally(subject, tally)
		if err != nil {
			return err
		}
		spelled, err := h.Records.Persons.Spelled(ctx, subject)
		if err != nil {
			return err
		}
		for _, p := range spelled {
			addresses = append(addresses, p.Profile.Email)
			known = true
		}
	}
	for _, address := range slices.Compact(slices.Sorted(slices.Values(addresses))) {
		if err := h.endDormant(ctx, address); err != nil {
			return err
		}
	}
	warning, err := h.Records.Ledger(h.Connection).Note(ctx, known)
	if err == nil && warning == "" && !known {
		warning, err = h.missed(ctx, addresses)
	}
	if warning != "" {
		h.Log.Warn("scim_mismatch",
			zap.String("connection", h.Connection), zap.Strings("names", names), zap.String("detail", warning))
	}
	return err
}

// missed returns a warning if someone who signs in under another name has one of a leaver's addresses.
func (h Holdings) missed(ctx context.Context, addresses []string) (string, error) {
	for _, address := range addresses {
		namesakes, err := h.Records.Persons.At(ctx, address)
		if err != nil {
			return "", err
		}
		for _, p := range namesakes {
			if p.Profile.Connection == h.Connection {
				return fmt.Sprintf("nothing was ended, but %q has this user's address; if they are one person, "+
					"revoke that subject, and have the IdP send their X-User as the value that `match` names",
					p.Subject()), nil
			}
		}
	}
	return "", nil
}

// endDormant takes an enterprise's organizations out of the tokens that a login with an address would
// take over. Someone who left without signing in there has no link for a revocation to follow.
func (h Holdings) endDormant(ctx context.Context, address string) error {
	if len(h.Directory.Named(h.Connection).Enforces) == 0 {
		return nil
	}
	namesakes, err := h.Records.Persons.At(ctx, address)
	if err != nil {
		return err
	}
	heir := &people.Person{Profile: people.Profile{Connection: h.Connection, Email: address}}
	for _, former := range namesakes {
		orgs := h.Directory.Inherits(heir, former)
		held, err := h.Records.Tokens.Acting(ctx, former, orgs...)
		if err != nil {
			return err
		}
		for _, t := range held {
			err := h.Records.Tokens.Change(ctx, t.ID, func(t *people.Token) { t.Leave(orgs...) })
			if err != nil {
				return err
			}
			h.Log.Info("token_revoked", zap.String("by", "scim"), zap.String("token_id", t.ID),
				zap.String("subject", former.Subject()), zap.Strings("organizations", orgs))
		}
	}
	return nil
}

// Erase implements ledger.Holdings.
func (h Holdings) Erase(ctx context.Context, name string) error {
	subject := people.Subject(h.Connection, name)
	tally := h.newTally()
	defer h.logTally(subject, tally)
	return h.Records.Operator.Vacate(ctx, subject, tally)
}

func (h Holdings) newTally() *people.Tally {
	return &people.Tally{Ended: func(s people.Session) { h.Log.End(nil, "scim", s) }}
}

func (h Holdings) logTally(subject string, t *people.Tally) {
	if t.Sessions+t.Tokens+t.Invitations+t.Grants > 0 {
		h.Log.Info("scim_revocation", zap.String("subject", subject),
			zap.Int("sessions", t.Sessions), zap.Int("tokens", t.Tokens),
			zap.Int("invitations", t.Invitations), zap.Int("grants", t.Grants))
	}
}
