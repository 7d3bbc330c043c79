package command

import (
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/fleet"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func TestCertificateThatGoRefusesWorksEverywhere(t *testing.T) {
	t.Parallel()
	f := fleet.New(t)
	f.IdP.Key = f.IdP.Key.WithOddCertificate()
	certificate := testenv.WriteFile(t, filepath.Join(t.TempDir(), "idp.crt"), f.IdP.Key.CertPEM())
	metadata := testidp.Parse(f.IdP.MetadataXML())
	metadata.CreateAttr("ID", "_metadata")
	testidp.Signing{Key: f.IdP.Key}.Sign(metadata)
	testenv.WriteFile(t, f.Metadata, testidp.Bytes(metadata))
	node := f.Start(fleet.Config{SAML: fmt.Sprintf(`
		connection signed {
			organizations acme
			map groups
			idp_metadata %[1]s {
				signer %[2]s
			}
		}
		connection manual {
			organizations acme
			map groups
			idp {
				entity_id %[3]s
				sso_url %[4]s
				certificate %[2]s
			}
		}`, f.Metadata, certificate, f.IdP.EntityID, f.IdP.SSOURL)})

	expect.Printed(t, node.MustRun("saml", "check"), "RSA", "2000-01-01 to 2100-01-01")
	for _, connection := range []string{"corp", "signed", "manual"} {
		browser := testclient.New(node.Addr())
		reply := browser.Login(f.IdP, fleet.LoginURL(fleet.App, connection), time.Now(), fleet.User("alice"))
		expect.ServedAs(t, reply, "alice")
	}
}

func TestACSURLWithTheDefaultPort(t *testing.T) {
	t.Parallel()
	f := fleet.New(t)
	node := f.Start(fleet.Config{Corp: "acs_url https://app.example.test:443/saml/corp/acs"})
	browser := testclient.New(node.Addr())
	expect.ServedAs(t, browser.Follow(browser.Post(fleet.ACS, f.Tile("alice"))), "alice")
}
