//go:build unix

// Package gitea runs the Gitea recipe of docs/apps.md against Gitea.
package gitea

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/recipe"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// git runs git in dir, answers its questions with password, and returns an error that has its output.
func git(dir, password string, args ...string) error {
	settings := []string{
		"-c", "credential.helper=!echo username=anything; echo password=" + password + "; true",
		"-c", "user.name=Ada", "-c", "user.email=ada@example.com",
	}
	cmd := exec.Command("git", append(settings, args...)...)
	cmd.Dir = dir
	cmd.Env = append(os.Environ(),
		"GIT_CONFIG_NOSYSTEM=1", "GIT_CONFIG_GLOBAL=/dev/null", "GIT_TERMINAL_PROMPT=0", "LC_ALL=C", "no_proxy=*")
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("git %s: %w\n%s", args[0], err, output)
	}
	return nil
}

// newToken returns the secret of an access token of ours that owner makes.
func newToken(r *recipe.Recipe, owner *testclient.Client) string {
	r.T.Helper()
	reply := owner.Do(http.MethodPost, r.URL+"/saml/api/tokens", strings.NewReader(`{"name":"laptop"}`),
		"Content-Type", "application/json", "Origin", r.URL)
	return expect.JSON[struct{ Token string }](r.T, reply, http.StatusCreated).Token
}

var signedInAs = regexp.MustCompile(`Signed in as <strong>([^<]*)</strong>`)

// accountOf returns the account that Gitea's home page shows to c, or "" for none.
func accountOf(r *recipe.Recipe, c *testclient.Client) string {
	r.T.Helper()
	page := expect.Status(r.T, c.Follow(c.Open(r.URL+"/")), http.StatusOK).Body
	if match := signedInAs.FindStringSubmatch(page); match != nil {
		return match[1]
	}
	return ""
}

func TestGitea(t *testing.T) {
	r := recipe.New(t, "docs/apps.md", "Gitea", "gitea.example.com")
	gitea := startGitea(r)
	var pushSeenAs atomic.Pointer[string]
	receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, hook *http.Request) {
		if hook.Header.Get("X-Gitea-Event") == "push" {
			pushSeenAs.Store(new(hook.Header.Get("X-User")))
		}
	}))
	defer receiver.Close()
	r.Replace("\treverse_proxy ", "\treverse_proxy /receiver "+receiver.Listener.Addr().String()+"\n\treverse_proxy ")
	r.Serve()

	ada := r.SignIn("ada@example.com")
	testenv.Equal(t, "Ada's account", accountOf(r, ada), "sso-ada")
	ours := newToken(r, ada)
	giteas := gitea.run("gitea admin user generate-access-token --username sso-ada --scopes all --raw")
	script := testclient.New(r.Addr())
	remote := r.URL + "/sso-ada/tools.git"
	work := t.TempDir()

	t.Run("accounts", func(t *testing.T) {
		gitea.run("gitea admin user create --admin --username gitadmin --email root@gitea.invalid --random-password")
		testenv.Equal(t, "a namesake's account", accountOf(r, r.SignIn("gitadmin@example.com")), "sso-gitadmin")

		gitea.run("gitea admin user create --username bo --email bo@example.com --random-password " +
			"--must-change-password=false")
		testenv.Equal(t, "an earlier account", accountOf(r, r.SignIn("bo@example.com")), "bo")

		sean := r.SignIn("sean.o'brien@example.com")
		testenv.Equal(t, "the account of a name that Gitea refuses", accountOf(r, sean), "")
		signInPage := expect.Status(t, sean.Open(r.URL+"/user/login"), http.StatusOK).Body
		testenv.Equal(t, "a password is asked for", strings.Contains(signInPage, `type="password"`), false)
		gitea.run(r.BlockAfter("Make his account yourself"))
		testenv.Equal(t, "the account that was made for him", accountOf(r, sean), "sean.obrien")
	})

	t.Run("the API", func(t *testing.T) {
		user := r.URL + "/api/v1/user"
		expect.RefusedAs(t, script.Fetch(user, "Authorization", "token "+giteas), refusal.LoginRequired)
		expect.Status(t, script.Fetch(user, "X-Saml-Token", ours), http.StatusForbidden)
		create := func(path, body string) {
			expect.Status(t, script.Do(http.MethodPost, r.URL+"/api/v1"+path, strings.NewReader(body),
				"Content-Type", "application/json", "X-Saml-Token", ours, "Authorization", "token "+giteas,
			), http.StatusCreated)
		}
		create("/user/repos", `{"name": "tools", "private": true}`)
		create("/repos/sso-ada/tools/hooks", `{"type": "gitea", "active": true, "events": ["push"],
			"authorization_header": "Bearer `+ours+`",
			"config": {"url": "`+r.URL+`/receiver", "content_type": "json"}}`)
	})

	t.Run("git and a webhook", func(t *testing.T) {
		testenv.ErrorHas(t, git(work, giteas, "ls-remote", remote), "Authentication failed")
		testenv.Must(t, git(work, giteas, "-c", "http.extraHeader=X-Saml-Token: "+ours, "ls-remote", remote))
		others := newToken(r, r.SignIn("cy@example.com"))
		testenv.ErrorHas(t, git(work, others, "ls-remote", remote), "not found")

		testenv.Must(t, git(work, ours, "clone", remote, "."))
		testenv.Must(t, git(work, "", "commit", "--allow-empty", "--message", "Begin"))
		testenv.Must(t, git(work, ours, "push", "origin", "HEAD:main"))
		testenv.Eventually(t, "the webhook", func() bool { return pushSeenAs.Load() != nil })
		testenv.Equal(t, "the webhook's user", *pushSeenAs.Load(), "ada@example.com")
		expect.RefusedAs(t, script.Post(r.URL+"/receiver", nil), refusal.LoginRequired)
	})

	t.Run("paths that Gitea alone guards", func(t *testing.T) {
		r.Replace("\t\tencoding utf8\n", "\t\tencoding utf8\n"+r.BlockAfter("add this to the `saml` block"))
		r.Reconfigure()
		user := r.URL + "/api/v1/user"
		expect.Status(t, script.Fetch(user, "Authorization", "token "+giteas), http.StatusOK)
		expect.Status(t, script.Fetch(user, "X-Webauth-User", "sso-ada"), http.StatusForbidden)
		testenv.Must(t, git(work, giteas, "push", "origin", "HEAD:other"))
		testenv.Must(t, git(work, ours, "ls-remote", remote))
		testenv.ErrorHas(t, git(work, "wrong", "-c", "http.extraHeader=X-Webauth-User: sso-ada", "ls-remote", remote),
			"Authentication failed")
		expect.RefusedAs(t, script.Fetch(r.URL+"/sso-ada/tools"), refusal.LoginRequired)
	})
}
