// Package scripted runs one node on localhost, for an IdP that the test plays itself.
package scripted

import (
	"path/filepath"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// Site is a node whose one connection, corp, trusts an IdP that the test plays itself.
type Site struct {
	*programs.Node
	IdP *testidp.IdP
	URL string
}

// New configures a node without starting it.
func New(n *programs.Node) *Site {
	s := &Site{
		Node: n,
		IdP:  testidp.New("https://idp.test/entity", "https://idp.test/sso"),
		URL:  "http://localhost:" + n.Port,
	}
	testenv.WriteFile(n.T, filepath.Join(n.Dir, "idp.xml"), s.IdP.MetadataXML())
	n.Configure(`servers {
		protocols h1 h2 h2c
	}
	saml {
		url `+s.URL+`
		connection corp {
			idp_metadata DIR/idp.xml
			map groups groups {
				roles admin tester
			}
		}
		organization acme {
			account prod
		}
	}`, s.URL+` {
		saml {
			public /public/*
			header Remote-User {http.auth.user.id}
		}
		reverse_proxy `+programs.StartUpstream(n.T)+`
	}`)
	return s
}

func (s *Site) Client() *testclient.Client { return testclient.New(s.Addr()) }

// Response is an unsolicited login by alice@example.com, an admin of acme.
func (s *Site) Response(at time.Time) *testidp.Response {
	response := s.IdP.Response(s.URL+"/saml/corp/metadata", s.URL+"/saml/corp/acs", at)
	return response.With("groups", "acme:admin", "acme:staff")
}

// Begin starts a login in c, and returns the IdP's honest answer.
func (s *Site) Begin(t testing.TB, c *testclient.Client) (response *testidp.Response, relayState string) {
	t.Helper()
	request, err := c.Start(s.URL + "/deep?x=1")
	testenv.Must(t, err)
	response = s.Response(time.Now())
	response.InResponseTo = request.ID
	return response, request.RelayState
}

func (s *Site) SignIn(t testing.TB, user string) *testclient.Client {
	t.Helper()
	c := s.Client()
	response, relayState := s.Begin(t, c)
	response.NameID.Value = user
	seen := programs.ParseEcho(t, c.Deliver(response, relayState).Body)
	seen.Has(t, "X-User", user, "X-Org", "acme", "X-Role", "admin")
	return c
}
