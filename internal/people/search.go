package people

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// Search asks for one page of the people on record.
type Search struct {
	// Connection is "" for all that are configured.
	Connection string
	// Text is part of a subject, an address or a name, in any case. "" fits everyone.
	Text   string
	Cursor string
	Limit  int
}

// Found describes a person to the operator.
type Found struct {
	Subject, Email, Name string
	// State is "active", "renamed", or the code of the refusal that they would meet.
	State string
	// LastLogin is zero if the profile has expired, or there never was one.
	LastLogin        time.Time
	Sessions, Tokens int
}

// listing is a set that a search walks. A connection has two: its profiles, and its accounts for those without one.
type listing struct {
	connection string
	ofAccounts bool
}

// name begins a cursor. It holds no bar.
func (l listing) name() string {
	if l.ofAccounts {
		return "a" + l.connection
	}
	return "p" + l.connection
}

const (
	// scanChunk is how many records a search reads in one round trip.
	scanChunk = 2000
	// maxSessionsCounted is far more than one person has.
	maxSessionsCounted = 10_000
)

// Search returns up to q.Limit people, and the cursor of the next page or "". The last page may be empty.
// It reads every profile until the page is full, but decodes only those that may fit.
func (o *Operator) Search(ctx context.Context, q Search) (page []Found, next string, err error) {
	text := rights.AnyCase(q.Text)
	standings, next, err := o.scan(ctx, q, func(s *rights.Standing) bool {
		texts := append(emailsOf(s), s.Subject, s.Profile.Name)
		return slices.ContainsFunc(texts, func(each string) bool {
			return strings.Contains(rights.AnyCase(each), text)
		})
	})
	if err != nil {
		return nil, "", err
	}
	page = make([]Found, len(standings))
	err = inParallel(ctx, 16, standings, func(s *rights.Standing) (err error) {
		page[slices.Index(standings, s)], err = o.describe(ctx, s)
		return err
	})
	return page, next, err
}

// emailsOf lists the addresses that a person's logins and SCIM have given, the login's first.
func emailsOf(s *rights.Standing) (emails []string) {
	if s.Profile.Email != "" {
		emails = append(emails, s.Profile.Email)
	}
	for _, n := range spellingsOf(s.Person, s.Subject) {
		emails = union(emails, n.Emails()...)
	}
	return emails
}

// spellingsOf lists the names that the configuration spells as subject.
func spellingsOf(p *rights.Person, subject string) []*rights.Name {
	return slices.DeleteFunc(slices.Clone(p.Account(subject).Names), func(n *rights.Name) bool {
		return p.Spell(n.Subject()) != subject
	})
}

func (o *Operator) describe(ctx context.Context, s *rights.Standing) (Found, error) {
	found := Found{
		Subject:   s.Subject,
		Email:     cmp.Or(emailsOf(s)...),
		Name:      s.Profile.Name,
		State:     "active",
		LastLogin: s.Profile.Issued,
	}
	if s.Provision.Left && !s.Provision.Reused {
		found.State = "renamed"
	} else if refused := cmp.Or(s.Suspended, s.Provision.Refusal); refused != nil {
		found.State = string(refusal.CodeOf(refused))
	}
	sessions, _, err := (&Sessions{scope: o.scope}).List(ctx, Filter{Subject: s.Subject}, "", maxSessionsCounted)
	if err != nil {
		return Found{}, err
	}
	tokens, err := (&Tokens{scope: o.scope}).Of(ctx, s.Subject)
	found.Sessions = len(sessions)
	found.Tokens = len(tokens)
	return found, err
}

// scan returns up to q.Limit people whose records have q.Text and whom keep accepts, and the next cursor or "".
func (o *Operator) scan(
	ctx context.Context, q Search, keep func(*rights.Standing) bool,
) (page []*rights.Standing, next string, err error) {
	listings, cursor, err := o.listingsFrom(q)
	if err != nil {
		return nil, "", err
	}
	for _, l := range listings {
		if _, err := o.binding(ctx, o.connection(l.connection), false); err != nil { // this may migrate its records
			return nil, "", err
		}
		for isFirst := true; isFirst || cursor != ""; isFirst = false {
			if len(page) >= q.Limit {
				return page, l.name() + "|" + cursor, nil
			}
			var subjects []string
			subjects, cursor, err = o.candidates(ctx, l, q.Text, cursor, q.Limit-len(page))
			if err != nil {
				return nil, "", err
			}
			persons, err := o.loader.subjects(ctx, record.NewBatch(o.store), subjects)
			if err != nil {
				return nil, "", err
			}
			for i, p := range persons {
				s := p.Own(subjects[i])
				if l.standsFor(s, subjects[i]) && keep(s) {
					page = append(page, s)
				}
			}
		}
	}
	return page, "", nil
}

// listingsFrom returns the listings that q has yet to walk, and the cursor within the first.
func (o *Operator) listingsFrom(q Search) (listings []listing, cursor string, err error) {
	names := []string{q.Connection}
	if q.Connection == "" {
		names = nil
		for _, c := range o.snapshot.All() {
			names = append(names, c.Name)
		}
	}
	for _, name := range names {
		listings = append(listings, listing{connection: name}, listing{connection: name, ofAccounts: true})
	}
	if q.Cursor == "" {
		return listings, "", nil
	}
	name, cursor, _ := strings.Cut(q.Cursor, "|")
	first := slices.IndexFunc(listings, func(l listing) bool { return l.name() == name })
	if first < 0 {
		return nil, "", refusal.New(refusal.BadRequest, "the cursor is not from this search; start at the first page")
	}
	return listings[first:], cursor, nil
}

