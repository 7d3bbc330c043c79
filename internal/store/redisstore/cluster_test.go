package redisstore

import (
	"maps"
	"slices"
	"testing"
	"time"
)

func TestClusterTopology(t *testing.T) {
	now := time.Now()
	before := layout{{0, 99, "old"}, {100, 199, "b"}, {200, 16383, "c"}}
	after := layout{{0, 99, "new"}, {100, 199, "b"}, {200, 16383, "c"}}
	resharded := layout{{0, 50, "old"}, {51, 199, "b"}, {200, 16383, "c"}}
	for name, test := range map[string]struct {
		beliefs map[string]layout
		want    []string
	}{
		"agreement":                      {map[string]layout{"old": before, "b": before, "c": before}, []string{"b", "c", "old"}},
		"slots in motion":                {map[string]layout{"old": before, "b": resharded, "c": before}, []string{"b", "c", "old"}},
		"a master is not heard":          {map[string]layout{"old": before, "b": before}, nil},
		"one master knows of a takeover": {map[string]layout{"old": before, "new": after, "b": after, "c": before}, nil},
		"a deposed master still answers": {map[string]layout{"old": before, "new": after, "b": after, "c": after}, []string{"b", "c", "new"}},
		"two clusters":                   {map[string]layout{"x": {{0, 16383, "x"}}, "y": {{0, 16383, "y"}}}, nil},
	} {
		t.Run(name, func(t *testing.T) {
			rs := reports{}
			for addr, l := range test.beliefs {
				r := report{conn: new(conn), sent: now, layout: l}
				if addr == "b" {
					r.sent = now.Add(-time.Second)
				}
				rs[target{addr: addr}] = r
			}
			v, _, err := clusterTopology(rs)
			if test.want == nil {
				if v != nil || err == nil {
					t.Fatalf("got %v, %v; want no view", v, err)
				}
				return
			}
			if err != nil {
				t.Fatal(err)
			}
			if got := slices.Sorted(maps.Keys(v.conns)); !slices.Equal(got, test.want) || now.Sub(v.proved) != time.Second {
				t.Errorf("got %v, proved %v ago; want %v, proved by the oldest heartbeat", got, now.Sub(v.proved), test.want)
			}
		})
	}
}
