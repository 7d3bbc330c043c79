package people

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// MaxSites is how many sites the console creates, and how many it lists of those that grants name.
const MaxSites = 10_000

// Roster finds who may have a role at a site, and the sites themselves, without reading everyone.
type Roster struct {
	setting
	persons *Persons
	// indexing holds a mutex for each connection.
	indexing *sync.Map
}

// Shelf is one list of people who may belong on a members page.
type Shelf struct {
	set string
	// has reports whether a person is on it. It is nil for a list of tokens.
	has func(*Person) bool
}

// Given lists a connection's people who have a stored grant in org or, for "", a global one or a removal.
func Given(connection, org string) Shelf {
	return Shelf{givenAt(connection, org), func(p *Person) bool {
		return p.Profile.Connection == connection && slices.Contains(p.Standing.scopes(), org)
	}}
}

// Mapped lists a connection's people whose attributes name org or, for "", a global role.
func Mapped(connection, org string) Shelf {
	return Shelf{mappedAt(connection, org), func(p *Person) bool {
		return p.Profile.Connection == connection && slices.Contains(p.Profile.Scopes, org)
	}}
}

// WithTokens lists a connection's people who have a token.
func WithTokens(connection string) Shelf { return Shelf{set: tokensVia(connection)} }

// maxScan bounds the people that one page reads, so that its cost does not grow with their number.
const maxScan = 1000

// Page offers take the people on shelves, each once, from cursor on, until it has taken limit. next is "" after the last page.
func (k *Roster) Page(ctx context.Context, shelves []Shelf, cursor string, limit int, take func(*Person) (bool, error)) (next string, err error) {
	number, cursor, _ := strings.Cut(cursor, ".")
	i, err := strconv.Atoi(number)
	if number != "" && (err != nil || i < 0) {
		return "", refusal.New(refusal.BadRequest, "the cursor is not one of ours").Tell("Start again from the first page.")
	}
	r := k.persons.read()
	for budget := max(maxScan, limit); i < len(shelves); {
		if limit == 0 || budget == 0 {
			// A page that ends with its shelves is the last.
			if more, _, err := record.Page(ctx, k.store, shelves[i].set, cursor, 1); len(more) > 0 || err != nil {
				return strconv.Itoa(i) + "." + cursor, err
			}
			i, cursor = i+1, ""
			continue
		}
		var members []string
		if members, cursor, err = record.Page(ctx, k.store, shelves[i].set, cursor, min(limit, budget)); err != nil {
			return "", err
		}
		for _, member := range members {
			found, err := k.behind(ctx, r, shelves[i], member)
			if err != nil {
				return "", err
			}
			for _, p := range found {
				if first := slices.IndexFunc(shelves, func(s Shelf) bool { return s.has != nil && s.has(p) }); first != i && (first >= 0 || shelves[i].has != nil) {
					continue
				}
				taken, err := take(p)
				if err != nil {
					return "", err
				}
				if taken {
					limit = max(limit-1, 0)
				}
			}
		}
		if budget -= len(members); cursor == "" {
			i++
		}
	}
	return "", nil
}

// behind returns whom a member of a shelf stands for. Of a person's tokens, only the first stands for them.
func (k *Roster) behind(ctx context.Context, r *reading, shelf Shelf, member string) ([]*Person, error) {
	if shelf.has != nil {
		subjects, err := subjectsOf(ctx, k.store, []string{member})
		if err != nil {
			return nil, err
		}
		return r.all(ctx, subjects)
	}
	t, _, err := record.Get[Token](ctx, k.store, tokenPrefix+member)
	if err != nil {
		return nil, err
	}
	var subjects []string
	for _, subject := range t.Subjects() {
		if tokensVia(ConnectionOf(subject)) != shelf.set {
			continue
		}
		theirs, err := record.All[Token](ctx, k.store, tokensOf(subject), tokenPrefix)
		if err != nil {
			return nil, err
		}
		earlier := slices.ContainsFunc(theirs, func(other Token) bool {
			return other.ID < t.ID && slices.ContainsFunc(other.Subjects(), func(s string) bool { return k.connections.spell(s) == k.connections.spell(subject) })
		})
		if !earlier {
			subjects = append(subjects, subject)
		}
	}
	return r.all(ctx, subjects)
}