// standsFor reports whether l's entry for subject is the one under which s is listed, so that they are listed once.
func (l listing) standsFor(s *rights.Standing, subject string) bool {
	names := spellingsOf(s.Person, s.Subject)
	if i := slices.IndexFunc(names, func(n *rights.Name) bool { return n.Profile.Exists() }); i >= 0 {
		return !l.ofAccounts && names[i].Subject() == subject
	}
	i := slices.IndexFunc(names, func(n *rights.Name) bool { return n.SignedIn || len(n.Emails()) > 0 })
	return l.ofAccounts && i >= 0 && names[i].Subject() == subject
}

// candidates reads one chunk of l from cursor on. It returns the subjects of up to most records that may have text,
// and the cursor after the last record that it has looked at.
func (o *Operator) candidates(
	ctx context.Context, l listing, text, cursor string, most int,
) (subjects []string, next string, err error) {
	set := profilesVia(l.connection)
	prefix := profilePrefix
	subjectsOf := subjectReader(profileSubjects)
	if l.ofAccounts {
		set = accountsVia(l.connection)
		prefix = accountPrefix
		subjectsOf = allAccountSubjects
	}
	members, next, err := record.Page(ctx, o.store, set, cursor, scanChunk)
	if err != nil || len(members) == 0 {
		return nil, next, err
	}
	batch := record.NewBatch(o.store)
	for _, member := range members {
		batch.Prefetch(prefix + member)
	}
	if _, _, err := record.Read[struct{}](ctx, batch, prefix+members[0]); err != nil { // this reads them all
		return nil, "", err
	}

	mayHave := storedTextTest(l.connection, text)
	var fitting []string
	for i, member := range members {
		if mayHave(batch.Stored(prefix + member)) {
			fitting = append(fitting, member)
		}
		if len(fitting) == most && i+1 < len(members) {
			_, next, err = record.Page(ctx, o.store, set, cursor, i+1)
			break
		}
	}
	if err != nil {
		return nil, "", err
	}
	subjects, err = subjectsOf(ctx, batch, fitting)
	return subjects, next, err
}

// storedTextTest returns a quick test that is true of each stored profile or account of a connection
// whose subject, address or name has text, and of a few others.
func storedTextTest(connection, text string) func(stored []byte) bool {
	text = rights.AnyCase(text)
	// A record has the user without the connection, so a text that may begin in the connection is cut down.
	if strings.Contains(rights.AnyCase(connection), text) {
		text = ""
	}
	text = text[strings.IndexByte(text, '|')+1:]
	quoted, _ := json.Marshal(text) // a string always encodes
	encoded := rights.AnyCase(string(quoted[1 : len(quoted)-1]))
	return func(stored []byte) bool {
		names, _, _ := bytes.Cut(stored, []byte(`,"attributes":`)) // those follow the names, and can be long
		return stored != nil && strings.Contains(rights.AnyCase(string(names)), encoded)
	}
}

// allAccountSubjects returns every subject of the accounts that have these digests.
func allAccountSubjects(ctx context.Context, batch *record.Batch, digests []string) (subjects []string, err error) {
	accounts, err := recordsAt[rights.Account](ctx, batch, accountPrefix, digests)
	for _, a := range accounts {
		for _, n := range a.Names {
			subjects = append(subjects, rights.Subject(a.Connection, n.User))
		}
	}
	return subjects, err
}

// WithAddress returns, in order, the subjects that have an address in any case: at one connection or, for "", at all.
func (o *Operator) WithAddress(ctx context.Context, email, connection string) ([]string, error) {
	has := func(s *rights.Standing) bool {
		return slices.ContainsFunc(emailsOf(s), func(each string) bool {
			return rights.AnyCase(each) == rights.AnyCase(email)
		})
	}
	// The address's own record lists only so many holders, and a scan misses connections that are not configured.
	scanned, _, err := o.scan(ctx, Search{Connection: connection, Text: email, Limit: math.MaxInt}, has)
	if err != nil {
		return nil, err
	}
	address, _, err := record.Get[rights.Address](ctx, o.store, addressKey(email))
	if err != nil {
		return nil, err
	}
	var holders []string
	for _, h := range address.Holders {
		if connection == "" || rights.ConnectionOf(h.Subject) == connection {
			holders = append(holders, h.Subject)
		}
	}
	listed, err := o.standings(ctx, holders)
	var subjects []string
	for _, s := range append(scanned, listed...) {
		if has(s) {
			subjects = append(subjects, s.Subject)
		}
	}
	slices.Sort(subjects)
	return slices.Compact(subjects), err
}

// Addresses returns the address of each of subjects, or "" for one who has none.
func (o *Operator) Addresses(ctx context.Context, subjects []string) ([]string, error) {
	standings, err := o.standings(ctx, subjects)
	addresses := make([]string, len(standings))
	for i, s := range standings {
		addresses[i] = cmp.Or(emailsOf(s)...)
	}
	return addresses, err
}

func (o *Operator) standings(ctx context.Context, subjects []string) ([]*rights.Standing, error) {
	persons, err := o.loader.subjects(ctx, record.NewBatch(o.store), subjects)
	standings := make([]*rights.Standing, len(persons))
	for i, p := range persons {
		standings[i] = p.Own(subjects[i])
	}
	return standings, err
}
