package redisstore

import (
	"context"
	_ "embed"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/redis/rueidis"

	"github.com/caddysaml/caddy-saml/internal/store"
)

//go:embed write.lua
var writeSource string

var writeScript = rueidis.NewLuaScript(writeSource)

var verbs = [...]string{
	store.KindPut:         "put",
	store.KindCreate:      "create",
	store.KindSwap:        "swap",
	store.KindDelete:      "delete",
	store.KindTake:        "take",
	store.KindCheck:       "check",
	store.KindCheckAbsent: "absent",
	store.KindAdd:         "add",
	store.KindRemove:      "remove",
}

// Write implements store.Store. It takes one round trip. In a cluster it takes
// one for each run of ops in the same slot: sent together, a later op could
// succeed on one node while an earlier one fails on another.
//
// While Redis is full, some Writes go through all the same: see checkReserve.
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
	checkReserve := sync.OnceValue(func() error { return s.checkReserve(ctx, ops) })
	for start := 0; start < len(ops); {
		end := start + s.scriptLength(keys[start:])
		conflict, err := s.apply(ctx, keys[start:end], ops[start:end])
		if isOutOfMemory(err) { // so nothing was applied
			s.monitor.writes.noteRefusal(err)
			if reason := checkReserve(); reason != nil {
				return fmt.Errorf("redis is full, and %w; raise its maxmemory (%w)", reason, err)
			}
			conflict, err = s.applyFromReserve(ctx, keys[start:end], ops[start:end])
		}
		if err != nil {
			return fmt.Errorf("redis: %w", err)
		}
		if start+conflict < end {
			return &store.Conflict{Index: start + conflict}
		}
		start = end
	}
	return nil
}

// scriptLength returns how many of keys, from the first on, one script can take.
func (s *Store) scriptLength(keys []string) int {
	if !s.settings.Cluster {
		return len(keys)
	}
	slot := slotOf(keys[0])
	n := 1
	for n < len(keys) && slotOf(keys[n]) == slot {
		n++
	}
	return n
}

// applyFromReserve is apply for a Redis that is full.
func (s *Store) applyFromReserve(ctx context.Context, keys []string, ops []store.Op) (int, error) {
	absentKey := s.settings.Prefix + probeKey
	if s.settings.Cluster {
		absentKey = keyInSlot(absentKey, int64(slotOf(keys[0])))
	}
	return s.apply(ctx, append(slices.Clip(keys), absentKey), ops)
}

// apply runs ops in one script and returns how many came before a failed condition.
// It counts what they added beyond Redis's maxmemory against the reserve.
func (s *Store) apply(ctx context.Context, keys []string, ops []store.Op) (int, error) {
	args := make([]string, 0, 5*len(ops))
	runEnd := 0
	for i, op := range ops {
		run := 0
		if i == runEnd {
			run = store.RunLength(ops[i:])
			runEnd += run
		}
		operand := op.Member
		if !op.OnSet() {
			operand = string(op.Value)
		}
		args = append(args, verbs[op.Kind], lifetime(op.Expires), operand, string(op.Old), strconv.Itoa(run))
	}
	reply, err := s.eval(ctx, writeScript, keys, args)
	// Redis's own invalidation may come after the reply. The key of a failed
	// condition counts too, so that a caller who tries again reads it afresh.
	for _, op := range ops {
		if !op.OnSet() && !op.IsCheck() {
			s.changes.Changed(op.Key)
		}
	}
	if err != nil {
		return 0, err
	}
	counts, err := reply.AsIntSlice()
	if err != nil {
		return 0, err
	}
	if len(counts) != 2 {
		return 0, fmt.Errorf("the script answered %v", counts)
	}
	applied := counts[0]
	addedBytes := counts[1]
	s.monitor.reserve.used.Add(addedBytes)
	return int(applied), nil
}

// lifetime returns an expiry as the script takes it: in milliseconds from now, so that Redis's
// clock need not agree with ours.
func lifetime(expires time.Time) string {
	if expires.IsZero() {
		return "never"
	}
	return strconv.FormatInt(max(expires.UnixMilli()-time.Now().UnixMilli(), 0), 10)
}
