package release

import (
	"encoding/json"
	"net/http"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/scimclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// provisionedConnection takes its people and their groups from SCIM. The path of its metadata is to be filled in.
const provisionedConnection = `connection hr {
	idp_metadata %s
	organizations initech
	map groups
	scim {
		token ` + scimclient.Token + `
		require_provisioned
		groups
	}
}`

// provisioning leaves a member of a group, a renamed one, a deactivated user and a deleted one.
func provisioning(t *testing.T, s site) func(*testing.T) {
	service := func(t *testing.T) scimclient.Client {
		url := fleet.App + "/saml/hr/scim/v2"
		return scimclient.Client{T: t, Addr: s.node.Addr(), URL: url, Token: scimclient.Token}
	}
	login := func(c *testclient.Client, name string) testclient.Reply {
		return c.Login(s.idp, fleet.LoginURL(fleet.App, "hr"), time.Now(), person(name))
	}
	scim := service(t)
	member := scim.Create("/Users", `{"userName": "member", "externalId": "e-1", "name": {"givenName": "Zoë"}}`)
	renamed := scim.NewUser("maiden")
	inactive := scim.NewUser("inactive")
	deleted := scim.NewUser("deleted")
	group := scim.NewGroup("initech:admin", member, renamed, inactive, deleted)
	scim.PatchGroup(scim.NewGroup("initech:tester"), scimclient.Members("add", member))

	browsers := map[string]*testclient.Client{}
	for _, name := range []string{"member", "maiden", "inactive", "deleted"} {
		browsers[name] = s.client()
		expect.ServedAs(t, login(browsers[name], name), name)
	}
	scim.PatchUser(renamed, scimclient.Set("userName", "married"))
	scim.PatchUser(inactive, `{"op": "replace", "path": "active", "value": false}`)
	scim.Delete("/Users/" + deleted)

	documents := map[string]string{}
	for _, path := range []string{"/Users", "/Groups", scimclient.Filtered("/Users", `externalId eq "e-1"`)} {
		documents[path] = canonical(t, scim.Get(path).JSON)
	}
	return func(t *testing.T) {
		scim := service(t)
		for path, document := range documents {
			testenv.Equal(t, path, canonical(t, scim.Get(path).JSON), document)
		}
		scim.Refused(http.StatusConflict, "uniqueness", http.MethodPost, "/Users", `{"userName": "MEMBER"}`)
		expect.ServedAs(t, browsers["member"].Fetch(fleet.Page), "member").Has(t, "X-Roles", "admin,tester")
		for _, name := range []string{"inactive", "deleted"} {
			expect.RefusedAs(t, browsers[name].Fetch(fleet.Page), refusal.LoginRequired)
			expect.RefusedAs(t, login(s.client(), name), refusal.Deactivated)
		}
		expect.RefusedAs(t, login(s.client(), "stranger"), refusal.NotProvisioned)

		// Changes reach the sessions that the release made, also one under a former name.
		scim.PatchGroup(group, scimclient.Members("remove", member))
		testenv.Eventually(t, "the role to go", func() bool {
			reply := browsers["member"].Fetch(fleet.Page)
			return reply.Status == http.StatusOK && forwarded(t, reply)["X-Roles"] == "tester"
		})
		expect.ServedAs(t, browsers["maiden"].Fetch(fleet.Page), "maiden")
		scim.PatchUser(renamed, `{"op": "replace", "path": "active", "value": false}`)
		fleet.AwaitRefusedAs(t, browsers["maiden"], refusal.LoginRequired)
		scim.PatchUser(inactive, `{"op": "replace", "path": "active", "value": true}`)
		expect.ServedAs(t, login(s.client(), "inactive"), "inactive").Has(t, "X-Role", "admin")
	}
}

// canonical evens out the white space of JSON and the order of its keys, which mean nothing to a client.
func canonical(t *testing.T, document string) string {
	var value any
	testenv.Must(t, json.Unmarshal([]byte(document), &value))
	sorted, err := json.Marshal(value)
	testenv.Must(t, err)
	return string(sorted)
}
