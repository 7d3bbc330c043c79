package caddysaml

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// delegated has two tenants, each with an owner.
var delegated = config{site: scopedSite, global: "console\n" +
	tenant("one", "organizations a b\nowners owner@one.example\nemail_domains one.example") +
	tenant("two", "organizations z\nowners owner@two.example")}

// member signs in NAME@CONNECTION.example.
func (r *rig) member(connection, name string, groups ...string) *testclient.Client {
	r.t.Helper()
	return r.tile(connection, as(name, groups...), with("mail", name+"@"+connection+".example"))
}

func TestStoredGrantsApplyToLiveSessions(t *testing.T) {
	r := start(t, delegated)
	admin, bob := r.member("one", "ann", "a:admin"), r.member("one", "bob", "b:admin")
	r.refused(bob.Fetch(inOrg("a")), refusal.NoAccess)
	r.create(admin, "grants", `{"subject": "one|bob", "org": "a", "role": "tester"}`)
	r.sees(bob.Fetch(inOrg("a")), "X-Role", "tester")
	r.wantLog(`"msg":"grant_change"`, `"subject":"one|bob"`, `"by":"one|ann"`)
	contains(t, admin.Open(appURL+"/saml/members").Body, "given by ann@one.example", "groups = a:admin")
	r.stop()
	r.load(delegated)
	r.sees(r.member("one", "bob").Fetch(appURL+"/"), "X-Org", "a", "X-Role", "tester")

	for _, off := range []string{strings.Replace(delegated.global, "console\n", "", 1), strings.Replace(delegated.global, "map groups", "map groups {\nroles admin tester\n}", 1)} {
		r.load(config{site: scopedSite, global: off})
		r.refused(bob.Fetch(inOrg("a")), refusal.NoAccess)
	}
	r.refused(api(admin, http.MethodGet, "members?org=a", ""), refusal.Forbidden)
	r.load(delegated)
	r.status(api(admin, http.MethodDelete, "grants?subject=one|bob&org=a&role=tester", ""), http.StatusNoContent)
	r.refused(bob.Fetch(inOrg("a")), refusal.NoAccess)
}

func TestInvitations(t *testing.T) {
	r := start(t, delegated)
	admin := r.member("one", "ann", "a:admin")
	invite := func(name string) made {
		return r.create(admin, "invitations", `{"email": "`+name+`@One.example", "org": "a", "role": "tester"}`)
	}
	arrive := func(connection, user, address string) testclient.Reply {
		return r.browser().Deliver(r.unsolicited(connection, as(user), with("mail", address)), "")
	}
	r.refused(api(admin, http.MethodPost, "invitations", `{"email": "x@other.example", "org": "a", "role": "tester"}`), refusal.BadRequest)
	link := invite("kim").URL
	r.refused(arrive("two", "spy", "kim@one.example"), refusal.NoGrants)
	r.refused(arrive("one", "kelvin", "\u212aim@one.example"), refusal.NoGrants)
	r.sees(r.login(r.browser(), link, as("kim"), with("mail", "KIM@one.example")), "X-Org", "a", "X-Role", "tester")
	r.refused(arrive("one", "second", "kim@one.example"), refusal.NoGrants)

	r.status(api(admin, http.MethodDelete, "invitations/"+invite("withdrawn").ID, ""), http.StatusNoContent)
	r.refused(arrive("one", "withdrawn", "withdrawn@one.example"), refusal.NoGrants)
	invite("late")
	invite("early")
	invite("orphan")
	advance(7*day - time.Minute)
	r.reached(arrive("one", "early", "early@one.example"))
	r.member("one", "ann", "a:tester")
	r.refused(arrive("one", "orphan", "orphan@one.example"), refusal.NoGrants)
	r.member("one", "ann", "a:admin")
	advance(time.Minute)
	r.refused(arrive("one", "late", "late@one.example"), refusal.NoGrants)
}

