//go:build xcaddy

// Package xcaddy tests the builds that users make.
package xcaddy

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/scripted"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

const caddyModule = "github.com/caddyserver/caddy/v2"

// fillModuleCache takes xcaddy's own steps, since they read modules that a build in the
// checkout never needs. Only the step that names our module is kept from the proxy.
func fillModuleCache(t testing.TB, cacheOnly []string, caddyVersion, module, checkout string) {
	dir := t.TempDir()
	caddy := caddyModule + "@" + caddyVersion
	const mainFile = "package main\nimport (_ %q; _ %q; _ %q)\n"
	imports := fmt.Appendf(nil, mainFile, caddyModule+"/cmd", caddyModule+"/modules/standard", module)
	testenv.WriteFile(t, filepath.Join(dir, "main.go"), imports)
	programs.Output(t, checkout, nil, "go", "mod", "download")
	programs.Output(t, dir, nil, "go", "mod", "init", "caddy")
	programs.Output(t, dir, nil, "go", "mod", "edit", "-replace", module+"="+checkout)
	programs.Output(t, dir, nil, "go", "get", caddy)
	programs.Output(t, dir, cacheOnly, "go", "get", module, caddy)
	programs.Output(t, dir, nil, "go", "get")
}

// TestXcaddy builds as a user would, from outside the checkout. The clone has only what is committed.
func TestXcaddy(t *testing.T) {
	xcaddy := testenv.Program(t, "xcaddy")
	git := testenv.Program(t, "git")
	checkout := programs.Source(t)
	goTool := func(args ...string) string { return programs.Output(t, checkout, nil, "go", args...) }
	module := goTool("list", "-m")
	caddyVersion := goTool("list", "-m", "-f", "{{.Version}}", caddyModule)

	// xcaddy asks for our module's path even when it is replaced, and a proxy may refuse
	// a name that it does not know. So the build uses only the module cache.
	env := []string{
		"GOPROXY=file://" + filepath.ToSlash(goTool("env", "GOMODCACHE")) + "/cache/download", "GOSUMDB=off",
		// These replace xcaddy's own flags and its cgo setting, which would miss the build cache.
		"XCADDY_GO_BUILD_FLAGS=-buildvcs=false", "CGO_ENABLED=" + goTool("env", "CGO_ENABLED"),
	}
	fillModuleCache(t, env, caddyVersion, module, checkout)

	for _, from := range []string{"path", "clone"} {
		t.Run(from, func(t *testing.T) {
			outside := t.TempDir()
			source := checkout
			if from == "clone" {
				source = filepath.Join(outside, "clone")
				programs.Output(t, outside, nil, git, "clone", "--quiet", "file://"+filepath.ToSlash(checkout), source)
			}
			n := programs.NewNode(t)
			n.Binary = filepath.Join(outside, "caddy")
			programs.Output(t, outside, env, xcaddy,
				"build", caddyVersion, "--with", module+"="+source, "--output", n.Binary)

			s := scripted.New(n)
			s.Start()
			s.SignIn(t, "alice@example.com")
			expect.Printed(t, s.MustRun("saml", "check"), "Connection corp: ok")
		})
	}
}
