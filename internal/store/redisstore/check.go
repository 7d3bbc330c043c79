package redisstore

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"time"

	"github.com/redis/rueidis"

	"github.com/caddysaml/caddy-saml/internal/store"
)

// Check tries what a node does, and says what is wrong or could be better. It leaves no record behind.
func (s *Store) Check(ctx context.Context) (warnings []string, err error) {
	ctx, cancel := context.WithTimeout(ctx, 10*timeout)
	defer cancel()
	st := s.monitor.state.Load()
	for errors.Is(st.err, errConnecting) && ctx.Err() == nil {
		select {
		case <-st.replaced:
		case <-ctx.Done():
		}
		st = s.monitor.state.Load()
	}
	if st.err != nil {
		return nil, withRemedy(fmt.Errorf("redis: %w", st.err))
	}
	return s.findWarnings(ctx, st.link), withRemedy(s.tryWrites(ctx))
}

// tryWrites runs every command of the scripts.
func (s *Store) tryWrites(ctx context.Context) error {
	const (
		key   = "check"
		brief = 20 * time.Millisecond
	)
	// EVAL is tried by itself: a script that Redis has cached runs without it, until Redis restarts.
	_, err := s.send(ctx, func(c *client) rueidis.RedisResult {
		return c.Do(ctx, c.B().Eval().Script("return 1").Numkeys(1).Key(s.settings.Prefix+probeKey).Build())
	})
	if err != nil {
		return fmt.Errorf("redis: %w", err)
	}
	later := time.Now().Add(time.Minute)
	err = s.Write(ctx, store.Add(key, "brief", time.Now().Add(brief)),
		store.Add(key, "m", time.Time{}), store.Add(key, "m", later))
	if err != nil {
		return err
	}
	time.Sleep(brief)
	return s.Write(ctx, store.Put(key, []byte("v"), later), store.Delete(key),
		store.Remove(key, "m"), store.Remove(key, "brief"))
}

// findWarnings describes what the store can work without, and should have.
func (s *Store) findWarnings(ctx context.Context, l *link) (warnings []string) {
	if !l.tracked {
		warnings = append(warnings, errUntracked.Error())
	}
	if ss := s.monitor.sentinels; ss != nil {
		warnings = append(warnings, ss.failures()...)
	}
	ask := func(command rueidis.Completed) (string, error) {
		return l.Do(ctx, command.SetSlot(s.settings.Prefix+formatKey)).ToString()
	}
	if s.settings.Cluster {
		if _, err := ask(l.B().ClusterNodes().Build()); isRedisError(err, "") {
			warnings = append(warnings,
				"this Redis refuses CLUSTER NODES, so a removal can go unnoticed while a new master gets its first slot; "+
					"allow +cluster|nodes")
		}
	}
	// INFO is not among the least permissions.
	memory, _ := ask(l.B().Info().Section("memory").Build())
	hasPolicy := strings.Contains(memory, "maxmemory_policy:")
	unlimited := strings.Contains(memory, "\nmaxmemory:0\r")
	if hasPolicy && !unlimited && !strings.Contains(memory, "maxmemory_policy:noeviction") {
		warnings = append(warnings,
			"this Redis evicts keys when it is full, which can undo a removal or hide a session from a revocation; "+
				"set maxmemory-policy noeviction")
	}
	return warnings
}

// withRemedy adds what the operator can do about err, where that is known.
func withRemedy(err error) error {
	var remedy string
	switch {
	case err == nil:
		return nil
	case isRedisError(err, "WRONGPASS"), isRedisError(err, "NOAUTH"):
		remedy = "check username and password, and for sentinels sentinel_username and sentinel_password"
	// Within a script, Redis 7.0 and its successors word this differently.
	case isRedisError(err, "NOPERM"), strings.Contains(err.Error(), "The user executing the script"),
		strings.Contains(err.Error(), "ACL failure in script"):
		remedy = "give the user the ACL in docs/operations.md, with key_prefix as its key pattern; " +
			"Redis's ACL LOG names what was refused"
	case errors.As(err, new(*tls.CertificateVerificationError)):
		remedy = "name the certificate's authority with tls_ca, and a host that it lists in the URL"
	case errors.As(err, new(dialError)), errors.Is(err, errNoAnswer),
		errors.Is(err, io.EOF), errors.As(err, new(*net.OpError)):
		remedy = "check the address, that Redis runs there, and whether it wants redis:// or rediss://"
	default:
		return err
	}
	return fmt.Errorf("%w; %s", err, remedy)
}
