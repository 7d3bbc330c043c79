package people

import (
	"context"
	"slices"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// The migration from format 1 adds what format 2 finds people by, files each removal as a denial, and turns
// the copies of a takeover into a link. Every step writes the new before it drops the old, and may be run again,
// also by several nodes at once. A connection's binding is written last, and nobody is read without it.

// migrateStore does nothing once it has been completed.
func migrateStore(ctx context.Context, at setting) error {
	if _, done, err := record.Get[bool](ctx, at.store, migratedKey); done != nil || err != nil {
		return err
	}
	if err := record.Upgrade(ctx, at.store); err != nil {
		return err
	}
	ids, err := membersOf(ctx, at.store, allSessions)
	if err != nil {
		return err
	}
	if err := inParallel(ctx, slices.Collect(slices.Chunk(ids, 20)), func(ctx context.Context, ids []string) error { return migrateSessions(ctx, at, ids) }); err != nil {
		return err
	}
	var names []string
	for _, c := range at.connections.snapshot.All() {
		names = append(names, c.Name)
	}
	if err := migrateConnections(ctx, at, names...); err != nil {
		return err
	}
	return record.Apply(ctx, at.store, store.Put(migratedKey, record.Encode(true), never))
}

// migrateSessions lists sessions under every spelling, and their profiles, which format 1 listed only for the console.
func migrateSessions(ctx context.Context, at setting, ids []string) error {
	var ops []store.Op
	for _, id := range ids {
		s, _, err := record.Get[Session](ctx, at.store, sessionPrefix+id)
		if err != nil {
			return err
		}
		for _, id := range s.Identities {
			p, _, err := record.Get[Profile](ctx, at.store, profileKey(id.Subject()))
			if err != nil {
				return err
			}
			ops = append(ops, adding(p.entries(), p.Keep)...)
			if id.User == AnyCase(id.User) && !slices.ContainsFunc(id.names(), func(n Named) bool { return n.Name != AnyCase(n.Name) }) {
				continue
			}
			for _, set := range id.sets() {
				ops = append(ops, store.Add(set, s.ID, s.Expires))
			}
		}
	}
	return record.Apply(ctx, at.store, ops...)
}

// migrateConnections migrates those of names that have people but no binding.
func migrateConnections(ctx context.Context, at setting, names ...string) error {
	// Spellings are gathered later, when every record can be found under its own.
	verbatim := at
	verbatim.connections.verbatim = true
	var due []string
	for _, name := range names {
		unbound, err := hasUnboundPeople(ctx, at, name)
		if err != nil {
			return err
		}
		if unbound {
			due = append(due, name)
		}
	}
	for _, step := range []func(context.Context, setting, string) error{migrateProfiles, migrateTokens, migrateStandings, migrateWaiting} {
		for _, name := range due {
			if err := step(ctx, verbatim, name); err != nil {
				return err
			}
		}
	}
	for _, name := range due {
		if _, err := record.Write(ctx, at.store, store.Create(bindingKey(name), record.Encode(binding{Unnamed: true}), never)); err != nil {
			return err
		}
		at.audit.Info("store_migrated", zap.String("connection", name), zap.String("from_format", "1"))
	}
	return nil
}

func hasUnboundPeople(ctx context.Context, at setting, connection string) (bool, error) {
	_, found, err := record.Get[string](ctx, at.store, formatPrefix+connection)
	has := found != nil
	for _, set := range []string{profilesVia(connection), standingsVia(connection), tokensVia(connection)} {
		if has || err != nil {
			break
		}
		var members []string
		members, _, err = record.Page(ctx, at.store, set, "", 1)
		has = len(members) > 0
	}
	if !has {
		return false, err
	}
	// This is read last: a first login, on another node, writes it before its people.
	_, bound, err := record.Get[binding](ctx, at.store, bindingKey(connection))
	return bound == nil && err == nil, err
}

func migrateProfiles(ctx context.Context, at setting, connection string) error {
	return eachIn(ctx, at, profilesVia(connection), profilePrefix, func(ctx context.Context, p Profile) error {
		if p.User == AnyCase(p.User) {
			return nil
		}
		return record.Apply(ctx, at.store, adding(p.entries(), p.Keep)...)
	})
}

// relink makes the link of a takeover. It reports false if the organization has another heir.
func relink(ctx context.Context, at setting, former, heir, org string) (bool, error) {
	var ends [2]Profile
	for i, subject := range []string{former, heir} {
		p, _, err := record.Get[Profile](ctx, at.store, profileKey(subject))
		if err != nil {
			return false, err
		}
		p.Connection, p.User = ConnectionOf(subject), UserOf(subject)
		ends[i] = p
	}
	if _, err := link(ctx, at, &ends[0], &ends[1], []string{org}); err != nil {
		return false, err
	}
	s, _, err := readStanding(ctx, at.store, at.connections, former)
	return s.Passes(heir, org), err
}

func migrateTokens(ctx context.Context, at setting, connection string) error {
	return eachIn(ctx, at, tokensVia(connection), tokenPrefix, func(ctx context.Context, t Token) error {
		linked := map[Authorization]bool{}
		for _, a := range t.Authorizations {
			if a.Former != "" {
				var err error
				if linked[a], err = relink(ctx, at, a.Former, a.Subject, a.Org); err != nil {
					return err
				}
			}
		}
		return changeToken(ctx, at, t.ID, func(t *Token) {
			for i, a := range t.Authorizations {
				if t.Authorizations[i].Former = ""; linked[a] {
					t.Authorizations[i].Subject = a.Former
				}
			}
		})
	})
}

func migrateStandings(ctx context.Context, at setting, connection string) error {
	return eachIn(ctx, at, standingsVia(connection), standingPrefix, func(ctx context.Context, s Standing) error {
		if err := record.Apply(ctx, at.store, append(adding(s.entries(), never), s.siteOps(at)...)...); err != nil {
			return err
		}
		if s.DemotedBy != "" {
			p, _, err := record.Get[Profile](ctx, at.store, profileKey(s.Subject()))
			if err != nil {
				return err
			}
			for _, email := range union(nil, s.Email, p.Email) {
				r := newRemoval(record.Digest(anySpelling(s.Subject())), s.DemotedBy, at.connections.named(connection))
				if err := putRemoval(ctx, at, r, s.Subject(), email, false); err != nil {
					return err
				}
			}
		}
		var dropped []StoredGrant
		for _, g := range s.Grants {
			carried, err := uncopy(ctx, at, s.Subject(), g)
			if err != nil {
				return err
			}
			if carried || s.DemotedBy != "" && anySpelling(g.By) == anySpelling(s.Subject()) {
				dropped = append(dropped, g)
			}
		}
		return changeStanding(ctx, at, s.Subject(), func(s *Standing) {
			for _, g := range dropped {
				s.Withdraw(g.Org, g.Role)
			}
			for i := range s.Grants {
				s.Grants[i].Former = ""
			}
		})
	})
}

// uncopy reports whether g is a copy that a link now carries to heir from its original.
func uncopy(ctx context.Context, at setting, heir string, g StoredGrant) (bool, error) {
	if g.Former == "" {
		return false, nil
	}
	linked, err := relink(ctx, at, g.Former, heir, g.Org)
	if !linked {
		return false, err
	}
	var carried bool
	err = changeStanding(ctx, at, g.Former, func(s *Standing) {
		carried = s.DemotedBy != "" && anySpelling(g.By) == anySpelling(g.Former) // it goes with its original
		for i, original := range s.Grants {
			if original.Is(g.Org, g.Role) || original.Is("", g.Role) {
				s.Grants[i].TakenOver, carried = without(original.TakenOver, []string{g.Org}), true
			}
		}
	})
	return carried, err
}

// migrateWaiting lists invitations and proposals under their makers. Invitations at a site that
// only an IdP has named cannot be found. They end with their maker's epoch all the same.
func migrateWaiting(ctx context.Context, at setting, connection string) error {
	list := func(ctx context.Context, w Waiting) error {
		return record.Apply(ctx, at.store, adding(w.entries(), w.Expires)...)
	}
	reach := at.connections.named(connection).Rules.Reach
	orgs, err := reach.Listed(), error(nil)
	if reach.All() {
		if orgs, err = membersOf(ctx, at.store, createdSites, sitesGiven(connection)); err != nil {
			return err
		}
	}
	for _, org := range orgs {
		if err := eachIn(ctx, at, invitationsAt(org), invitationPrefix, list); err != nil {
			return err
		}
	}
	return eachIn(ctx, at, proposalsVia(connection), proposalPrefix, list)
}
