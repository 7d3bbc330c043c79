package boltstore

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/storetest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

var forever time.Time

func tempPath(t testing.TB) string { return filepath.Join(t.TempDir(), "saml", "store.db") }

func mustOpen(t testing.TB, path string, opts Options) *Store {
	t.Helper()
	s, err := Open(path, opts)
	testenv.Must(t, err)
	t.Cleanup(func() { testenv.Must(t, s.Close()) })
	return s
}

// inspect returns how many commits the file has seen and how many entries it holds.
func inspect(t *testing.T, s *Store) (commits, entries int) {
	t.Helper()
	testenv.Must(t, s.file.view(func(tx *bolt.Tx) error {
		commits = tx.ID()
		entries = tx.Bucket(recordsBucket).Stats().KeyN
		return nil
	}))
	return commits, entries
}

func TestConformance(t *testing.T) {
	storetest.Run(t, func(t *testing.T) (a, b store.Store) {
		s := mustOpen(t, tempPath(t), Options{})
		return s, s
	})
}

func TestReopen(t *testing.T) {
	path := tempPath(t)
	s := mustOpen(t, path, Options{})
	storetest.Write(t, s, store.Put("k", []byte("v"), forever), store.Add("set", "m", time.Now().Add(time.Hour)))
	testenv.Must(t, s.Close())

	s = mustOpen(t, path, Options{})
	storetest.WantValue(t, s, "k", "v")
	storetest.WantMembers(t, s, "set", "m")

	for name, want := range map[string]os.FileMode{path: 0o600, filepath.Dir(path): 0o700} {
		info, err := os.Stat(name)
		testenv.Must(t, err)
		if got := info.Mode().Perm(); got != want && runtime.GOOS != "windows" {
			t.Errorf("%s has mode %v; want %v", name, got, want)
		}
	}
}

// The file holds what this test looks for, as format version 1 writes it. It must never be regenerated.
func TestFormatVersion1(t *testing.T) {
	data, err := os.ReadFile("testdata/format1.db")
	testenv.Must(t, err)
	var year atomic.Int64
	year.Store(2029)
	s := mustOpen(t, fileWith(t, data), Options{Now: func() time.Time {
		return time.Date(int(year.Load()), 1, 1, 0, 0, 0, 0, time.UTC)
	}})
	storetest.WantValue(t, s, "until 2030", "brief")
	storetest.WantMembers(t, s, "set", "forever", "until 2030")

	year.Store(2030)
	storetest.WantValue(t, s, "forever", "lasting")
	storetest.WantAbsent(t, s, "until 2030")
	storetest.WantMembers(t, s, "set", "forever")
	wantFormat(t, s, "1")
	_, err = s.sweep(new(sweeper))
	testenv.Must(t, err)
	if _, entries := inspect(t, s); entries != 2 {
		t.Errorf("%d entries outlive the sweep; want 2", entries)
	}
	wantFormat(t, s, compressedFormat)
}

func TestUpgradeShutsEarlierReleasesOut(t *testing.T) {
	data, err := os.ReadFile("testdata/format1.db")
	testenv.Must(t, err)
	s := mustOpen(t, fileWith(t, data), Options{})
	wantFormat(t, s, "1")
	testenv.Must(t, s.Upgrade(t.Context()))
	wantFormat(t, s, format)
}

func wantFormat(t *testing.T, s *Store, want string) {
	t.Helper()
	testenv.Must(t, s.file.view(func(tx *bolt.Tx) error {
		if got := string(tx.Bucket(formatBucket).Get(formatKey)); got != want {
			t.Errorf("the file has format %q; want %q", got, want)
		}
		return nil
	}))
}

func TestWritesShareCommits(t *testing.T) {
	const writers = 100
	s := mustOpen(t, tempPath(t), Options{})
	before, _ := inspect(t, s)

	// Holding the file makes the writers queue, as a slow disk would.
	s.file.beginLock.Lock()
	var started, finished sync.WaitGroup
	started.Add(writers)
	for i := range writers {
		finished.Go(func() {
			started.Done()
			if err := s.Write(t.Context(), store.Put(fmt.Sprint(i), nil, forever)); err != nil {
				t.Error(err)
			}
		})
	}
	started.Wait()
	s.file.beginLock.Unlock()
	finished.Wait()
	after, entries := inspect(t, s)
	if after-before > writers/4 || entries != writers {
		t.Errorf("%d writers made %d commits and %d entries", writers, after-before, entries)
	}

	if s.Write(t.Context(), store.Delete("absent"), store.Create("0", nil, forever)) == nil {
		t.Error("no conflict")
	}
	if now, _ := inspect(t, s); now != after {
		t.Error("a Write that changed nothing made a commit")
	}
}

