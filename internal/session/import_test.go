package session

import (
	"errors"
	"path/filepath"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/boltstore"
	"github.com/caddysaml/caddy-saml/internal/store/storetest"
)

// Each refusal has one cause only, so that no check can stand in for another.
func TestImportNeedsAnUnusedStore(t *testing.T) {
	const key = tokenPrefix + "id"
	var never time.Time
	importing := func(k *Keeper, key string) error {
		_, err := k.Import(t.Context(), func(each func(store.Op) error) error { return each(store.Create(key, []byte("imported"), never)) })
		return err
	}
	for name, c := range map[string]struct {
		before func(*testing.T, *Keeper)
		want   error
		// value is what key holds afterwards.
		value string
	}{
		"unused": {func(*testing.T, *Keeper) {}, nil, "imported"},
		"with a session": {func(t *testing.T, k *Keeper) {
			storetest.Write(t, k.Store, store.Add(allSessions, "id", never))
		}, ErrInUse, ""},
		"imported into": {func(t *testing.T, k *Keeper) {
			if err := importing(k, "other"); err != nil {
				t.Fatal(err)
			}
		}, ErrInUse, ""},
		"with the same record": {func(t *testing.T, k *Keeper) {
			storetest.Write(t, k.Store, store.Put(key, []byte("newer"), never))
		}, ErrInUse, "newer"},
	} {
		t.Run(name, func(t *testing.T) {
			s, err := boltstore.Open(filepath.Join(t.TempDir(), "sessions.db"), boltstore.Options{})
			if err != nil {
				t.Fatal(err)
			}
			defer s.Close()
			k := &Keeper{Store: s, Now: time.Now}
			c.before(t, k)
			if err := importing(k, key); !errors.Is(err, c.want) {
				t.Errorf("got %v, want %v", err, c.want)
			}
			if value, _ := s.Get(t.Context(), key); string(value) != c.value {
				t.Errorf("the record is %q, want %q", value, c.value)
			}
		})
	}
}
