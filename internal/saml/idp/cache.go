package idp

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"
)

// Cache keeps the last good copy across restarts. Caddy's storage satisfies it.
type Cache interface {
	// Load returns an error that matches fs.ErrNotExist for an unknown key.
	Load(ctx context.Context, key string) ([]byte, error)
	Store(ctx context.Context, key string, value []byte) error
}

const (
	// copyFormat begins a stored copy. The time of reading, a line end and the untouched document follow.
	copyFormat   = "caddy-saml metadata 1 "
	cacheTimeout = 5 * time.Second
)

// savedCopy is a document as the Cache has it, or is to have it.
type savedCopy struct {
	data     []byte
	metadata *Metadata // nil for an aggregate that withdrew the IdP
	readAt   time.Time
}

// backup is a Source's last good copy in the Cache.
type backup struct {
	config *SourceConfig
	isFile bool
	name   string

	// saving is held for the length of a save, so that an older copy cannot overwrite a newer one.
	saving sync.Mutex

	// mu guards the rest. It is never held during I/O.
	mu      sync.Mutex
	unsaved *savedCopy // what the cache still lacks
	saved   *Metadata  // what the cache is known to hold
	problem string     // the one logged last
}

// keep has the next save store c.
func (b *backup) keep(c savedCopy) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.config.Cache != nil {
		b.unsaved = &c
	}
}

// isBehind reports whether there is a copy to save, or a save is under way.
func (b *backup) isBehind() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.unsaved != nil
}

// holds notes that the Cache has m.
func (b *backup) holds(m *Metadata) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.saved = m
}

// key returns the copy's key in the Cache. It changes with everything that decides which IdP is trusted.
func (b *backup) key() string {
	location := b.config.Location
	if b.isFile {
		if absolute, err := filepath.Abs(location); err == nil {
			location = absolute
		}
	}
	var signers []string
	for _, signer := range b.config.Options.Signers {
		signers = append(signers, string(signer.RawSubjectPublicKeyInfo))
	}
	slices.Sort(signers)
	trusted := fmt.Appendf(nil, "%q %q %x", location, b.config.Options.EntityID, signers)
	return fmt.Sprintf("saml/v1/metadata/%x", sha256.Sum256(trusted))
}

// load returns the copy in the Cache, having checked it as any other document.
func (b *backup) load(ctx context.Context) (savedCopy, error) {
	saved, err := b.loadUnparsed(ctx)
	if err != nil {
		return saved, err
	}
	saved.metadata, err = Parse(saved.data, b.config.Options)
	return saved, err
}

// stored returns the metadata in the Cache, or nil if it has none that is usable.
// It is usually the document of likely, which saves parsing it.
func (b *backup) stored(ctx context.Context, likely *savedCopy) *Metadata {
	saved, err := b.loadUnparsed(ctx)
	if err != nil {
		return nil
	}
	if bytes.Equal(saved.data, likely.data) {
		return likely.metadata
	}
	metadata, _ := Parse(saved.data, b.config.Options)
	return metadata
}

func (b *backup) loadUnparsed(ctx context.Context) (saved savedCopy, err error) {
	ctx, cancel := context.WithTimeout(ctx, cacheTimeout)
	defer cancel()
	stored, err := b.config.Cache.Load(ctx, b.key())
	if err != nil {
		return saved, err
	}
	header, data, _ := bytes.Cut(stored, []byte("\n"))
	readAt, ok := bytes.CutPrefix(header, []byte(copyFormat))
	if !ok || saved.readAt.UnmarshalText(readAt) != nil {
		return saved, errors.New("its format is unknown; the next good document will replace it")
	}
	saved.data = data
	return saved, nil
}

// save stores the metadata in use, unless the Cache has the same. After a failure, the next call tries again.
func (b *backup) save(ctx context.Context) {
	b.saving.Lock()
	defer b.saving.Unlock()
	b.mu.Lock()
	unsaved := b.unsaved
	saved := b.saved
	b.mu.Unlock()
	if unsaved == nil {
		return
	}
	ctx = context.WithoutCancel(ctx)
	if saved == nil {
		saved = b.stored(ctx, unsaved)
	}
	if unsaved.metadata == nil || !unsaved.metadata.equal(saved) {
		ctx, cancel := context.WithTimeout(ctx, cacheTimeout)
		defer cancel()
		header := copyFormat + unsaved.readAt.UTC().Format(time.RFC3339) + "\n"
		if err := b.config.Cache.Store(ctx, b.key(), append([]byte(header), unsaved.data...)); err != nil {
			b.report("the IdP metadata could not be saved for the next start; check Caddy's storage", err)
			return
		}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.saved = unsaved.metadata
	b.problem = ""
	if b.unsaved == unsaved {
		b.unsaved = nil
	}
}

// report logs a problem unless it is the one logged last.
func (b *backup) report(problem string, err error) {
	b.mu.Lock()
	isNew := b.problem != problem
	b.problem = problem
	b.mu.Unlock()
	if isNew {
		b.config.Logger.Warn(problem, zap.String("location", b.name), zap.Error(err))
	}
}
