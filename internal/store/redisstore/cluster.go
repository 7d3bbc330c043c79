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

// layout is one node's idea of who holds which slots, in order of slot. It only says
// where heartbeats must go: rueidis finds the nodes, and routes every command.
type layout []slotRange

type slotRange struct {
	first, last int64
	master      string
}

// samples returns a slot of each master.
func (l layout) samples() map[string]int64 {
	slots := map[string]int64{}
	for _, r := range l {
		slots[r.master] = r.last
	}
	return slots
}

func (l layout) masters() []string { return slices.Sorted(maps.Keys(l.samples())) }

func slotOf(key string) uint16 {
	routed := rueidis.Completed{}.SetSlot(key)
	return routed.Slot()
}

// tags holds a hash tag for each slot. Every slot has four of two bytes.
var tags = sync.OnceValue(func() *[16384][2]byte {
	tags := new([16384][2]byte)
	for n := range 1 << 16 {
		if tag := [2]byte{byte(n >> 8), byte(n)}; !slices.Contains(tag[:], '}') {
			tags[slotOf(string(tag[:]))] = tag
		}
	}
	return tags
})

// keyInSlot returns name with the hash tag that puts it in slot.
func keyInSlot(name string, slot int64) string { return fmt.Sprintf("%s{%s}", name, tags()[slot]) }

// keyOnEachMaster returns, for each master, a key that it holds and that begins with the prefix and name.
func (l *link) keyOnEachMaster(name string) []string {
	name = l.settings.Prefix + name
	if !l.settings.Cluster {
		return []string{name}
	}
	var keys []string
	for _, slot := range l.layout.samples() {
		keys = append(keys, keyInSlot(name, slot))
	}
	return keys
}

// testimony is a master's answer to a heartbeat.
type testimony struct {
	layout    layout
	migrating bool
	blind     bool // whether it refuses CLUSTER NODES, which alone shows a migration
	err       error
}

// probeCluster asks every master, by way of one of its slots. A migration can take
// a write to a node that has no slot yet, and that nobody listens to.
func (l *link) probeCluster(ctx context.Context) (migrating bool, err error) {
	for {
		masters, slots := l.layout.masters(), l.layout.samples()
		heard := make([]testimony, len(masters))
		var asking sync.WaitGroup
		for i, master := range masters {
			asking.Go(func() {
				heard[i] = l.askMaster(ctx, slots[master])
				heard[i].err = at(master, heard[i].err)
			})
		}
		asking.Wait()
		for _, t := range heard {
			if len(t.layout) > 0 {
				l.layout = t.layout
			}
			migrating, l.nodesBlind = migrating || t.migrating, l.nodesBlind || t.blind
		}
		if err := unanimous(heard); err != nil || slices.Equal(masters, l.layout.masters()) {
			return migrating, err
		}
	}
}

// unanimous wants all to name the same masters. A deposed one may not know it, and rueidis may believe it, but
// the others know. They need not agree on single slots, which move all the time in a resharding.
func unanimous(heard []testimony) (err error) {
	for _, t := range heard {
		err = errors.Join(err, t.err)
	}
	if err == nil && slices.ContainsFunc(heard, func(t testimony) bool { return !slices.Equal(t.layout.masters(), heard[0].layout.masters()) }) {
		return errors.New("the cluster's nodes disagree about who its masters are")
	}
	return err
}

func (l *link) askMaster(ctx context.Context, slot int64) (t testimony) {
	key := keyInSlot(l.settings.Prefix+probeKey, slot)
	// Only a command with a key follows a slot that has moved, and shows a cluster that is down.
	if err := l.get(ctx, key).Error(); errors.Is(err, rueidis.ErrNoSlot) {
		return testimony{err: errors.New("not every slot has a master; finish creating the cluster")}
	} else if err != nil && !rueidis.IsRedisNil(err) {
		return testimony{err: err}
	}
	if t.layout, t.err = readLayout(l.Do(ctx, l.B().ClusterSlots().Build().SetSlot(key))); t.err != nil || l.nodesBlind {
		return t
	}
	nodes, err := l.Do(ctx, l.B().ClusterNodes().Build().SetSlot(key)).ToString()
	if t.migrating, t.blind = strings.Contains(nodes, "->-"), refused(err, ""); !t.blind {
		t.err = err
	}
	return t
}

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
		if errFirst != nil || errLast != nil || len(master) < 3 || last < 0 || last >= int64(len(tags())) {
			return nil, errors.New("CLUSTER SLOTS has a malformed range")
		}
		// Nodes may know one another by different addresses, but not by different IDs.
		id, _ := master[2].ToString()
		l = append(l, slotRange{first, last, "the master " + id})
	}
	slices.SortFunc(l, func(a, b slotRange) int { return cmp.Compare(a.first, b.first) })
	return l, err
}
