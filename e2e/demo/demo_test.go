// Package demo tests `caddy saml demo` in a browser.
package demo

import (
	"encoding/json"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/caddysaml/caddy-saml/internal/testkit/browser"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// demoProcess is a running `caddy saml demo`, with a home and a temporary folder of its own.
type demoProcess struct {
	*programs.Node
	url, home, temp string
}

func startDemo(t *testing.T) *demoProcess {
	n := programs.NewNode(t)
	d := &demoProcess{
		Node: n,
		url:  "http://localhost:" + n.Port,
		home: t.TempDir(),
		temp: filepath.Join(t.TempDir(), "with space"),
	}
	testenv.Must(t, os.Mkdir(d.temp, 0o700))
	cmd := n.Command("saml", "demo", "--port", n.Port)
	cmd.Env = append(cmd.Env, "HOME="+d.home, "XDG_DATA_HOME=", "XDG_CONFIG_HOME=", "TMPDIR="+d.temp)
	n.Launch(cmd)
	n.AwaitLog(d.url, 1)
	return d
}

// demoVisitor is a browser at a demo.
type demoVisitor struct {
	*browser.Browser
	demo *demoProcess
}

func (d *demoProcess) visit(t *testing.T) demoVisitor {
	return demoVisitor{Browser: browser.New(t), demo: d}
}

// see opens a path and returns the page's text once it holds part.
func (v demoVisitor) see(path, part string) string {
	v.T.Helper()
	v.Open(v.demo.url + path)
	return v.WaitFor(part)
}

func (v demoVisitor) pick(user string) {
	v.T.Helper()
	v.WaitFor("Pick a sample user")
	v.Click(user)
}

// become signs in with an address, in place of any other user of its IdP.
func (v demoVisitor) become(email string) {
	v.T.Helper()
	_, domain, _ := strings.Cut(email, "@")
	v.Open(v.demo.url + "/saml/login?return_to=/app&connection=" + strings.TrimSuffix(domain, ".example"))
	v.pick(email)
}

func (v demoVisitor) text(selector string) string {
	return v.Eval("document.querySelector(" + browser.Quote(selector) + ").textContent")
}

// inApp waits for the sample app, and checks the headers that it shows as Echo.Has does.
func (v demoVisitor) inApp(header ...string) {
	v.T.Helper()
	v.WaitFor("The JWT it verified")
	var shown programs.Echo
	rows := `[...document.querySelectorAll("#headers tr")]
		.map(r => [r.cells[0].textContent, [r.cells[1].textContent]])`
	testenv.Must(v.T, json.Unmarshal([]byte(v.Eval("JSON.stringify(Object.fromEntries("+rows+"))")), &shown.Header))
	shown.Has(v.T, header...)
}

// at is inApp for a path.
func (v demoVisitor) at(path string, header ...string) {
	v.T.Helper()
	v.Open(v.demo.url + path)
	v.inApp(header...)
}

// look checks that the page is styled and fits a phone. It saves screenshots in both schemes.
func (v demoVisitor) look(name string) {
	v.T.Helper()
	v.Screenshot(name)
	v.Do(chromedp.EmulateViewport(360, 640))
	const styledAndNarrow = `document.styleSheets.length == 1 && document.documentElement.scrollWidth <= innerWidth`
	if v.Eval("String("+styledAndNarrow+")") != "true" {
		v.T.Errorf("%s has no stylesheet, or is wider than a phone", name)
	}
	v.prefer("dark")
	v.Screenshot(name + "-phone-dark")
	v.Do(chromedp.EmulateViewport(900, 640))
	v.Screenshot(name + "-dark")
	v.prefer("light")
}

func (v demoVisitor) prefer(scheme string) {
	v.T.Helper()
	features := []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}}
	_, err := chromedp.Call(v.Ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: features})
	testenv.Must(v.T, err)
}

