package caddysaml

import (
	"encoding/json"
	"fmt"
	"net/http/httptest"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/sso"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// put adds a connection with `map groups` and `map org_account` to the running configuration, or replaces its namesake.
func (r *rig) put(spec connection.Spec) {
	r.t.Helper()
	a := currentApp()
	spec.IdP.MetadataFile = filepath.Join(r.dir, "idp.xml")
	spec.Maps = []grant.Map{
		&grant.Groups{Attribute: "groups", Reserved: grant.DefaultRoles()},
		&grant.OrgAccount{Prefix: "SPOTINST"},
	}
	built, err := connection.Build(spec, connection.Environment{Layout: a.setup.Layout, IsReserved: sso.IsReserved})
	testenv.Must(r.t, err)
	testenv.Must(r.t, a.connections.Put(r.t.Context(), built))
}

// passAt tells one pass from another by its JWT, as no two signatures are the same. It is "" for a refusal.
func passAt(b *testclient.Client, org string) string {
	var seen programs.Echo
	if json.Unmarshal([]byte(b.Fetch(inOrg(org)).Body), &seen) != nil {
		return ""
	}
	return seen.Header.Get(gate.JWTHeader)
}

// keepAsking sends requests for org from another goroutine, and gives check each pass. They end before stop returns.
func keepAsking(b *testclient.Client, org string, check func(pass string)) (stop func()) {
	var stopped atomic.Bool
	var asking sync.WaitGroup
	asking.Go(func() {
		for !stopped.Load() {
			check(passAt(b, org))
		}
	})
	return func() {
		stopped.Store(true)
		asking.Wait()
	}
}

func TestConnectionsChangeWhileRequestsAreInFlight(t *testing.T) {
	r := start(t, twoTenants(""))
	bystander := r.tile("acme-idp", as("ann", "admin"))
	cached := passAt(bystander, "acme")
	contains(t, cached, ".")
	bystanderStream := r.stream(bystander, appURL+"/org/events?org=acme")
	defer keepAsking(bystander, "acme", func(pass string) {
		if pass != cached {
			t.Errorf("the pass of a connection that did not change has become %.20q", pass)
		}
	})()

	for round := range 5 {
		// The new connection serves the bystander's organization too.
		added := connection.Spec{Name: "added", Organizations: []string{"acme", "initech"}}
		r.put(added)
		user := r.tile("added", as("bo", "admin"))
		first := passAt(user, "initech")
		contains(t, first, ".")
		testenv.Equal(t, "the pass is cached", passAt(user, "initech"), first)
		stopUser := keepAsking(user, "initech", func(string) {})
		userStream := r.stream(user, appURL+"/org/events?org=initech")

		added.DisplayName = fmt.Sprint("round ", round)
		r.put(added)
		if again := passAt(user, "initech"); again == first || again == "" {
			t.Errorf("after its connection was replaced, the pass is %.20q, and was %.20q", again, first)
		}
		added.Organizations = []string{"acme"}
		r.put(added)
		r.Refused(user.Fetch(inOrg("initech")), refusal.NoAccess)
		testenv.Eventually(t, "the stream outside the reach to end", closed(userStream))

		r.Reached(user.Fetch(inOrg("acme")))
		currentApp().connections.Remove("added")
		r.Refused(user.Fetch(inOrg("acme")), refusal.LoginRequired)
		r.Refused(r.browser().Deliver(r.unsolicited("added", as("bo", "admin")), ""), refusal.NotFound)
		stopUser()
	}
	testenv.Equal(t, "the bystander's pass", passAt(bystander, "acme"), cached)
	testenv.Equal(t, "the bystander's stream has ended", closed(bystanderStream)(), false)
}

func TestANewEnterpriseEndsThePassesOfThoseItMakesDormant(t *testing.T) {
	r := start(t, twoTenants(tenant("staff", "organizations *")))
	own := r.tile("acme-idp", as("ann", "admin"))
	staff := r.tile("staff", as("sam", "admin"))
	bystander := r.tile("globex-idp", as("gus", "admin"))
	r.Reached(staff.Fetch(inOrg("acme")))
	cached := passAt(own, "acme")
	bystanderCached := passAt(bystander, "globex")
	contains(t, cached, ".")
	contains(t, bystanderCached, ".")
	putEnterprise := func(mode connection.Mode) {
		enterprise := connection.Enterprise{Organizations: []string{"acme"}, Mode: mode}
		r.put(connection.Spec{Name: "big", Enterprises: []connection.Enterprise{enterprise}})
	}

	putEnterprise(connection.Trial)
	testenv.Equal(t, "the pass during a trial", passAt(own, "acme"), cached)

	putEnterprise(connection.Enforced)
	r.Refused(own.Fetch(inOrg("acme")), refusal.LoginRequired)
	r.Refused(staff.Fetch(inOrg("acme")), refusal.LoginRequired)

	currentApp().connections.Remove("big")
	r.Reached(own.Fetch(inOrg("acme")))
	r.Reached(staff.Fetch(inOrg("acme")))
	testenv.Equal(t, "the bystander's pass", passAt(bystander, "globex"), bystanderCached)
}

func TestAPassRestsOnTheAbsenceOfAConnection(t *testing.T) {
	r := start(t, twoTenants(""))
	denying := connection.Spec{Name: "denying", Organizations: []string{"acme", "other"}}
	r.put(denying)
	b := r.tile("denying", as("ann"), with("OrgAndRole", "SPOTINST-acme-NO_ACCESS", "SPOTINST-other-VIEWER"))
	b.Deliver(r.unsolicited("acme-idp", as("ann", "admin")), "")
	r.Refused(b.Fetch(inOrg("acme")), refusal.NoAccess)

	currentApp().connections.Remove("denying")
	r.Reached(b.Fetch(inOrg("acme")))
	r.put(denying)
	r.Refused(b.Fetch(inOrg("acme")), refusal.NoAccess)
}

func TestARequestKeepsItsSnapshot(t *testing.T) {
	r := start(t, twoTenants(""))
	a := currentApp()
	first := a.connections.Snapshot()
	matched := prepared("", fewHeaders)
	_, err := (&Matcher{app: a}).MatchWithError(matched)
	testenv.Must(t, err)
	passed := prepared("", fewHeaders)
	testenv.Must(t, handlerIn(t, Route{Public: []string{"/*"}}).ServeHTTP(httptest.NewRecorder(), passed, nothing))

	r.put(connection.Spec{Name: "added", Organizations: []string{"initech"}})
	testenv.Equal(t, "the connections after a matcher", a.snapshotFor(matched), first)
	testenv.Equal(t, "the connections after a directive", a.snapshotFor(passed), first)
	testenv.Equal(t, "the next request's connections", a.snapshotFor(prepared("", fewHeaders)).Len(), 3)
}
