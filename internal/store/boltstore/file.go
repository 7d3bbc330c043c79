package boltstore

import (
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"sync"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/caddysaml/caddy-saml/internal/store"
)

var errDamaged = errors.New("the file is damaged")

// file is a bbolt database that answers damage with errors. bbolt itself
// panics or faults on bad pages, and may keep its locks when it does, so after
// the first sign of damage it is never entered again.
type file struct {
	path   string
	handle *os.File
	db     *bolt.DB

	// ifLocked and ifDamaged are the remedies, which depend on what the file is opened for.
	ifLocked, ifDamaged string

	// beginLock keeps callers from queueing on a lock that a panic in Begin leaves held.
	beginLock sync.Mutex

	damageOnce sync.Once
	damage     error         // set before damaged is closed
	damaged    chan struct{} // closed at the first sign of damage
	onDamage   func()
}

// guard runs fn, turning panics and memory faults into errors. Those, and any errDamaged
// from fn, mark the file as damaged. From then on it returns that error without running fn.
func (f *file) guard(fn func() error) (err error) {
	select {
	case <-f.damaged:
		return f.damage
	default:
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("%w: %v", errDamaged, r)
		}
		if errors.Is(err, errDamaged) {
			f.damageOnce.Do(func() {
				f.damage = fmt.Errorf("store %s: %w; %s", f.path, err, f.ifDamaged)
				f.onDamage()
				close(f.damaged)
			})
			err = f.damage
		}
	}()
	return fn()
}

func (f *file) begin(writable bool) (tx *bolt.Tx, err error) {
	f.beginLock.Lock()
	defer f.beginLock.Unlock()
	err = f.guard(func() (err error) {
		tx, err = f.db.Begin(writable)
		return err
	})
	if errors.Is(err, bolterrors.ErrDatabaseNotOpen) {
		return nil, store.ErrClosed
	}
	return tx, err
}

func (f *file) view(fn func(*bolt.Tx) error) error {
	tx, err := f.begin(false)
	if err != nil {
		return err
	}
	return f.guard(func() error {
		defer func() { _ = tx.Rollback() }()
		return fn(tx)
	})
}

// update runs fn in a writing transaction, and commits if fn says so. It must have one caller at a time.
func (f *file) update(fn func(*bolt.Tx) (commit bool, err error)) error {
	tx, err := f.begin(true)
	if err != nil {
		return err
	}
	return f.guard(func() error {
		defer func() { _ = tx.Rollback() }()
		commit, err := fn(tx)
		if err != nil || !commit {
			return err
		}
		if err := tx.Commit(); err != nil {
			return fmt.Errorf("store %s: cannot write: %w; check that its disk has room and is writable", f.path, err)
		}
		return nil
	})
}

// close releases the file. A damaged one stays mapped, which costs only address space.
func (f *file) close() error {
	select {
	case <-f.damaged:
		if f.handle != nil {
			unlock(f.handle)
			_ = f.handle.Close() // bbolt may have closed it already
		}
		return nil
	default:
	}
	if f.db == nil {
		return nil
	}
	return f.db.Close()
}
