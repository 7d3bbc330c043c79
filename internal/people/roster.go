package people

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// MaxSites is how many sites the console creates, and how many it lists of those that grants name.
const MaxSites = 10_000

// Roster finds who may have a role at a site, and the sites themselves, without reading everyone.
type Roster struct{ *scope }

// Index is one list of people who may belong on a members page.
type Index struct {
	set        string
	subjectsOf subjectReader
	// memberFor returns the member of the set that stands for a name, or "" if the name is not on the list.
	// It takes the account as it is stored, or nil: the sets do not have what only settling has added.
	memberFor func(*rights.Account, *rights.Name) string
}

func accountIndex(set, connection string, has func(*rights.Account, *rights.Name) bool) Index {
	memberFor := func(stored *rights.Account, n *rights.Name) string {
		if n.Connection != connection || stored == nil || stored.Name(n.User) == nil || !has(stored, stored.Name(n.User)) {
			return ""
		}
		return accountDigest(n.Subject())
	}
	return Index{set: set, subjectsOf: accountSubjects, memberFor: memberFor}
}

// Given lists a connection's people who have a stored grant or a link in org or, for "", a global grant or a removal.
func Given(connection, org string) Index {
	return accountIndex(givenAt(connection, org), connection, func(a *rights.Account, n *rights.Name) bool {
		return slices.Contains(givenScopes(a, n), org)
	})
}

// WithTokens lists a connection's people who may have a token.
func WithTokens(connection string) Index {
	return accountIndex(tokenHoldersVia(connection), connection, func(a *rights.Account, _ *rights.Name) bool {
		return !a.TokensUntil.IsZero()
	})
}

// Mapped lists a connection's people whose attributes name org or, for "", a global role.
func Mapped(connection, org string) Index {
	memberFor := func(_ *rights.Account, n *rights.Name) string {
		if n.Connection != connection || !slices.Contains(n.Profile.Scopes, org) {
			return ""
		}
		return record.Digest(n.Subject())
	}
	return Index{set: mappedAt(connection, org), subjectsOf: profileSubjects, memberFor: memberFor}
}

// Query asks for one page of the people on Indexes, with what they have in Org.
type Query struct {
	Indexes []Index
	Org     string
	Cursor  string
	Limit   int
	// Keep is given the people of one read, and reports for each whether they belong on the page.
	Keep func([]*rights.Standing) ([]bool, error)
}

// maxScan bounds the people that one page reads, so that its cost does not grow with their number.
const maxScan = 1000

// Page returns up to about q.Limit people, each on one page only, and the cursor of the next page or "".
// It takes a few round trips for each index, and for each further hundred people that Keep turns down.
func (r *Roster) Page(ctx context.Context, q Query) (page []*rights.Standing, next string, err error) {
	number, cursor, _ := strings.Cut(q.Cursor, ".")
	i, err := strconv.Atoi(cmp.Or(number, "0"))
	if err != nil || i < 0 {
		return nil, "", refusal.New(refusal.BadRequest,
			"the cursor is not one of ours").Tell("Start again from the first page.")
	}
	for budget := max(maxScan, q.Limit); i < len(q.Indexes); {
		set := q.Indexes[i].set
		members, after, err := record.Page(ctx, r.store, set, cursor, max(q.Limit-len(page), chunkSize))
		if err != nil {
			return nil, "", err
		}
		if len(members) > 0 && (len(page) >= q.Limit || budget <= 0) {
			return page, strconv.Itoa(i) + "." + cursor, nil
		}
		kept, err := r.read(ctx, q, i, members)
		if err != nil {
			return nil, "", err
		}
		for n, member := range members {
			page = append(page, kept[member]...)
			if len(page) >= q.Limit && n+1 < len(members) {
				_, after, err = record.Page(ctx, r.store, set, cursor, n+1)
				if after == "" { // the rest has just left the set
					i++
				}
				return page, strconv.Itoa(i) + "." + after, err
			}
		}
		budget -= len(members)
		cursor = after
		if cursor == "" {
			i++
		}
	}
	return page, "", nil
}

