package people

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/people/legacy"
	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// The migration takes a connection's records from any earlier format to the present one. Nobody is read until the
// connection's binding says that it is done. Each step may be cut short and run again, and every write is conditional
// on that binding, so a node that was overtaken writes nothing over what has happened since.

// layout is how far a connection's records have been migrated.
type layout int

const (
	earlierLayout layout = iota
	// copiedLayout has all the present records, and still some earlier ones.
	copiedLayout
	presentLayout
)

// migratedMark is stored at migratedKey. Formats 2 and 3 have `true` there, and format 1 has nothing.
const migratedMark = "4"

// migrator finds the connections that are to be migrated, and runs their migrations.
type migrator struct{ *scope }

// migrateStore shuts earlier releases out, and migrates all configured connections, unless that has been done.
func (m *migrator) migrateStore(ctx context.Context) error {
	if err := record.Upgrade(ctx, m.store); err != nil {
		return err
	}
	mark, _, err := record.Get[json.RawMessage](ctx, m.store, migratedKey)
	if err != nil || string(mark) == migratedMark {
		return err
	}
	if mark == nil {
		if err := m.listSessionsOfFormat1(ctx); err != nil {
			return err
		}
	}
	var names []string
	for _, c := range m.snapshot.All() {
		names = append(names, c.Name)
	}
	if err := m.migrate(ctx, names); err != nil {
		return err
	}
	return record.Apply(ctx, m.store, store.Put(migratedKey, record.Encode(json.RawMessage(migratedMark)), never))
}

// listSessionsOfFormat1 lists sessions under every spelling, and their profiles, which it listed only for the console.
func (m *migrator) listSessionsOfFormat1(ctx context.Context) error {
	return m.inChunks(ctx, m.logged("", "sessions"), allSessions, func(batch *record.Batch, ids []string) error {
		sessions, err := recordsAt[Session](ctx, batch, sessionPrefix, ids)
		if err != nil {
			return err
		}
		var ops []store.Op
		for _, session := range sessions {
			for _, id := range session.Identities {
				record.Want(batch, profileKey(id.Subject()), func(p *struct{ Keep time.Time }, raw []byte) {
					if raw != nil {
						ops = append(ops, store.Add(profilesVia(id.Connection), record.Digest(id.Subject()), p.Keep))
					}
				})
				hasCapitals := func(n Named) bool { return n.Name != rights.AnyCase(n.Name) }
				if id.User == rights.AnyCase(id.User) && !slices.ContainsFunc(id.names(), hasCapitals) {
					continue
				}
				for _, set := range id.sets() {
					ops = append(ops, store.Add(set, session.ID, session.Expires))
				}
			}
		}
		if err := batch.Run(ctx); err != nil {
			return err
		}
		return record.Apply(ctx, m.store, ops...)
	})
}

// progressEvery is how many records a step of the migration takes between two lines in the log.
const progressEvery = 10_000

// logged returns the pace of one step of the migration.
func (m *migrator) logged(connection, step string) pace {
	p := hurried
	p.progress = func(done, total int) {
		if done%progressEvery < chunkSize && total >= progressEvery && done >= progressEvery {
			m.db.options.Audit.Info("store_migrating", zap.String("connection", connection), zap.String("step", step),
				zap.Int("done", done), zap.Int("total", total))
		}
	}
	return p
}

// migrate migrates those of the connections that need it, and those that their people are linked with.
func (m *migrator) migrate(ctx context.Context, names []string) error {
	due, err := m.dueMigrations(ctx, names)
	if len(due) == 0 {
		return err
	}
	if err := record.Upgrade(ctx, m.store); err != nil { // a snapshot of an earlier format may have been restored
		return err
	}
	return m.db.exclusively(ctx, "migrate", func(ctx context.Context) error {
		for {
			due, err := m.dueMigrations(ctx, names)
			if len(due) == 0 {
				return err
			}
			due, err = m.withLinked(ctx, due)
			if err == nil {
				err = runMigrations(ctx, due)
			}
			if !slices.ContainsFunc(due, func(each *migration) bool { return each.isOvertaken.Load() }) {
				return err
			}
		}
	})
}

