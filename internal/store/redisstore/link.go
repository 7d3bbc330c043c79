package redisstore

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/redis/rueidis"

	"github.com/caddysaml/caddy-saml/internal/store"
)

var errUntracked = errors.New("this Redis refuses CLIENT TRACKING or RESP3, so it cannot announce changes. " +
	"Logouts still hold everywhere within a second, " +
	"but each session in use and each open stream is read again twice a second; " +
	"to spare Redis that load, allow both (in an ACL: +client|tracking)")

// link is the connection to the master, or to a cluster's masters.
// Any caller may use its client. Only the monitor changes its other fields.
type link struct {
	*client
	settings *settings
	addr     string // of the master, or of a cluster's first seed
	tracked  bool   // whether Redis announces changes on its connections

	// foundEmpty is set when a heartbeat finds no format version, until the monitor has reported that.
	foundEmpty bool

	layout       layout // of a cluster, as of the last heartbeat
	nodesRefused bool   // whether CLUSTER NODES is refused
}

// newLink connects to a master, or to the cluster that addrs are in.
func newLink(ctx context.Context, s *settings, changes *store.Changes, addrs []string, tracked bool) (*link, error) {
	values := s.Prefix + valueSpace
	c, err := s.connect(ctx, rueidis.ClientOption{
		InitAddress:       addrs,
		ForceSingleClient: !s.Cluster,
		Username:          s.Username,
		Password:          s.Password,
		SelectDB:          s.database,
		DisableCache:      !tracked,
		AlwaysRESP2:       !tracked,
		// Redis announces these changes itself, so they do not depend on the writer staying alive.
		ClientTrackingOptions: []string{"BCAST", "PREFIX", values + store.Watched},
		// keys is nil after a flush, and when a connection ends.
		OnInvalidations: func(keys []rueidis.RedisMessage) {
			if keys == nil {
				changes.Reset()
			}
			for i := range keys {
				if key, err := keys[i].ToString(); err == nil {
					changes.Changed(strings.TrimPrefix(key, values))
				} else {
					changes.Reset()
				}
			}
		},
	})
	if err != nil {
		return nil, withAddress(addrs[0], err)
	}
	l := &link{client: c, settings: s, addr: addrs[0], tracked: tracked, layout: layout{{master: addrs[0]}}}
	if err := l.checkServerKind(ctx); err != nil {
		c.close()
		return nil, withAddress(l.addr, err)
	}
	return l, nil
}

// refusesTracking reports whether a connection failed for what only a tracked link asks.
// HELLO carries the password, so a server that lacks it may ask for that and say no more.
func refusesTracking(err error) bool {
	return errors.Is(err, rueidis.ErrNoCache) || isRedisError(err, "NOPROTO") || isRedisError(err, "NOAUTH")
}

// checkServerKind checks that the server is of the configured kind.
func (l *link) checkServerKind(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	switch {
	case !l.settings.Cluster:
		return l.checkMode(ctx, "standalone")
	case l.Mode() == rueidis.ClientModeCluster:
		return nil
	}
	// rueidis takes a server that will not describe a cluster for a single one.
	if err := l.checkMode(ctx, "cluster"); err != nil {
		return err
	}
	return errors.New("it does not describe its cluster; allow +cluster|slots, and from Redis 8 on +cluster|shards")
}

// probe sends a heartbeat, and updates what l knows of a cluster. The heartbeat travels on the
// connections that reads do, so every change that was announced before it has arrived when it returns.
// mayMissChanges says that Redis may not announce every change.
func (l *link) probe(ctx context.Context) (mayMissChanges bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if l.settings.Cluster {
		mayMissChanges, err = l.probeCluster(ctx)
	} else {
		err = withAddress(l.addr, l.checkRole(ctx))
	}
	if err != nil {
		return false, err
	}
	return mayMissChanges || !l.tracked, withAddress(l.addr, l.checkFormat(ctx))
}

// checkRole fails at a replica. It avoids ROLE and INFO, which need permissions of their own.
func (l *link) checkRole(ctx context.Context) error {
	errReplica := errors.New("it is a replica, and the store needs the master")
	if l.tracked {
		hello, err := l.do(ctx, "HELLO", "3").AsStrMap()
		if err == nil && hello["role"] != "master" {
			return errReplica
		}
		return err
	}
	// There may be no HELLO. A replica refuses to delete even a key that never exists.
	switch err := l.do(ctx, "DEL", l.settings.Prefix+probeKey).Error(); {
	case isRedisError(err, "READONLY"):
		return errReplica
	case !isRedisError(err, ""):
		return err
	}
	return nil
}

// checkFormat fails if Redis has a format that this release cannot read. It runs at every
// heartbeat, since a flush removes the version and an upgraded node may raise it.
// Unless the store is Passive, it records the version where there is none, and sets foundEmpty.
func (l *link) checkFormat(ctx context.Context) error {
	key := l.settings.Prefix + formatKey
	var version string
	var err error
	if l.settings.Passive {
		version, err = l.get(ctx, key).ToString()
	} else {
		var wasAbsent bool
		version, wasAbsent, err = l.getOrCreate(ctx, key, Version)
		l.foundEmpty = l.foundEmpty || wasAbsent
	}
	if rueidis.IsRedisNil(err) { // a flush just now is mended next time
		return nil
	}
	if err == nil && !isReadable(version) {
		return fmt.Errorf("the key %s gives format version %.20q, and this release reads only up to version %s; "+
			"upgrade this node, or choose another key prefix", key, version, Version)
	}
	return err
}
