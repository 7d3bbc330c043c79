package migration

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// relay passes a node's commands on to Redis, and counts its writes.
type relay struct {
	addr, redis string
	writes      atomic.Int64
	// limit is the number of writes that pass. After that nothing does, on any connection.
	limit int64
	// cut lets nothing pass in either direction.
	cut atomic.Bool
	// unlisted, if set, makes Redis refuse to list the sets whose names contain it.
	unlisted atomic.Pointer[string]
}

func startRelay(t *testing.T, redis string, limit int64) *relay {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Must(t, err)
	t.Cleanup(func() { listener.Close() })
	r := &relay{addr: listener.Addr().String(), redis: redis, limit: limit}
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go r.serve(client)
		}
	}()
	return r
}

// serve returns when the node or Redis hangs up.
func (r *relay) serve(client net.Conn) {
	defer client.Close()
	server, err := net.Dial("tcp", r.redis)
	if err != nil {
		return
	}
	defer server.Close()
	go r.passReplies(client, server)
	for commands := bufio.NewReader(client); ; {
		words, command, err := readCommand(commands)
		if err != nil {
			return
		}
		// The script that lists a set takes one key and three arguments. One that writes takes more.
		isScript := strings.HasPrefix(words[0], "EVAL")
		lists := isScript && len(words) == 7
		writes := r.writes.Load()
		if isScript && !lists {
			writes = r.writes.Add(1)
		}
		if writes > r.limit || r.cut.Load() {
			continue
		}
		if part := r.unlisted.Load(); part != nil && lists && strings.Contains(words[3], *part) {
			command = []byte("*1\r\n$4\r\nEVAL\r\n") // it lacks its arguments
		}
		if _, err := server.Write(command); err != nil {
			return
		}
	}
}

func (r *relay) passReplies(client, server net.Conn) {
	for buffer := make([]byte, 32<<10); ; {
		n, err := server.Read(buffer)
		if err != nil || r.cut.Load() {
			return
		}
		if _, err := client.Write(buffer[:n]); err != nil {
			return
		}
	}
}

// readCommand returns the words of a command in RESP, and all its bytes.
func readCommand(from *bufio.Reader) (words []string, command []byte, err error) {
	var raw bytes.Buffer
	readLength := func(format string) (length int, err error) {
		line, err := from.ReadString('\n')
		if err != nil {
			return 0, err
		}
		raw.WriteString(line)
		_, err = fmt.Sscanf(line, format, &length)
		return length, err
	}
	count, err := readLength("*%d")
	if err != nil {
		return nil, nil, err
	}
	for range count {
		length, err := readLength("$%d")
		if err != nil {
			return nil, nil, err
		}
		start := raw.Len()
		if _, err := io.CopyN(&raw, from, int64(length+len("\r\n"))); err != nil {
			return nil, nil, err
		}
		words = append(words, string(raw.Bytes()[start:start+length]))
	}
	return words, raw.Bytes(), nil
}
