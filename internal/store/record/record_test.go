package record

import (
	"path/filepath"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/boltstore"
)

func TestOnlyOurVersionIsRead(t *testing.T) {
	s, err := boltstore.Open(filepath.Join(t.TempDir(), "db"), boltstore.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	for value, want := range map[string]refusal.Code{
		"\x017": "",
		"\x027": refusal.StoreUnavailable,
		"\x01{": refusal.StoreUnavailable,
	} {
		if err := Apply(t.Context(), s, store.Put("k", []byte(value), time.Time{})); err != nil {
			t.Fatal(err)
		}
		if n, _, err := Get[int](t.Context(), s, "k"); refusal.CodeOf(err) != want || err == nil && n != 7 {
			t.Errorf("%q gives %d, %v", value, n, err)
		}
	}
}
