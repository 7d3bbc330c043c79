package boltstore

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/storetest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

const sampleKeys = 100

// sampleValue repeats little, so that it is compressed and still fills pages.
var sampleValue = "sample" + fmt.Sprint(rand.New(rand.NewPCG(1, 1)).Perm(100)) + strings.Repeat("!", 100)

func fileWith(t *testing.T, data []byte) string {
	path := filepath.Join(t.TempDir(), "store.db")
	testenv.Must(t, os.WriteFile(path, data, 0o600))
	return path
}

// sample returns a sound store file of many pages.
func sample(t *testing.T) []byte {
	s := mustOpen(t, tempPath(t), Options{})
	var ops []store.Op
	for i := range sampleKeys {
		ops = append(ops, store.Put(fmt.Sprint(i), []byte(sampleValue), forever))
	}
	storetest.Write(t, s, ops...)
	var data bytes.Buffer
	testenv.Must(t, s.Backup(&data))
	return data.Bytes()
}

// edited returns data as plain bbolt leaves it after fn.
func edited(t *testing.T, data []byte, fn func(*bolt.Tx) error) []byte {
	path := fileWith(t, data)
	db, err := bolt.Open(path, 0o600, &bolt.Options{NoFreelistSync: true})
	testenv.Must(t, err)
	testenv.Must(t, errors.Join(db.Update(fn), db.Close()))
	data, err = os.ReadFile(path)
	testenv.Must(t, err)
	return data
}

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Fatalf("got %v; want an error with %q", err, part)
		}
	}
}

func wantUntouched(t *testing.T, path string, want []byte) {
	t.Helper()
	if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("the file was changed (%v)", err)
	}
}

func TestOpenRefuses(t *testing.T) {
	sound := sample(t)
	page := os.Getpagesize()
	version := func(v string) []byte {
		return edited(t, sound, func(tx *bolt.Tx) error { return tx.Bucket(formatBucket).Put(formatKey, []byte(v)) })
	}
	for name, test := range map[string]struct {
		data []byte
		want string
	}{
		"short text":    {data: []byte("hello"), want: "restore a backup"},
		"garbage":       {data: bytes.Repeat([]byte("garbage"), 10_000), want: "restore a backup"},
		"one page left": {data: sound[:page], want: "restore a backup"},
		"half left":     {data: sound[:len(sound)/2], want: "cut short"},
		"only meta pages": {
			data: append(bytes.Clone(sound[:2*page]), make([]byte, len(sound))...),
			want: "restore a backup",
		},
		"newer version":   {data: version("5"), want: `format version "5"`},
		"unknown version": {data: version("x"), want: `format version "x"`},
		"foreign": {
			data: edited(t, nil, func(tx *bolt.Tx) error {
				_, err := tx.CreateBucket([]byte("other"))
				return err
			}),
			want: "some other program",
		},
	} {
		t.Run(name, func(t *testing.T) {
			path := fileWith(t, test.data)
			_, err := Open(path, Options{})
			wantError(t, err, path, test.want)
			wantUntouched(t, path, test.data)

			testenv.Must(t, os.WriteFile(path, sound, 0o600))
			storetest.WantValue(t, mustOpen(t, path, Options{}), "0", sampleValue)
		})
	}
}

func TestOpenRefusesPlaces(t *testing.T) {
	path := tempPath(t)
	first := mustOpen(t, path, Options{})
	for path, want := range map[string]string{
		path:                         "locked by another process",
		filepath.Dir(path):           "not a regular file",
		filepath.Join(path, "below"): "may write there",
	} {
		_, err := Open(path, Options{})
		wantError(t, err, path, want)
	}
	storetest.Write(t, first, store.Put("k", nil, forever))
}

func TestOpenFinishesFirstStart(t *testing.T) {
	bare := fileWith(t, nil)
	db, err := bolt.Open(bare, 0o600, nil)
	testenv.Must(t, err)
	testenv.Must(t, db.Close())
	for _, path := range []string{fileWith(t, nil), bare} {
		storetest.Write(t, mustOpen(t, path, Options{}), store.Create("k", nil, forever))
	}
}

// Whatever page is bad, the store gives right answers or reports damage, and lets go of the file.
func TestBadPages(t *testing.T) {
	sound := sample(t)
	page := os.Getpagesize()
	path := fileWith(t, nil)
	var atOpen, later int
	for start := 2 * page; start < len(sound); start += page {
		for name, spoil := range map[string]func(p []byte){
			"zeroed":       func(p []byte) { clear(p) },
			"filled":       func(p []byte) { copy(p, bytes.Repeat([]byte{0xa5}, page)) },
			"value struck": func(p []byte) { copy(p, bytes.Replace(p, []byte("sample"), []byte("simple"), 1)) },
		} {
			data := bytes.Clone(sound)
			spoil(data[start : start+page])
			testenv.Must(t, os.WriteFile(path, data, 0o600))
			s, err := Open(path, Options{})
			if err != nil {
				atOpen++
			} else {
				for i := 0; i < sampleKeys && err == nil; i++ {
					var value []byte
					value, err = s.Get(t.Context(), fmt.Sprint(i))
					if err == nil && string(value) != sampleValue {
						t.Fatalf("page %d %s: got a wrong value", start/page, name)
					}
				}
				if err != nil {
					later++
					wantError(t, s.Write(t.Context(), store.Put("new", nil, forever)), "damaged")
				}
				testenv.Must(t, s.Close())
			}
			if err != nil {
				wantError(t, err, path, "damaged", "restore a backup")
			}
			wantUntouched(t, path, data)
		}
	}
	if atOpen == 0 || later == 0 {
		t.Errorf("damage was found %d times at Open and %d times later; want both", atOpen, later)
	}
}

func TestTruncatedWhileOpen(t *testing.T) {
	sound := sample(t)
	for _, size := range []int{0, 2 * os.Getpagesize()} {
		for name, call := range map[string]func(*Store) error{
			"Get": func(s *Store) error {
				_, err := s.Get(t.Context(), "0")
				return err
			},
			"Write": func(s *Store) error { return s.Write(t.Context(), store.Delete("0")) },
		} {
			t.Run(fmt.Sprint(name, " at ", size), func(t *testing.T) {
				path := fileWith(t, sound)
				s := mustOpen(t, path, Options{})
				cached := storetest.Cache(t, s, store.Watched+"k")
				if err := os.Truncate(path, int64(size)); err != nil {
					t.Skipf("this system protects a mapped file: %v", err)
				}
				wantError(t, call(s), path, "damaged")
				wantError(t, call(s), path, "damaged")
				if cached.Good() {
					t.Error("copies are still trusted")
				}
				testenv.Must(t, s.Close())
				wantUntouched(t, path, sound[:size])

				testenv.Must(t, os.WriteFile(path, sound, 0o600))
				testenv.Must(t, call(mustOpen(t, path, Options{})))
			})
		}
	}
}

func TestSweepReportsDamage(t *testing.T) {
	data := edited(t, sample(t), func(tx *bolt.Tx) error {
		return tx.Bucket(recordsBucket).Put(valueKey("99"), []byte("no checksum fits this"))
	})
	failures := make(chan error, 1)
	s, err := open(fileWith(t, data), Options{OnError: func(err error) {
		select {
		case failures <- err:
		default:
		}
	}}, time.Millisecond)
	testenv.Must(t, err)
	defer s.Close()
	testenv.Eventually(t, "OnError is called", func() bool { return len(failures) > 0 })
	wantError(t, <-failures, "expired records", "damaged")
}
