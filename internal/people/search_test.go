package people

import (
	"fmt"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/boltstore"
	"github.com/caddysaml/caddy-saml/internal/store/record"
	"github.com/caddysaml/caddy-saml/internal/store/redisstore"
	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testconn"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// operatorOf returns the operator of a new store, "file" or "redis", that has these profiles at the connection corp.
func operatorOf(t testing.TB, kind string, profiles []Profile) *Operator {
	var s store.Store
	var err error
	if kind == "file" {
		s, err = boltstore.Open(filepath.Join(t.TempDir(), "store"), boltstore.Options{})
	} else {
		s, err = redisstore.Open(redisstore.Config{URL: redistest.Start(t, redistest.Options{}).URL()})
	}
	testenv.Must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	snapshot := testconn.Snapshot(t, false, connection.Spec{
		Name:          "corp",
		Organizations: []string{"*"},
		IdP:           connection.IdP{Metadata: testidp.New("https://idp.test/", "https://idp.test/sso").Metadata()},
	})
	records := NewDB(s, Options{Now: time.Now, Audit: zap.NewNop()}).Records(snapshot)
	testenv.Must(t, records.Upkeep.Settle(t.Context()))
	keep := time.Now().Add(time.Hour)
	for chunk := range slices.Chunk(profiles, 500) {
		var ops []store.Op
		for _, p := range chunk {
			p.Connection = "corp"
			p.Keep = keep
			ops = append(ops, store.Put(profileKey(p.Subject()), record.Encode(p), keep))
			ops = append(ops, adding(profileEntries(&p), keep)...)
		}
		testenv.Must(t, s.Write(t.Context(), ops...))
	}
	return records.Operator
}

func numberedProfiles(count int) (profiles []Profile) {
	for i := range count {
		profiles = append(profiles, Profile{
			User:       fmt.Sprintf("00u%017d", i),
			Email:      fmt.Sprintf("user%06d@example.com", i),
			Name:       fmt.Sprintf("User %06d", i),
			Attributes: grant.Attributes{{Name: "groups", Values: []string{"Everyone", "Staff", "Engineering"}}},
		})
	}
	return profiles
}

// searchAll returns the subjects on all pages, in order.
func searchAll(t *testing.T, o *Operator, q Search) (subjects []string) {
	t.Helper()
	for {
		page, next, err := o.Search(t.Context(), q)
		testenv.Must(t, err)
		if len(page) > q.Limit {
			t.Errorf("a page has %d people, and the limit is %d", len(page), q.Limit)
		}
		for _, found := range page {
			subjects = append(subjects, found.Subject)
		}
		if next == "" {
			return slices.Sorted(slices.Values(subjects))
		}
		q.Cursor = next
	}
}

func TestSearchFindsSubjectsAddressesAndNames(t *testing.T) {
	o := operatorOf(t, "file", []Profile{
		{User: `EU\ada`, Email: "a&l@example.com", Name: `Éa "Ada" <L>`},
		{User: "auth0|7", Name: "Bo", Attributes: grant.Attributes{{Name: "manager", Values: []string{"Ada"}}}},
	})
	ada := []string{`corp|EU\ada`}
	bo := []string{"corp|auth0|7"}
	both := slices.Concat(ada, bo)
	for text, want := range map[string][]string{
		"ADA": ada, `eu\`: ada, "A&L@": ada, `éa "ada" <`: ada, `corp|eu\ada`: ada, "rp|E": ada,
		"h0|7": bo, "corp|auth0|7": bo,
		"": both, "orp": both,
		"other|auth0": nil, "keep": nil, "manager": nil,
	} {
		if got := searchAll(t, o, Search{Text: text, Limit: 1}); !slices.Equal(got, want) {
			t.Errorf("%q finds %q, want %q", text, got, want)
		}
	}
}

func TestSearchListsEveryoneOnce(t *testing.T) {
	for _, kind := range []string{"file", "redis"} {
		o := operatorOf(t, kind, numberedProfiles(scanChunk+200))
		subjects := searchAll(t, o, Search{Text: "7@", Limit: 30})
		testenv.Equal(t, kind+": people found", len(subjects), 220)
		testenv.Equal(t, kind+": distinct people", len(slices.Compact(subjects)), 220)
	}
}

// BenchmarkSearch searches 100,000 people. The text that fits nobody has it read them all.
func BenchmarkSearch(b *testing.B) {
	for _, kind := range []string{"file", "redis"} {
		o := operatorOf(b, kind, numberedProfiles(100_000))
		for text, want := range map[string]int{"nobody": 0, "user054321@": 1, "example": 100} {
			b.Run(kind+"/"+text, func(b *testing.B) {
				for b.Loop() {
					page, _, err := o.Search(b.Context(), Search{Text: text, Limit: 100})
					testenv.Must(b, err)
					testenv.Equal(b, "people found", len(page), want)
				}
			})
		}
	}
}
