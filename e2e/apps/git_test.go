package apps

import (
	"crypto/rand"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// gitEnv keeps the machine's settings out, and answers git's questions with a password.
func gitEnv(password string) []string {
	return []string{
		"GIT_CONFIG_NOSYSTEM=1", "GIT_CONFIG_GLOBAL=/dev/null", "GIT_TERMINAL_PROMPT=0", "LC_ALL=C", "no_proxy=*",
		"GIT_AUTHOR_NAME=Author", "GIT_AUTHOR_EMAIL=author@example.org",
		"GIT_COMMITTER_NAME=Author", "GIT_COMMITTER_EMAIL=author@example.org",
		"GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=credential.helper",
		"GIT_CONFIG_VALUE_0=!echo username=anything; echo password=" + password + "; true",
	}
}

func git(t testing.TB, dir, password string, args ...string) {
	t.Helper()
	programs.Output(t, dir, gitEnv(password), "git", args...)
}

func gitFails(t testing.TB, dir, password, want string, args ...string) {
	t.Helper()
	cmd := exec.Command("git", args...)
	cmd.Dir = dir
	cmd.Env = append(os.Environ(), gitEnv(password)...)
	if output, err := cmd.CombinedOutput(); err == nil || !strings.Contains(string(output), want) {
		t.Errorf("git %s: %v, want a failure with %q in:\n%s", strings.Join(args, " "), err, want, output)
	}
}

func TestGit(t *testing.T) {
	t.Parallel()
	testenv.Installed(t, "/usr/lib/git-core/git-http-backend", "git")
	testenv.Installed(t, "/etc/gitweb.conf", "gitweb")
	testenv.Installed(t, "/usr/share/perl5/CGI.pm", "libcgi-pm-perl")
	r := newRecipe(t, "Git and gitweb", "git.example.com")
	repository := filepath.Join(r.Relocate("/var/lib/git"), "tools.git")
	git(t, r.Dir, "", "init", "--bare", "--initial-branch=main", repository)
	const notePusher = "#!/bin/sh\nprintf %s \"$REMOTE_USER\" >pusher\n"
	hook := testenv.WriteFile(t, filepath.Join(repository, "hooks/pre-receive"), []byte(notePusher))
	testenv.Must(t, os.Chmod(hook, 0o700))
	config := testenv.WriteFile(t, filepath.Join(r.Dir, "gitweb.conf"), []byte(r.BlockAfter("`/etc/gitweb.conf`")))
	startFcgiwrap(r, "GITWEB_CONFIG="+config)
	r.Serve()
	zoe := r.SignIn("zoë", "Domain Users", "Developers")
	bo := r.SignIn("bo", "Domain Users")
	zoeToken := newToken(r, zoe)
	boToken := newToken(r, bo)
	remote := r.URL + "/tools.git"

	// Past 1 MiB, git sends a push in chunks, with no length.
	work := t.TempDir()
	large := make([]byte, 3<<20)
	_, _ = rand.Read(large)
	git(t, work, zoeToken, "clone", remote, ".")
	testenv.WriteFile(t, filepath.Join(work, "large.bin"), large)
	git(t, work, "", "add", ".")
	git(t, work, "", "commit", "--message", "Add a large file")
	gitFails(t, work, boToken, "403", "push", "origin", "HEAD:main")
	git(t, work, zoeToken, "push", "origin", "HEAD:main")
	if got := testenv.ReadFile(t, filepath.Join(repository, "pusher")); got != "zoë" {
		t.Errorf("the hook saw the user %q, want zoë", got)
	}
	pushNothing := func(c *testclient.Client) testclient.Reply {
		return c.Do("POST", remote+"/git-receive-pack", strings.NewReader("0000"),
			"Content-Type", "application/x-git-receive-pack-request")
	}
	expect.RefusedAs(t, pushNothing(bo), refusal.Forbidden)
	shows(t, pushNothing(zoe))

	clone := t.TempDir()
	gitFails(t, clone, "not-a-token", "Authentication failed", "clone", remote, ".")
	git(t, clone, boToken, "clone", remote, ".")
	if testenv.ReadFile(t, filepath.Join(clone, "large.bin")) != string(large) {
		t.Error("the clone differs from what was pushed")
	}

	shows(t, bo.Open(r.URL+"/"), `href="?p=tools.git;a=summary"`, `href="static/gitweb.css"`)
	shows(t, bo.Open(r.URL+"/?p=tools.git;a=summary"), "Add a large file", remote)
	shows(t, bo.Fetch(r.URL+"/static/gitweb.css"), "font-family")
	expect.RefusedAs(t, testclient.New(r.Addr()).Fetch(r.URL+"/?p=tools.git;a=summary"), refusal.LoginRequired)
}
