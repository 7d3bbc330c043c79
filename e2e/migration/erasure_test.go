package migration

import (
	"fmt"
	"math"
	"net/http"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/store/record"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// TestNobodyWaitsForAnErasure accepts new people while the earlier ones cannot be listed, so that their erasure
// takes as long as the test likes. Nobody may wait for it, and it must go on afterwards.
func TestNobodyWaitsForAnErasure(t *testing.T) {
	t.Parallel()
	db := newRedis(t)
	db.relay = startRelay(t, db.redis.Addr, math.MaxInt64)
	changing := customer{name: "c0", mode: disabled}
	other := customer{name: "c1", mode: disabled}
	n := newDeployment(t).start(t, programs.Binary(t), db, changing, other)
	leaver := newOffice(n, changing).mustHire("leaver")
	isStored := func() bool {
		const script = `for _, key in ipairs(redis.call('KEYS', '*')) do
			local isText = redis.call('TYPE', key).ok == 'string'
			if isText and redis.call('GET', key):find('leaver', 1, true) then return 1 end
		end
		return 0`
		return db.redis.Do("EVAL", script, "0") == "1"
	}

	// The sets that list a connection's records have its digest in their names.
	db.relay.unlisted.Store(new(record.Digest(changing.connection(own))))
	// The other customer has had no login, so it can start with the new IdP.
	n.idp = testidp.New("urn:other", "https://other.example.test/sso")
	n.metadata = testenv.WriteFile(t, strings.TrimSuffix(n.metadata, ".xml")+"2.xml", n.idp.MetadataXML())
	changing.ownOptions = fmt.Sprintf("accept_idp %s new_people", n.idp.EntityID)
	n.reload(changing, other)

	expect.RefusedAs(t, n.enter(leaver.session, changing, hq), refusal.LoginRequired)
	expect.RefusedAs(t, n.enter(leaver.token, changing, hq), refusal.InvalidToken)
	neighbor := newOffice(n, other)
	first := neighbor.mustHire("first")
	testenv.Equal(t, "the roles of a first login elsewhere", neighbor.rolesOf(first.token), allRoles)
	page := expect.Status(t, n.get(neighbor.owner, "members?org="+other.org(hq)), http.StatusOK)
	expect.Printed(t, page.Body, "c1-own|first")
	newcomer := n.mustSignIn(changing, "newcomer", admin)
	testenv.Equal(t, "the earlier people are stored", isStored(), true)

	db.relay.unlisted.Store(nil)
	testenv.Eventually(t, "the erasure", func() bool { return !isStored() })
	expect.Status(t, n.enter(newcomer, changing, hq), http.StatusOK)
}
