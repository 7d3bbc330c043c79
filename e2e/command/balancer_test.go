package command

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/redistest"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func TestReplicasThatShareNothingAreNamed(t *testing.T) {
	t.Parallel()
	f := fleet.New(t)
	a := f.Start(fleet.Config{})
	b := f.Start(fleet.Config{GeneratedKeys: true})
	// login begins at a, is answered at acs, and ends at finish. It returns the last reply.
	login := func(acs, finish *programs.Node, edit func(*testidp.Response)) testclient.Reply {
		c := testclient.New(a.Addr())
		request, err := c.Start(fleet.LoginURL(fleet.App, "corp"))
		testenv.Must(t, err)
		response := f.IdP.Answer(request, time.Now())
		fleet.User("ada")(response)
		edit(response)
		reply := fleet.Via(acs, c).Post(fleet.ACS, response.Form(request.RelayState))
		return fleet.Via(finish, c).Follow(reply)
	}
	asSent := func(*testidp.Response) {}
	encrypted := func(r *testidp.Response) { r.EncryptAssertion = true }
	const remedy = "Give all replicas the same `key_pair` and the same `store redis`"

	expect.Printed(t, wantRefusal(b, login(b, b, asSent), refusal.UnknownRequest).Remedy, "another replica", remedy)
	expect.Printed(t, wantRefusal(b, login(a, b, asSent), refusal.Replayed).Remedy, "several replicas", remedy)
	expect.RefusedAs(t, login(b, b, encrypted), refusal.InvalidSignature)
	expect.Printed(t, lastRefusal(b, refusal.CannotDecrypt).Remedy, "replicas", "the same `key_pair`")

	invented := func(r *testidp.Response) { r.InResponseTo = "_0123456789abcdef0123456789abcdef01234567" }
	logged := wantRefusal(b, login(b, b, invented), refusal.UnknownRequest)
	if strings.Contains(logged.Remedy, "replica") {
		t.Errorf("an ID that no replica made gets the remedy %q", logged.Remedy)
	}

	shared := fleet.Config{SAML: fleet.RedisStore(redistest.Start(t, redistest.Options{}))}
	for _, n := range []*programs.Node{a, b} {
		n.Kill()
		f.Configure(n, shared).Start()
		n.AwaitStore()
	}
	expect.ServedAs(t, login(b, a, encrypted), "ada")
	expect.ServedAs(t, login(a, b, asSent), "ada")
}

func TestABalancerThatReplacesHostIsNamed(t *testing.T) {
	t.Parallel()
	f := fleet.New(t)
	n := f.Start(fleet.Config{})
	// behindNginx returns a new client of an nginx that has these directives beside proxy_pass.
	behindNginx := func(directives string) *testclient.Client {
		port := testenv.FreePort(t)
		const server = "server { listen 127.0.0.1:%s; location / { proxy_pass http://%s; %s } }"
		programs.StartNginx(t, port, fmt.Sprintf(server, port, n.Addr(), directives))
		return testclient.New("127.0.0.1:" + port)
	}
	c := behindNginx("proxy_set_header X-Forwarded-Host $http_host;")
	remedy := wantRefusal(n, c.Open(fleet.Page), refusal.UnknownHost).Remedy
	expect.Printed(t, remedy, "a load balancer has replaced the Host header")
	advised := func(directive string) string {
		return regexp.MustCompile(directive + "[^`]*").FindString(remedy)
	}

	expect.ServedAs(t, f.TryLogin(behindNginx(advised("proxy_set_header")), "ada"), "ada")

	upstream := programs.StartUpstream(t)
	for _, name := range []string{"app.example.test", "{header.X-Forwarded-Host}"} {
		n.Kill()
		n.Configure(fmt.Sprintf("saml {\nurl %s\nconnection corp {\nidp_metadata %s\n}\n}", fleet.App, f.Metadata),
			fmt.Sprintf("http://:PORT {\nroute {\n%s\nsaml\nreverse_proxy %s\n}\n}",
				strings.Replace(advised("request_header"), "NAME", name, 1), upstream))
		n.Start()
		expect.ServedAs(t, f.TryLogin(testclient.New(c.Addr), "ada"), "ada")
	}
}

func TestAHostThatVisitorsUseCanBeAdded(t *testing.T) {
	t.Parallel()
	const blog = "https://blog.example.test"
	f := fleet.New(t)
	n := f.Start(fleet.Config{})
	c := testclient.New(n.Addr())
	expect.Printed(t, wantRefusal(n, c.Open(blog+"/page"), refusal.UnknownHost).Remedy, "add it to `origins`")

	n.Kill()
	withBlog := strings.Replace(testenv.ReadFile(t, n.ConfigFile()), "origins ", "origins "+blog+" ", 1)
	testenv.WriteFile(t, n.ConfigFile(), []byte(withBlog))
	n.Start()
	expect.ServedAs(t, c.Login(f.IdP, fleet.LoginURL(blog, "corp"), time.Now(), fleet.User("ada")), "ada")
}
