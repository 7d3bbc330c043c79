package people

import (
	"context"
	"slices"
	"time"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// The keys and sets of the store. Secrets and outside text appear only as digests.
// keys/peers has "node:" and "nodes".
const (
	handlePrefix     = store.Watched + "h:"
	sessionPrefix    = store.Watched + "s:"
	profilePrefix    = store.Watched + "p:"
	standingPrefix   = store.Watched + "m:"
	tokenPrefix      = store.Watched + "t:"
	bindingPrefix    = store.Watched + "c:"
	denialPrefix     = store.Watched + "d:"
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
	importedKey      = "imported"
	migratedKey      = "migrated"
	lifetimesKey     = "lifetimes"

	allSessions  = "sessions"
	createdSites = "sites"
)

func handleKey(cookie string) string    { return handlePrefix + record.Digest(cookie) }
func profileKey(subject string) string  { return profilePrefix + record.Digest(subject) }
func standingKey(subject string) string { return standingPrefix + record.Digest(subject) }
func bindingKey(conn string) string     { return bindingPrefix + record.Digest(conn) }

// These are shared by all spellings.
func denialKey(subject string) string   { return denialPrefix + record.Digest(anySpelling(subject)) }
func addressKey(email string) string    { return denialPrefix + "@" + record.Digest(AnyCase(email)) }
func sessionsOf(subject string) string  { return "sessions:" + record.Digest(anySpelling(subject)) }
func tokensOf(subject string) string    { return "tokens:" + record.Digest(anySpelling(subject)) }
func spellingsOf(subject string) string { return "spellings:" + record.Digest(anySpelling(subject)) }
func givenBy(subject string) string     { return "given-by:" + record.Digest(anySpelling(subject)) }
func waitingBy(subject string) string   { return "waiting-by:" + record.Digest(anySpelling(subject)) }

func tokensVia(conn string) string      { return "tokens-via:" + record.Digest(conn) }
func profilesVia(conn string) string    { return "profiles:" + record.Digest(conn) }
func standingsVia(conn string) string   { return "standings:" + record.Digest(conn) }
func removalsVia(conn string) string    { return "removals:" + record.Digest(conn) }
func waitingVia(conn string) string     { return "waiting-via:" + record.Digest(conn) }
func proposalsVia(conn string) string   { return "proposals:" + record.Digest(conn) }
func sitesMapped(conn string) string    { return "sites-mapped:" + record.Digest(conn) }
func sitesGiven(conn string) string     { return "sites-given:" + record.Digest(conn) }
func mappedAt(conn, org string) string  { return "mapped:" + record.Digest(Subject(conn, org)) }
func givenAt(conn, org string) string   { return "given:" + record.Digest(Subject(conn, org)) }
func profilesAt(email string) string    { return "address:" + record.Digest(FoldEmail(email)) }
func standingsAt(email string) string   { return "standings-at:" + record.Digest(FoldEmail(email)) }
func invitationsTo(email string) string { return "invitations-to:" + record.Digest(FoldEmail(email)) }
func invitationsAt(org string) string   { return "invitations-at:" + record.Digest(org) }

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

// eachIn calls work for each record of a set.
func eachIn[T any](ctx context.Context, at setting, set, prefix string, work func(context.Context, T) error) error {
	members, err := membersOf(ctx, at.store, set)
	if err != nil {
		return err
	}
	return inParallel(ctx, members, func(ctx context.Context, member string) error {
		v, raw, err := record.Get[T](ctx, at.store, prefix+member)
		if raw == nil {
			return err
		}
		return work(ctx, v)
	})
}
