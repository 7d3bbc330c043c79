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
var delegated = config{
	site: scopedSite,
	global: "console\n" +
		tenant("one", "organizations a b\nowners owner@one.example\nemail_domains one.example") +
		tenant("two", "organizations z\nowners owner@two.example"),
}

// member signs in NAME@CONNECTION.example.
func (r *rig) member(connection, name string, groups ...string) *testclient.Client {
	r.t.Helper()
	return r.tile(connection, as(name, groups...), with("mail", name+"@"+connection+".example"))
}

func TestStoredGrantsApplyToLiveSessions(t *testing.T) {
	r := start(t, delegated)
	admin := r.member("one", "ann", "a:admin")
	bob := r.member("one", "bob", "b:admin")
	r.Refused(bob.Fetch(inOrg("a")), refusal.NoAccess)
	r.create(admin, "grants", `{"subject": "one|bob", "org": "a", "role": "tester"}`)
	r.Sees(bob.Fetch(inOrg("a")), "X-Role", "tester")
	r.WantLog(`"msg":"grant_change"`, `"subject":"one|bob"`, `"by":"one|ann"`)
	contains(t, admin.Open(appURL+"/saml/members").Body, "given by ann@one.example", "groups = a:admin")
	r.stop()
	r.load(delegated)
	r.Sees(r.member("one", "bob").Fetch(appURL+"/"), "X-Org", "a", "X-Role", "tester")

	for _, off := range []string{
		strings.Replace(delegated.global, "console\n", "", 1),
		strings.Replace(delegated.global, "map groups", "map groups {\nroles admin tester\n}", 1),
	} {
		r.load(config{site: scopedSite, global: off})
		r.Refused(bob.Fetch(inOrg("a")), refusal.NoAccess)
	}
	r.Refused(api(admin, http.MethodGet, "members?org=a", ""), refusal.Forbidden)
	r.load(delegated)
	r.Status(api(admin, http.MethodDelete, "grants?subject=one|bob&org=a&role=tester", ""), http.StatusNoContent)
	r.Refused(bob.Fetch(inOrg("a")), refusal.NoAccess)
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
	r.Refused(api(admin, http.MethodPost, "invitations", `{"email": "x@other.example", "org": "a", "role": "tester"}`),
		refusal.BadRequest)
	link := invite("kim").URL
	r.Refused(arrive("two", "spy", "kim@one.example"), refusal.NoGrants)
	r.Refused(arrive("one", "kelvin", "\u212aim@one.example"), refusal.NoGrants)
	r.Sees(r.login(r.browser(), link, as("kim"), with("mail", "KIM@one.example")), "X-Org", "a", "X-Role", "tester")
	r.Refused(arrive("one", "second", "kim@one.example"), refusal.NoGrants)

	r.Status(api(admin, http.MethodDelete, "invitations/"+invite("withdrawn").ID, ""), http.StatusNoContent)
	r.Refused(arrive("one", "withdrawn", "withdrawn@one.example"), refusal.NoGrants)
	invite("late")
	invite("early")
	invite("orphan")
	advance(7*day - time.Minute)
	r.Reached(arrive("one", "early", "early@one.example"))
	r.member("one", "ann", "a:tester")
	r.Refused(arrive("one", "orphan", "orphan@one.example"), refusal.NoGrants)
	r.member("one", "ann", "a:admin")
	advance(time.Minute)
	r.Refused(arrive("one", "late", "late@one.example"), refusal.NoGrants)
}

