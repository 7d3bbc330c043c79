package forward

import (
	"net/http"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestTraefikRecipe(t *testing.T) {
	program := testenv.Program(t, "traefik")
	dir := t.TempDir()
	s := startForwardSite(t, "https://idp.example.test/sso")
	recipe := forwardRecipe(t, "Traefik", "      tls: {}\n", "", "app.example.com", forwardHost,
		"127.0.0.1:9091", s.endpoints, "127.0.0.1:9092", s.verify, "127.0.0.1:9000", s.upstream)
	file := testenv.WriteFile(t, filepath.Join(dir, "recipe.yml"), []byte(recipe))
	traefik := exec.Command(program, "--global.checkNewVersion=false", "--global.sendAnonymousUsage=false",
		"--entryPoints.web.address=127.0.0.1:"+s.port, "--providers.file.filename="+file)
	programs.StartServer(t, traefik, filepath.Join(dir, "traefik.log"), s.port)
	// Traefik listens before it has read its routers.
	testenv.Eventually(t, "Traefik's routers", func() bool {
		return s.client().Fetch(s.origin+"/health").Status == http.StatusOK
	})
	s.testRecipe(t, recipeQuirks{showsSpellings: true, cleansPaths: true})
}
