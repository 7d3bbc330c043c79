package command

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// loggedRefusal is the log's line about a refusal.
type loggedRefusal struct{ Code, Detail, Remedy string }

// wantRefusal checks the code of reply, and returns n's last line about such a refusal.
func wantRefusal(n *programs.Node, reply testclient.Reply, code refusal.Code) loggedRefusal {
	n.T.Helper()
	expect.RefusedAs(n.T, reply, code)
	return lastRefusal(n, code)
}

func lastRefusal(n *programs.Node, code refusal.Code) (last loggedRefusal) {
	n.T.Helper()
	for line := range strings.Lines(n.Log()) {
		if strings.Contains(line, `"code":"`+string(code)+`"`) {
			testenv.Must(n.T, json.Unmarshal([]byte(line), &last))
		}
	}
	return last
}

func TestARefusalListsTheGroupsThatArrived(t *testing.T) {
	t.Parallel()
	f := fleet.New(t)
	n := f.Start(fleet.Config{Site: `
		saml /role {
			require role admin
		}
		saml /group {
			require group staff
		}`})

	c := f.SignIn(n, "ada", "acme:tester", "acme:Admins", "globex:staff")
	for _, path := range []string{"/role", "/group"} {
		logged := wantRefusal(n, c.Fetch(fleet.App+path), refusal.Forbidden)
		expect.Printed(t, logged.Detail, `the values of "groups" are ["acme:tester" "acme:Admins" "globex:staff"]`)
	}
	c = f.SignIn(n, "ada", "acme:admin", "acme:staff")
	for _, path := range []string{"/role", "/group"} {
		expect.ServedAs(t, c.Fetch(fleet.App+path), "ada")
	}

	logged := wantRefusal(n, f.TryLogin(testclient.New(n.Addr()), "bob", "globex:admin"), refusal.NoGrants)
	expect.Printed(t, logged.Detail, `the values of "groups" are ["globex:admin"]`)

	// A refused login still replaces the grants of the person's other sessions.
	expect.RefusedAs(t, f.TryLogin(testclient.New(n.Addr()), "ada", "globex:tester"), refusal.NoGrants)
	logged = wantRefusal(n, c.Fetch(fleet.Page), refusal.NoAccess)
	expect.Printed(t, logged.Detail, `the values of "groups" are ["globex:tester"]`)
}

func TestARefusedTransientNameIDListsTheAttributes(t *testing.T) {
	t.Parallel()
	f := fleet.New(t)
	n := f.Start(fleet.Config{})
	login := func() testclient.Reply {
		return testclient.New(n.Addr()).Login(f.IdP, fleet.LoginURL(fleet.App, "corp"), time.Now(),
			func(r *testidp.Response) {
				r.NameID = testidp.NameID{Value: "_1", Format: "urn:oasis:names:tc:SAML:2.0:nameid-format:transient"}
				r.With("groups", "acme:tester").With("employeeNumber", "E1815")
			})
	}
	logged := wantRefusal(n, login(), refusal.UnstableNameID)
	expect.Printed(t, logged.Detail, `the attributes that arrived are ["groups" "employeeNumber"]`)
	expect.Printed(t, logged.Remedy, "subject_attribute")

	f.Configure(n, fleet.Config{Corp: "subject_attribute employeeNumber"}).Reload()
	expect.ServedAs(t, login(), "E1815")
}
