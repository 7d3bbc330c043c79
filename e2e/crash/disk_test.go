package crash

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func TestCrashFullDisk(t *testing.T) {
	t.Run("tmpfs", func(t *testing.T) {
		const size = 4 << 20
		dir := t.TempDir()
		mount := testenv.Program(t, "mount")
		unmount := testenv.Program(t, "umount")
		out, err := exec.Command(mount, "-t", "tmpfs", "-o", fmt.Sprint("size=", size), "tmpfs", dir).CombinedOutput()
		if err != nil {
			t.Skipf("mounting needs privileges; the file-size limit stands in: %s", out)
		}
		t.Cleanup(func() { testenv.Must(t, exec.Command(unmount, dir).Run()) })
		ballast := filepath.Join(dir, "ballast")
		fill := func(*programs.Node) {
			if os.WriteFile(ballast, make([]byte, size), 0o600) == nil {
				t.Fatal("the disk is not full")
			}
		}
		free := func(*programs.Node) { testenv.Must(t, os.Remove(ballast)) }
		testFullDisk(t, dir, fill, free)
	})
	t.Run("file-size limit", func(t *testing.T) {
		fill := func(n *programs.Node) { n.LimitProcess("--fsize=500000:") }
		free := func(n *programs.Node) { n.LimitProcess("--fsize=unlimited:") }
		testFullDisk(t, t.TempDir(), fill, free)
	})
}

func testFullDisk(t *testing.T, dir string, fill, free func(*programs.Node)) {
	f := fleet.New(t)
	n := f.Start(fleet.Config{SAML: "store file " + filepath.Join(dir, "sessions.db")})
	signedIn := map[string]*testclient.Client{"alice": f.SignIn(n, "alice")}
	load := fleet.StartTraffic(t, 1, 0, fleet.ServedStep(signedIn["alice"], "alice"))
	groups := append(testidp.Groups(200), "acme:tester")

	fill(n)
	// The file has some free pages to use up first.
	refused := 0
	for i := 0; refused < 3; i++ {
		if i == 200 {
			t.Fatal("logins go on although the disk is full")
		}
		c := testclient.New(n.Addr())
		user := fmt.Sprint("user", i)
		if reply := f.TryLogin(c, user, groups...); reply.Status == http.StatusOK {
			signedIn[user] = c
		} else {
			expect.RefusedAs(t, reply, refusal.StoreUnavailable)
			expect.RefusedAs(t, c.Fetch(fleet.Page), refusal.LoginRequired)
			refused++
		}
	}
	load.Await(20)
	load.Stop()
	if !n.HasLogLine(`"code":"store_unavailable"`, "disk has room") {
		t.Error("the log does not blame the disk")
	}

	testenv.Equal(t, "store_up on a full disk", n.Scrape("caddy_saml_store_up"), 0)

	free(n)
	testenv.Equal(t, "store_up with room", n.Scrape("caddy_saml_store_up"), 1)
	signedIn["bob"] = f.SignIn(n, "bob", groups...)
	n.Kill()
	n.Start()
	for user, c := range signedIn {
		expect.ServedAs(t, c.Fetch(fleet.Page), user)
	}
}
