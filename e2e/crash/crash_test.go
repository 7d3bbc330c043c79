// Package crash tests a node that is killed, or whose store is full or damaged.
package crash

import (
	"bytes"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// crashLedger holds what the server has confirmed. An action that got no answer is in none of its lists.
type crashLedger struct {
	mu    sync.Mutex
	used  []url.Values
	live  map[string]*testclient.Client
	ended []*testclient.Client
}

func (l *crashLedger) note(change func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change()
}

// visit signs in, and perhaps out again. Any reply but the expected one, or none, is an error.
func (l *crashLedger) visit(f *fleet.Fleet, n *programs.Node, user string, signOut bool) error {
	unlessUnanswered := func(reply testclient.Reply) error {
		if reply.Status == 0 {
			return nil
		}
		return fmt.Errorf("unexpected answer: %s", reply)
	}
	c := testclient.New(n.Addr())
	form := f.Tile(user)
	reply := c.Post(fleet.ACS, form)
	if reply.Status != http.StatusSeeOther {
		return unlessUnanswered(reply)
	}
	l.note(func() { l.used = append(l.used, form) })
	// Go repeats a GET whose connection broke, which could use the code twice. A POST is sent once.
	reply = c.Post(reply.Location(), nil)
	if reply.Status != http.StatusSeeOther {
		return unlessUnanswered(reply)
	}
	kept := fleet.CookieCopy(c, fleet.App)
	if !signOut {
		l.note(func() { l.live[user] = kept })
		return nil
	}
	reply = c.Post(fleet.App+"/saml/logout", nil)
	if reply.Status != http.StatusOK {
		return unlessUnanswered(reply)
	}
	l.note(func() { l.ended = append(l.ended, kept) })
	return nil
}

func TestCrashDuringLoginsAndLogouts(t *testing.T) {
	f := fleet.New(t)
	n := f.Start(fleet.Config{GeneratedKeys: true})
	ledger := &crashLedger{live: map[string]*testclient.Client{}}
	var visitors atomic.Int64
	for round := range 8 {
		load := fleet.StartTraffic(t, 6, 0, func() error {
			i := visitors.Add(1)
			return ledger.visit(f, n, fmt.Sprint("user", i), i%2 == 0)
		})
		load.Await(int64(12 + round))
		n.Kill()
		load.Stop()
		testclient.Transport.CloseIdleConnections()
		n.Start()
		for user, c := range ledger.live {
			expect.ServedAs(t, c.Fetch(fleet.Page), user)
		}
		for _, c := range ledger.ended {
			expect.RefusedAs(t, c.Fetch(fleet.Page), refusal.LoginRequired)
		}
	}
	for _, form := range ledger.used {
		expect.RefusedAs(t, testclient.New(n.Addr()).Post(fleet.ACS, form), refusal.Replayed)
	}
	t.Logf("%d live sessions, %d ended ones and %d used assertions",
		len(ledger.live), len(ledger.ended), len(ledger.used))
	if len(ledger.live) == 0 || len(ledger.ended) == 0 {
		t.Error("no login or no logout was completed")
	}
}

// wantFailedStart runs n, which must exit with an error that holds every one of parts.
func wantFailedStart(t *testing.T, n *programs.Node, parts ...string) {
	t.Helper()
	n.Launch(n.Command("run", "--config", n.ConfigFile()))
	n.AwaitExit()
	if n.Process.ProcessState.ExitCode() != 1 || !n.HasLogLine(parts...) {
		t.Errorf("want exit status 1 and an error with %q, got %s", parts, n.Process.ProcessState)
	}
}

func TestCrashLeavesABadStoreAlone(t *testing.T) {
	f := fleet.New(t)
	path := filepath.Join(t.TempDir(), "sessions.db")
	config := fleet.Config{SAML: "store file " + path}
	owner := f.Start(config)
	alice := f.SignIn(owner, "alice")
	read := func() []byte {
		data, err := os.ReadFile(path)
		testenv.Must(t, err)
		return data
	}

	wantFailedStart(t, f.Configure(programs.NewNode(t), config), path, "locked by another process", "Redis")
	owner.MustRun("validate", "--config", owner.ConfigFile())
	f.SignIn(owner, "bob")
	owner.Kill()

	good := read()
	pages := 2 * os.Getpagesize()
	for name, damaged := range map[string][]byte{
		"another kind of file": []byte(strings.Repeat("not a store\n", 4000)),
		"cut short":            good[:pages],
		"overwritten pages":    append(bytes.Clone(good[:pages]), bytes.Repeat([]byte{0xAA}, len(good)-pages)...),
	} {
		t.Run(name, func(t *testing.T) {
			testenv.WriteFile(t, path, damaged)
			wantFailedStart(t, f.Configure(programs.NewNode(t), config), path, "damaged", "restore a backup")
			if !bytes.Equal(read(), damaged) {
				t.Error("the file was changed")
			}
		})
	}

	testenv.WriteFile(t, path, good)
	owner.Start()
	expect.ServedAs(t, alice.Fetch(fleet.Page), "alice")
}
