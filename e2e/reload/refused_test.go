package reload

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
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

func TestRefusedReloadsUnderLoad(t *testing.T) {
	t.Run("file", func(t *testing.T) { testRefusedReloads(t, "store file") })
	t.Run("redis", func(t *testing.T) {
		testRefusedReloads(t, fleet.RedisStore(redistest.Start(t, redistest.Options{})))
	})
}

func testRefusedReloads(t *testing.T, store string) {
	f := fleet.New(t)
	options := store + "\nconsole"
	n := f.Start(fleet.Config{SAML: options})
	front := startResender(t, n.Addr())
	alice := f.SignIn(n, "alice")
	_, secret := fleet.NewAccessToken(t, alice, fleet.App)
	script := &testclient.Client{Addr: front.addr, Header: http.Header{"Authorization": {"Bearer " + secret}}}
	socket := fleet.OpenSocket(t, alice, fleet.App)
	alice.Addr = front.addr

	taken, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Must(t, err)
	defer taken.Close()
	other := testidp.New("urn:other", "https://other.example.test/sso")
	f.Metadata = testenv.WriteFile(t, filepath.Join(t.TempDir(), "other.xml"), other.MetadataXML())

	requests := fleet.StartTraffic(t, 3, time.Millisecond, fleet.ServedStep(alice, "alice"))
	var config string
	for _, people := range []string{"same_people", "new_people"} {
		f.Configure(n, fleet.Config{SAML: options, Corp: "accept_idp urn:other " + people})
		config = adaptWithSite(t, n, taken.Addr())
		// Apps start in random order, so the port is found taken before our app has started, or after.
		for range 15 {
			reply := loadJSON(n, config)
			if reply.Status != http.StatusBadRequest || !strings.Contains(reply.Body, "address already in use") {
				t.Fatalf("the load was not refused for its port: %s", reply)
			}
			requests.Await(1)
		}
	}
	requests.Stop()
	socket.WantOpen()
	testenv.Equal(t, "the other IdP was accepted", n.HasLogLine("idp_accepted"), false)

	// A restart shows what is stored, with no cache before it.
	n.Kill()
	n.Launch(n.Command("run", "--resume"))
	n.AwaitLog(programs.Started, 2)
	n.AwaitStore()
	expect.ServedAs(t, alice.Fetch(fleet.Page), "alice")
	expect.ServedAs(t, script.Fetch(fleet.Page), "alice")

	testenv.Must(t, taken.Close())
	expect.Status(t, loadJSON(n, config), http.StatusOK)
	fleet.AwaitRefusedAs(t, alice, refusal.LoginRequired)
	fleet.AwaitRefusedAs(t, script, refusal.InvalidToken)
}

// adaptWithSite adds a site on that address to the node's Caddyfile, and returns the JSON.
func adaptWithSite(t *testing.T, n *programs.Node, address net.Addr) string {
	caddyfile, err := os.ReadFile(n.ConfigFile())
	testenv.Must(t, err)
	testenv.WriteFile(t, n.ConfigFile(), fmt.Appendf(caddyfile, "http://%s {\nrespond ok\n}\n", address))
	return n.MustRun("adapt", "--config", n.ConfigFile())
}

func loadJSON(n *programs.Node, config string) (reply testclient.Reply) {
	n.ReloadBy(func() {
		reply = n.CallAdmin(http.MethodPost, "/load", strings.NewReader(config), "Content-Type", "application/json")
	})
	return reply
}
