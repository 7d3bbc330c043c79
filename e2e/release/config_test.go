package release

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/scimclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// TestConfigurationsStillLoad has each release adapt each of its Caddyfiles. This commit must make
// the same JSON of them, and accept it. `caddy validate` provisions every module, and connects to nothing.
func TestConfigurationsStillLoad(t *testing.T) {
	t.Setenv("REDIS_PASSWORD", "secret")
	t.Setenv("APP_PASSWORD", "secret")
	t.Setenv("OLD_CERT", "old.crt")
	t.Setenv("SCIM_TOKEN", scimclient.Token)
	for _, release := range programs.Releases {
		t.Run(release.String(), func(t *testing.T) {
			released := release.Binary(t)
			for name, caddyfile := range caddyfiles(t, os.DirFS(release.Source(t))) {
				t.Run(name, func(t *testing.T) {
					t.Parallel()
					checkStillLoads(t, released, caddyfile)
				})
			}
		})
	}
}

func checkStillLoads(t *testing.T, released, caddyfile string) {
	n := newNode(t, released)
	testenv.WriteFile(t, n.ConfigFile(), []byte(furnish(t, n.Dir, caddyfile)))
	want := n.MustRun("adapt", "--config", n.ConfigFile())

	n.Binary = programs.Binary(t)
	if got := n.MustRun("adapt", "--config", n.ConfigFile()); got != want {
		t.Errorf("the release adapts it to\n%sand this commit to\n%s", want, got)
	}
	n.MustRun("validate", "--config", testenv.WriteFile(t, filepath.Join(n.Dir, "released.json"), []byte(want)))
}

var (
	systemFolder = regexp.MustCompile(`/(etc/caddy|run/secrets|var/log/caddy)/`)
	namedFile    = regexp.MustCompile(` ([\w-]+\.(xml|pem|crt|key))\b`)
)

// furnish puts into dir the files that a Caddyfile names, and returns it with its paths relative to dir.
func furnish(t *testing.T, dir, caddyfile string) string {
	caddyfile = systemFolder.ReplaceAllString(caddyfile, "")
	write := func(name string, data []byte) { testenv.WriteFile(t, filepath.Join(dir, name), data) }
	pair := func(key testidp.Key) []byte { return append(key.CertPEM(), key.KeyPEM()...) }
	for _, file := range namedFile.FindAllStringSubmatch(caddyfile, -1) {
		switch name := file[1]; {
		case file[2] == "xml":
			write(name, testidp.New("https://idp.example.test", "https://idp.example.test/sso").MetadataXML())
		// These stand beside a second pair, which must be another.
		case strings.HasPrefix(name, "new."), strings.HasPrefix(name, "sp-encrypt-"):
			write(name, pair(testidp.OtherKey()))
		default:
			write(name, pair(testidp.DefaultKey()))
		}
	}
	// Placeholders name these.
	write("old.crt", pair(testidp.DefaultKey()))
	write("old.key", pair(testidp.DefaultKey()))
	write("sentinel", []byte("secret"))
	write("scim-token", []byte("another-"+scimclient.Token))
	write("pages/style.css", []byte("body {}"))
	return caddyfile
}
