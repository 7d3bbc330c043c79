package people

import (
	"bytes"
	"context"
	"errors"
	"strings"
	"time"

	"github.com/caddysaml/caddy-saml/internal/people/ledger"
	"github.com/caddysaml/caddy-saml/internal/people/legacy"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// importBatch keeps one write within a store's timeout, even where each op is a round trip.
const importBatch = 50

// ErrInUse refuses an import into a store that has sessions, or has had an import.
// Older records could there undo a logout or a revocation.
var ErrInUse = errors.New("it has been used, or imported into, before")

// Imported counts what an import brought.
type Imported struct{ Sessions, Tokens, Standings, Provisioned int }

// Import fills an unused store with the ops that source yields. It overwrites nothing.
func Import(
	ctx context.Context, into store.Store, now time.Time, source func(each func(store.Op) error) error,
) (count Imported, err error) {
	if sessions, _, err := record.Page(ctx, into, allSessions, "", 1); err != nil {
		return count, err
	} else if len(sessions) > 0 {
		return count, ErrInUse
	}
	batch := []store.Op{store.Create(importedKey, record.Encode(now), time.Time{})}
	flush := func() error {
		conflict, err := record.Write(ctx, into, batch...)
		batch = batch[:0]
		if conflict >= 0 {
			return ErrInUse
		}
		return err
	}
	err = source(func(op store.Op) error {
		if op.Key == migratedKey || op.Key == lifetimesKey { // a node that has only started has written these
			op.Kind = store.KindPut
		}
		count.note(op)
		batch = append(batch, op)
		if len(batch) < importBatch {
			return nil
		}
		return flush()
	})
	if err != nil {
		return count, err
	}
	batch = append(batch, store.Delete(migratedKey)) // the file may be of an earlier format, or the store
	return count, flush()
}

func (count *Imported) note(op store.Op) {
	switch {
	case op.OnSet() && op.Key == allSessions:
		count.Sessions++
	case strings.HasPrefix(op.Key, tokenPrefix):
		count.Tokens++
	case strings.HasPrefix(op.Key, legacy.StandingPrefix),
		strings.HasPrefix(op.Key, accountPrefix) && bytes.Contains(op.Value, []byte(`"grants":`)):
		count.Standings++
	case ledger.IsUser(op.Key):
		count.Provisioned++
	}
}
