package people

import (
	"context"
	"slices"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/people/ledger"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/store"
)

func (at setting) ledger(connection string) *ledger.Ledger {
	return ledger.In(at.store, connection, at.connections.named(connection).SCIM.Match, at.now)
}

// readProvision returns what SCIM says of a subject and, in suspended, the refusal if that keeps them out.
// For a connection without SCIM it does not read the store.
func readProvision(
	ctx context.Context, at setting, from store.Reader, subject string,
) (s ledger.Status, suspended, err error) {
	c := at.connections.named(ConnectionOf(subject))
	if !c.SCIM.IsOn() {
		return s, nil, nil
	}
	spell := func(user string) string { return UserOf(at.connections.spell(Subject(c.Name, user))) }
	ask := ledger.Ask{Name: UserOf(subject), Spell: spell, Groups: c.Rules.Provided != ""}
	s, err = at.ledger(c.Name).Status(ctx, from, ask)
	if s.State == ledger.Deactivated {
		suspended = refusal.New(refusal.Deactivated, "SCIM has deactivated or deleted %q", subject)
	} else if s.State == "" && c.SCIM.Required {
		suspended = notProvisioned(c, UserOf(subject), s)
	}
	return s, suspended, err
}

func notProvisioned(c *connection.Connection, user string, s ledger.Status) *refusal.Error {
	switch {
	case s.Renamed:
		return refusal.New(refusal.NotProvisioned, "the user who had %q in %s has been renamed", user, c.SCIM.Match)
	case s.Shared:
		return refusal.New(refusal.NotProvisioned, "several provisioned users have %q in %s", user, c.SCIM.Match).
			Fix("Give each their own value at the IdP.")
	case s.Near != "":
		return refusal.New(refusal.NotProvisioned, "the user signs in as %q, but was provisioned as %q", user, s.Near).
			Fix("Set `lowercase_user`, or have the IdP send the same spelling in both.")
	}
	return refusal.New(refusal.NotProvisioned, "no provisioned user has %q in %s", user, c.SCIM.Match)
}

// meetProvision follows a verified login, whether or not it is about to be refused. It records whether the name
// matched a provisioned one, and that a name which a user has left is in use again.
func meetProvision(ctx context.Context, at setting, c *connection.Connection, user string, s ledger.Status) error {
	if !c.SCIM.IsOn() {
		return nil
	}
	l := at.ledger(c.Name)
	warning, err := l.Note(ctx, s.State != "" || s.Near != "")
	if s.State == "" && s.Near != "" && !c.SCIM.Required && c.Rules.Provided != "" {
		near := notProvisioned(c, user, s)
		warning = near.Detail + ", so they have no groups. " + near.Remedy()
	}
	if warning != "" {
		at.audit.Warn("scim_mismatch",
			zap.String("connection", c.Name), zap.String("user", user), zap.String("detail", warning))
	}
	switch {
	case err != nil || !s.Renamed:
		return err
	case c.SCIM.Required:
		return notProvisioned(c, user, s)
	}
	return l.Reuse(ctx, user)
}

// Vacate leaves nothing under any spelling of a subject for another person to inherit. What denies the name stays.
func (k *Operator) Vacate(ctx context.Context, subject string, tally *Tally) error {
	subjects, err := k.revokePerson(ctx, subject, tally)
	if err != nil {
		return err
	}
	for _, each := range subjects {
		if anySpelling(each) != anySpelling(subject) {
			continue
		}
		s, _, err := readStanding(ctx, k.store, k.connections, each)
		if err != nil {
			return err
		}
		for _, l := range s.Links {
			if l.Heir != k.connections.spell(each) {
				continue
			}
			// The next to sign in with that address would take these over again.
			leave := func(former *Standing) { former.leave(l.Orgs) }
			if err := changeStanding(ctx, k.setting, l.Former, leave); err != nil {
				return err
			}
		}
		if err := bequeath(ctx, k.setting, s); err != nil {
			return err
		}
		if err := erasePerson(ctx, k.setting, each, tally); err != nil {
			return err
		}
	}
	return nil
}

// leave withdraws all that was given in orgs.
func (s *Standing) leave(orgs []string) {
	s.Grants = slices.DeleteFunc(s.Grants, func(g StoredGrant) bool { return slices.Contains(orgs, g.Org) })
	for _, g := range s.Grants {
		s.Except(g.Role, orgs...)
	}
}
