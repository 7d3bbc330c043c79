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

const remedyNameAStore = "name a sound file store, or a back-up of one"

// Export calls each with the ops that would build the file's live content in an empty store:
// first the sets, then the values. It never writes to the file, and calls nothing if the file is damaged.
func Export(path string, now time.Time, each func(store.Op) error) error {
	f, err := openToRead(path)
	if err != nil {
		return err
	}
	err = f.view(func(tx *bolt.Tx) error {
		records := tx.Bucket(recordsBucket)
		// The first walk only verifies the checksums.
		if err := walk(records, now.UnixMicro(), func(store.Op) error { return nil }); err != nil {
			return err
		}
		return walk(records, now.UnixMicro(), each)
	})
	return errors.Join(err, f.close())
}

// ErrUnused reports a file that is absent or empty, so that a server would start a store there.
var ErrUnused = errors.New("there is no store yet")

// OpenReader opens the file at path without ever writing to it. No server can start on it until it is closed.
func OpenReader(path string) (store.Reader, error) {
	info, err := os.Stat(path)
	isEmpty := err == nil && info.Mode().IsRegular() && info.Size() == 0
	if os.IsNotExist(err) || isEmpty {
		return nil, ErrUnused
	}
	f, err := openToRead(path)
	if err != nil {
		return nil, err
	}
	return newStore(f, store.NewChanges(), Options{}), nil
}

func openToRead(path string) (*file, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() || info.Size() == 0 {
		return nil, fmt.Errorf("%s is empty or not a regular file; %s", path, remedyNameAStore)
	}
	f := &file{
		path:      path,
		damaged:   make(chan struct{}),
		onDamage:  func() {},
		ifLocked:  "stop the server first",
		ifDamaged: remedyNameAStore,
	}
	if err := f.inspect(); err != nil {
		return nil, errors.Join(err, f.close())
	}
	return f, nil
}

// walk calls visit with the op that would create each live record.
func walk(records *bolt.Bucket, now int64, visit func(store.Op) error) error {
	if records == nil { // see neverCommitted
		return nil
	}
	return records.ForEach(func(key, data []byte) error {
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
		value, err := r.value()
		if err != nil {
			return err
		}
		return visit(store.Create(string(key[1:]), value, expires))
	})
}
