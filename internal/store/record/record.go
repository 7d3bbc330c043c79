// Package record reads and writes versioned values in the store.
//
// A value is one version byte and then JSON. Fields may be added within a
// version; any other change needs a new version and a migration here.
package record

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"regexp"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/store"
)

const version = 1

// maxAttempts is how often Retry tries a write whose condition keeps failing.
const maxAttempts = 50

// Encode returns the stored form of v.
func Encode[T any](v T) []byte {
	data, err := json.Marshal(v)
	if err != nil {
		panic(err) // records hold only plain data
	}
	return append([]byte{version}, data...)
}

// Get returns the record at key and its stored form, which is nil if there is none.
func Get[T any](ctx context.Context, s store.Reader, key string) (v T, raw []byte, err error) {
	raw, err = s.Get(ctx, key)
	if errors.Is(err, store.ErrNotFound) {
		return v, nil, nil
	}
	if err != nil {
		return v, nil, unavailable(err)
	}
	if err := decode(key, raw, &v); err != nil {
		return v, nil, err
	}
	return v, raw, nil
}

func decode[T any](key string, raw []byte, v *T) error {
	if len(raw) == 0 || raw[0] != version {
		return refusal.New(refusal.StoreUnavailable, "the record %q is not of format version %d", key, version).
			Fix("Run the release that wrote it, or a later one.")
	}
	if err := json.Unmarshal(raw[1:], v); err != nil {
		return unavailable(fmt.Errorf("the record %q is damaged: %w", key, err))
	}
	return nil
}

// Write applies ops, even if ctx is canceled. It returns the index of the op whose condition failed, or -1.
func Write(ctx context.Context, s store.Store, ops ...store.Op) (conflict int, err error) {
	if len(ops) == 0 {
		return -1, nil
	}
	// A client that hangs up must not leave a logout half done.
	err = s.Write(context.WithoutCancel(ctx), ops...)
	if c, ok := errors.AsType[*store.Conflict](err); ok {
		return c.Index, nil
	}
	if err != nil {
		return -1, unavailable(err)
	}
	return -1, nil
}

// Apply is Write for ops without conditions.
func Apply(ctx context.Context, s store.Store, ops ...store.Op) error {
	_, err := Write(ctx, s, ops...)
	return err
}

// Replace returns the op that sets key to v, on the condition that it still holds old.
// If old is nil, the key must still be absent.
func Replace[T any](key string, old []byte, v T, expires time.Time) store.Op {
	if old == nil {
		return store.Create(key, Encode(v), expires)
	}
	return store.Swap(key, old, Encode(v), expires)
}

// Erase returns the op that removes key, on the condition that it still holds old.
// It swaps in a value that has already expired.
func Erase(key string, old []byte) store.Op { return store.Swap(key, old, nil, time.Unix(1, 0)) }

// Upgrade raises the store's format version.
func Upgrade(ctx context.Context, s store.Store) error {
	if err := s.Upgrade(ctx); err != nil {
		return unavailable(err)
	}
	return nil
}

// Retry writes the ops that plan returns, planning again while a condition fails.
func Retry(ctx context.Context, s store.Store, plan func() ([]store.Op, error)) error {
	for range maxAttempts {
		ops, err := plan()
		if err != nil {
			return err
		}
		if conflict, err := Write(ctx, s, ops...); conflict < 0 {
			return err
		}
	}
	return refusal.New(refusal.Busy, "a record was changed by others %d times in a row", maxAttempts)
}

// Page returns one page of a set.
func Page(
	ctx context.Context, s store.Store, set, cursor string, limit int,
) (members []string, next string, err error) {
	members, next, err = s.Members(ctx, set, cursor, limit)
	if errors.Is(err, store.ErrInvalid) {
		return nil, "", refusal.New(refusal.BadRequest, "%v", err)
	}
	if err != nil {
		return nil, "", unavailable(err)
	}
	return members, next, nil
}

// Members yields each member of a set. An error is the last thing it yields.
func Members(ctx context.Context, s store.Store, set string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		for cursor := ""; ; {
			page, next, err := Page(ctx, s, set, cursor, 500)
			if err != nil {
				yield("", err)
				return
			}
			for _, member := range page {
				if !yield(member, nil) {
					return
				}
			}
			if next == "" {
				return
			}
			cursor = next
		}
	}
}

// All returns the record at prefix+member for each member of set. It skips members that have none.
func All[T any](ctx context.Context, s store.Store, set, prefix string) ([]T, error) {
	var all []T
	batch := NewBatch(s)
	for member, err := range Members(ctx, s, set) {
		if err != nil {
			return nil, err
		}
		Want(batch, prefix+member, func(v *T, raw []byte) {
			if raw != nil {
				all = append(all, *v)
			}
		})
	}
	if err := batch.Run(ctx); err != nil {
		return nil, err
	}
	return all, nil
}

func unavailable(err error) error { return refusal.New(refusal.StoreUnavailable, "%v", err) }

// Digest turns a secret, or text of any length, into part of a key.
func Digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return base64.RawURLEncoding.EncodeToString(sum[:24])
}

// SecretLength is the length of what NewSecret returns.
const SecretLength = 43

// NewSecret returns 256 random bits as base64url.
func NewSecret() string { return base64.RawURLEncoding.EncodeToString(random(32)) }

// NewID returns 120 random bits as base64url that begins with a letter, so that no command line takes it for a flag.
func NewID() string { return "i" + base64.RawURLEncoding.EncodeToString(random(15)) }

func random(n int) []byte {
	b := make([]byte, n)
	rand.Read(b)
	return b
}

var idPattern = regexp.MustCompile(`^i[A-Za-z0-9_-]{20}$`)

// IsID reports whether NewID could have made text.
func IsID(text string) bool { return idPattern.MatchString(text) }