func TestDemoLogin(t *testing.T) {
	d := startDemo(t)
	v := d.visit(t)

	v.see("/", "Sign in as a sample user")
	v.look("welcome")
	v.Click("a protected deep link")
	v.WaitFor("Globex IdP")
	v.look("login")
	v.Click("Acme IdP")
	v.WaitFor("Pick a sample user")
	v.look("picker")
	v.Click("Ada Admin")
	v.inApp("X-Subject", "acme|ada@acme.example", "X-Name", "Ada Admin",
		"X-Org", "acme", "X-Role", "admin", "X-Groups", "engineering,staff")
	testenv.Equal(t, "the address after the login", v.URL(), d.url+"/reports/2030?tab=summary#totals")
	v.look("app")

	var claims struct{ Sub, Iss, Aud, Role string }
	testenv.Must(t, json.Unmarshal([]byte(v.text("#claims")), &claims))
	testenv.Equal(t, "sub", claims.Sub, "acme|ada@acme.example")
	testenv.Equal(t, "iss", claims.Iss, d.url)
	testenv.Equal(t, "aud", claims.Aud, d.url)
	testenv.Equal(t, "role", claims.Role, "admin")
	jwt := v.text("#jwt")

	v.Click("Caddyfile")
	v.WaitFor("whole configuration")
	v.look("caddyfile")
	saved, err := os.ReadFile(regexp.MustCompile(`Caddyfile: (.+)`).FindStringSubmatch(d.Log())[1])
	testenv.Must(t, err)
	testenv.Equal(t, "the Caddyfile in the app", v.text("#caddyfile"), string(saved))

	// Beside Caddy, only the JWT counts.
	upstream := regexp.MustCompile(`reverse_proxy (\S+)`).FindStringSubmatch(string(saved))[1]
	statuses := map[string]int{
		jwt:                           http.StatusOK,
		jwt[:len(jwt)-8] + "AAAAAAAA": http.StatusUnauthorized,
		"":                            http.StatusUnauthorized,
	}
	for sent, want := range statuses {
		r := testclient.New(upstream).Fetch("http://"+upstream+"/app", "X-Saml-Jwt", sent, "X-Role", "admin")
		if r.Status != want {
			t.Errorf("the app answered %d to the JWT %q, want %d", r.Status, sent, want)
		}
	}

	v.at("/", "X-User", "ada@acme.example")
	v.Click("Switch user")
	v.WaitFor("ada@acme.example · signed in here")
	v.Click("Tess Tester")
	v.inApp("X-User", "tess@acme.example", "X-Role", "tester", "X-Groups", "")

	v.Click("Sign out")
	v.WaitFor("Sign out?")
	v.look("sign-out")
	v.Click("Sign out")
	v.Click("Sign in again")
	v.Click("Globex IdP’s tiles")
	v.pick("Gus Globex")
	v.WaitFor("Your apps")
	v.look("tiles")
	tiles := v.URL()
	v.Click("Yearly report")
	v.inApp("X-Subject", "globex|gus@globex.example", "X-Org", "globex", "X-Role", "ADMIN")
	testenv.Equal(t, "the address after the tile", v.URL(), d.url+"/reports/2030?tab=summary")

	v.Open(tiles)
	v.Click("Switch user")
	v.pick("Polly Policy")
	v.Click("Sample app")
	v.Click("Continue as polly@globex.example")
	v.inApp("X-User", "polly@globex.example")
	testenv.Equal(t, "the address after the tile", v.URL(), d.url+"/app")
}

func TestDemoWithoutScripts(t *testing.T) {
	v := startDemo(t).visit(t)
	disabled := emulation.SetScriptExecutionDisabledParams{Value: true}
	_, err := chromedp.Call(v.Ctx, emulation.SetScriptExecutionDisabled, disabled)
	testenv.Must(t, err)
	v.Do(chromedp.Navigate(v.demo.url))
	for _, step := range []struct{ page, press string }{
		{page: "Sign in as a sample user", press: ".cards a"},
		{page: "Pick a sample user", press: ".cards button"},
		{page: "Signing in as Iris Admin", press: "button"},
	} {
		v.WaitFor(step.page)
		v.Eval("document.querySelector(" + browser.Quote(step.press) + ").click()")
	}
	v.inApp("X-User", "iris@initech.example")
}

