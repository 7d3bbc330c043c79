package php

import (
	"bufio"
	"io"
	"net/http"
	"path/filepath"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// directSite is Caddy and the app on two hosts, with nothing in front and an IdP that the test plays.
type directSite struct {
	*programs.Node
	idp           *testidp.IdP
	origin, other string
}

func newDirectSite(t *testing.T) *directSite {
	n := programs.NewNode(t)
	s := &directSite{
		Node:   n,
		idp:    testidp.New("https://idp.test/entity", "https://idp.test/sso"),
		origin: "http://localhost:" + n.Port,
		other:  "http://wiki.localhost:" + n.Port,
	}
	testenv.WriteFile(t, filepath.Join(n.Dir, "idp.xml"), s.idp.MetadataXML())
	return s
}

// start runs Caddy with these further global options, and these site blocks.
func (s *directSite) start(options, sites string) {
	s.Configure(options+`
	saml {
		url `+s.origin+`
		origins `+s.other+`
		connection corp {
			idp_metadata DIR/idp.xml
			organizations acme
			map groups
		}
	}`, sites)
	s.Start()
}

// startDirectSite serves the app on both hosts, with these further directives.
func startDirectSite(t *testing.T, directives string) *directSite {
	s := newDirectSite(t)
	s.start("", s.origin+", "+s.other+" {\n"+usualGate+"\n"+directives+"\n"+phpApp(t)+"\n}")
	return s
}

func (s *directSite) client() *testclient.Client { return testclient.New(s.Addr()) }

func (s *directSite) signIn(t *testing.T, user string) *testclient.Client {
	t.Helper()
	c := s.client()
	expect.Printed(t, c.Login(s.idp, s.origin+"/orders", time.Now(), func(r *testidp.Response) {
		r.NameID.Value = user
		r.With("groups", "acme:tester")
	}).Body, "orders for "+user)
	return c
}

// A stream is an answer that is still arriving.
type stream struct {
	*bufio.Reader
	io.Closer
}

func (s *directSite) openStream(t *testing.T, c *testclient.Client, path string) stream {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+s.Addr()+path, nil)
	testenv.Must(t, err)
	request.Host = "localhost:" + s.Port
	request.Header.Set("Cookie", c.Cookie(s.origin))
	response, err := testclient.Transport.RoundTrip(request)
	testenv.Must(t, err)
	t.Cleanup(func() { response.Body.Close() })
	if response.StatusCode != http.StatusOK {
		t.Fatalf("%s: status %d, want 200", path, response.StatusCode)
	}
	return stream{Reader: bufio.NewReader(response.Body), Closer: response.Body}
}