// migration is that of one connection.
type migration struct {
	// scope logs nothing, and its store takes writes only while the binding is still raw.
	*scope
	conn    *connection.Connection
	binding binding
	// raw is nil for format 1, which had no bindings, and for a connection that has had only SCIM requests.
	raw         []byte
	isOvertaken atomic.Bool
}

// guarded is the store of a migration.
type guarded struct {
	store.Store
	migration *migration
}

func (g guarded) Write(ctx context.Context, ops ...store.Op) error {
	m := g.migration
	err := g.Store.Write(ctx, slices.Concat([]store.Op{store.Check(bindingKey(m.conn.Name), m.raw)}, ops)...)
	conflict, ok := errors.AsType[*store.Conflict](err)
	switch {
	case !ok:
		return err
	case conflict.Index > 0:
		return &store.Conflict{Index: conflict.Index - 1}
	}
	m.isOvertaken.Store(true)
	return errors.New("another node has taken the migration over")
}

func (m *migrator) dueMigrations(ctx context.Context, names []string) ([]*migration, error) {
	var due []*migration
	var mu sync.Mutex
	err := inParallel(ctx, 16, names, func(name string) error {
		c := m.connection(name)
		b, raw, err := record.Get[binding](ctx, m.store, bindingKey(name))
		if raw == nil && err == nil {
			if has, err := m.hasRecords(ctx, c); !has {
				return err
			}
			// A first login, on another node, writes the binding before its people.
			b, raw, err = record.Get[binding](ctx, m.store, bindingKey(name))
		}
		if err != nil || b.Layout == presentLayout {
			return err
		}
		each := &migration{scope: new(*m.scope), conn: c, binding: b, raw: raw}
		each.store = guarded{Store: m.store, migration: each}
		each.audit = zap.NewNop()
		each.loader.reconciler = nil
		mu.Lock()
		defer mu.Unlock()
		due = append(due, each)
		return nil
	})
	if err != nil {
		return nil, err
	}
	slices.SortFunc(due, func(a, b *migration) int { return strings.Compare(a.conn.Name, b.conn.Name) })
	return due, nil
}

// hasRecords reports whether anything is stored of the people of a connection that has no binding.
func (m *migrator) hasRecords(ctx context.Context, c *connection.Connection) (bool, error) {
	if _, raw, err := record.Get[string](ctx, m.store, formatPrefix+c.Name); raw != nil || err != nil {
		return err == nil, err
	}
	for _, set := range []string{profilesVia(c.Name), legacy.StandingsVia(c.Name), tokensVia(c.Name)} {
		if members, _, err := record.Page(ctx, m.store, set, "", 1); len(members) > 0 || err != nil {
			return err == nil, err
		}
	}
	return m.ledger(c, new(binding)).IsUsed(ctx)
}

// withLinked adds to due the connections at the other ends of their links, which need not be configured.
func (m *migrator) withLinked(ctx context.Context, due []*migration) ([]*migration, error) {
	var known []string
	for _, each := range due {
		known = append(known, each.conn.Name)
	}
	for i := 0; i < len(due); i++ {
		var mu sync.Mutex
		var linked []string
		err := due[i].eachStanding(ctx, hurried, func(_ *record.Batch, standings []*legacy.Standing) error {
			mu.Lock()
			defer mu.Unlock()
			for _, standing := range standings {
				for _, other := range standing.Others() {
					linked = union(linked, rights.ConnectionOf(other))
				}
			}
			return nil
		})
		if err != nil {
			return due, err
		}
		more, err := m.dueMigrations(ctx, without(linked, known))
		if err != nil {
			return due, err
		}
		known = union(known, linked...)
		due = append(due, more...)
	}
	return due, nil
}

