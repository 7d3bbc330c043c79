package main

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/redis/rueidis"
	bolt "go.etcd.io/bbolt"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// The second release stored sessions, profiles and SCIM's records as this commit does. So its store can be made
// by leaving out the records of addresses, and setting back the marks of the format.

// withoutAddresses is a store that drops the records of addresses.
type withoutAddresses struct{ store.Store }

func (w withoutAddresses) Write(ctx context.Context, ops ...store.Op) error {
	isAddress := func(op store.Op) bool { return strings.HasPrefix(op.Key, store.Watched+"d:@") }
	return w.Store.Write(ctx, slices.DeleteFunc(slices.Clone(ops), isAddress)...)
}

// unmigrate writes the records that say how far a store has been migrated as that release did.
func unmigrate(ctx context.Context, target store.Store, connections int) error {
	ops := []store.Op{store.Put("migrated", record.Encode(true), time.Time{})}
	for t := range tenant(connections) {
		binding := record.Encode(map[string]string{"idp": t.entityID()})
		ops = append(ops, store.Put(store.Watched+"c:"+record.Digest(t.connection()), binding, time.Time{}))
	}
	return target.Write(ctx, ops...)
}

// setEarlierVersion gives a store that has been closed the format version of that release.
func (s *seeded) setEarlierVersion(ctx context.Context) error {
	if s.redis == nil {
		db, err := bolt.Open(s.file, 0o600, nil)
		if err != nil {
			return err
		}
		err = db.Update(func(tx *bolt.Tx) error {
			return tx.Bucket([]byte("caddy-saml")).Put([]byte("format"), []byte("3"))
		})
		return errors.Join(err, db.Close())
	}
	client, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{s.redis.addr}, DisableCache: true})
	if err != nil {
		return err
	}
	defer client.Close()
	return client.Do(ctx, client.B().Set().Key("saml:format").Value("2").Build()).Error()
}
