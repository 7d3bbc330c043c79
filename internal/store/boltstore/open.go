package boltstore

import (
	"errors"
	"fmt"
	"io/fs"
	"math/bits"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// ErrLocked reports a file that a server is using.
var ErrLocked = errors.New("locked by another process")

const (
	lockTimeout = 500 * time.Millisecond
	growthStep  = 1 << 20
)

// openFile looks at an existing file read-only first, because opening for
// writing can already change a database.
func openFile(path string, onDamage func()) (*file, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, cannotOpen(path, err)
	}
	f := &file{
		path:      path,
		damaged:   make(chan struct{}),
		onDamage:  onDamage,
		ifLocked:  "stop that process, or give each server its own file, or share sessions through Redis",
		ifDamaged: "stop the server, then restore a backup, or move the file away to start empty, which signs everyone out",
	}
	isNew := true
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return nil, cannotOpen(path, err)
	case !info.Mode().IsRegular():
		return nil, fmt.Errorf("store %s: not a regular file; give the path of a file", path)
	case info.Size() > 0:
		isNew = false
		if err := errors.Join(f.inspect(), f.close()); err != nil {
			return nil, err
		}
	}
	if err := f.openForWriting(isNew); err != nil {
		return nil, errors.Join(err, f.close())
	}
	return f, nil
}

func cannotOpen(path string, err error) error {
	return fmt.Errorf("store %s: %w; check that the server may write there and that the disk has room", path, err)
}

// open sets f.db and f.handle.
func (f *file) open(opts bolt.Options) error {
	opts.Timeout = lockTimeout
	opts.NoStatistics = true
	opts.OpenFile = func(name string, flag int, mode os.FileMode) (_ *os.File, err error) {
		f.handle, err = os.OpenFile(name, flag, mode)
		return f.handle, err
	}
	return f.guard(func() (err error) {
		f.db, err = bolt.Open(f.path, 0o600, &opts)
		var errno syscall.Errno
		switch {
		case err == nil:
			return nil
		case errors.Is(err, bolterrors.ErrTimeout):
			return fmt.Errorf("store %s: %w; %s", f.path, ErrLocked, f.ifLocked)
		case errors.As(err, &errno):
			return cannotOpen(f.path, err)
		}
		return fmt.Errorf("%w or is not a store: %w", errDamaged, err)
	})
}

// inspect opens the file read-only, and checks what can be checked without reading all of it.
func (f *file) inspect() error {
	if err := f.open(bolt.Options{ReadOnly: true}); err != nil {
		return err
	}
	return f.view(func(tx *bolt.Tx) error {
		info, err := f.handle.Stat()
		if err != nil {
			return cannotOpen(f.path, err)
		}
		if info.Size() < tx.Size() {
			return fmt.Errorf("%w: it is cut short, to %d of %d bytes", errDamaged, info.Size(), tx.Size())
		}
		if neverCommitted(tx) {
			return nil
		}
		return f.checkFormat(tx)
	})
}

// neverCommitted reports whether the database has had no commit, as after a crash during the first start.
func neverCommitted(tx *bolt.Tx) bool {
	firstID := 1
	if tx.Writable() {
		firstID++
	}
	name, _ := tx.Cursor().First()
	return tx.ID() <= firstID && name == nil
}

func (f *file) checkFormat(tx *bolt.Tx) error {
	about := tx.Bucket(formatBucket)
	if about == nil {
		return fmt.Errorf("store %s: a bbolt database of some other program; choose another path", f.path)
	}
	if version := about.Get(formatKey); !slices.Contains(formats, string(version)) {
		return fmt.Errorf("store %s: has format version %.20q, and this release reads only up to version %s; "+
			"run the release that wrote it or a newer one, or choose another path", f.path, version, format)
	}
	records := tx.Bucket(recordsBucket)
	if records == nil {
		return fmt.Errorf("%w: its records are missing", errDamaged)
	}
	if k, v := records.Cursor().First(); k != nil {
		_, err := decode(k, v)
		return err
	}
	return nil
}

// openForWriting opens the file, and creates its buckets if it has had no commit.
func (f *file) openForWriting(isNew bool) error {
	// The free list is kept in the file: rebuilding it would read every page at each start.
	opts := bolt.Options{FreelistType: bolt.FreelistArrayType}
	// Growing the mapping stalls all callers. Windows would grow the file to match it.
	if bits.UintSize == 64 && runtime.GOOS != "windows" {
		opts.InitialMmapSize = 1 << 30
	}
	if err := f.open(opts); err != nil {
		// If a new file's first pages did not fit on the disk, the next start must not take it for damaged.
		var failed *fs.PathError
		if isNew && errors.As(err, &failed) && failed.Op == "write" {
			_ = os.Truncate(f.path, 0)
		}
		return err
	}
	f.db.AllocSize = growthStep

	var created bool
	err := f.update(func(tx *bolt.Tx) (bool, error) {
		created = neverCommitted(tx)
		if !created {
			return false, f.checkFormat(tx)
		}
		about, err := tx.CreateBucket(formatBucket)
		if err != nil {
			return false, err
		}
		if _, err := tx.CreateBucket(recordsBucket); err != nil {
			return false, err
		}
		return true, about.Put(formatKey, []byte(format))
	})
	if err == nil && created {
		syncDir(filepath.Dir(f.path))
	}
	return err
}

// syncDir makes a new file's name durable, on the systems that can.
func syncDir(path string) {
	if dir, err := os.Open(path); err == nil {
		_ = dir.Sync()
		_ = dir.Close()
	}
}
