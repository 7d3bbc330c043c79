package people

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
	importing := func(s store.Store, key string) error {
		_, err := Import(t.Context(), s, time.Now(), func(each func(store.Op) error) error {
			return each(store.Create(key, []byte("imported"), never))
		})
		return err
	}
	for name, c := range map[string]struct {
		before func(*testing.T, store.Store)
		want   error
		// value is what key holds afterwards.
		value string
	}{
		"unused": {before: func(*testing.T, store.Store) {}, want: nil, value: "imported"},
		"with a session": {
			before: func(t *testing.T, s store.Store) {
				storetest.Write(t, s, store.Add(allSessions, "id", never))
			},
			want:  ErrInUse,
			value: "",
		},
		"imported into": {
			before: func(t *testing.T, s store.Store) {
				if err := importing(s, "other"); err != nil {
					t.Fatal(err)
				}
			},
			want:  ErrInUse,
			value: "",
		},
		"with the same record": {
			before: func(t *testing.T, s store.Store) {
				storetest.Write(t, s, store.Put(key, []byte("newer"), never))
			},
			want:  ErrInUse,
			value: "newer",
		},
	} {
		t.Run(name, func(t *testing.T) {
			s, err := boltstore.Open(filepath.Join(t.TempDir(), "sessions.db"), boltstore.Options{})
			if err != nil {
				t.Fatal(err)
			}
			defer s.Close()
			c.before(t, s)
			if err := importing(s, key); !errors.Is(err, c.want) {
				t.Errorf("got %v, want %v", err, c.want)
			}
			if value, _ := s.Get(t.Context(), key); string(value) != c.value {
				t.Errorf("the record is %q, want %q", value, c.value)
			}
		})
	}
}
