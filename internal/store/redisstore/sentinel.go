package redisstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/redis/rueidis"
)

// vote is one sentinel's answer.
type vote struct {
	err    error     // if set, nothing else counts
	id     string    // tells one sentinel at two addresses from two sentinels
	master string    // its address
	others []string  // the addresses of the other sentinels that it knows
	sent   time.Time // when it was asked
}

// sentinels finds the master by asking every sentinel.
//
// rueidis's own Sentinel client believes the first that answers. That one may be cut off along
// with an old master, which would keep revoked sessions alive for as long as that lasts
// (TestSentinelMajority). That client also needs ROLE and SUBSCRIBE, which the least ACL lacks.
type sentinels struct {
	settings      *settings
	masterChanged chan<- struct{} // is signalled when a sentinel names another master
	running       sync.WaitGroup

	mu    sync.Mutex
	votes map[string]vote               // the latest, by address
	stop  map[string]context.CancelFunc // ends the polling of an address
}

// master returns the master's address, and when the oldest vote for it was asked for.
// It starts to poll each sentinel that is configured or that another names, until ctx ends.
// It stops polling those that neither answer nor are named.
func (ss *sentinels) master(ctx context.Context) (addr string, confirmedAt time.Time, err error) {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	named := slices.Clone(ss.settings.seeds)
	for addr, v := range ss.votes {
		if v.err == nil {
			named = append(append(named, addr), v.others...)
		}
	}
	for _, addr := range named {
		if ss.stop[addr] == nil {
			ctx, stop := context.WithCancel(ctx)
			ss.stop[addr] = stop
			ss.votes[addr] = vote{err: withAddress(addr, errConnecting)}
			ss.running.Go(func() { ss.poll(ctx, addr) })
		}
	}
	if addr, confirmedAt, err = elect(slices.Collect(maps.Values(ss.votes))); err != nil {
		return "", confirmedAt, err // during an outage any sentinel once known may be the way back
	}
	for other, stop := range ss.stop {
		if !slices.Contains(named, other) {
			stop()
			delete(ss.stop, other)
			delete(ss.votes, other)
		}
	}
	return addr, confirmedAt, nil
}

// elect returns the master that most of those who answer name, if the rest are too few to have replaced it.
// Sentinels never forget one that is gone, so their number is taken from the one that knows the fewest.
func elect(votes []vote) (master string, confirmedAt time.Time, err error) {
	var failures []error
	latest := map[string]vote{}
	for _, v := range votes {
		if v.err != nil {
			failures = append(failures, v.err)
		} else if v.sent.After(latest[v.id].sent) {
			latest[v.id] = v
		}
	}
	voters := map[string][]vote{}
	for _, v := range latest {
		voters[v.master] = append(voters[v.master], v)
	}
	for master, agreed := range voters {
		mostOfThoseAnswering := 2*len(agreed) > len(latest)
		halfOfThoseKnown := slices.ContainsFunc(agreed, func(v vote) bool { return 2*len(agreed) > len(v.others) })
		if mostOfThoseAnswering && halfOfThoseKnown {
			return master, slices.MinFunc(agreed, func(a, b vote) int { return a.sent.Compare(b.sent) }).sent, nil
		}
	}
	err = errors.New("no majority of the sentinels can be reached and names one master; " +
		"if some are gone for good, run SENTINEL RESET on the rest")
	if len(latest) == 0 {
		err = errors.New("no sentinel can be used")
	}
	return "", confirmedAt, errors.Join(err, errors.Join(failures...))
}

// poll records the vote of one sentinel at each interval, until ctx ends.
// Each has its own goroutine, so that a frozen one does not delay the others.
func (ss *sentinels) poll(ctx context.Context, addr string) {
	s := ss.settings
	var c *client
	for ticks := time.Tick(heartbeatInterval); ctx.Err() == nil; {
		var v vote
		if c == nil {
			c, v.err = s.connect(ctx, rueidis.ClientOption{
				InitAddress:       []string{addr},
				ForceSingleClient: true,
				DisableCache:      true,
				AlwaysRESP2:       true,
				Username:          s.SentinelUsername,
				Password:          s.SentinelPassword,
			})
		}
		if c != nil {
			v = askSentinel(ctx, c, s.SentinelMaster)
		}
		v.err = withAddress(addr, v.err)
		ss.record(ctx, addr, v)
		select {
		case <-ctx.Done():
		case <-ticks:
		}
	}
	if c != nil {
		c.close()
	}
}

// record stores a sentinel's vote. It warns when the sentinel begins to fail, and wakes the monitor
// when it names another master.
func (ss *sentinels) record(ctx context.Context, addr string, v vote) {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	if ctx.Err() != nil {
		return
	}
	before := ss.votes[addr]
	ss.votes[addr] = v
	if v.err != nil && (before.err == nil || errors.Is(before.err, errConnecting)) {
		ss.settings.OnWarning(sentinelWarning(v.err))
	}
	if v.master != before.master {
		select {
		case ss.masterChanged <- struct{}{}:
		default:
		}
	}
}

// failures describes the sentinels that do not answer.
func (ss *sentinels) failures() (failures []string) {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	for _, addr := range slices.Sorted(maps.Keys(ss.votes)) {
		if err := ss.votes[addr].err; err != nil && !errors.Is(err, errConnecting) {
			failures = append(failures, sentinelWarning(err).Error())
		}
	}
	return failures
}

func sentinelWarning(err error) error {
	return fmt.Errorf("a sentinel cannot be used: %w; "+
		"if it is gone for good, take it out of the configuration and run SENTINEL RESET on the rest", err)
}

func askSentinel(ctx context.Context, c *client, name string) vote {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	sent := time.Now()
	replies := c.DoMulti(ctx,
		c.B().SentinelGetMasterAddrByName().Master(name).Build(),
		c.B().Arbitrary("SENTINEL", "MYID").Build(),
		c.B().SentinelSentinels().Master(name).Build())
	master, errMaster := replies[0].AsStrSlice()
	id, errID := replies[1].ToString()
	others, errOthers := replies[2].ToArray()
	switch err := cmp.Or(errMaster, errID, errOthers); {
	case isRedisError(err, ""):
		return vote{err: cmp.Or(c.checkMode(ctx, "sentinel"), err)}
	case err != nil && !rueidis.IsRedisNil(err):
		return vote{err: err}
	case len(master) != 2:
		return vote{err: fmt.Errorf("the sentinel knows no master named %q; check the name", name)}
	}
	v := vote{id: id, master: net.JoinHostPort(master[0], master[1]), sent: sent}
	for i := range others {
		fields, err := others[i].AsStrMap()
		if err != nil {
			return vote{err: err}
		}
		v.others = append(v.others, net.JoinHostPort(fields["ip"], fields["port"]))
	}
	return v
}
