package people

import (
	"bytes"
	"cmp"
	"context"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// change applies edit to a person, and stores what comes of it.
// edit may be called again, with the person as they are then.
func (s *scope) change(ctx context.Context, q lookup, edit func(*rights.Person) error) (*rights.Person, error) {
	var u *update
	err := record.Retry(ctx, s.store, func() ([]store.Op, error) {
		p, err := s.loader.person(ctx, q)
		if err != nil {
			return nil, err
		}
		if err := edit(p.Person); err != nil {
			return nil, err
		}
		u, err = s.plan(ctx, p)
		if err != nil {
			return nil, err
		}
		return u.ops(), nil
	})
	if err != nil {
		return nil, err
	}
	return u.person, s.finish(ctx, u)
}

// unchanged is the edit that only stores what settling a person comes to.
func unchanged(*rights.Person) error { return nil }

// changeAll is change for many persons, with one write for all that share no record. It returns them as they then are.
func (s *scope) changeAll(
	ctx context.Context, batch *record.Batch, lookups []lookup, edit func(i int, p *rights.Person) error,
) ([]*rights.Person, error) {
	all, err := s.loader.persons(ctx, batch, lookups...)
	if err != nil {
		return nil, err
	}
	updates := make([]*update, len(all))
	written := map[string]bool{}
	var ops []store.Op
	for i, p := range all {
		if err := edit(i, p.Person); err != nil {
			return nil, err
		}
		u, err := s.plan(ctx, p)
		if err != nil {
			return nil, err
		}
		if slices.ContainsFunc(u.writes, func(op store.Op) bool { return written[op.Key] }) {
			continue
		}
		for _, op := range u.writes {
			written[op.Key] = true
		}
		updates[i] = u
		ops = append(ops, u.ops()...)
	}
	conflict, err := record.Write(ctx, s.store, ops...)
	if err != nil {
		return nil, err
	}
	persons := make([]*rights.Person, len(all))
	for i, u := range updates {
		if u != nil && conflict < 0 {
			persons[i] = u.person
			err = s.finish(ctx, u)
		} else {
			persons[i], err = s.change(ctx, lookups[i], func(p *rights.Person) error { return edit(i, p) })
		}
		if err != nil {
			return nil, err
		}
	}
	return persons, nil
}

// update is the write that stores a person.
type update struct {
	person *rights.Person
	batch  *record.Batch
	// writes are conditional on the records being as they were read.
	writes []store.Op
	// before and after add entries: before the records for a crash, and after them for a writer who is removing them.
	before, after []store.Op
	dropped       []entry
	// changesAccount is whether the records must change together.
	changesAccount bool
}

// plan settles p and returns the write for what differs from the store. It first stores p's Handovers in their tokens.
//
// A store may cut the write anywhere. So a record is written before those that only it leads to, and erased after them.
func (s *scope) plan(ctx context.Context, p *loaded) (*update, error) {
	rights.Edit(p.Person).Settle()
	rights.Edit(p.Person).Tidy(s.now())
	if err := s.tokenRecords().handOverTokens(ctx, p.Person); err != nil {
		return nil, err
	}
	u := &update{person: p.Person, batch: p.batch}
	var emptied []*rights.Account
	for _, a := range p.Accounts {
		if stored, _ := a.Stored(); stored != nil && len(stored.Names) > 0 {
			u.putAccount(a)
		} else {
			emptied = append(emptied, a)
		}
	}
	for _, address := range p.Addresses {
		key := addressKey(address.Email)
		stored, expires := address.Stored()
		put(u, key, stored, expires, func(a *rights.Address) []entry { return removalEntries(key, "", a.Removals) })
	}
	for _, n := range rights.NamesOf(p.Accounts) {
		u.putProfile(n)
	}
	for _, a := range slices.Backward(emptied) {
		u.putAccount(a)
	}
	return u, nil
}

// put adds to u what stores v, or erases the record for nil. It reports whether that changes anything.
func put[T any](u *update, key string, v *T, expires time.Time, entriesOf func(*T) []entry) bool {
	old := u.batch.Stored(key)
	var value []byte
	var entries []entry
	if v != nil {
		value = record.Encode(v)
	}
	switch {
	case bytes.Equal(value, old):
		return false
	case v == nil:
		u.writes = append(u.writes, record.Erase(key, old))
	case old == nil:
		u.writes = append(u.writes, store.Create(key, value, expires))
	default:
		u.writes = append(u.writes, store.Swap(key, old, value, expires))
	}
	if v != nil {
		entries = entriesOf(v)
		u.before = append(u.before, adding(entries, expires)...)
	}
	if before := record.Reread[T](u.batch, key); before != nil {
		had := entriesOf(before)
		u.dropped = append(u.dropped, without(had, entries)...)
		u.after = append(u.after, adding(without(entries, had), expires)...)
	}
	return true
}

func (u *update) putAccount(a *rights.Account) {
	for _, n := range a.Names {
		for _, email := range n.Emails() {
			if len(a.Removals) > 0 {
				a.FiledUnder = union(a.FiledUnder, addressKey(email))
			}
		}
	}
	stored, expires := a.Stored()
	entriesOf := func(stored *rights.Account) []entry { return accountEntries(a.ID, stored) }
	if !put(u, accountKey(a.ID), stored, expires, entriesOf) {
		return
	}
	u.changesAccount = true
	if !u.person.Connections[a.Connection].Rules.Reach.All() {
		return
	}
	for _, n := range a.Names {
		for _, g := range n.Grants {
			if g.Org != "" {
				u.before = append(u.before, store.Add(sitesGiven(a.Connection), g.Org, never))
			}
		}
	}
}

func (u *update) putProfile(n *rights.Name) {
	var profile *Profile
	if n.Profile.Exists() {
		profile = &n.Profile
	}
	changed := put(u, profileKey(n.Subject()), profile, n.Profile.Keep, profileEntries)
	if !changed || !u.person.Connections[n.Connection].Rules.Reach.All() {
		return
	}
	for _, org := range without(n.Profile.Scopes, []string{""}) {
		u.before = append(u.before, store.Add(sitesMapped(n.Connection), org, n.Profile.Keep))
	}
}

// ops returns the write. Where the store applies a write in one step, a conflict leaves every record as it was.
func (u *update) ops() []store.Op {
	var checks []store.Op
	if u.changesAccount && len(u.writes) > 1 {
		for _, op := range u.writes {
			checks = append(checks, store.Check(op.Key, op.Old))
		}
	}
	return slices.Concat(checks, u.before, u.writes, u.after, removing(u.dropped))
}

// finish follows the write of u. It logs what settling did, and puts back the entries that another writer needs.
func (s *scope) finish(ctx context.Context, u *update) error {
	if err := s.logSettled(ctx, u.person); err != nil {
		return err
	}
	if len(u.dropped) == 0 || len(u.person.Retired) > 0 {
		return nil
	}
	p, err := s.loader.person(ctx, lookup{subject: u.person.Accounts[0].ID})
	if err != nil {
		return err
	}
	var ops []store.Op
	restore := func(entries []entry, expires time.Time) {
		ops = append(ops, adding(without(entries, without(entries, u.dropped)), expires)...)
	}
	for _, a := range p.Accounts {
		if stored, expires := a.Stored(); stored != nil {
			restore(accountEntries(a.ID, stored), expires)
		}
		for _, n := range a.Names {
			restore(profileEntries(&n.Profile), n.Profile.Keep)
		}
	}
	return record.Apply(ctx, s.store, ops...)
}

// logSettled writes to the audit log the grants that a removal has taken from p, and what a new link has passed on.
func (s *scope) logSettled(ctx context.Context, p *rights.Person) error {
	for _, gift := range p.Stripped {
		s.audit.Info("grant_change", append(GrantFields(gift.Subject, gift.Org, gift.Role, "removed"),
			zap.Bool("self_given", true), zap.String("by", gift.RemovedBy))...)
	}
	for _, t := range p.Takeovers {
		if !slices.Contains(p.Connections[rights.ConnectionOf(t.Heir)].Governs, t.Orgs[0]) {
			continue // it is the way back, for a roll-back
		}
		heir := zap.String("subject", t.Heir)
		former := zap.String("former", t.Former)
		s.audit.Info("takeover", heir, former, zap.Strings("organizations", t.Orgs))
		for _, gift := range p.Inherited(t.Heir) {
			if gift.Subject == t.Former && slices.Contains(t.Orgs, gift.Org) {
				s.audit.Info("grant_change",
					append(GrantFields(t.Heir, gift.Org, gift.Role, "added"), zap.String("by", gift.By), former)...)
			}
		}
		tokens, err := s.tokenRecords().tokensOf(ctx, []*rights.Account{p.Account(t.Former)})
		if err != nil {
			return err
		}
		for _, token := range tokens {
			if slices.ContainsFunc(token.Authorizations, func(a Authorization) bool {
				return slices.Contains(t.Orgs, a.Org)
			}) {
				s.audit.Info("token_taken_over", zap.String("token_id", token.ID), heir, former)
			}
		}
	}
	return nil
}

// GrantFields describe in the audit log a stored role that was "added" or "removed".
func GrantFields(subject, org, role, change string) []zap.Field {
	described := grant.Grant{Kind: grant.Role, Name: role, Org: org}.String()
	return []zap.Field{zap.String("subject", subject), zap.Strings(change, []string{described})}
}

func profileEntries(p *Profile) []entry {
	if !p.Exists() {
		return nil
	}
	member := record.Digest(p.Subject())
	entries := []entry{{set: profilesVia(p.Connection), member: member}}
	for _, org := range p.Scopes {
		entries = append(entries, entry{set: mappedAt(p.Connection, org), member: member})
	}
	return entries
}

// accountEntries takes an account as it is stored, which does not have its ID.
func accountEntries(id string, a *rights.Account) []entry {
	conn := rights.ConnectionOf(id)
	var sets []string
	for _, n := range a.Names {
		sets = union(sets, accountsVia(conn))
		if !a.TokensUntil.IsZero() {
			sets = union(sets, tokenHoldersVia(conn))
		}
		for _, org := range givenScopes(a, n) {
			sets = union(sets, givenAt(conn, org))
		}
		for _, g := range n.Grants {
			sets = union(sets, recipientsOf(g.By))
			if giver := rights.ConnectionOf(g.By); giver != conn && giver != "" {
				sets = union(sets, guestsOf(giver))
			}
		}
	}
	entries := removalEntries(accountKey(id), conn, a.Removals)
	member := accountDigest(id)
	for _, set := range sets {
		entries = append(entries, entry{set: set, member: member})
	}
	return entries
}

// givenScopes are the organizations at which the console lists n. The site managers' page is "".
func givenScopes(a *rights.Account, n *rights.Name) (orgs []string) {
	for _, g := range n.Grants {
		orgs = union(orgs, g.Org)
	}
	for _, l := range n.Links {
		orgs = union(orgs, l.Orgs...)
	}
	if len(a.Removals) > 0 && n.SignedIn {
		orgs = union(orgs, "")
	}
	return orgs
}

// removalEntries list the record at key under the connections that made its removals, and under its own, if it has one.
func removalEntries(key, own string, removals []rights.Removal) (entries []entry) {
	for _, r := range removals {
		for _, conn := range []string{r.Connection, cmp.Or(own, r.Connection)} {
			entries = union(entries, entry{set: removalsVia(conn), member: key})
		}
	}
	return entries
}