func TestPromotionAndRemoval(t *testing.T) {
	r := start(t, delegated)
	owner := r.member("one", "owner")
	manager := r.member("one", "mia", "admin", "a:tester")
	bob := r.member("one", "bob", "a:tester")
	r.Refused(owner.Fetch(inOrg("a")), refusal.NoAccess)
	propose := func(name string) string {
		return "proposals/" + r.create(manager, "proposals", `{"email": "`+name+`@one.example"}`).ID
	}
	first := propose("bob")
	r.Status(api(owner, http.MethodPost, first+"/reject", ""), http.StatusNoContent)
	r.Refused(api(owner, http.MethodPost, first+"/approve", ""), refusal.NotFound)
	second := propose("bob")
	r.Refused(bob.Fetch(inOrg("b")), refusal.NoAccess)
	r.Status(api(owner, http.MethodPost, second+"/approve", ""), http.StatusNoContent)
	r.Sees(bob.Fetch(inOrg("b")), "X-Role", "admin")
	r.Refused(bob.Fetch(inOrg("z")), refusal.LoginRequired)

	back := propose("mia")
	r.Refused(api(r.member("two", "owner"), http.MethodDelete, "grants?role=admin&subject=one|mia", ""),
		refusal.Forbidden)
	for _, name := range []string{"mia", "bob"} {
		r.Status(api(owner, http.MethodDelete, "grants?role=admin&subject=one|"+name, ""), http.StatusNoContent)
	}
	r.Refused(bob.Fetch(inOrg("b")), refusal.NoAccess)
	r.Sees(r.member("one", "mia", "admin", "a:tester").Fetch(inOrg("a")), "X-Roles", "tester")
	r.load(config{site: scopedSite, global: strings.Replace(delegated.global, "console\n", "", 1)})
	r.Refused(manager.Fetch(inOrg("b")), refusal.NoAccess)
	r.load(delegated)
	r.Status(api(owner, http.MethodPost, back+"/approve", ""), http.StatusNoContent)
	r.Sees(manager.Fetch(inOrg("b")), "X-Role", "admin")
}

func TestCreatingASite(t *testing.T) {
	r := start(t, config{global: "console", connection: "map groups", site: scopedSite})
	manager := r.signedIn(as("mia", "admin"))
	r.Refused(api(r.signedIn(as("ann", "a:admin")), http.MethodPost, "sites", `{"id": "shop"}`), refusal.Forbidden)
	r.Refused(api(manager, http.MethodPost, "sites", `{"id": "a b"}`), refusal.BadRequest)
	r.create(manager, "sites", `{"id": "shop"}`)
	r.Refused(api(manager, http.MethodPost, "sites", `{"id": "shop"}`), refusal.BadRequest)
	contains(t, manager.Open(appURL+"/saml/").Body, `value="shop"`)
	contains(t, api(manager, http.MethodGet, "members", "").Body, `"sites":["a","shop"]`)
	lacks(t, r.signedIn(as("ann", "a:admin")).Open(appURL+"/saml/").Body, "shop")
}

func TestViewAsTester(t *testing.T) {
	r := start(t, config{
		connection: "map groups",
		site: scopedSite +
			"\nsaml /org/admin {\norg a\nrequire role admin\n}\nsaml /org/testers {\norg a\nrequire role tester\n}",
	})
	b := r.signedIn(as("ann", "a:admin", "a:red"))
	elsewhere := r.signedIn(as("ann", "a:admin", "a:red"))
	viewAs := func(b *testclient.Client, role string) testclient.Reply {
		return b.Post(appURL+"/saml/view-as", form("role", role))
	}
	r.Refused(viewAs(b, "account_manager"), refusal.Forbidden)
	r.Refused(viewAs(r.signedIn(as("bob", "a:tester")), "tester"), refusal.Forbidden)
	r.Status(viewAs(b, "tester"), http.StatusSeeOther)
	r.Sees(b.Fetch(inOrg("a")), "X-Role", "tester", "X-Roles", "tester", "X-Groups", "red")
	testenv.Equal(t, "claim", r.verifyJWT(r.jwt(b), appURL).ViewAs, "tester")
	r.Refused(b.Fetch(appURL+"/org/admin?org=a"), refusal.Forbidden)
	r.Refused(b.Fetch(appURL+"/org/testers?org=a"), refusal.Forbidden)
	r.Refused(b.Fetch(inOrg("b")), refusal.NoAccess)
	r.Sees(elsewhere.Fetch(inOrg("a")), "X-Role", "admin")
	r.Status(viewAs(b, ""), http.StatusSeeOther)
	r.Sees(b.Fetch(appURL+"/org/admin?org=a"), "X-Role", "admin")

	r.load(config{global: "console", connection: "map groups"})
	viewAs(b, "tester")
	r.Refused(api(b, http.MethodPost, "tokens", `{"name": "ci"}`), refusal.Forbidden)
}