// runMigrations takes all connections through each step before the next.
func runMigrations(ctx context.Context, due []*migration) error {
	copying := []func(*migration, context.Context) error{
		(*migration).standings, (*migration).copies, (*migration).tokens, (*migration).provisioned,
		(*migration).profiles, (*migration).waiting, (*migration).demotions, (*migration).markCopied,
	}
	for _, step := range copying {
		for _, m := range due {
			if m.binding.Layout != earlierLayout {
				continue
			}
			if err := step(m, ctx); err != nil {
				return err
			}
		}
	}
	for _, m := range due {
		if err := m.cleanUp(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (m *migration) isFormat1() bool { return m.raw == nil }

func (m *migration) eachStanding(
	ctx context.Context, p pace, work func(*record.Batch, []*legacy.Standing) error,
) error {
	return m.inChunks(ctx, p, legacy.StandingsVia(m.conn.Name), func(batch *record.Batch, digests []string) error {
		standings, err := recordsAt[legacy.Standing](ctx, batch, legacy.StandingPrefix, digests)
		if err != nil {
			return err
		}
		return work(batch, standings)
	})
}

// importStandings applies edit to the person of each standing.
func (m *migration) importStandings(
	ctx context.Context, step string, edit func(*legacy.Standing, *rights.Person),
) error {
	if m.binding.Erasing != nil { // an earlier release was erasing them
		return nil
	}
	return m.eachStanding(ctx, m.migrator().logged(m.conn.Name, step),
		func(batch *record.Batch, standings []*legacy.Standing) error {
			var lookups []lookup
			for _, s := range standings {
				lookups = append(lookups, lookup{subject: s.Subject(), others: s.Others(), email: s.Email})
			}
			_, err := m.changeAll(ctx, batch, lookups, func(i int, p *rights.Person) error {
				edit(standings[i], p)
				return nil
			})
			return err
		})
}

func (m *migration) standings(ctx context.Context) error {
	return m.importStandings(ctx, "grants", func(s *legacy.Standing, p *rights.Person) {
		s.Import(p)
		if m.isFormat1() {
			s.ImportRemoval(p, m.conn)
		}
	})
}

func (m *migration) copies(ctx context.Context) error {
	if !m.isFormat1() {
		return nil
	}
	return m.importStandings(ctx, "takeovers", (*legacy.Standing).ImportCopies)
}

// tokens notes in each account until when it has tokens. For format 1 it also rewrites and lists the tokens.
func (m *migration) tokens(ctx context.Context) error {
	return m.inChunks(ctx, m.migrator().logged(m.conn.Name, "tokens"), tokensVia(m.conn.Name),
		func(batch *record.Batch, ids []string) error {
			tokens, err := recordsAt[legacy.Token](ctx, batch, tokenPrefix, ids)
			if err != nil {
				return err
			}
			if m.isFormat1() {
				if err := inParallel(ctx, 16, tokens, func(t *legacy.Token) error {
					return m.tokenOfFormat1(ctx, t)
				}); err != nil {
					return err
				}
				batch = record.NewBatch(m.store)
			}
			until := map[string]time.Time{}
			var lookups []lookup
			for _, t := range tokens {
				for _, a := range t.Authorizations {
					if until[a.Subject].IsZero() {
						lookups = append(lookups, lookup{subject: a.Subject})
					}
					until[a.Subject] = later(until[a.Subject], t.Expires)
				}
			}
			_, err = m.changeAll(ctx, batch, lookups, func(i int, p *rights.Person) error {
				a := p.Account(lookups[i].subject)
				a.TokensUntil = later(a.TokensUntil, until[lookups[i].subject])
				return nil
			})
			return err
		})
}

// tokenOfFormat1 gives the authorizations that a takeover rewrote back to their makers, and links the two.
func (m *migration) tokenOfFormat1(ctx context.Context, old *legacy.Token) error {
	makers := map[string]string{}
	for _, a := range old.Authorizations {
		if a.Former == "" {
			continue
		}
		_, err := m.change(ctx, lookup{subject: a.Former, others: []string{a.Subject}}, func(p *rights.Person) error {
			a.ImportTakeover(p)
			makers[a.Org] = a.Former
			return nil
		})
		if err != nil {
			return err
		}
	}
	_, err := m.tokenRecords().changeToken(ctx, old.ID, func(t *Token) error {
		for i, a := range t.Authorizations {
			t.Authorizations[i].Subject = cmp.Or(makers[a.Org], a.Subject)
		}
		return record.Apply(ctx, m.store, adding(t.entries(), t.Expires)...)
	})
	return err
}

func (m *migration) provisioned(ctx context.Context) error {
	return m.provisioning().linkProvisioned(ctx, m.conn, &m.binding)
}

// profiles stores each person as they read, which files them under their address and joins their spellings.
func (m *migration) profiles(ctx context.Context) error {
	edit := unchanged
	if m.isFormat1() {
		edit = func(p *rights.Person) error { return m.orderSpellings(ctx, p) }
	}
	return m.changeListed(ctx, m.migrator().logged(m.conn.Name, "people"),
		profilesVia(m.conn.Name), profileSubjects, edit, nil)
}

// orderSpellings dates the profiles of an account that has several. Format 1 did not, but sessions tell who came last.
// The dates are early enough not to hold up a login that is under way.
func (m *migration) orderSpellings(ctx context.Context, p *rights.Person) error {
	a := p.Accounts[0]
	hasNoProfile := func(n *rights.Name) bool { return !n.Profile.Exists() }
	if len(slices.DeleteFunc(slices.Clone(a.Names), hasNoProfile)) < 2 {
		return nil
	}
	sessions, err := listedUnder[Session](ctx, m.scope, p.Accounts[:1], sessionsOf, sessionPrefix)
	for _, s := range sessions {
		for _, id := range s.Identities {
			if n := p.Name(id.Subject()); n != nil && n.Profile.Exists() {
				n.Profile.Issued = later(n.Profile.Issued, s.began(id).Add(-2*assertionLife))
			}
		}
	}
	return err
}

// waiting lists the invitations and proposals of format 1 under their makers. Invitations at a site that
// only an IdP has named cannot be found. They end with their maker's epoch all the same.
func (m *migration) waiting(ctx context.Context) error {
	if !m.isFormat1() {
		return nil
	}
	all, err := m.waitlist().waitingIn(ctx, proposalsVia(m.conn.Name), proposalPrefix)
	orgs := m.conn.Rules.Reach.Listed()
	if err == nil && m.conn.Rules.Reach.All() {
		orgs, err = membersOf(ctx, m.store, createdSites, sitesGiven(m.conn.Name))
	}
	if err != nil {
		return err
	}
	for _, org := range orgs {
		invitations, err := m.waitlist().waitingIn(ctx, invitationsAt(org), invitationPrefix)
		if err != nil {
			return err
		}
		all = append(all, invitations...)
	}
	return inParallel(ctx, 16, all, func(w *Waiting) error {
		return record.Apply(ctx, m.store, adding(w.entries(), w.Expires)...)
	})
}

// demotions withdraws the invitations and proposals whose makers have been demoted, which earlier releases kept.
func (m *migration) demotions(ctx context.Context) error {
	made, err := m.waitlist().waitingIn(ctx, waitingVia(m.conn.Name), "")
	if err != nil {
		return err
	}
	return m.waitlist().review(ctx, made, "idp")
}

// markCopied is the point after which the earlier records are not read again.
func (m *migration) markCopied(ctx context.Context) error {
	b := m.binding
	b.Unnamed = b.Unnamed || m.isFormat1()
	if b.Erasing != nil {
		b.Erasing = nil
		b.erase(m.binding.Erasing.All, m.now())
	}
	b.Layout = copiedLayout
	return m.storeBinding(ctx, b)
}

func (m *migration) storeBinding(ctx context.Context, b binding) error {
	if err := record.Apply(ctx, m.store, record.Replace(bindingKey(m.conn.Name), m.raw, b, never)); err != nil {
		return err
	}
	m.binding = b
	m.raw = record.Encode(b)
	return nil
}

// cleanUp erases the earlier records, and lets the connection's people be read.
func (m *migration) cleanUp(ctx context.Context) error {
	err := m.eachStanding(ctx, m.migrator().logged(m.conn.Name, "clean-up"),
		func(_ *record.Batch, standings []*legacy.Standing) error {
			var ops []store.Op
			for _, s := range standings {
				ops = append(ops, s.Erasure()...)
			}
			return record.Apply(ctx, m.store, ops...)
		})
	if err == nil {
		err = record.Apply(ctx, m.store,
			store.Put(indexedPrefix+m.conn.Name, record.Encode(m.roster().indexingOf(m.conn)), never))
	}
	if err != nil {
		return err
	}
	b := m.binding
	b.Layout = presentLayout
	if err := m.storeBinding(ctx, b); err != nil {
		return err
	}
	m.db.options.Audit.Info("store_migrated", zap.String("connection", m.conn.Name))
	return nil
}