func TestDemoRules(t *testing.T) {
	v := startDemo(t).visit(t)

	v.become("iris@initech.example")
	v.inApp("X-Groups", "App Admins,Domain Users,Engineering", "X-Role", "admin", "X-Roles", "admin,viewer")
	v.look("groups")
	v.at("/admin", "X-Role", "admin")

	v.become("sam@initech.example")
	v.inApp("X-Groups", "Domain Users,Sales", "X-Roles", "viewer")
	v.see("/admin", "forbidden")

	v.become("connie@initech.example")
	v.inApp("X-User", "connie@initech.example", "X-Groups", "Contractors", "X-Role", "")
	v.Click("Sign out")
	v.WaitFor("Sign out?")
	v.Click("Sign out")

	v.become("tess@acme.example")
	v.inApp("X-Org", "acme", "X-Role", "tester")
	v.see("/admin", "forbidden")
	v.look("forbidden")
	v.see("/orgs/acme-labs", "no_access")

	v.become("casey@acme.example")
	v.WaitFor("Choose an organization")
	v.look("chooser")
	v.Click("Acme Labs")
	v.inApp("X-Org", "acme-labs", "X-Role", "admin")
	v.at("/admin", "X-Role", "admin")
	v.at("/orgs/acme", "X-Org", "acme", "X-Role", "tester")

	v.become("max@acme.example")
	v.WaitFor("Choose an organization")
	v.at("/orgs/acme", "X-Role", "admin")
	v.at("/orgs/acme-labs", "X-Role", "admin")
	v.see("/orgs/globex", "Gus Globex")

	v.become("eve@acme.example")
	v.inApp("X-Org", "acme", "X-Roles", "tester")
	if grants := v.see("/saml/whoami", "eve@acme.example"); strings.Contains(grants, "globex") {
		t.Errorf("Acme's IdP granted at Globex: %s", grants)
	}
	v.see("/orgs/globex", "Gus Globex")

	v.become("zoe@acme.example")
	v.inApp("X-Name", "Zo%C3%AB %C3%9Cnicode")
	testenv.Equal(t, "the greeting", v.text("h1"), "Hello, Zoë Ünicode")

	v.Click("Sign out")
	v.WaitFor("Sign out?")
	v.Click("Sign out")
	v.become("gus@globex.example")
	v.inApp("X-Role", "ADMIN")
	v.at("/accounts/production", "X-Org", "globex", "X-Account", "production", "X-Role", "EDITOR")

	v.become("polly@globex.example")
	v.inApp("X-Role", "VIEWER", "X-Policies", "")
	v.at("/accounts/production", "X-Role", "", "X-Policies", "deploy,read-logs")

	v.become("dan@globex.example")
	v.inApp("X-Role", "ADMIN")
	v.at("/accounts/staging", "X-Role", "EDITOR")
	v.see("/accounts/production", "no_access")

	v.become("noah@globex.example")
	v.WaitFor("no_grants")
	v.look("no-grants")
}

