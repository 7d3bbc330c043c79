package testenv

import (
	"math/rand/v2"
	"net"
	"strconv"
	"testing"
)

// The ports for tests, and as many again for their claims, lie below those that systems
// hand out by themselves. So a killed server's port is still free when it restarts.
const (
	firstPort = 12000
	ports     = 10000
)

// FreePort returns a loopback port that no other test, in any process, gets until t ends.
// The test claims it by listening on a second port, which the system frees even after a crash.
func FreePort(t testing.TB) string {
	t.Helper()
	for range 100 {
		port := firstPort + rand.IntN(ports)
		claim, err := listen(port + ports)
		if err != nil {
			continue
		}
		if !unused(port) {
			claim.Close()
			continue
		}
		t.Cleanup(func() { claim.Close() })
		return strconv.Itoa(port)
	}
	t.Fatal("found no free port")
	return ""
}

func listen(port int) (net.Listener, error) {
	return net.Listen("tcp", "127.0.0.1:"+strconv.Itoa(port))
}

func unused(port int) bool {
	probe, err := listen(port)
	return err == nil && probe.Close() == nil
}

// Listening reports whether a loopback port takes connections.
func Listening(port string) bool {
	conn, err := net.Dial("tcp", "127.0.0.1:"+port)
	if err == nil {
		conn.Close()
	}
	return err == nil
}
