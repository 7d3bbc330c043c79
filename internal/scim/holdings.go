package scim

import (
	"context"
	"fmt"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/people/ledger"
	"github.com/caddysaml/caddy-saml/internal/people/rights"
)

// Holdings does to a connection's people what SCIM says, and accounts for it in the audit log. It implements People.
type Holdings struct {
	Connection string
	Records    people.Records
	Log        audit.Log
}

// Open implements People.
func (h Holdings) Open(ctx context.Context) (*ledger.Ledger, error) {
	return h.Records.Provisioning.Open(ctx, h.Connection)
}

// FollowGroups implements People.
func (h Holdings) FollowGroups(ctx context.Context) error {
	return h.Records.Provisioning.FollowGroups(ctx, h.Connection)
}

// Link implements ledger.Holdings.
func (h Holdings) Link(ctx context.Context, names []string, email string) error {
	return h.Records.Provisioning.Link(ctx, h.Connection, names, email)
}

// End implements ledger.Holdings. It logs a warning if `match` seems to be wrong.
func (h Holdings) End(ctx context.Context, names []string, email string) error {
	if len(names) == 0 {
		return nil
	}
	tally := h.newTally()
	isKnown, err := h.Records.Provisioning.Deactivate(ctx, h.Connection, names, email, tally)
	h.logTally(rights.Subject(h.Connection, names[0]), tally)
	if err != nil {
		return err
	}
	warning, err := h.Records.Provisioning.NoteMatch(ctx, h.Connection, isKnown)
	if err == nil && warning == "" && !isKnown {
		warning, err = h.warnOfNamesake(ctx, append([]string{email}, names...))
	}
	if warning != "" {
		h.Log.Warn("scim_mismatch",
			zap.String("connection", h.Connection), zap.Strings("names", names), zap.String("detail", warning))
	}
	return err
}

// warnOfNamesake returns a warning if someone who signs in under another name has one of a leaver's addresses.
func (h Holdings) warnOfNamesake(ctx context.Context, addresses []string) (string, error) {
	for _, address := range addresses {
		namesakes, err := h.Records.Persons.At(ctx, address)
		if err != nil {
			return "", err
		}
		for _, namesake := range namesakes {
			if namesake.Connection.Name == h.Connection {
				return fmt.Sprintf("nothing was ended, but %q has this user's address; if they are one person, "+
					"revoke that subject, and have the IdP send their X-User as the value that `match` names",
					namesake.Subject), nil
			}
		}
	}
	return "", nil
}

// Erase implements ledger.Holdings.
func (h Holdings) Erase(ctx context.Context, name string) error {
	subject := rights.Subject(h.Connection, name)
	tally := h.newTally()
	defer h.logTally(subject, tally)
	return h.Records.Provisioning.Vacate(ctx, subject, tally)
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