func TestDemoConsole(t *testing.T) {
	d := startDemo(t)
	v := d.visit(t)

	v.become("ivy@acme.example")
	v.WaitFor("no_grants")
	v.become("ada@acme.example")
	v.Click("Members")
	v.WaitFor("Members of Acme")
	v.Fill("input[name=email]", "ivy@acme.example")
	v.Click("Invite")
	v.WaitFor("Pass this link on")
	v.look("invitation")
	v.Open(v.text("#invitation"))
	v.pick("Ivy Invitee")
	v.inApp("X-User", "ivy@acme.example", "X-Org", "acme", "X-Role", "tester")

	v.become("max@acme.example")
	v.WaitFor("Choose an organization")
	v.Click("Members")
	v.WaitFor("Propose a site manager")
	v.Fill("input[name=email]", "ada@acme.example")
	v.Click("Propose")
	v.WaitFor("Pending")
	v.become("ada@acme.example")
	v.inApp("X-Org", "acme")
	v.see("/orgs/acme-labs", "no_access")

	v.become("olive@acme.example")
	v.Click("Members")
	v.WaitFor("Waiting for an account owner")
	v.look("proposal")
	v.Click("Approve")
	v.WaitFor("given by olive@acme.example")
	v.Click("Acme")
	v.WaitFor("given by ada@acme.example")
	testenv.Equal(t, "the current tab", v.text(".tabs [aria-current]"), "Acme")
	v.look("members")

	v.become("ada@acme.example")
	v.WaitFor("Choose an organization")
	v.at("/orgs/acme-labs", "X-Role", "admin")
	v.at("/orgs/acme", "X-Role", "admin")
	_, address, _ := strings.Cut(v.text("#curl"), `curl -H "Authorization: Bearer $TOKEN" `)
	v.Click("Access tokens")
	v.Fill("input[name=name]", "Deploy script")
	v.Act("the box for Acme", `document.querySelector("input[value=acme]")`, "e.checked = true")
	v.Click("Create token")
	v.WaitFor("Copy your token now")
	v.look("tokens")
	script := testclient.New(d.Addr())
	bearer := "Bearer " + v.text("#secret")
	r := script.Fetch(address, "Authorization", bearer)
	if r.Status != http.StatusOK || !strings.Contains(r.Body, `"X-User":"ada@acme.example"`) {
		t.Errorf("the curl line with the token gave %s", r)
	}
	elsewhere := script.Fetch(d.url+"/orgs/acme-labs", "Authorization", bearer)
	testenv.Equal(t, "the token at another site", elsewhere.Code(), "token_not_authorized")

	v.Click("Account")
	v.WaitFor("Signed in as")
	v.look("account")
	v.Click("View as tester")
	v.WaitFor("You are viewing apps as a tester")
	v.look("view-as")
	v.Click("Acme")
	v.inApp("X-Org", "acme", "X-Roles", "tester", "X-Groups", "engineering,staff")
	v.see("/admin", "forbidden")
	v.Click("Your account")
	v.Click("Return to my own role")
	v.WaitFor("View as tester")
	v.at("/admin", "X-Role", "admin")
}

func TestDemoSideBySide(t *testing.T) {
	one := startDemo(t)
	other := startDemo(t)
	v := one.visit(t)
	w := demoVisitor{Browser: v.Browser, demo: other}
	v.become("ada@acme.example")
	v.inApp("X-User", "ada@acme.example")
	w.become("tess@acme.example")
	w.inApp("X-User", "tess@acme.example")
	v.at("/app", "X-User", "ada@acme.example")

	for d, signal := range map[*demoProcess]os.Signal{one: os.Interrupt, other: syscall.SIGTERM} {
		byAddress := testclient.New(d.Addr()).Open("http://" + d.Addr() + "/app?x")
		testenv.Equal(t, "the redirect from 127.0.0.1", byAddress.Location(), d.url+"/app?x")
		if testenv.Listening(d.Admin) {
			t.Error("the admin API is on")
		}
		testenv.Must(t, d.Process.Process.Signal(signal))
		d.AwaitExit()
		output := d.Log()
		if !d.Process.ProcessState.Success() || strings.Count(output, "\n") > 12 || strings.Contains(output, "{") {
			t.Errorf("after %v: %v, having printed:\n%s", signal, d.Process.ProcessState, output)
		}
		for _, dir := range []string{d.home, d.temp} {
			if left, err := os.ReadDir(dir); len(left) > 0 || err != nil {
				t.Errorf("after %v, %s holds %v (%v)", signal, dir, left, err)
			}
		}
	}
}

func TestDemoBadPort(t *testing.T) {
	d := startDemo(t)
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Must(t, err)
	defer taken.Close()
	_, takenPort, err := net.SplitHostPort(taken.Addr().String())
	testenv.Must(t, err)
	complaints := map[string]string{
		d.Port:    "already in use",
		takenPort: "already in use",
		"0":       "out of range",
		"65536":   "out of range",
	}
	for port, want := range complaints {
		stdout, stderr, status := d.Run("saml", "demo", "--port", port)
		if status != 1 || stdout != "" || !strings.Contains(stderr, want) {
			t.Errorf("--port %s: exit status %d, %q, %q; want %q", port, status, stdout, stderr, want)
		}
	}
}
