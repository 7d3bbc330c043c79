package redisstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/rueidis"
)

// layout is one node's idea of who holds which slots, in order of slot.
type layout []slotRange

type slotRange struct {
	first, last int64
	master      string
}

func (l layout) owner(slot int64) string {
	i, _ := slices.BinarySearchFunc(l, slot, func(r slotRange, slot int64) int { return cmp.Compare(r.last, slot) })
	return l[min(i, len(l)-1)].master
}

func (l layout) masters() []string {
	masters := make([]string, len(l))
	for i, r := range l {
		masters[i] = r.master
	}
	slices.Sort(masters)
	return slices.Compact(masters)
}

// slotOf follows "Key distribution model" and "Hash tags" in the Redis Cluster specification.
func slotOf(key string) int64 {
	if _, rest, ok := strings.Cut(key, "{"); ok {
		if tag, _, ok := strings.Cut(rest, "}"); ok && tag != "" {
			key = tag
		}
	}
	var crc uint16
	for i := range len(key) {
		crc ^= uint16(key[i]) << 8
		for range 8 {
			crc = crc<<1 ^ crc>>15*0x1021
		}
	}
	return int64(crc % 16384)
}

func askClusterNode(ctx context.Context, c *conn, addr string) (layout, error) {
	ranges, err := c.do(ctx, "CLUSTER", "SLOTS").ToArray()
	if err != nil {
		return nil, err
	}
	if len(ranges) == 0 {
		return nil, errors.New("the cluster has no slots assigned; finish creating it")
	}
	l := make(layout, len(ranges))
	for i := range ranges {
		if l[i], err = readSlotRange(ranges[i], addr); err != nil {
			return nil, fmt.Errorf("reading CLUSTER SLOTS: %w", err)
		}
	}
	slices.SortFunc(l, func(a, b slotRange) int { return cmp.Compare(a.first, b.first) })
	return l, nil
}

func readSlotRange(m rueidis.RedisMessage, asked string) (slotRange, error) {
	fields, err := m.ToArray()
	if err != nil || len(fields) < 3 {
		return slotRange{}, errors.New("a range has no master")
	}
	master, err := fields[2].ToArray()
	if err != nil || len(master) < 2 {
		return slotRange{}, errors.New("a master has no address")
	}
	first, errFirst := fields[0].AsInt64()
	last, errLast := fields[1].AsInt64()
	port, errPort := master[1].AsInt64()
	// No host means the one that was asked.
	askedHost, _, _ := net.SplitHostPort(asked)
	addr := net.JoinHostPort(cmp.Or(text(master[0]), askedHost), strconv.FormatInt(port, 10))
	return slotRange{first, last, addr}, errors.Join(errFirst, errLast, errPort)
}

// clusterTopology takes the set of masters in which each one names that same
// set. A deposed master may not know it, but the others do. They need not agree
// on single slots, which move all the time in a resharding: redirects settle those.
func clusterTopology(rs reports) (*view, []target, error) {
	var named []target
	var failures []error
	candidates := map[string][]string{}
	for _, r := range rs {
		if r.err != nil {
			failures = append(failures, r.err)
			continue
		}
		masters := r.layout.masters()
		candidates[strings.Join(masters, " ")] = masters
	}

	var proved []*view
	var doubts []error
	for _, masters := range candidates {
		for _, addr := range masters {
			named = append(named, target{addr: addr})
		}
		if v, err := rs.unanimous(masters); err != nil {
			doubts = append(doubts, err)
		} else {
			proved = append(proved, v)
		}
	}
	switch {
	case len(proved) == 1:
		return proved[0], named, nil
	case len(proved) > 1:
		return nil, named, errors.New("the addresses lead to separate clusters; list nodes of only one")
	case len(doubts) > 0:
		return nil, named, errors.Join(doubts...)
	}
	return nil, nil, fmt.Errorf("no cluster node can be used: %w", errors.Join(failures...))
}

func (rs reports) unanimous(masters []string) (*view, error) {
	v, err := rs.viewOf(masters...)
	if err != nil {
		return nil, err
	}
	for _, addr := range masters {
		v.layout = rs[target{addr: addr}].layout
		if !slices.Equal(v.layout.masters(), masters) {
			return nil, errors.New("the cluster's nodes disagree about who its masters are")
		}
	}
	return v, nil
}
