// Package simplesite runs a node for a browser, with SimpleSAMLphp as its IdP.
package simplesite

import (
	"path/filepath"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/browser"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// LoginForm is on the page where the IdP asks for a password.
const LoginForm = "Enter your username and password"

// EnterPassword passes that page.
func EnterPassword(b *browser.Browser, user string) {
	b.T.Helper()
	b.WaitFor(LoginForm)
	b.Fill("#username", user)
	b.Fill("#password", "secret")
	b.Click("Login")
}

// Setup says how a Site differs from the usual one.
type Setup struct {
	IdP programs.SimpleSAMLOptions
	// Plain serves http://localhost and http://wiki.localhost in place of HTTPS.
	Plain bool
	// Metadata replaces the idp_metadata line of the connection corp.
	Metadata func(*programs.SimpleSAML) string
	// Connection goes into the connection corp, and Global after it.
	Connection, Global string
}

// Site is two protected origins behind one registration at SimpleSAMLphp.
type Site struct {
	*programs.Node
	IdP *programs.SimpleSAML
	// App is `url`, and Wiki the other origin.
	App, Wiki string
}

func Start(t testing.TB, setup Setup) *Site {
	s := &Site{IdP: programs.StartSimpleSAML(t, setup.IdP), Node: programs.NewNode(t)}
	s.App = "https://app.test:" + s.Port
	s.Wiki = "https://wiki.test:" + s.Port
	if setup.Plain {
		s.App = "http://localhost:" + s.Port
		s.Wiki = "http://wiki.localhost:" + s.Port
	}
	metadata := "idp_metadata " + s.IdP.MetadataURL
	if setup.Metadata != nil {
		metadata = setup.Metadata(s.IdP)
	}
	s.Configure(`saml {
		url `+s.App+`
		origins `+s.Wiki+`
		connection corp {
			`+metadata+`
			organizations acme
			map groups groups {
				roles admin tester
			}
			`+setup.Connection+`
		}
		`+setup.Global+`
	}`, s.App+", "+s.Wiki+` {
		saml
		reverse_proxy `+programs.StartUpstream(t)+`
	}`)
	s.Start()
	s.IdP.Register(s.SPMetadata())
	if !setup.Plain {
		s.AwaitCertificate("app.test")
		s.AwaitCertificate("wiki.test")
	}
	return s
}

func (s *Site) SPMetadata() string {
	return s.MustRun("saml", "metadata", "--config", s.ConfigFile(), "--connection", "corp")
}

func (s *Site) Tile(relayState string) string {
	return s.IdP.Tile(s.App+"/saml/corp/metadata", relayState)
}

// SignIn opens link, passes the IdP's login form as alice, and must end on link.
func (s *Site) SignIn(b *browser.Browser, link string) programs.Echo {
	s.T.Helper()
	b.Open(link)
	EnterPassword(b, "alice")
	return b.ArrivesAt(link, "alice")
}

// Visit opens link, and must end there as alice with no question asked.
func (s *Site) Visit(b *browser.Browser, link string) {
	s.T.Helper()
	b.Open(link)
	b.ArrivesAt(link, "alice")
}

// WriteCertificate returns the path of a file with the IdP's certificate.
func WriteCertificate(t testing.TB) string {
	return testenv.WriteFile(t, filepath.Join(t.TempDir(), "idp.crt"), testidp.DefaultKey().CertPEM())
}
