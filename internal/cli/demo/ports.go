package demo

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"strconv"
	"syscall"
	"time"
)

// reservation holds a port on each loopback address.
type reservation struct {
	// addresses are written as in a URL.
	addresses []string
	listeners []net.Listener
}

// reserve fails if the port is taken. Caddy would not: it shares a port with another Caddy.
func reserve(port int) (*reservation, error) {
	if port < 1 || port > 65535 {
		return nil, fmt.Errorf("port %d is out of range; give --port a number from 1 to 65535", port)
	}
	r := &reservation{addresses: loopbackAddresses()}
	for _, address := range r.addresses {
		listener, err := net.Listen("tcp", address+":"+strconv.Itoa(port))
		if err != nil {
			r.release()
			if errors.Is(err, syscall.EADDRINUSE) {
				return nil, fmt.Errorf("port %d is already in use; choose another with --port", port)
			}
			return nil, fmt.Errorf("port %d cannot be used (%w); choose another with --port", port, err)
		}
		r.listeners = append(r.listeners, listener)
	}
	return r, nil
}

// release frees the port. It may be called again.
func (r *reservation) release() {
	for _, listener := range r.listeners {
		listener.Close()
	}
	r.listeners = nil
}

// loopbackAddresses lists what localhost can mean on this machine.
func loopbackAddresses() []string {
	probe, err := net.Listen("tcp", "[::1]:0")
	if err != nil {
		return []string{"127.0.0.1"}
	}
	probe.Close()
	return []string{"127.0.0.1", "[::1]"}
}

// servers are the HTTP servers beside Caddy, on loopback ports that the system picks.
type servers struct {
	listeners []net.Listener
	running   []*http.Server
}

func (s *servers) listen() (net.Listener, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err == nil {
		s.listeners = append(s.listeners, listener)
	}
	return listener, err
}

func (s *servers) serve(listener net.Listener, handler http.Handler) {
	server := &http.Server{Handler: handler, ReadHeaderTimeout: time.Minute}
	s.running = append(s.running, server)
	go func() { _ = server.Serve(listener) }() // it ends only when closed
}

func (s *servers) close() {
	for _, server := range s.running {
		server.Close()
	}
	for _, listener := range s.listeners {
		listener.Close()
	}
}
