package release

import (
	"fmt"
	"net/http"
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

// A handover acts on a release, and returns what must then hold on this commit.
type handover func(t *testing.T, s site) (after func(*testing.T))

var handovers = map[string]handover{
	"sessions":          sessions,
	"a rescue session":  rescueSession,
	"tokens":            tokens,
	"stored grants":     storedGrants,
	"a removal":         removal,
	"an invitation":     invitation,
	"a login under way": loginUnderWay,
	"generated keys":    generatedKeys,
}

// lastWithFileFormat2 lies between the first two releases, which write the file's formats 1 and 3.
const lastWithFileFormat2 programs.Commit = "8fc1dad28203c5961d07608076d2e8c413270cad"

// TestUpgrade goes from each release straight to this commit, and from the first through all the others.
func TestUpgrade(t *testing.T) {
	t.Parallel()
	for _, release := range programs.Releases {
		t.Run(release.String(), func(t *testing.T) {
			t.Parallel()
			onEachStore(t, func(t *testing.T, db store) { upgrade(t, db, release) })
		})
	}
	t.Run("every release in turn", func(t *testing.T) {
		t.Parallel()
		onEachStore(t, func(t *testing.T, db store) { upgrade(t, db, programs.Releases[0], programs.Releases[1:]...) })
	})
	t.Run("file format 2", func(t *testing.T) {
		t.Parallel()
		testenv.Equal(t, "the format", upgrade(t, store{}, lastWithFileFormat2), "2")
	})
}

// upgrade has writer fill a store, runs each of between on it, and checks what this commit makes of it.
// The node keeps its configuration. It returns the version of the format that writer left.
func upgrade(t *testing.T, db store, writer programs.Commit, between ...programs.Commit) (format string) {
	// A login under way does not last as long as a build may take.
	var binaries []string
	for _, commit := range between {
		binaries = append(binaries, commit.Binary(t))
	}
	binaries = append(binaries, programs.Binary(t))

	f := fleet.New(t)
	config := fleet.Config{SAML: db.option() + "\nconsole\n", Corp: "owners owner@acme.example", GeneratedKeys: true}
	withSCIM := hasSCIM(writer.Source(t))
	if withSCIM {
		config.SAML += fmt.Sprintf(provisionedConnection, f.Metadata)
	}
	s := site{idp: f.IdP, node: f.Configure(programs.NewNode(t), config)}
	s.run(writer.Binary(t))
	checks := map[string]func(*testing.T){}
	if withSCIM {
		checks["SCIM's records"] = provisioning(t, s)
	}
	for name, before := range handovers {
		checks[name] = before(t, s)
	}
	s.node.Kill()
	format = db.format(t, s.node)
	t.Logf("%s wrote format %s", writer, format)

	for _, binary := range binaries {
		s.run(binary)
		// A login needs the store in the binary's own format.
		s.signIn(t, "newcomer", "acme:tester")
	}
	for name, after := range checks {
		t.Run(name, after)
	}
	return format
}

func sessions(t *testing.T, s site) func(*testing.T) {
	live := s.signIn(t, "live", "acme:admin", "acme:ops")
	leaving := s.signIn(t, "leaving", "acme:tester")
	revoked := s.signIn(t, "revoked", "acme:tester")
	expect.Status(t, s.node.RevokeUser("revoked"), http.StatusOK)
	return func(t *testing.T) {
		expect.ServedAs(t, live.Fetch(fleet.Page), "live").Has(t,
			"X-Subject", "corp|live", "X-Email", "live@acme.example",
			"X-Org", "acme", "X-Role", "admin", "X-Groups", "ops")
		expect.RefusedAs(t, revoked.Fetch(fleet.Page), refusal.LoginRequired)

		kept := fleet.CookieCopy(leaving, fleet.App)
		expect.ServedAs(t, kept.Fetch(fleet.Page), "leaving")
		expect.Status(t, leaving.Post(fleet.App+"/saml/logout", nil), http.StatusOK)
		fleet.AwaitRefusedAs(t, kept, refusal.LoginRequired)

		// This finds the session by its person, and not by its cookie.
		expect.Status(t, s.node.RevokeUser("live"), http.StatusOK)
		fleet.AwaitRefusedAs(t, live, refusal.LoginRequired)
	}
}

func rescueSession(t *testing.T, s site) func(*testing.T) {
	rescuer := s.client()
	link := s.node.MustRun("saml", "rescue", "--user", "oncall", "--org", "acme", "--role", "admin")
	rescuer.Follow(rescuer.Post(strings.TrimSpace(link), nil))
	subject := expect.ServedAs(t, rescuer.Fetch(fleet.Page), "oncall").Header.Get("X-Subject")
	return func(t *testing.T) {
		expect.ServedAs(t, rescuer.Fetch(fleet.Page), "oncall").
			Has(t, "X-Subject", subject, "X-Org", "acme", "X-Role", "admin")
		s.node.MustRun("saml", "revoke", "--subject", subject)
		fleet.AwaitRefusedAs(t, rescuer, refusal.LoginRequired)
	}
}

func tokens(t *testing.T, s site) func(*testing.T) {
	owner := s.signIn(t, "scripter", "acme:tester")
	id, secret := fleet.NewAccessToken(t, owner, fleet.App)
	deletedID, deleted := fleet.NewAccessToken(t, owner, fleet.App)
	remove(t, owner, "tokens/"+deletedID)
	return func(t *testing.T) {
		expect.ServedAs(t, s.bearer(secret).Fetch(fleet.Page), "scripter").Has(t, "X-Org", "acme", "X-Role", "tester")
		expect.RefusedAs(t, s.bearer(deleted).Fetch(fleet.Page), refusal.InvalidToken)
		expect.Printed(t, expect.Status(t, owner.Fetch(api+"tokens"), http.StatusOK).Body, id)
		remove(t, owner, "tokens/"+id)
		fleet.AwaitRefusedAs(t, s.bearer(secret), refusal.InvalidToken)
	}
}

func storedGrants(t *testing.T, s site) func(*testing.T) {
	giver := s.signIn(t, "giver", "acme:account_manager")
	member := s.signIn(t, "member", "acme:tester")
	create(t, giver, "grants", `{"subject": "corp|member", "org": "acme", "role": "admin"}`)
	return func(t *testing.T) {
		for _, c := range []*testclient.Client{member, s.signIn(t, "member", "acme:tester")} {
			expect.ServedAs(t, c.Fetch(fleet.Page), "member").Has(t, "X-Roles", "admin,tester")
		}
		page := expect.Status(t, giver.Open(fleet.App+"/saml/members"), http.StatusOK)
		expect.Printed(t, page.Body, "given by giver@acme.example")
		remove(t, giver, "grants?subject=corp%7Cmember&org=acme&role=admin")
		expect.ServedAs(t, member.Fetch(fleet.Page), "member").Has(t, "X-Roles", "tester")
	}
}

// removal overrides what the IdP goes on saying of a site manager.
func removal(t *testing.T, s site) func(*testing.T) {
	manager := func(t *testing.T, name string) *testclient.Client { return s.signIn(t, name, "admin", "acme:tester") }
	removed := manager(t, "removed")
	spared := manager(t, "spared")
	remove(t, s.signIn(t, "owner", "acme:tester"), "grants?subject=corp%7Cremoved&role=admin")
	return func(t *testing.T) {
		for _, c := range []*testclient.Client{removed, manager(t, "removed")} {
			expect.ServedAs(t, c.Fetch(fleet.Page), "removed").Has(t, "X-Roles", "tester")
		}
		expect.ServedAs(t, spared.Fetch(fleet.Page), "spared").Has(t, "X-Role", "admin")
	}
}

func invitation(t *testing.T, s site) func(*testing.T) {
	inviter := s.signIn(t, "inviter", "acme:admin")
	link := create(t, inviter, "invitations", `{"email": "invited@acme.example", "org": "acme", "role": "tester"}`)
	return func(t *testing.T) {
		arrive := func(name string) testclient.Reply { return s.client().Login(s.idp, link, time.Now(), person(name)) }
		expect.RefusedAs(t, arrive("uninvited"), refusal.NoGrants)
		expect.ServedAs(t, arrive("invited"), "invited").Has(t, "X-Org", "acme", "X-Role", "tester")
	}
}

// loginUnderWay leaves one browser at the IdP, and one between the ACS and its origin.
func loginUnderWay(t *testing.T, s site) func(*testing.T) {
	const link = fleet.Wiki + "/deep?x=1"
	begin := func(name string) (c *testclient.Client, response *testidp.Response, relayState string) {
		c = s.client()
		request, err := c.Start(fleet.Wiki + "/saml/login?connection=corp&return_to=/deep%3Fx=1")
		testenv.Must(t, err)
		response = s.idp.Answer(request, time.Now())
		person(name, "acme:tester")(response)
		return c, response, request.RelayState
	}
	atIdP, answer, relayState := begin("early")
	returning, response, state := begin("late")
	used := response.Form(state)
	handOff := expect.Status(t, returning.Post(fleet.ACS, used), http.StatusSeeOther)
	return func(t *testing.T) {
		replies := map[string]testclient.Reply{
			"early": atIdP.Deliver(answer, relayState),
			"late":  returning.Follow(handOff),
		}
		for name, reply := range replies {
			expect.ServedAs(t, reply, name)
			if reply.URL != link {
				t.Errorf("the %s login ends at %s, want %s", name, reply.URL, link)
			}
		}
		expect.RefusedAs(t, s.client().Post(fleet.ACS, used), refusal.Replayed)
	}
}

// generatedKeys are known to the IdP and the upstream.
func generatedKeys(t *testing.T, s site) func(*testing.T) {
	metadata := func(t *testing.T) string {
		return expect.Status(t, s.client().Fetch(fleet.App+"/saml/corp/metadata"), http.StatusOK).Body
	}
	registered := metadata(t)
	signed := s.signIn(t, "signed", "acme:tester")
	jwt := expect.ServedAs(t, signed.Fetch(fleet.Page), "signed").Header.Get("X-Saml-Jwt")
	return func(t *testing.T) {
		if got := metadata(t); got != registered {
			t.Errorf("our metadata was\n%s\nand is now\n%s", registered, got)
		}
		reply := s.client().Fetch(fleet.App+"/saml/userinfo", "Authorization", "Bearer "+jwt)
		expect.Printed(t, expect.Status(t, reply, http.StatusOK).Body, "corp|signed")
	}
}
