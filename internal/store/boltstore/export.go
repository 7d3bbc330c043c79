package boltstore

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/caddysaml/caddy-saml/internal/store"
)

const nameAStore = "name a sound file store, or a back-up of one"

// Export calls each with the ops that would build the file's live content in an empty store:
// first the sets, then the values. It never writes to the file, and calls nothing if the file is damaged.
func Export(path string, now time.Time, each func(store.Op) error) error {
	if info, err := os.Stat(path); err != nil {
		return err
	} else if !info.Mode().IsRegular() || info.Size() == 0 {
		return fmt.Errorf("%s is empty or not a regular file; %s", path, nameAStore)
	}
	f := &file{path: path, damaged: make(chan struct{}), onDamage: func() {}, ifLocked: "stop the server first", ifDamaged: nameAStore}
	err := f.inspect()
	if err == nil {
		err = f.view(func(tx *bolt.Tx) error {
			records := tx.Bucket(recordsBucket)
			// The first walk only verifies the checksums.
			if err := walk(records, now.UnixMicro(), func(store.Op) error { return nil }); err != nil {
				return err
			}
			return walk(records, now.UnixMicro(), each)
		})
	}
	return errors.Join(err, f.close())
}

func walk(records *bolt.Bucket, now int64, visit func(store.Op) error) error {
	if records == nil { // see untouched
		return nil
	}
	return records.ForEach(func(key, data []byte) error {
		if key[0] == indexTag && len(data) == 0 {
			return nil
		}
		r, err := decode(key, data)
		if err != nil || !r.liveAt(now) {
			return err
		}
		var expires time.Time
		if r.expiry != never {
			expires = time.UnixMicro(r.expiry)
		}
		if key[0] == memberTag {
			set, member, _ := bytes.Cut(key[1:], []byte{0})
			return visit(store.Add(string(set), string(member), expires))
		}
		return visit(store.Create(string(key[1:]), bytes.Clone(r.value), expires))
	})
}
