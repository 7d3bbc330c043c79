package redisstore

import (
	"context"
	_ "embed"
	"fmt"
	"strconv"
	"time"

	"github.com/redis/rueidis"

	"github.com/caddysaml/caddy-saml/internal/store"
)

//go:embed write.lua
var writeSource string

var writeScript = rueidis.NewLuaScript(writeSource)

var verbs = [...]string{
	store.KindPut: "put", store.KindCreate: "create", store.KindSwap: "swap",
	store.KindDelete: "delete", store.KindTake: "take",
	store.KindAdd: "add", store.KindRemove: "remove",
}

// Write implements store.Store. It takes one round trip. In a cluster it takes
// one for each run of ops in the same slot: sent together, a later op could
// succeed on one node while an earlier one fails on another.
func (s *Store) Write(ctx context.Context, ops ...store.Op) error {
	if err := store.CheckOps(ops); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	keys := make([]string, len(ops))
	for i, op := range ops {
		space := valueSpace
		if op.OnSet() {
			space = setSpace
		}
		keys[i] = s.settings.Prefix + space + op.Key
	}
	for start := 0; start < len(ops); {
		end := start + 1
		for end < len(ops) && (!s.settings.Cluster || slotOf(keys[end]) == slotOf(keys[start])) {
			end++
		}
		applied, err := s.apply(ctx, keys[start:end], ops[start:end])
		if err != nil {
			return fmt.Errorf("redis: %w", err)
		}
		if start += applied; start < end {
			return &store.Conflict{Index: start}
		}
	}
	return nil
}

// apply runs ops in one script and returns how many came before a failed condition.
func (s *Store) apply(ctx context.Context, keys []string, ops []store.Op) (int, error) {
	args := make([]string, 0, 4*len(ops))
	for _, op := range ops {
		operand := op.Member
		if !op.OnSet() {
			operand = string(op.Value)
		}
		args = append(args, verbs[op.Kind], lifetime(op.Expires), operand, string(op.Old))
	}
	reply, err := s.eval(ctx, writeScript, keys, args)
	// Redis's own invalidation may come after the reply. The key of a failed
	// condition counts too, so that a caller who tries again reads it afresh.
	for _, op := range ops {
		if !op.OnSet() {
			s.changes.Changed(op.Key)
		}
	}
	if err != nil {
		return 0, err
	}
	applied, err := reply.AsInt64()
	return int(applied), err
}

// lifetime is in milliseconds from now, so that Redis's clock need not agree with ours.
func lifetime(expires time.Time) string {
	if expires.IsZero() {
		return "never"
	}
	return strconv.FormatInt(max(expires.UnixMilli()-time.Now().UnixMilli(), 0), 10)
}
