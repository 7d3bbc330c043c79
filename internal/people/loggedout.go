package people

import (
	"context"
	"slices"
	"time"

	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

const (
	// assertionLife is the longest that an assertion is accepted, from when it was issued.
	assertionLife = assertion.MaxAge + assertion.MaxClockSkew
	// rounding is allowed for in comparing times, which many IdPs give in whole seconds.
	rounding = time.Second

	maxLoggedOut = 100
)

// loggedOut is a LogoutRequest for one session of a NameID or, with no Index, for all.
type loggedOut struct {
	Index string `json:"index,omitempty"`
	// Issued is on the IdP's clock, and Arrived on ours.
	Issued  time.Time `json:"issued"`
	Arrived time.Time `json:"arrived"`
}

func loggedOutKey(connection string, name assertion.NameID) string {
	return loggedOutPrefix + record.Digest(rights.Subject(connection, nameOf(name)))
}

func (s *scope) noteLoggedOut(ctx context.Context, connection string, request *assertion.Logout) error {
	key := loggedOutKey(connection, request.NameID)
	now := s.now()
	const keep = assertionLife + assertion.MaxClockSkew
	return record.Retry(ctx, s.store, func() ([]store.Op, error) {
		all, raw, err := record.Get[[]loggedOut](ctx, s.store, key)
		all = slices.DeleteFunc(all, func(l loggedOut) bool { return now.Sub(l.Arrived) > keep })
		for _, index := range request.SessionIndexes {
			all = append(all, loggedOut{Index: record.Digest(index), Issued: request.IssueInstant, Arrived: now})
		}
		if len(request.SessionIndexes) == 0 || len(all) > maxLoggedOut {
			every := loggedOut{Issued: request.IssueInstant, Arrived: now}
			for _, l := range all {
				every.Issued = later(every.Issued, l.Issued)
			}
			all = []loggedOut{every}
		}
		return []store.Op{record.Replace(key, raw, all, now.Add(keep))}, err
	})
}

// checkLoggedOut refuses a login whose session the IdP has ended already (SAML Core §3.7.3.1).
// began is when we asked for the login, or zero.
func checkLoggedOut(ctx context.Context, from *record.Batch, id Identity, began time.Time) error {
	if nameOf(id.NameID) == "" {
		return nil
	}
	all, _, err := record.Read[[]loggedOut](ctx, from, loggedOutKey(id.Connection, id.NameID))
	if err != nil {
		return err
	}
	for _, l := range *all {
		// An IdP may use an index again (Core §2.7.2), but only for a later authentication.
		same := slices.ContainsFunc(id.indexes(), func(index string) bool { return l.Index == record.Digest(index) })
		covered := (same || l.Index == "" || id.SessionIndex == "") && !id.Issued.After(l.Issued) ||
			same && !id.AuthnInstant.After(l.Issued.Add(rounding))
		if covered && began.Before(l.Arrived.Truncate(time.Millisecond)) {
			return refusal.New(refusal.Expired,
				"the IdP ended this assertion's session with a LogoutRequest at %s", l.Issued.UTC().Format(time.RFC3339)).
				Fix("None: the user signs in again.")
		}
	}
	return nil
}
