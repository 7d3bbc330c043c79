package redisstore

import (
	"context"
	"crypto/sha1"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/redis/rueidis"
)

// redirectPause gives a cluster in motion time to settle before the next attempt.
const redirectPause = 25 * time.Millisecond

// send runs a command on the master that holds key. It sends the command again
// only when Redis has answered that it did not run it. After a lost connection
// or a timeout it may have run, and a second try could conflict with the first.
func (s *Store) send(ctx context.Context, key string, command ...string) (rueidis.RedisMessage, error) {
	for {
		v, err := s.monitor.await(ctx)
		if err != nil {
			return rueidis.RedisMessage{}, err
		}
		reply, err := v.master(key).do(ctx, command...).ToMessage()
		r, ok := redirection(err)
		if c := v.conns[r.addr]; ok && c != nil {
			if r.asking {
				reply, err = c.doAsking(ctx, command...).ToMessage()
			} else {
				reply, err = c.do(ctx, command...).ToMessage()
			}
			_, ok = redirection(err)
		}
		if !ok {
			return reply, err
		}
		select {
		case <-ctx.Done():
			return rueidis.RedisMessage{}, fmt.Errorf("the cluster is still moving this key (%w): %w", err, ctx.Err())
		case <-time.After(redirectPause):
		}
	}
}

// redirect is a cluster node's refusal to run a command. addr is empty if it names no other node.
type redirect struct {
	addr   string
	asking bool
}

func redirection(err error) (redirect, bool) {
	var refusal *rueidis.RedisError
	if !errors.As(err, &refusal) {
		return redirect{}, false
	}
	if addr, ok := refusal.IsMoved(); ok {
		return redirect{addr: addr}, true
	}
	if addr, ok := refusal.IsAsk(); ok {
		return redirect{addr: addr, asking: true}, true
	}
	return redirect{}, refusal.IsTryAgain()
}

type script struct{ source, digest string }

func newScript(source string) script {
	digest := sha1.Sum([]byte(source))
	return script{source, hex.EncodeToString(digest[:])}
}

// eval runs a script, whose keys must share a slot.
func (s *Store) eval(ctx context.Context, sc script, keys, args []string) (rueidis.RedisMessage, error) {
	command := slices.Concat([]string{"EVALSHA", sc.digest, strconv.Itoa(len(keys))}, keys, args)
	reply, err := s.send(ctx, keys[0], command...)
	if refusal, ok := rueidis.IsRedisErr(err); ok && refusal.IsNoScript() {
		command[0], command[1] = "EVAL", sc.source
		return s.send(ctx, keys[0], command...)
	}
	return reply, err
}
