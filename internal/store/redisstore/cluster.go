package redisstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/redis/rueidis"
)

// layout says which master holds which slots, as one node sees it, in order of slot. It only
// decides where heartbeats go: rueidis finds the nodes, and routes every command.
type layout []slotRange

type slotRange struct {
	first, last int64
	master      string
}

// slotOfEachMaster returns, by master, one of its slots.
func (l layout) slotOfEachMaster() map[string]int64 {
	slots := map[string]int64{}
	for _, r := range l {
		slots[r.master] = r.last
	}
	return slots
}

func (l layout) masters() []string { return slices.Sorted(maps.Keys(l.slotOfEachMaster())) }

func slotOf(key string) uint16 {
	routed := rueidis.Completed{}.SetSlot(key)
	return routed.Slot()
}

// hashTags holds a hash tag for each slot. Every slot has four of two bytes.
var hashTags = sync.OnceValue(func() *[16384][2]byte {
	hashTags := new([16384][2]byte)
	for n := range 1 << 16 {
		if tag := [2]byte{byte(n >> 8), byte(n)}; !slices.Contains(tag[:], '}') {
			hashTags[slotOf(string(tag[:]))] = tag
		}
	}
	return hashTags
})

// keyInSlot returns name with the hash tag that puts it in slot.
func keyInSlot(name string, slot int64) string { return fmt.Sprintf("%s{%s}", name, hashTags()[slot]) }

// keyOnEachMaster returns, for each master, a key that it holds and that begins with the prefix and name.
func (l *link) keyOnEachMaster(name string) []string {
	name = l.settings.Prefix + name
	if !l.settings.Cluster {
		return []string{name}
	}
	var keys []string
	for _, slot := range l.layout.slotOfEachMaster() {
		keys = append(keys, keyInSlot(name, slot))
	}
	return keys
}

// masterReply is a master's answer to a heartbeat.
type masterReply struct {
	layout       layout
	migrating    bool
	nodesRefused bool // whether it refuses CLUSTER NODES, which alone shows a migration
	err          error
}

// probeCluster sends a heartbeat to every master, by way of one of its slots, and updates l.layout.
// It starts again if the masters have changed. migrating says that a slot is being moved. That can
// take a write to a node that has no slot yet, whose invalidations we do not receive.
func (l *link) probeCluster(ctx context.Context) (migrating bool, err error) {
	for {
		masters := l.layout.masters()
		slots := l.layout.slotOfEachMaster()
		replies := make([]masterReply, len(masters))
		var asking sync.WaitGroup
		for i, master := range masters {
			asking.Go(func() {
				replies[i] = l.askMaster(ctx, slots[master])
				replies[i].err = withAddress(master, replies[i].err)
			})
		}
		asking.Wait()
		for _, reply := range replies {
			if len(reply.layout) > 0 {
				l.layout = reply.layout
			}
			migrating = migrating || reply.migrating
			l.nodesRefused = l.nodesRefused || reply.nodesRefused
		}
		if err := checkAgreement(replies); err != nil || slices.Equal(masters, l.layout.masters()) {
			return migrating, err
		}
	}
}

// checkAgreement fails unless all masters have answered and name the same masters. One that has been
// replaced may not know it, and rueidis may believe it, but the others know. They need not agree
// on single slots, which move all the time in a resharding.
func checkAgreement(replies []masterReply) (err error) {
	for _, reply := range replies {
		err = errors.Join(err, reply.err)
	}
	if err != nil {
		return err
	}
	for _, reply := range replies {
		if !slices.Equal(reply.layout.masters(), replies[0].layout.masters()) {
			return errors.New("the cluster's nodes disagree about who its masters are")
		}
	}
	return nil
}

// askMaster sends a heartbeat to the master that holds slot.
func (l *link) askMaster(ctx context.Context, slot int64) (reply masterReply) {
	key := keyInSlot(l.settings.Prefix+probeKey, slot)
	// Only a command with a key follows a slot that has moved, and shows a cluster that is down.
	err := l.get(ctx, key).Error()
	if errors.Is(err, rueidis.ErrNoSlot) {
		return masterReply{err: errors.New("not every slot has a master; finish creating the cluster")}
	}
	if err != nil && !rueidis.IsRedisNil(err) {
		return masterReply{err: err}
	}
	reply.layout, reply.err = readLayout(l.Do(ctx, l.B().ClusterSlots().Build().SetSlot(key)))
	if reply.err != nil || l.nodesRefused {
		return reply
	}
	nodes, err := l.Do(ctx, l.B().ClusterNodes().Build().SetSlot(key)).ToString()
	reply.migrating = strings.Contains(nodes, "->-")
	reply.nodesRefused = isRedisError(err, "")
	if !reply.nodesRefused {
		reply.err = err
	}
	return reply
}

// readLayout parses the answer to CLUSTER SLOTS.
func readLayout(reply rueidis.RedisResult) (l layout, err error) {
	ranges, err := reply.ToArray()
	for i := range ranges {
		fields, _ := ranges[i].ToArray()
		if len(fields) < 3 {
			return nil, errors.New("CLUSTER SLOTS has a range with no master")
		}
		first, errFirst := fields[0].AsInt64()
		last, errLast := fields[1].AsInt64()
		master, _ := fields[2].ToArray()
		if errFirst != nil || errLast != nil || len(master) < 3 || last < 0 || last >= int64(len(hashTags())) {
			return nil, errors.New("CLUSTER SLOTS has a malformed range")
		}
		// Nodes may know one another by different addresses, but not by different IDs.
		id, _ := master[2].ToString()
		l = append(l, slotRange{first: first, last: last, master: "the master " + id})
	}
	slices.SortFunc(l, func(a, b slotRange) int { return cmp.Compare(a.first, b.first) })
	return l, err
}
