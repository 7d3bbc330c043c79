package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net"
	"os"
	"time"

	"github.com/dustin/go-humanize"
	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/boltstore"
	"github.com/caddysaml/caddy-saml/internal/store/record"
	"github.com/caddysaml/caddy-saml/internal/store/redisstore"
	"github.com/caddysaml/caddy-saml/internal/store/storetest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

const (
	// maxCookies is how many of a store's sessions can make requests.
	maxCookies = 100_000
	// sessionsPerWrite shares out the cost of a commit, which rewrites every page it touches.
	sessionsPerWrite = 50
	// writers is low, as large commits would leave the file with more free pages than logins do.
	writers      = 2
	browserAgent = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) " +
		"Chrome/140.0.0.0 Safari/537.36"
)

// population describes a store: one session for each user, spread evenly over the connections.
type population struct {
	redis                 bool
	sessions, connections int
	// provisioned is how many users the first connection has by SCIM.
	// With any, it has `groups`, and the site has `app_cookies`.
	provisioned int
	// release is the commit that serves the store, or "" for this one. This commit fills the store
	// all the same, in the format of the second release.
	release string
	use     use
}

// use keeps apart the stores that a measurement changes for good.
type use int

const (
	forMigration use = iota + 1
	forErasure
)

// at returns p as the module at a commit serves it, from a store of its own.
func (p population) at(release string) population {
	p.release = release
	return p
}

func (p population) String() string {
	name := "saml"
	if p.release != "" {
		name += " at " + p.release
	}
	if p.redis {
		name += ", Redis, "
	} else {
		name += ", file store, "
	}
	if p.provisioned > 0 {
		return name + count(p.provisioned, "provisioned user")
	}
	name += count(p.sessions, "session")
	if p.connections > 1 {
		name += ", " + count(p.connections, "connection")
	}
	return name
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return humanize.Comma(int64(n)) + " " + noun
}

// populations lists, for each kind of store, the usual one and then those that are compared with it.
func (l *lab) populations() (kinds [][]population) {
	for _, redis := range []bool{false, true} {
		if redis && l.redis == "" {
			continue
		}
		kind := []population{{redis: redis, sessions: l.sessions, connections: 1}}
		if l.connections > 1 {
			kind = append(kind, population{redis: redis, sessions: l.sessions, connections: l.connections})
		}
		if l.million && l.sessions != 1e6 {
			kind = append(kind, population{redis: redis, sessions: 1e6, connections: 1})
		}
		kinds = append(kinds, kind)
	}
	return kinds
}

// seeded is a filled store, for one server at a time.
type seeded struct {
	option string   // for the Caddyfile
	file   string   // "" for Redis
	redis  *process // nil for a file
	// cookies has the Cookie header of each user, up to maxCookies.
	cookies []string
	// ids has the SCIM id of each provisioned user.
	ids []string
}

// seed fills p's store the first time that it is asked for.
func (l *lab) seed(ctx context.Context, p population) (*seeded, error) {
	if s := l.stores[p]; s != nil {
		return s, nil
	}
	log.Printf("seeding %s", p)
	s := &seeded{cookies: make([]string, min(p.sessions, maxCookies))}
	target, err := l.openStore(ctx, p, s)
	if err != nil {
		return nil, err
	}
	isEarlier := p.release != "" || p.use == forMigration
	if isEarlier {
		target = withoutAddresses{Store: target}
	}
	recordsIn := func(s store.Store) people.Records {
		return people.NewDB(s, people.Options{Now: time.Now, Audit: zap.NewNop()}).
			Records(connection.NewSnapshot(new(grant.Catalog), false))
	}
	add := func(records people.Records, i int) error {
		cookie, err := signIn(ctx, records, user(i), tenant(i%p.connections))
		if i < len(s.cookies) {
			s.cookies[i] = "__Host-saml=" + cookie.Value
		}
		return err
	}
	// A connection's first login writes what the others read, so it cannot be batched.
	first := min(p.connections, p.sessions)
	unbatched := recordsIn(target)
	if err := each(ctx, first, writers, func(i int) error { return add(unbatched, i) }); err != nil {
		return nil, errors.Join(err, target.Close())
	}
	err = each(ctx, (p.sessions+sessionsPerWrite-1)/sessionsPerWrite, writers, func(n int) error {
		b := &storetest.Batch{Store: target}
		records := recordsIn(b)
		for i := max(n*sessionsPerWrite, first); i < min((n+1)*sessionsPerWrite, p.sessions); i++ {
			if err := add(records, i); err != nil {
				return err
			}
		}
		return target.Write(ctx, b.Ops...)
	})
	if err == nil {
		s.ids, err = provision(ctx, target, p.provisioned)
	}
	if err == nil && isEarlier {
		err = unmigrate(ctx, target, min(p.connections, p.sessions))
	}
	l.stores[p] = s
	err = errors.Join(err, target.Close())
	if err == nil && isEarlier {
		err = s.setEarlierVersion(ctx)
	}
	return s, err
}

// openStore makes an empty store, and notes in s where it is. Redis syncs every write, as the file store does.
func (l *lab) openStore(ctx context.Context, p population, s *seeded) (store.Store, error) {
	dir, err := os.MkdirTemp(l.dir, "store-")
	if err != nil {
		return nil, err
	}
	if !p.redis {
		s.file = dir + "/sessions.db"
		s.option = fmt.Sprintf("store file %q", s.file)
		return boltstore.Open(s.file, boltstore.Options{})
	}
	addr, err := l.freeAddress()
	if err != nil {
		return nil, err
	}
	ip, port, _ := net.SplitHostPort(addr)
	s.option = "store redis redis://" + addr
	s.redis, err = l.start(ctx, addr, l.redis, "--bind", ip, "--port", port, "--dir", dir,
		"--save", "", "--appendonly", "yes", "--appendfsync", "always", "--auto-aof-rewrite-percentage", "0")
	if err != nil {
		return nil, err
	}
	return redisstore.Open(redisstore.Config{URL: "redis://" + addr})
}

// signIn stores what is left of a login once its replay records have expired.
func signIn(ctx context.Context, records people.Records, u user, t tenant) (people.Cookie, error) {
	now := time.Now()
	id := people.Identity{
		Key:           record.NewID(),
		Connection:    t.connection(),
		User:          u.email(),
		NameID:        assertion.NameID{Value: u.email(), Format: testidp.Email},
		SessionIndex:  record.NewSecret(),
		Authenticated: now,
		AuthnInstant:  now.Truncate(time.Millisecond),
		AuthnContext:  testidp.PasswordClass,
		Expires:       now.Add(12 * time.Hour),
	}
	profile := people.Profile{
		Connection: id.Connection,
		User:       id.User,
		Email:      u.email(),
		Name:       u.name(),
		Org:        t.org(),
		Issued:     now.Truncate(time.Millisecond),
		Keep:       now.AddDate(0, 0, 30),
	}
	for _, a := range u.attributes(t, nil) {
		profile.Attributes = append(profile.Attributes, grant.Attribute{Name: a.Name, Values: a.Values})
	}
	accepted, err := records.Logins.Accept(ctx, people.Login{
		IdP:     t.entityID(),
		Profile: profile,
		Handoff: people.Handoff{Identity: id, Origin: origin},
	})
	if err != nil {
		return people.Cookie{}, err
	}
	browser := people.Browser{CookieHost: host, Agent: "Chrome on Linux"}
	cookie, _, err := records.Sessions.Attach(ctx, accepted.Code, browser, people.Tie{}, id, "")
	return cookie, err
}
