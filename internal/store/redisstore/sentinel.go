package redisstore

import (
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/redis/rueidis"
)

// vote is what one sentinel believes.
type vote struct {
	id     string // tells one sentinel at two addresses from two sentinels
	master string
	others []string
}

func askSentinel(ctx context.Context, c *conn, name string) (v vote, err error) {
	replies := c.client.DoMulti(ctx,
		c.build("SENTINEL", "GET-MASTER-ADDR-BY-NAME", name),
		c.build("SENTINEL", "MYID"),
		c.build("SENTINEL", "SENTINELS", name))
	master, err := replies[0].AsStrSlice()
	if err != nil && !rueidis.IsRedisNil(err) {
		return v, err
	}
	if len(master) != 2 {
		return v, fmt.Errorf("the sentinel knows no master named %q; check the name", name)
	}
	v.master = net.JoinHostPort(master[0], master[1])
	if v.id, err = replies[1].ToString(); err != nil {
		return v, err
	}
	others, err := replies[2].ToArray()
	if err != nil {
		return v, err
	}
	for _, other := range others {
		fields, err := other.AsStrMap()
		if err != nil {
			return v, err
		}
		v.others = append(v.others, net.JoinHostPort(fields["ip"], fields["port"]))
	}
	return v, nil
}

// sentinelTopology takes the master that most of all sentinels name. Fewer
// could be cut off along with an old master, unaware that the rest replaced it.
func sentinelTopology(rs reports) (*view, []target, error) {
	var named []target
	var failures []error
	latest := map[string]report{}
	for t, r := range rs {
		switch {
		case !t.sentinel:
		case r.err != nil:
			failures = append(failures, r.err)
		case r.sent.After(latest[r.vote.id].sent):
			latest[r.vote.id] = r
		}
	}
	if len(latest) == 0 {
		return nil, nil, fmt.Errorf("no sentinel can be used: %w", errors.Join(failures...))
	}

	total := len(latest)
	voters := map[string][]report{}
	for _, r := range latest {
		total = max(total, 1+len(r.vote.others))
		voters[r.vote.master] = append(voters[r.vote.master], r)
		for _, addr := range r.vote.others {
			named = append(named, target{addr: addr, sentinel: true})
		}
	}
	for master, agreed := range voters {
		if 2*len(agreed) <= total {
			continue
		}
		v, err := rs.viewOf(master)
		if err == nil {
			for _, r := range agreed {
				v.restOn(r)
			}
		}
		return v, append(named, target{addr: master}), err
	}
	err := fmt.Errorf("no majority of the %d sentinels can be reached and names one master", total)
	return nil, named, errors.Join(append([]error{err}, failures...)...)
}
