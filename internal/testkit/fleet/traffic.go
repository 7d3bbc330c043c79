package fleet

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// Traffic repeats a step in the background.
type Traffic struct {
	T       testing.TB
	Steps   atomic.Int64
	cancel  context.CancelFunc
	workers sync.WaitGroup
}

// StartTraffic runs step on some workers until Stop, or the end of the test.
// A step's error fails the test and ends its worker.
func StartTraffic(t testing.TB, workers int, pause time.Duration, step func() error) *Traffic {
	ctx, cancel := context.WithCancel(t.Context())
	load := &Traffic{T: t, cancel: cancel}
	for range workers {
		load.workers.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(cmp.Or(pause, time.Millisecond)) {
				if err := step(); err != nil {
					t.Error(err)
					return
				}
				load.Steps.Add(1)
			}
		})
	}
	t.Cleanup(load.Stop)
	return load
}

// Await returns after n further steps.
func (t *Traffic) Await(n int64) {
	t.T.Helper()
	n += t.Steps.Load()
	testenv.Eventually(t.T, "traffic to flow", func() bool { return t.T.Failed() || t.Steps.Load() >= n })
}

func (t *Traffic) Stop() {
	t.cancel()
	t.workers.Wait()
}

// ServedStep is a step of traffic that must reach the upstream as user.
func ServedStep(c *testclient.Client, user string) func() error {
	return func() error { return UnlessServedAs(c.Fetch(Page), user) }
}

// UnlessServedAs returns an error unless the upstream answered for user.
func UnlessServedAs(reply testclient.Reply, user string) error {
	if reply.Status != http.StatusOK || !strings.Contains(reply.Body, `"X-User":["`+user+`"]`) {
		return fmt.Errorf("%s was not served: %s", user, reply)
	}
	return nil
}
