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
	s := &Sentinel{Master: Start(t, Options{ACL: true, TLS: transport == TLS}), Replica: newServer(t)}
	replicaConfig := slices.Concat(s.Replica.useACL(Permissions), s.Replica.useTLSOf(s.Master))
	s.Replica.start(append(replicaConfig, "replicaof "+host+" "+s.Master.port)...)
	s.Replica.AwaitReplication(s.Master)

	s.Sentinels = []*Server{newServer(t), newServer(t), newServer(t)}
	for i, server := range s.Sentinels {
		config := s.configure(server)
		// Naming the others spares the seconds that discovery takes.
		for j, other := range s.Sentinels {
			if j != i {
				config = append(config,
					fmt.Sprintf("sentinel known-sentinel %s %s %s %040d", MasterName, host, other.port, j+1))
			}
		}
		server.start(config...)
	}
	return s
}

// configure makes server a sentinel of the group, and returns its lines of configuration.
func (s *Sentinel) configure(server *Server) []string {
	server.sentinel = true
	s.started++
	return append(slices.Concat(server.useACL(SentinelPermissions), server.useTLSOf(s.Master)),
		fmt.Sprintf("sentinel myid %040d", s.started),
		fmt.Sprintf("sentinel monitor %s %s %s 2", MasterName, host, s.Master.port),
		fmt.Sprintf("sentinel auth-pass %s %s", MasterName, adminPassword),
		fmt.Sprintf("sentinel down-after-milliseconds %s 2000", MasterName),
		fmt.Sprintf("sentinel failover-timeout %s 3000", MasterName),
		fmt.Sprintf("sentinel known-replica %s %s %s", MasterName, host, s.Replica.port))
}

// AddSentinel starts another, and returns once it and the running ones have found each other.
func (s *Sentinel) AddSentinel() {
	s.Master.t.Helper()
	server := newServer(s.Master.t)
	server.start(s.configure(server)...)
	for _, other := range s.running() {
		other.awaitReply("port "+server.port, "SENTINEL", "SENTINELS", MasterName)
		server.awaitReply("port "+other.port, "SENTINEL", "SENTINELS", MasterName)
	}
	s.Sentinels = append(s.Sentinels, server)
}

func (s *Sentinel) running() []*Server {
	return slices.DeleteFunc(slices.Clone(s.Sentinels), func(server *Server) bool { return server.process == nil })
}

// URL names the first sentinel, with the credentials of the data nodes.
func (s *Sentinel) URL() string { return s.Sentinels[0].URL() }

// Addresses lists the sentinels that URL does not name.
func (s *Sentinel) Addresses() []string { return addresses(s.Sentinels[1:]) }

// Failover returns once every running sentinel names the replica as master, and
// swaps Master and Replica. After Master.Kill the sentinels act by themselves.
// Otherwise one is told to, no earlier write is lost, and the old master goes
// on answering as a master for some seconds.
func (s *Sentinel) Failover() {
	t := s.Master.t
	t.Helper()
	running := s.running()
	if s.Master.process != nil {
		s.Replica.AwaitReplication(s.Master)
		running[0].awaitReply("OK", "SENTINEL", "FAILOVER", MasterName)
	}
	for _, server := range running {
		server.awaitReply(host+" "+s.Replica.port, "SENTINEL", "GET-MASTER-ADDR-BY-NAME", MasterName)
	}
	s.Master, s.Replica = s.Replica, s.Master
}

func addresses(servers []*Server) []string {
	addrs := make([]string, len(servers))
	for i, server := range servers {
		addrs[i] = server.Addr
	}
	return addrs
}