func TestSweep(t *testing.T) {
	start := time.Now()
	var elapsed atomic.Int64
	s, err := open(tempPath(t), Options{
		Now:     func() time.Time { return start.Add(time.Duration(elapsed.Load())) },
		OnError: func(err error) { t.Error(err) },
	}, 10*time.Millisecond)
	testenv.Must(t, err)
	defer s.Close()

	soon := start.Add(time.Minute)
	late := start.Add(time.Hour)
	ops := []store.Op{
		store.Put("extended", []byte("v"), soon), store.Put("extended", []byte("v"), late),
		store.Add("set", "immortal", soon), store.Add("set", "immortal", forever),
		store.Put("deleted", nil, late), store.Delete("deleted"),
	}
	for i := range 2 * sweepBatch {
		ops = append(ops, store.Put(fmt.Sprint(i), nil, soon), store.Add("set", fmt.Sprint(i), soon))
	}
	storetest.Write(t, s, ops...)
	before, _ := inspect(t, s)

	elapsed.Store(int64(time.Minute))
	storetest.WantAbsent(t, s, "0")
	storetest.WantMembers(t, s, "set", "immortal")
	testenv.Eventually(t, "only two records are left", func() bool {
		_, entries := inspect(t, s)
		return entries == 2
	})
	if after, _ := inspect(t, s); after-before < 4 || after-before > 6 {
		t.Errorf("four batches and two records took %d commits", after-before)
	}
	storetest.WantValue(t, s, "extended", "v")
}

// A round ends after so many live records, and the next goes on from there.
func TestSweepWalksInRounds(t *testing.T) {
	s := mustOpen(t, tempPath(t), Options{})
	past := time.Unix(1, 0)
	ops := []store.Op{store.Put("a", nil, past), store.Put("z", nil, past)}
	for i := range 3 * sweepBatch {
		ops = append(ops, store.Put(fmt.Sprint("live", i), nil, forever))
	}
	storetest.Write(t, s, ops...)
	progress := sweeper{passed: sweepRound - sweepBatch}
	for _, expired := range []int{1, 0} {
		for more := true; more; {
			var err error
			more, err = s.sweep(&progress)
			testenv.Must(t, err)
		}
		if _, entries := inspect(t, s); entries != 3*sweepBatch+expired {
			t.Errorf("%d expired records are left; want %d", entries-3*sweepBatch, expired)
		}
	}
	if progress.next != nil {
		t.Errorf("the sweep would go on at %q, and not from the start", progress.next)
	}
}

type writerFunc func([]byte) (int, error)

func (w writerFunc) Write(p []byte) (int, error) { return w(p) }

func TestBackup(t *testing.T) {
	path := tempPath(t)
	s := mustOpen(t, path, Options{})
	storetest.Write(t, s, store.Put("k", []byte("before"), forever), store.Add("set", "m", forever))

	var backup bytes.Buffer
	testenv.Must(t, s.Backup(writerFunc(func(p []byte) (int, error) {
		storetest.Write(t, s, store.Put("k", []byte("during"), forever), store.Remove("set", "m"))
		return backup.Write(p)
	})))
	restored := mustOpen(t, fileWith(t, backup.Bytes()), Options{})
	storetest.WantValue(t, restored, "k", "before")
	storetest.WantMembers(t, restored, "set", "m")
	storetest.Write(t, restored, store.Take("k"))

	if s.Backup(writerFunc(func([]byte) (int, error) { return 0, os.ErrClosed })) == nil {
		t.Error("Backup hides its writer's failure")
	}
	if files, _ := os.ReadDir(filepath.Dir(path)); len(files) != 1 {
		t.Errorf("Backup leaves files behind: %v", files)
	}
}