// Recipients returns up to limit people to whom some spelling of a subject has given a stored grant, and whether there are more.
func (k *Roster) Recipients(ctx context.Context, subject string, limit int) (found []*Person, more bool, err error) {
	digests, next, err := record.Page(ctx, k.store, givenBy(subject), "", limit)
	if err != nil {
		return nil, false, err
	}
	subjects, err := subjectsOf(ctx, k.store, digests)
	if err != nil {
		return nil, false, err
	}
	found, err = k.persons.read().all(ctx, subjects)
	return found, next != "", err
}

// Sites returns those that the grants of a connection's people name, if its reach is `*`.
func (k *Roster) Sites(ctx context.Context, connection string) (sites []string, err error) {
	for _, set := range []string{sitesMapped(connection), sitesGiven(connection)} {
		named, _, err := record.Page(ctx, k.store, set, "", MaxSites)
		if err != nil {
			return nil, err
		}
		sites = append(sites, named...)
	}
	return sites, nil
}

// Names reports whether the grants of anyone at a connection name org.
func (k *Roster) Names(ctx context.Context, connection, org string) (bool, error) {
	for _, set := range []string{mappedAt(connection, org), givenAt(connection, org)} {
		if members, _, err := record.Page(ctx, k.store, set, "", 1); len(members) > 0 || err != nil {
			return err == nil, err
		}
	}
	return false, nil
}

// Created returns the sites that were made in the console.
func (k *Roster) Created(ctx context.Context) ([]string, error) {
	return membersOf(ctx, k.store, createdSites)
}

// Create adds to them.
func (k *Roster) Create(ctx context.Context, site string) error {
	return record.Apply(ctx, k.store, store.Add(createdSites, site, never))
}

const underWay = "under way: "

// listing is all that decides where a connection's profiles are listed.
type listing struct {
	Maps                       []grant.Map
	Reach                      []string
	Everywhere, Listed, Folded bool
	Provided                   string `json:",omitempty"`
}

// listing returns a digest of what decides where c's profiles are listed.
func (cs connections) listing(c *connection.Connection) string {
	return record.Digest(string(record.Encode(listing{
		Maps:       c.Rules.Maps,
		Reach:      c.Rules.Reach.Listed(),
		Everywhere: c.Rules.Reach.All(),
		Listed:     cs.lists(c),
		Folded:     c.Person.Lowercase,
		Provided:   c.Rules.Provided,
	})))
}

// outdateIndex has Index run again if a login is about to be listed under other rules than the rest.
func outdateIndex(ctx context.Context, at setting, c *connection.Connection) error {
	digest, raw, err := record.Get[string](ctx, at.store, indexedPrefix+c.Name)
	if raw == nil || strings.TrimPrefix(digest, underWay) == at.connections.listing(c) {
		return err
	}
	return record.Apply(ctx, at.store, store.Delete(indexedPrefix+c.Name))
}

// Index lists a connection's people anew if its rules have changed since that was last done. Mapped needs that.
func (k *Roster) Index(ctx context.Context, connection string) error {
	c, key := k.connections.named(connection), indexedPrefix+connection
	listing := k.connections.listing(c)
	mu, _ := k.indexing.LoadOrStore(connection, new(sync.Mutex))
	mu.(*sync.Mutex).Lock()
	defer mu.(*sync.Mutex).Unlock()
	if digest, _, err := record.Get[string](ctx, k.store, key); err != nil || digest == listing {
		return err
	}
	if _, err := k.persons.bindings.state(ctx, connection, false); err != nil {
		return err
	}
	digests, err := membersOf(ctx, k.store, profilesVia(connection), standingsVia(connection))
	if err != nil || len(digests) == 0 {
		return err
	}
	// A login under other rules deletes this mark, and the last write then leaves the work to be done again.
	mark := record.Encode(underWay + listing)
	if err := record.Apply(ctx, k.store, store.Put(key, mark, never)); err != nil {
		return err
	}
	err = inParallel(ctx, digests, func(ctx context.Context, digest string) error {
		subject, err := subjectOf(ctx, k.store, digest)
		if subject == "" {
			return err
		}
		if spelled := k.connections.spell(subject); spelled != subject {
			return gather(ctx, k.setting, spelled)
		}
		return changeProfile(ctx, k.setting, subject, func(p *Profile) bool {
			listed, scopes := p.Listed, p.Scopes
			p.list(c, k.connections.lists(c))
			return p.Listed != listed || !slices.Equal(p.Scopes, scopes)
		})
	})
	if err == nil {
		_, err = record.Write(ctx, k.store, store.Swap(key, mark, record.Encode(listing), never))
	}
	return err
}
