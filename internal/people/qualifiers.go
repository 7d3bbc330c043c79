package people

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// withoutDefaults leaves out what goes without saying: the entity IDs of the two parties (Core §8.3.7).
func withoutDefaults(q, parties assertion.Qualifiers) assertion.Qualifiers {
	if q.IdP == parties.IdP {
		q.IdP = ""
	}
	if q.SP == parties.SP {
		q.SP = ""
	}
	return q
}

// Namespace is what a login says of its NameID's qualifiers.
type Namespace struct {
	Sent, Parties assertion.Qualifiers
	// Accept is what the operator has confirmed a change to, or nil.
	Accept *assertion.Qualifiers
}

// bindNamespace keeps a connection to the qualifiers of its first login, as one value in two namespaces is two people.
func (l *Logins) bindNamespace(ctx context.Context, batch *record.Batch, connection string, n Namespace) error {
	key := qualifiersPrefix + connection
	sent := withoutDefaults(n.Sent, n.Parties)
	if known, raw, err := record.Read[assertion.Qualifiers](ctx, batch, key); err != nil ||
		raw != nil && withoutDefaults(*known, n.Parties) == sent {
		return err
	}
	return record.Retry(ctx, l.store, func() ([]store.Op, error) {
		known, raw, err := record.Get[assertion.Qualifiers](ctx, l.store, key)
		switch {
		case err != nil || raw != nil && withoutDefaults(known, n.Parties) == sent:
			return nil, err
		case raw == nil || n.Accept != nil && withoutDefaults(*n.Accept, n.Parties) == sent:
			return []store.Op{record.Replace(key, raw, sent, time.Time{})}, nil
		}
		spell := func(q assertion.Qualifiers) string {
			return fmt.Sprintf("%.500s %.500s", caddyfileWord(cmp.Or(q.IdP, n.Parties.IdP)),
				caddyfileWord(cmp.Or(q.SP, n.Parties.SP)))
		}
		return nil, refusal.New(refusal.UnstableNameID,
			"this connection's users have the NameQualifier and SPNameQualifier %s, and this one has %s",
			spell(known), spell(sent)).
			Fix("If the IdP speaks for several others, " +
				"set `subject_attribute` to an identifier that is unique among them all. " +
				"If each user is the same person as before, add `accept_name_qualifiers " + spell(sent) +
				"` to the connection and reload.")
	})
}
