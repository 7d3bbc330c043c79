package laws

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/boltstore"
	"github.com/caddysaml/caddy-saml/internal/store/record"
	"github.com/caddysaml/caddy-saml/internal/store/redisstore"
	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// backend is where worlds keep their records. Each world has a place of its own there.
type backend interface {
	open(place string, now func() time.Time) (store.Store, error)
	discard(place string)
	// isShared is whether nodes must reckon with others.
	isShared() bool
}

// files is a folder of file stores.
type files string

// newFiles prefers a folder in memory, since a history would spend most of its time in fsync.
func newFiles(t testing.TB) files {
	folder, err := os.MkdirTemp("/dev/shm", "laws")
	if err != nil {
		return files(t.TempDir())
	}
	t.Cleanup(func() { os.RemoveAll(folder) })
	return files(folder)
}

func (f files) open(place string, now func() time.Time) (store.Store, error) {
	return boltstore.Open(filepath.Join(string(f), place), boltstore.Options{Now: now})
}

func (f files) discard(place string) { os.Remove(filepath.Join(string(f), place)) }

func (files) isShared() bool { return false }

// redisServer is the address of one.
type redisServer string

func newRedis(t *testing.T) redisServer {
	return redisServer(redistest.Start(t, redistest.Options{}).Addr)
}

func (r redisServer) open(place string, _ func() time.Time) (store.Store, error) {
	return redisstore.Open(redisstore.Config{URL: "redis://" + string(r), Prefix: place + ":"})
}

func (redisServer) discard(string) {}

func (redisServer) isShared() bool { return true }

var errCut = errors.New("the node has lost the store")

// nodeStore is a node's way to the store. While it has a hook, it applies each write piece by piece, as Cluster does.
type nodeStore struct {
	store.Store
	// onWrite, if set, is told of each write.
	onWrite func()
	// hook is called before and after each piece. An error from it ends the write.
	hook func() error
	// conflicts counts the pieces whose condition has failed.
	conflicts int
}

func (s *nodeStore) Write(ctx context.Context, ops ...store.Op) error {
	if s.onWrite != nil {
		s.onWrite()
	}
	if s.hook == nil {
		return s.Store.Write(ctx, ops...)
	}
	for done := 0; done < len(ops); {
		piece := firstPiece(ops[done:])
		if err := s.hook(); err != nil {
			return err
		}
		err := s.Store.Write(ctx, piece...)
		if conflict, ok := errors.AsType[*store.Conflict](err); ok {
			s.conflicts++
			return &store.Conflict{Index: done + conflict.Index}
		}
		if err != nil {
			return err
		}
		if err := s.hook(); err != nil {
			return err
		}
		done += len(piece)
	}
	return nil
}

// firstPiece returns the first op, and those right after it that have its hash tag.
func firstPiece(ops []store.Op) []store.Op {
	tag := hashTag(ops[0].Key)
	size := 1
	for tag != "" && size < len(ops) && hashTag(ops[size].Key) == tag {
		size++
	}
	return ops[:size]
}

func hashTag(key string) string {
	_, rest, _ := strings.Cut(key, "{")
	tag, _, closed := strings.Cut(rest, "}")
	if !closed {
		return ""
	}
	return tag
}

func TestAWriteIsCutOnlyBetweenTags(t *testing.T) {
	keys := []string{"a{x}", "b{x}", "c{y}", "d", "e"}
	for calls, want := range []int{0, 2, 2, 3, 3, 4, 4, 5} {
		opened, err := newFiles(t).open(record.NewID(), time.Now)
		testenv.Must(t, err)
		defer opened.Close()
		cutting := &nodeStore{Store: opened, hook: failAfter(calls)}
		var ops []store.Op
		for _, key := range keys {
			ops = append(ops, store.Put(key, []byte("value"), time.Time{}))
		}
		testenv.Equal(t, "the error", cutting.Write(t.Context(), ops...), errCut)
		for i, key := range keys {
			_, err := opened.Get(t.Context(), key)
			testenv.Equal(t, "whether there is "+key, err == nil, i < want)
		}
	}
}

// failAfter returns a hook that lets that many calls pass, and no more.
func failAfter(calls int) func() error {
	return func() error {
		calls--
		if calls < 0 {
			return errCut
		}
		return nil
	}
}
