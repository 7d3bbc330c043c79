package redisstore

import (
	"context"
	_ "embed"
	"encoding/base64"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/redis/rueidis"

	"github.com/caddysaml/caddy-saml/internal/store"
)

//go:embed members.lua
var membersSource string

var membersScript = rueidis.NewLuaScript(membersSource)

// Members implements store.Store. A cursor is the score and name of the last
// member of the page before.
func (s *Store) Members(ctx context.Context, set, cursor string, limit int) (members []string, next string, err error) {
	if err := store.CheckPage(set, limit); err != nil {
		return nil, "", err
	}
	score, member, ok := readCursor(cursor)
	if !ok {
		return nil, "", fmt.Errorf("%w: malformed cursor", store.ErrInvalid)
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()

	// One more than the limit shows whether there is another page.
	limit = min(limit, math.MaxInt32/2-1)
	key := s.settings.Prefix + setSpace + set
	reply, err := s.eval(ctx, membersScript, []string{key}, []string{strconv.Itoa(limit + 1), score, member})
	if err != nil {
		return nil, "", fmt.Errorf("redis: %w", err)
	}
	pairs, err := reply.AsStrSlice()
	if err != nil {
		return nil, "", fmt.Errorf("redis: %w", err)
	}
	for i := 0; i < len(pairs) && len(members) < limit; i += 2 {
		members = append(members, pairs[i])
	}
	if len(pairs) > 2*limit {
		next = base64.RawURLEncoding.EncodeToString([]byte(pairs[2*limit-1] + " " + members[limit-1]))
	}
	return members, next, nil
}

// readCursor returns the position after which a page starts. ok is false for a malformed cursor.
func readCursor(cursor string) (score, member string, ok bool) {
	if cursor == "" {
		return "0", "", true
	}
	text, err := base64.RawURLEncoding.DecodeString(cursor)
	if err != nil {
		return "", "", false
	}
	score, member, ok = strings.Cut(string(text), " ")
	n, err := strconv.ParseFloat(score, 64)
	inRange := n >= 0 && n <= 1<<53
	return strconv.FormatFloat(n, 'f', 0, 64), member, ok && err == nil && inRange
}
