package release

import (
	"fmt"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func TestUpgradeAfterATakeover(t *testing.T) {
	t.Parallel()
	for _, release := range programs.Releases {
		t.Run(release.String(), func(t *testing.T) {
			t.Parallel()
			onEachStore(t, func(t *testing.T, db store) { afterTakeover(t, db, release.Binary(t)) })
		})
	}
}

// enterprise takes acme over from corp. The path of the metadata and the mode are to be filled in.
const enterprise = `
console
connection big {
	idp_metadata %s
	map groups
	email_domains acme.example
}
enterprise e {
	connection big
	organizations acme
	mode %s
}`

func afterTakeover(t *testing.T, db store, released string) {
	f := fleet.New(t)
	n := programs.NewNode(t)
	s := site{idp: f.IdP, node: n}
	current := programs.Binary(t)
	run := func(binary, mode string) {
		f.Configure(n, fleet.Config{
			SAML: db.option() + fmt.Sprintf(enterprise, f.Metadata, mode),
			Corp: "owners owner@acme.example\nemail_domains acme.example",
		})
		s.run(binary)
	}
	throughEnterprise := func(name string, groups ...string) testclient.Reply {
		return s.client().Login(f.IdP, fleet.LoginURL(fleet.App, "big"), time.Now(), func(r *testidp.Response) {
			person(name, groups...)(r)
			r.NameID.Value = "e-" + name
		})
	}

	run(released, "disabled")
	owner := s.signIn(t, "owner", "acme:tester")
	ann := s.signIn(t, "Ann", "acme:tester")
	s.signIn(t, "mia", "admin")
	create(t, owner, "grants", `{"subject": "corp|Ann", "org": "acme", "role": "admin"}`)
	remove(t, owner, "grants?subject=corp%7Cmia&role=admin")
	_, secret := fleet.NewAccessToken(t, ann, fleet.App)
	script := s.bearer(secret)
	run(released, "enforced")
	expect.ServedAs(t, throughEnterprise("Ann", "acme:account_manager"), "e-Ann")
	throughEnterprise("mia", "admin") // only the first release lets her in
	n.Kill()
	releasedFormat := db.format(t, n)

	run(current, "enforced")
	expect.ServedAs(t, script.Fetch(fleet.Page), "e-Ann").Has(t, "X-Roles", "admin,account_manager")
	expect.RefusedAs(t, throughEnterprise("mia", "admin"), refusal.NoGrants)
	expect.Printed(t, n.MustRun("saml", "revoke", "--connection", "corp"), "Access tokens deleted: 0.")
	expect.ServedAs(t, script.Fetch(fleet.Page), "e-Ann")
	run(current, "disabled")
	expect.ServedAs(t, script.Fetch(fleet.Page), "Ann").Has(t, "X-Roles", "admin,tester")

	n.Kill()
	if db.format(t, n) == releasedFormat {
		// Going back is possible while the format is the same.
		run(released, "disabled")
		expect.ServedAs(t, script.Fetch(fleet.Page), "Ann").Has(t, "X-Roles", "admin,tester")
		return
	}
	// The release must refuse a later format, in which it would overlook what has been taken away.
	n.Binary = released
	if db.redis == nil {
		_, stderr, _ := n.Run("run")
		expect.Printed(t, stderr+n.Log(), `format version`, "run the release that wrote it")
		return
	}
	n.Start()
	n.AwaitLog("upgrade this node", 1)
	expect.RefusedAs(t, script.Fetch(fleet.Page), refusal.StoreUnavailable)
}
