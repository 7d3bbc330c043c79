package redistest

import (
	"fmt"
	"slices"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// MasterName is what the sentinels call their master.
const MasterName = "sessions"

// Sentinel is a master, a replica and three sentinels. All have an ACL.
type Sentinel struct {
	Master, Replica *Server
	Sentinels       []*Server

	started int // sentinels so far
}

// StartSentinel returns once the replica follows the master.
func StartSentinel(t testing.TB, transport Transport) *Sentinel {
	t.Helper()
	testenv.Slow(t)
	g := &Sentinel{Master: Start(t, Options{ACL: true, TLS: transport == TLS}), Replica: newServer(t)}
	g.Replica.start(slices.Concat(g.Replica.useACL(Permissions), g.Replica.useTLSOf(g.Master), []string{"replicaof " + host + " " + g.Master.port})...)
	g.Replica.AwaitReplication(g.Master)

	g.Sentinels = []*Server{newServer(t), newServer(t), newServer(t)}
	for i, s := range g.Sentinels {
		config := g.configure(s)
		// Introductions spare the seconds that discovery takes.
		for j, other := range g.Sentinels {
			if j != i {
				config = append(config, fmt.Sprintf("sentinel known-sentinel %s %s %s %040d", MasterName, host, other.port, j+1))
			}
		}
		s.start(config...)
	}
	return g
}

func (g *Sentinel) configure(s *Server) []string {
	s.sentinel = true
	g.started++
	return append(slices.Concat(s.useACL(SentinelPermissions), s.useTLSOf(g.Master)),
		fmt.Sprintf("sentinel myid %040d", g.started),
		fmt.Sprintf("sentinel monitor %s %s %s 2", MasterName, host, g.Master.port),
		fmt.Sprintf("sentinel auth-pass %s %s", MasterName, adminPassword),
		fmt.Sprintf("sentinel down-after-milliseconds %s 2000", MasterName),
		fmt.Sprintf("sentinel failover-timeout %s 3000", MasterName),
		fmt.Sprintf("sentinel known-replica %s %s %s", MasterName, host, g.Replica.port))
}

// AddSentinel starts another, and returns once it and the running ones have found each other.
func (g *Sentinel) AddSentinel() {
	g.Master.t.Helper()
	s := newServer(g.Master.t)
	s.start(g.configure(s)...)
	for _, other := range g.running() {
		other.awaitReply("port "+s.port, "SENTINEL", "SENTINELS", MasterName)
		s.awaitReply("port "+other.port, "SENTINEL", "SENTINELS", MasterName)
	}
	g.Sentinels = append(g.Sentinels, s)
}

func (g *Sentinel) running() []*Server {
	return slices.DeleteFunc(slices.Clone(g.Sentinels), func(s *Server) bool { return s.process == nil })
}

// URL names the first sentinel, with the credentials of the data nodes.
func (g *Sentinel) URL() string { return g.Sentinels[0].URL() }

// Addresses lists the sentinels that URL does not name.
func (g *Sentinel) Addresses() []string { return addresses(g.Sentinels[1:]) }

// Failover returns once every running sentinel names the replica as master, and
// swaps Master and Replica. After Master.Kill the sentinels act by themselves.
// Otherwise one is told to, no earlier write is lost, and the old master goes
// on answering as a master for some seconds.
func (g *Sentinel) Failover() {
	t := g.Master.t
	t.Helper()
	running := g.running()
	if g.Master.process != nil {
		g.Replica.AwaitReplication(g.Master)
		running[0].awaitReply("OK", "SENTINEL", "FAILOVER", MasterName)
	}
	for _, s := range running {
		s.awaitReply(host+" "+g.Replica.port, "SENTINEL", "GET-MASTER-ADDR-BY-NAME", MasterName)
	}
	g.Master, g.Replica = g.Replica, g.Master
}

func addresses(servers []*Server) []string {
	addrs := make([]string, len(servers))
	for i, s := range servers {
		addrs[i] = s.Addr
	}
	return addrs
}
