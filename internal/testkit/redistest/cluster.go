package redistest

import (
	"fmt"
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

const slots = 16384

// Cluster is a Redis Cluster whose nodes have an ACL.
type Cluster struct {
	// Masters begins with the three nodes that had a third of the slots each, in order.
	Masters []*Server

	transport Transport
}

// StartCluster returns once every node serves its slots.
func StartCluster(t testing.TB, transport Transport) *Cluster {
	t.Helper()
	testenv.Slow(t)
	const size = 3
	c := &Cluster{transport: transport}
	for i := range size {
		s, busPort := c.startNode(t)
		s.Do("CLUSTER", "SET-CONFIG-EPOCH", strconv.Itoa(i+1))
		s.Do("CLUSTER", "ADDSLOTSRANGE", strconv.Itoa(i*slots/size), strconv.Itoa((i+1)*slots/size-1))
		for _, earlier := range c.Masters {
			earlier.Do("CLUSTER", "MEET", host, s.port, busPort)
		}
		c.Masters = append(c.Masters, s)
	}
	for _, s := range c.Masters {
		s.awaitReply("cluster_state:ok", "CLUSTER", "INFO")
	}
	return c
}

// LayoutCommand is how rueidis asks the installed version for a cluster's layout, as an ACL names it.
func LayoutCommand(t testing.TB) string {
	t.Helper()
	output, err := exec.Command(testenv.Program(t, "redis-server"), "--version").Output()
	testenv.Must(t, err)
	_, version, _ := strings.Cut(string(output), " v=")
	var major int
	_, err = fmt.Sscanf(version, "%d.", &major)
	testenv.Must(t, err)
	if major >= 8 {
		return "cluster|shards"
	}
	return "cluster|slots"
}

func (c *Cluster) startNode(t testing.TB) (s *Server, busPort string) {
	t.Helper()
	s = newServer(t)
	busPort = testenv.FreePort(t)
	config := s.useACL(Permissions + " +cluster|slots +asking +" + LayoutCommand(t))
	config = append(config, "cluster-enabled yes", "cluster-port "+busPort, "cluster-node-timeout 3000")
	if len(c.Masters) > 0 {
		config = append(config, s.useTLSOf(c.Masters[0])...)
	} else if c.transport == TLS {
		config = append(config, s.useTLS()...)
	}
	s.start(config...)
	return s, busPort
}

// URL names the first master.
func (c *Cluster) URL() string { return c.Masters[0].URL() }

// Addresses lists the masters that URL does not name.
func (c *Cluster) Addresses() []string { return addresses(c.Masters[1:]) }

// join starts a node with no slots, and returns once it and the masters know each other, and it knows their slots.
func (c *Cluster) join() *Server {
	s, busPort := c.startNode(c.Masters[0].t)
	for _, m := range c.Masters {
		m.Do("CLUSTER", "MEET", host, s.port, busPort)
	}
	for _, m := range c.Masters {
		m.awaitReply(s.Do("CLUSTER", "MYID"), "CLUSTER", "NODES")
		s.awaitReply(m.Do("CLUSTER", "MYID"), "CLUSTER", "NODES")
	}
	s.awaitReply("cluster_state:ok", "CLUSTER", "INFO")
	return s
}

// AddMaster starts a master that has no slots.
func (c *Cluster) AddMaster() *Server {
	s := c.join()
	c.Masters = append(c.Masters, s)
	return s
}

// Migrate begins to move a slot. finish moves its keys, and hands it over.
func (c *Cluster) Migrate(slot int, from, to *Server) (finish func()) {
	n := strconv.Itoa(slot)
	id := to.Do("CLUSTER", "MYID")
	to.Do("CLUSTER", "SETSLOT", n, "IMPORTING", from.Do("CLUSTER", "MYID"))
	from.Do("CLUSTER", "SETSLOT", n, "MIGRATING", id)
	return func() {
		for key := range strings.FieldsSeq(from.Do("CLUSTER", "GETKEYSINSLOT", n, "1000")) {
			from.Do("MIGRATE", host, to.port, key, "0", "60000", "AUTH", adminPassword)
		}
		to.Do("CLUSTER", "SETSLOT", n, "NODE", id)
		// A master that has just heard of losing its last slot is a replica by now, and refuses.
		_, _ = from.try("CLUSTER", "SETSLOT", n, "NODE", id)
	}
}

// AddReplica starts a node that follows master, and returns once all masters know of it.
func (c *Cluster) AddReplica(master *Server) *Server {
	master.t.Helper()
	s := c.join()
	id := master.Do("CLUSTER", "MYID")
	s.awaitReply("OK", "CLUSTER", "REPLICATE", id)
	s.AwaitReplication(master)
	for _, m := range c.Masters {
		m.awaitReply(s.Addr, "CLUSTER", "REPLICAS", id)
	}
	return s
}
