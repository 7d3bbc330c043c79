// Package pysaml2 tests logins and logouts in a browser, at pysaml2.
package pysaml2

import (
	"net/url"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/testkit/browser"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// startPysaml2 returns the URL of Debian's pysaml2, and the file in which it expects our metadata.
func startPysaml2(t testing.TB, binding string) (address, spMetadata string) {
	testenv.Installed(t, "/usr/lib/python3/dist-packages/saml2", "python3-pysaml2")
	testenv.Program(t, "xmlsec1")
	dir := t.TempDir()
	port := testenv.FreePort(t)
	testenv.WriteFile(t, filepath.Join(dir, "idp.crt"), testidp.DefaultKey().CertPEM())
	testenv.WriteFile(t, filepath.Join(dir, "idp.key"), testidp.DefaultKey().KeyPEM())
	cmd := exec.Command(testenv.Program(t, "/usr/bin/python3"), "testdata/pysaml2_idp.py", dir, port, binding)
	programs.StartServer(t, cmd, filepath.Join(dir, "idp.log"), port)
	return "http://127.0.0.1:" + port, filepath.Join(dir, "sp.xml")
}

func TestPysaml2(t *testing.T) {
	for name, binding := range map[string]string{"Redirect": idp.Redirect, "POST": idp.POST} {
		t.Run(name, func(t *testing.T) {
			provider, spMetadata := startPysaml2(t, binding)
			n := programs.NewNode(t)
			app := "http://localhost:" + n.Port
			n.Configure(`saml {
				url `+app+`
				connection corp {
					idp_metadata `+provider+`/metadata
					map groups isMemberOf {
						roles admin
					}
				}
			}`, app+` {
				saml
				reverse_proxy `+programs.StartUpstream(t)+`
			}`)
			n.Start()
			testenv.WriteFile(t, spMetadata, []byte(n.MustRun("saml", "metadata")))
			b := browser.New(t)

			b.Open(app + "/deep?x=%26#link")
			b.ArrivesAt(app+"/deep?x=%26#link", "carol").Has(t,
				"X-Email", "carol@example.org", "X-Name", "Carol N%C3%BA%C3%B1ez",
				"X-Org", "acme", "X-Role", "admin", "X-Groups", "staff")

			// The IdP refuses a LogoutRequest whose NameID is not exactly its own.
			b.Open(app + "/saml/logout")
			b.Click("Sign out")
			b.WaitFor("You can close this page")

			shapes := []string{"sign=assertion", "sign=response", "sign=assertion&encrypt=aes", "sign=both&encrypt=aes"}
			for _, shape := range shapes {
				b.Open(provider + "/tile?" + shape + "&RelayState=" + url.QueryEscape("/tile?"+shape))
				b.ArrivesAt(app+"/tile?"+shape, "carol").Has(t, "X-Role", "admin")
			}

			// A refused algorithm is named in the log.
			other := b.NewTab()
			other.Open(provider + "/tile?encrypt=3des")
			other.WaitFor("invalid_signature")
			if log := n.Log(); !strings.Contains(log, `"cannot_decrypt"`) || !strings.Contains(log, "tripledes-cbc") {
				t.Error("the log lacks cannot_decrypt or the algorithm")
			}

			other.Open(provider + "/logout")
			other.WaitFor("Logout ended with urn:oasis:names:tc:SAML:2.0:status:Success for idp state")
			if got := b.Fetch("/api"); got != "401 login_required" {
				t.Errorf("a fetch after the IdP's logout got %q, want 401 login_required", got)
			}

			// The requests above passed because the IdP knew our key.
			stranger := programs.NewNode(t)
			stranger.Configure("saml {\nurl "+app+"\nconnection corp {\nidp_metadata "+provider+"/metadata\n}\n}", "")
			testenv.WriteFile(t, spMetadata, []byte(stranger.MustRun("saml", "metadata")))
			b.Open(app + "/deep")
			b.WaitFor("IdP refused")
		})
	}
}