// read returns, by member, those whom some members of q's i-th index stand for and q keeps.
// Someone who is on several lists, or on one under several spellings, counts only at the first.
func (r *Roster) read(ctx context.Context, q Query, i int, members []string) (map[string][]*rights.Standing, error) {
	batch := record.NewBatch(r.store)
	subjects, err := q.Indexes[i].subjectsOf(ctx, batch, members)
	if err != nil {
		return nil, err
	}
	persons, err := r.loader.subjects(ctx, batch, subjects)
	if err != nil {
		return nil, err
	}
	var found []*rights.Standing
	var foundAt []string
	seen := map[string]bool{}
	for _, p := range persons {
		for _, n := range p.Accounts[0].Names {
			subject := p.Spell(n.Subject())
			first, member := firstListing(q.Indexes, p, subject)
			if first != i || seen[subject] || !slices.Contains(members, member) {
				continue
			}
			seen[subject] = true
			if s := p.Own(subject, q.Org); s.IsKnown {
				found = append(found, s)
				foundAt = append(foundAt, member)
			}
		}
	}
	keeps, err := q.Keep(found)
	kept := map[string][]*rights.Standing{}
	for n, isKept := range keeps {
		if isKept {
			kept[foundAt[n]] = append(kept[foundAt[n]], found[n])
		}
	}
	return kept, err
}

// firstListing returns the first of indexes that has subject, or -1, and the member that stands for them there.
func firstListing(indexes []Index, p *loaded, subject string) (int, string) {
	a := p.Account(subject)
	stored := record.Reread[rights.Account](p.batch, accountKey(subject))
	for i, index := range indexes {
		for _, n := range a.Names {
			if member := index.memberFor(stored, n); member != "" && p.Spell(n.Subject()) == subject {
				return i, member
			}
		}
	}
	return -1, ""
}

// Gifts returns the stored grants that a person has given under any name, to up to limit people for each name,
// and whether there are more.
func (r *Roster) Gifts(
	ctx context.Context, giver *rights.Standing, limit int,
) (gifts []rights.Gift, more bool, err error) {
	for _, a := range giver.Person.Linked(giver.Subject) {
		digests, next, err := record.Page(ctx, r.store, recipientsOf(a.ID), "", limit)
		if err != nil {
			return nil, false, err
		}
		more = more || next != ""
		batch := record.NewBatch(r.store)
		subjects, err := accountSubjects(ctx, batch, digests)
		if err != nil {
			return nil, false, err
		}
		recipients, err := r.loader.subjects(ctx, batch, subjects)
		if err != nil {
			return nil, false, err
		}
		for _, p := range recipients {
			for _, n := range p.Accounts[0].Names {
				for _, g := range n.Grants {
					if rights.AccountID(g.By) == a.ID {
						gifts = append(gifts, rights.Gift{Subject: p.Spell(n.Subject()), StoredGrant: g})
					}
				}
			}
		}
	}
	return gifts, more, nil
}

// Sites returns those that the grants of a connection's people name, if its reach is `*`.
func (r *Roster) Sites(ctx context.Context, connection string) (sites []string, err error) {
	for _, set := range []string{sitesMapped(connection), sitesGiven(connection)} {
		named, _, err := record.Page(ctx, r.store, set, "", MaxSites)
		if err != nil {
			return nil, err
		}
		sites = append(sites, named...)
	}
	return sites, nil
}

// Names reports whether the grants of anyone at a connection name org.
func (r *Roster) Names(ctx context.Context, connection, org string) (bool, error) {
	for _, set := range []string{mappedAt(connection, org), givenAt(connection, org)} {
		if members, _, err := record.Page(ctx, r.store, set, "", 1); len(members) > 0 || err != nil {
			return err == nil, err
		}
	}
	return false, nil
}

// Created returns the sites that were made in the console.
func (r *Roster) Created(ctx context.Context) ([]string, error) {
	return membersOf(ctx, r.store, createdSites)
}

// Create adds to them.
func (r *Roster) Create(ctx context.Context, site string) error {
	return record.Apply(ctx, r.store, store.Add(createdSites, site, never))
}

// Refresh lists a connection's people anew if its rules have changed since that was last done. Mapped needs that.
func (r *Roster) Refresh(ctx context.Context, connection string) error {
	return r.index(ctx, r.connection(connection))
}
