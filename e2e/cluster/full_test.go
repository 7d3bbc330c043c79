package cluster

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	"github.com/caddysaml/caddy-saml/internal/testkit/scimclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func TestAccessEndsWhileRedisIsFull(t *testing.T) {
	t.Parallel()
	t.Run("standalone", func(t *testing.T) {
		redis := redistest.Start(t, redistest.Options{ACL: true})
		testFullRedis(t, fleet.RedisStore(redis), redis)
	})
	t.Run("Cluster", func(t *testing.T) {
		redis := redistest.StartCluster(t, redistest.Plain)
		testFullRedis(t, "store redis "+redis.URL()+" {\ncluster\n}", redis.Masters...)
	})
}

func TestNodeStartsWhileRedisIsFull(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t, redistest.Options{})
	f := fleet.New(t)
	config := fleet.Config{SAML: fleet.RedisStore(redis)}
	alice := f.SignIn(f.Start(config), "alice")
	redis.Fill()

	late := f.Configure(programs.NewNode(t), config)
	late.Start()
	late.AwaitLog("it is full", 1)
	fleet.AwaitServed(t, fleet.Via(late, alice))
	expect.Status(t, late.RevokeUser("alice"), http.StatusOK)
	fleet.AwaitRefusedAs(t, alice, refusal.LoginRequired)
}

func testFullRedis(t *testing.T, storeOption string, masters ...*redistest.Server) {
	f := fleet.New(t)
	f.IdP.SLOURL = "https://idp.example.test/slo"
	testenv.WriteFile(t, f.Metadata, f.IdP.MetadataXML())
	node := f.Start(fleet.Config{SAML: storeOption + "\nconsole", Corp: "scim {\ntoken " + scimclient.Token + "\n}"})
	scim := scimclient.Client{T: t, Addr: node.Addr(), URL: fleet.App + "/saml/corp/scim/v2", Token: scimclient.Token}
	deactivatedID := scim.NewUser("deactivated")
	deletedID := scim.NewUser("deleted")
	groupID := scim.NewGroup("staff", deactivatedID)

	admin := f.SignIn(node, "admin", "admin")
	browsers := map[string]*testclient.Client{}
	for _, user := range []string{"revoked", "leaving", "logged-out", "deactivated", "deleted", "staying"} {
		browsers[user] = fleet.CookieCopy(f.SignIn(node, user), fleet.App)
	}
	grant := strings.NewReader(`{"subject": "corp|staying", "org": "acme", "role": "admin"}`)
	granted := admin.Do(http.MethodPost, fleet.App+"/saml/api/grants", grant, "Content-Type", "application/json")
	expect.Status(t, granted, http.StatusCreated)
	tokenID, token := fleet.NewAccessToken(t, admin, fleet.App)
	_, revokedUsersToken := fleet.NewAccessToken(t, browsers["revoked"], fleet.App)
	wantSignedOut := func(user string) {
		t.Helper()
		expect.RefusedAs(t, browsers[user].Fetch(fleet.Page), refusal.LoginRequired)
	}
	wantInvalid := func(token string) {
		t.Helper()
		reply := testclient.New(node.Addr()).Fetch(fleet.Page, "Authorization", "Bearer "+token)
		expect.RefusedAs(t, reply, refusal.InvalidToken)
	}

	for _, master := range masters {
		master.Fill()
	}
	testenv.Eventually(t, "store_up is 0", func() bool { return node.Scrape("caddy_saml_store_up") == 0 })
	expect.RefusedAs(t, f.TryLogin(testclient.New(node.Addr()), "newcomer"), refusal.StoreUnavailable)
	scim.Want(http.StatusServiceUnavailable, http.MethodPost, "/Users", `{"userName": "newcomer"}`)
	testenv.Equal(t, "sessions", node.Scrape("caddy_saml_sessions"), 7)

	expect.Status(t, node.RevokeUser("revoked"), http.StatusOK)
	wantSignedOut("revoked")
	wantInvalid(revokedUsersToken)

	toIdP := browsers["leaving"].Post(fleet.App+"/saml/logout", nil)
	if !strings.Contains(toIdP.Header.Get("Location")+toIdP.Body, f.IdP.SLOURL) {
		t.Errorf("the logout does not go on to the IdP: %s", toIdP)
	}
	wantSignedOut("leaving")

	const sloURL = fleet.App + "/saml/corp/slo"
	name := testidp.NameID{Value: "logged-out", Format: testidp.Persistent}
	answer := testclient.New(node.Addr()).Post(sloURL, f.IdP.LogoutRequest(sloURL, name, time.Now()).Form())
	if answer.Status >= http.StatusBadRequest {
		t.Errorf("the IdP's logout is refused: %s", answer)
	}
	wantSignedOut("logged-out")

	expect.Status(t, admin.Do(http.MethodDelete, fleet.App+"/saml/api/tokens/"+tokenID, nil), http.StatusNoContent)
	wantInvalid(token)

	const grantURL = fleet.App + "/saml/api/grants?subject=corp%7Cstaying&org=acme&role=admin"
	expect.Status(t, admin.Do(http.MethodDelete, grantURL, nil), http.StatusNoContent)
	expect.ServedAs(t, browsers["staying"].Fetch(fleet.Page), "staying").Has(t, "X-Roles", "tester")

	scim.PatchGroup(groupID, scimclient.Members("remove", deactivatedID))
	scim.PatchUser(deactivatedID, scimclient.Set("active", "false"))
	wantSignedOut("deactivated")
	scim.Delete("/Users/" + deletedID)
	wantSignedOut("deleted")

	node.MustRun("saml", "revoke", "--connection", "corp")
	wantSignedOut("staying")

	for _, master := range masters {
		master.MakeRoom()
	}
	testenv.Eventually(t, "store_up is 1", func() bool { return node.Scrape("caddy_saml_store_up") == 1 })
	node.AwaitLog("store recovered", 1)
	testenv.Equal(t, "reports of a full Redis", strings.Count(node.Log(), "it is full"), 1)
	f.SignIn(node, "newcomer")
	expect.RefusedAs(t, f.TryLogin(testclient.New(node.Addr()), "deactivated"), refusal.Deactivated)
}