func TestPromotionAndRemoval(t *testing.T) {
	r := start(t, delegated)
	owner, manager, bob := r.member("one", "owner"), r.member("one", "mia", "admin", "a:tester"), r.member("one", "bob", "a:tester")
	r.refused(owner.Fetch(inOrg("a")), refusal.NoAccess)
	propose := func(name string) string {
		return "proposals/" + r.create(manager, "proposals", `{"email": "`+name+`@one.example"}`).ID
	}
	first := propose("bob")
	r.status(api(owner, http.MethodPost, first+"/reject", ""), http.StatusNoContent)
	r.refused(api(owner, http.MethodPost, first+"/approve", ""), refusal.NotFound)
	second := propose("bob")
	r.refused(bob.Fetch(inOrg("b")), refusal.NoAccess)
	r.status(api(owner, http.MethodPost, second+"/approve", ""), http.StatusNoContent)
	r.sees(bob.Fetch(inOrg("b")), "X-Role", "admin")
	r.refused(bob.Fetch(inOrg("z")), refusal.LoginRequired)

	back := propose("mia")
	r.refused(api(r.member("two", "owner"), http.MethodDelete, "grants?role=admin&subject=one|mia", ""), refusal.Forbidden)
	for _, name := range []string{"mia", "bob"} {
		r.status(api(owner, http.MethodDelete, "grants?role=admin&subject=one|"+name, ""), http.StatusNoContent)
	}
	r.refused(bob.Fetch(inOrg("b")), refusal.NoAccess)
	r.sees(r.member("one", "mia", "admin", "a:tester").Fetch(inOrg("a")), "X-Roles", "tester")
	r.load(config{site: scopedSite, global: strings.Replace(delegated.global, "console\n", "", 1)})
	r.refused(manager.Fetch(inOrg("b")), refusal.NoAccess)
	r.load(delegated)
	r.status(api(owner, http.MethodPost, back+"/approve", ""), http.StatusNoContent)
	r.sees(manager.Fetch(inOrg("b")), "X-Role", "admin")
}

func TestCreatingASite(t *testing.T) {
	r := start(t, config{global: "console", connection: "map groups", site: scopedSite})
	manager := r.signedIn(as("mia", "admin"))
	r.refused(api(r.signedIn(as("ann", "a:admin")), http.MethodPost, "sites", `{"id": "shop"}`), refusal.Forbidden)
	r.refused(api(manager, http.MethodPost, "sites", `{"id": "a b"}`), refusal.BadRequest)
	r.create(manager, "sites", `{"id": "shop"}`)
	r.refused(api(manager, http.MethodPost, "sites", `{"id": "shop"}`), refusal.BadRequest)
	contains(t, manager.Open(appURL+"/saml/").Body, `value="shop"`)
	contains(t, api(manager, http.MethodGet, "members", "").Body, `"sites":["a","shop"]`)
	lacks(t, r.signedIn(as("ann", "a:admin")).Open(appURL+"/saml/").Body, "shop")
}

func TestViewAsTester(t *testing.T) {
	r := start(t, config{connection: "map groups", site: scopedSite + "\nsaml /org/admin {\norg a\nrequire role admin\n}\nsaml /org/testers {\norg a\nrequire role tester\n}"})
	b, elsewhere := r.signedIn(as("ann", "a:admin", "a:red")), r.signedIn(as("ann", "a:admin", "a:red"))
	viewAs := func(b *testclient.Client, role string) testclient.Reply {
		return b.Post(appURL+"/saml/view-as", form("role", role))
	}
	r.refused(viewAs(b, "account_manager"), refusal.Forbidden)
	r.refused(viewAs(r.signedIn(as("bob", "a:tester")), "tester"), refusal.Forbidden)
	r.status(viewAs(b, "tester"), http.StatusSeeOther)
	r.sees(b.Fetch(inOrg("a")), "X-Role", "tester", "X-Roles", "tester", "X-Groups", "red")
	testenv.Equal(t, "claim", r.verifyJWT(r.jwt(b), appURL).ViewAs, "tester")
	r.refused(b.Fetch(appURL+"/org/admin?org=a"), refusal.Forbidden)
	r.refused(b.Fetch(appURL+"/org/testers?org=a"), refusal.Forbidden)
	r.refused(b.Fetch(inOrg("b")), refusal.NoAccess)
	r.sees(elsewhere.Fetch(inOrg("a")), "X-Role", "admin")
	r.status(viewAs(b, ""), http.StatusSeeOther)
	r.sees(b.Fetch(appURL+"/org/admin?org=a"), "X-Role", "admin")

	r.load(config{global: "console", connection: "map groups"})
	viewAs(b, "tester")
	r.refused(api(b, http.MethodPost, "tokens", `{"name": "ci"}`), refusal.Forbidden)
}
