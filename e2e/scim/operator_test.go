package scim

import (
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	sc "github.com/caddysaml/caddy-saml/internal/testkit/scimclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestCheckAndTokens(t *testing.T) {
	t.Parallel()
	f := fleet.New(t)
	n := programs.NewNode(t)
	file := filepath.Join(t.TempDir(), "token")
	const corp = "scim {\ntoken {file.%s}\n}"
	other := "connection other {\nidp_metadata " + f.Metadata + "\norganizations other\n" + scimBlock("") + "}"
	f.Configure(n, fleet.Config{SAML: other, Corp: fmt.Sprintf(corp, file)})
	for secret, want := range map[string]string{"too-short-a-secret": "32 characters", sc.Token: "give each its own"} {
		testenv.WriteFile(t, file, []byte(secret))
		stdout, stderr, status := n.Run("saml", "check", "--config", n.ConfigFile())
		if output := stdout + stderr; status != 1 || !strings.Contains(output, want) || strings.Contains(output, secret) {
			t.Errorf("want %q and no secret, got %d: %s", want, status, output)
		}
	}
	testenv.WriteFile(t, file, []byte(sc.Token+"-corp\n"))
	expect.Printed(t, n.MustRun("saml", "check", "--config", n.ConfigFile()),
		"SCIM base URL "+fleet.App+"/saml/corp/scim/v2\n", "SCIM userName the value")

	n.Start()
	c := clientOf(t, n, "corp")
	c.Refused(http.StatusUnauthorized, "", http.MethodGet, "/Users", "")
	c.Token += "-corp"
	c.Get("/Users/")
	expect.RefusedAs(t, clientOf(t, n, "partner").Send(http.MethodGet, "/Users", ""), refusal.NotFound)
}

func TestTheMembersPage(t *testing.T) {
	s := startSite(t, scimBlock("groups"))
	ids := map[string]string{
		"boss": s.NewUser("boss"),
		"ada":  s.NewUser("ada"),
		"bob":  s.NewUser("bob"),
		"cy":   s.NewUser("cy"),
	}
	s.NewGroup("admin", ids["boss"])
	s.NewGroup("acme:tester", ids["ada"], ids["bob"], ids["cy"])
	boss := s.signIn("boss")
	for _, user := range []string{"ada", "bob", "cy"} {
		s.signIn(user)
	}
	s.give(boss, "corp|cy", "tester")
	s.NewGroup("acme:admin", ids["ada"])
	s.PatchUser(ids["bob"], deactivate)
	s.PatchUser(ids["cy"], sc.Set("userName", "cyril"))
	s.signIn("cy")

	type member struct {
		Subject, SCIM string
		Grants        []struct{ Name string }
	}
	got := expect.JSON[struct{ Members []member }](t,
		boss.Fetch(fleet.App+"/saml/api/members?org=acme"), http.StatusOK).Members
	const want = "[{corp|ada provisioned [{admin} {tester}]} {corp|bob deactivated [{tester}]} " +
		"{corp|boss provisioned [{admin}]} {corp|cy not_provisioned [{tester}]}]"
	if fmt.Sprint(got) != want {
		t.Errorf("got  %v\nwant %s", got, want)
	}
	expect.Printed(t, boss.Open(fleet.App+"/saml/members?org=acme").Body,
		">Provisioned<", ">Deactivated", ">Not provisioned<")
}

func TestBackUpImportAndForget(t *testing.T) {
	s := startSite(t, scimBlock("groups"))
	ada := s.Create("/Users", `{"userName": "ada", "title": "Countess"}`)
	bob := s.NewUser("bob")
	s.NewGroup("acme:admin", ada, bob)
	browser := s.signIn("ada")
	s.PatchUser(bob, deactivate)
	backup := testenv.WriteFile(t, filepath.Join(t.TempDir(), "copy.db"),
		[]byte(s.node.CallAdmin(http.MethodGet, "/saml/backup", nil).Body))

	redis := redistest.Start(t, redistest.Options{})
	s.node = s.f.Configure(programs.NewNode(t), fleet.Config{SAML: fleet.RedisStore(redis), Corp: scimBlock("groups")})
	expect.Printed(t, s.node.MustRun("saml", "import", "--config", s.node.ConfigFile(), backup), "Provisioned users: 2.")
	s.node.Start()
	s.node.AwaitStore()
	s.Addr = s.node.Addr()
	expect.ServedAs(t, fleet.Via(s.node, browser).Fetch(fleet.Page), "ada").Has(t, "X-Role", "admin")
	s.refused("bob", refusal.Deactivated)

	forget := func(args ...string) string {
		return s.node.MustRun(append([]string{"saml", "forget", "--config", s.node.ConfigFile()}, args...)...)
	}
	expect.Printed(t, forget("--subject", "corp|ada"), "Their SCIM user")
	left := s.Get("/Users/" + ada)
	if strings.Contains(left.JSON, "Countess") || left.Groups != nil || left.UserName != "ada" {
		t.Errorf("left of her: %s", left.JSON)
	}
	forget("--subject", "corp|ada", "--all")
	s.Refused(http.StatusNotFound, "", http.MethodGet, "/Users/"+ada, "")

	forget("--connection", "corp")
	if users, groups := s.Get("/Users"), s.Get("/Groups"); users.TotalResults+groups.TotalResults != 0 {
		t.Errorf("left of the connection: %s %s", users.JSON, groups.JSON)
	}
	s.refused("bob", refusal.Deactivated)
	forget("--connection", "corp", "--all")
	s.refused("bob", refusal.NoGrants)
}

// Each PATCH moves two members at once, so half of one would show.
func TestWhatWasAnsweredSurvivesAKill(t *testing.T) {
	s := startSite(t, scimBlock(""))
	pairs := make([][]string, 40)
	for i := range pairs {
		pairs[i] = []string{s.NewUser(fmt.Sprint("a", i)), s.NewUser(fmt.Sprint("b", i))}
	}
	group := s.NewGroup("staff")
	leaver := s.NewUser("leaver")
	browser := s.signIn("leaver")

	var writers sync.WaitGroup
	var count atomic.Int32
	underWay := make(chan struct{})
	answered := make([]bool, len(pairs))
	for i, pair := range pairs {
		writers.Go(func() {
			patch := sc.Patch(sc.Members("add", pair[0]), sc.Members("add", pair[1]))
			answered[i] = s.Send(http.MethodPatch, "/Groups/"+group, patch).Status == http.StatusNoContent
			if count.Add(1) == 5 {
				close(underWay)
			}
		})
	}
	<-underWay
	s.node.Kill()
	writers.Wait()
	s.node.Start()
	members := s.Get("/Groups/" + group).IDs()
	for i, pair := range pairs {
		first := slices.Contains(members, pair[0])
		second := slices.Contains(members, pair[1])
		if first != second || answered[i] && !first {
			t.Errorf("PATCH %d: answered %t, stored %t and %t", i, answered[i], first, second)
		}
	}
	if len(members) < 10 {
		t.Errorf("only %d members were stored", len(members))
	}

	expect.ServedAs(t, browser.Fetch(fleet.Page), "leaver")
	s.PatchUser(leaver, deactivate)
	s.node.Kill()
	s.node.Start()
	s.wantEnded(browser)
	expect.RefusedAs(t, s.f.TryLogin(testclient.New(s.node.Addr()), "leaver"), refusal.Deactivated)
}
