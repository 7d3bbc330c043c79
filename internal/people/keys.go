package people

import (
	"context"
	"slices"
	"time"

	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// The keys and sets of the store. Secrets and outside text appear only as digests.
// keys/peers has "node:" and "nodes", and package legacy those of earlier formats.
const (
	handlePrefix  = store.Watched + "h:"
	sessionPrefix = store.Watched + "s:"
	profilePrefix = store.Watched + "p:"
	tokenPrefix   = store.Watched + "t:"
	bindingPrefix = store.Watched + "c:"
	accountPrefix = store.Watched + "d:"
	addressPrefix = store.Watched + "d:@"

	seenPrefix       = "seen:"
	usedPrefix       = "used:"
	handoffPrefix    = "handoff:"
	tabsPrefix       = "tabs:"
	qualifiersPrefix = "qualifiers:"
	formatPrefix     = "format:"
	logoutPrefix     = "logout:"
	loggedOutPrefix  = "logged-out:"
	invitationPrefix = "invitation:"
	proposalPrefix   = "proposal:"
	indexedPrefix    = "indexed:"
	lockPrefix       = "lock:"
	leasePrefix      = "lease:"
	importedKey      = "imported"
	migratedKey      = "migrated"
	lifetimesKey     = "lifetimes"

	allSessions  = "sessions"
	createdSites = "sites"
)

func handleKey(cookie string) string   { return handlePrefix + record.Digest(cookie) }
func profileKey(subject string) string { return profilePrefix + record.Digest(subject) }
func bindingKey(conn string) string    { return bindingPrefix + record.Digest(conn) }
func addressKey(email string) string   { return addressPrefix + record.Digest(rights.AnyCase(email)) }

// accountDigest, and so these keys and sets, are shared by all spellings of a subject.
func accountDigest(subject string) string { return record.Digest(rights.AccountID(subject)) }
func accountKey(subject string) string    { return accountPrefix + accountDigest(subject) }
func sessionsOf(subject string) string    { return "sessions:" + accountDigest(subject) }
func tokensOf(subject string) string      { return "tokens:" + accountDigest(subject) }
func waitingBy(subject string) string     { return "waiting-by:" + accountDigest(subject) }

// These sets list accounts. guestsOf has those of other connections to which a connection's people have given a role.
func accountsVia(conn string) string     { return "accounts:" + record.Digest(conn) }
func tokenHoldersVia(conn string) string { return "token-holders:" + record.Digest(conn) }
func guestsOf(conn string) string        { return "guests-of:" + record.Digest(conn) }
func recipientsOf(subject string) string { return "recipients:" + accountDigest(subject) }
func givenAt(conn, org string) string    { return "roles-at:" + record.Digest(rights.Subject(conn, org)) }

// These sets list profiles.
func profilesVia(conn string) string   { return "profiles:" + record.Digest(conn) }
func mappedAt(conn, org string) string { return "mapped:" + record.Digest(rights.Subject(conn, org)) }

func tokensVia(conn string) string    { return "tokens-via:" + record.Digest(conn) }
func removalsVia(conn string) string  { return "removals:" + record.Digest(conn) }
func waitingVia(conn string) string   { return "waiting-via:" + record.Digest(conn) }
func proposalsVia(conn string) string { return "proposals:" + record.Digest(conn) }
func sitesMapped(conn string) string  { return "sites-mapped:" + record.Digest(conn) }
func sitesGiven(conn string) string   { return "sites-given:" + record.Digest(conn) }
func invitationsTo(email string) string {
	return "invitations-to:" + record.Digest(rights.FoldEmail(email))
}
func invitationsAt(org string) string { return "invitations-at:" + record.Digest(org) }

// never is the expiry of what is kept for good.
var never time.Time

// entry is a record's place in a set. An entry may outlast its reason, so a reader checks the record.
type entry struct{ set, member string }

func adding(entries []entry, expires time.Time) (ops []store.Op) {
	for _, e := range entries {
		ops = append(ops, store.Add(e.set, e.member, expires))
	}
	return ops
}

func removing(entries []entry) (ops []store.Op) {
	for _, e := range entries {
		ops = append(ops, store.Remove(e.set, e.member))
	}
	return ops
}

// without returns those of these that are not among those.
func without[T comparable](these, those []T) []T {
	return slices.DeleteFunc(slices.Clone(these), func(e T) bool { return slices.Contains(those, e) })
}

// union returns these, and then those that are not among them.
func union[T comparable](these []T, those ...T) []T {
	these = slices.Clip(these)
	for _, e := range those {
		if !slices.Contains(these, e) {
			these = append(these, e)
		}
	}
	return these
}

// membersOf returns the distinct members of sets, in order.
func membersOf(ctx context.Context, s store.Store, sets ...string) (members []string, err error) {
	for _, set := range sets {
		for member, err := range record.Members(ctx, s, set) {
			if err != nil {
				return nil, err
			}
			members = append(members, member)
		}
	}
	slices.Sort(members)
	return slices.Compact(members), nil
}

// recordsAt returns the record at prefix+member for each of members that has one, in one round trip.
func recordsAt[T any](ctx context.Context, batch *record.Batch, prefix string, members []string) ([]*T, error) {
	var found []*T
	for _, member := range members {
		record.Want(batch, prefix+member, func(v *T, raw []byte) {
			if raw != nil {
				found = append(found, v)
			}
		})
	}
	err := batch.Run(ctx)
	return found, err
}
