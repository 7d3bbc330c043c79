package ledger

import (
	"fmt"
	"sync"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestChangesThatShareTurnsNeverCompete(t *testing.T) {
	const changes = 30
	s := &measuring{Store: newFile(t)}
	var turns Turns
	var requests sync.WaitGroup
	for i := range changes {
		requests.Go(func() {
			n := newNode(t, s, UserName)
			n.Ledger = n.Sharing(&turns)
			if _, err := n.try(User, "", set(UserName, fmt.Sprint("user", i))); err != nil {
				t.Error(err)
			}
		})
	}
	requests.Wait()
	testenv.Equal(t, "the writes that were tried", s.writes, changes)
	testenv.Equal(t, "the queues that are left", len(turns.queues), 0)
}
