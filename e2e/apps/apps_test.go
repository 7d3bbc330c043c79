// Package apps runs the recipes of docs/apps.md against the programs that they are for.
package apps

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/recipe"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func newRecipe(t *testing.T, heading, host string) *recipe.Recipe {
	return recipe.New(t, "docs/apps.md", heading, host)
}

// newToken returns the secret of an access token that owner makes.
func newToken(r *recipe.Recipe, owner *testclient.Client) string {
	r.T.Helper()
	reply := owner.Do(http.MethodPost, r.URL+"/saml/api/tokens", strings.NewReader(`{"name":"laptop"}`),
		"Content-Type", "application/json", "Origin", r.URL)
	return expect.JSON[struct{ Token string }](r.T, reply, http.StatusCreated).Token
}

// startFcgiwrap serves the recipe's CGI programs, with env added to their environment.
func startFcgiwrap(r *recipe.Recipe, env ...string) {
	r.T.Helper()
	port := testenv.FreePort(r.T)
	cmd := exec.Command(testenv.Program(r.T, "fcgiwrap"), "-s", "tcp:127.0.0.1:"+port)
	cmd.Env = append(env, "PATH="+os.Getenv("PATH"))
	programs.StartServer(r.T, cmd, filepath.Join(r.Dir, "fcgiwrap.log"), port)
	r.Replace("unix//run/fcgiwrap.socket", "127.0.0.1:"+port)
}

// shows checks for a page with each of parts, and returns it.
func shows(t testing.TB, reply testclient.Reply, parts ...string) string {
	t.Helper()
	expect.Printed(t, expect.Status(t, reply, http.StatusOK).Body, parts...)
	return reply.Body
}
