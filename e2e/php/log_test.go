package php

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

// startEndlessApp returns the address of an app that sends the JWT it got, and then never stops.
func startEndlessApp(t *testing.T) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Query().Has("crash") {
			panic(http.ErrAbortHandler)
		}
		_, err := fmt.Fprintln(w, r.Header.Get("X-Saml-Jwt"))
		for chunk := make([]byte, 64<<10); err == nil; {
			_, err = w.Write(chunk)
		}
	}))
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

func (s *directSite) waitForAccessLog(t *testing.T, part string) {
	t.Helper()
	testenv.Eventually(t, "the access log to have "+part, func() bool { return s.HasLogLine("http.log.access", part) })
}

func TestLogHoldsNoJWT(t *testing.T) {
	s := startDirectSite(t,
		"log\n@proxied vars {http.request.orig_uri.path} /proxied\nreverse_proxy @proxied "+startEndlessApp(t))
	for name, path := range map[string]string{"reverse_proxy": "/proxied", "php_fastcgi": "/download"} {
		t.Run(name, func(t *testing.T) {
			c := s.signIn(t, name+"@example.com")
			download := s.openStream(t, c, path)
			jwt, err := download.ReadString('\n')
			testenv.Must(t, err)
			jwt = strings.TrimSpace(jwt)
			expect.Status(t, s.client().Fetch(s.origin+"/saml/userinfo", "Authorization", "Bearer "+jwt), http.StatusOK)

			testenv.Must(t, download.Close())
			s.waitForAccessLog(t, `"`+path+`"`)
			expect.Status(t, c.Fetch(s.origin+"/proxied?crash="+name), http.StatusBadGateway)
			s.waitForAccessLog(t, "crash="+name)

			_, cookie, _ := strings.Cut(c.Cookie(s.origin), "=")
			for line := range strings.Lines(s.Log()) {
				if strings.Contains(line, jwt[strings.LastIndex(jwt, "."):]) || strings.Contains(line, cookie) {
					t.Errorf("the log holds the JWT or the cookie: %.300s", line)
				}
			}
		})
	}
}

func TestLogOfFastCGIHoldsNoJWTOfAnySite(t *testing.T) {
	s := newDirectSite(t)
	www, err := filepath.Abs("testdata/www")
	testenv.Must(t, err)
	s.start("debug", `&(app) {
		php_fastcgi `+programs.StartFPM(t)+` {
			root `+www+`
			capture_stderr
		}
	}
	`+s.origin+` {
		saml
		invoke app
	}
	`+s.other+` {
		saml {
			jwt {
				header X-Wiki-Token
			}
		}
		invoke app
	}`)
	c := s.signIn(t, "alice@example.com")
	c.Login(s.idp, s.other+"/orders", time.Now(), func(r *testidp.Response) { r.With("groups", "acme:tester") })
	for _, origin := range []string{s.origin, s.other} {
		jwt := expect.Status(t, c.Fetch(origin+"/complain"), http.StatusOK).Body
		host := strings.TrimPrefix(origin, "http://")
		for _, line := range []string{"the app complains", `"roundtrip"`} {
			testenv.Eventually(t, "the log to have "+line, func() bool { return s.HasLogLine(line, `"`+host, "/complain") })
		}
		if signature := jwt[strings.LastIndex(jwt, "."):]; s.HasLogLine(signature) {
			t.Errorf("the log holds the JWT of %s", origin)
		}
	}
}

// signsIn reports whether link gives a session to someone who has nothing else.
func (s *directSite) signsIn(link string) bool {
	c := s.client()
	if reply := c.Follow(c.Open(link)); strings.Contains(reply.URL, "code=") {
		c.Follow(c.Post(reply.URL, nil))
	}
	return c.Fetch(s.origin+"/saml/whoami").Status == http.StatusOK ||
		c.Fetch(s.other+"/saml/whoami").Status == http.StatusOK
}

// settledLog returns the log once it has a request that was made after all others.
func (s *directSite) settledLog(t *testing.T) string {
	t.Helper()
	mark := rand.Text()
	s.client().Fetch(s.origin + "/" + mark)
	s.waitForAccessLog(t, mark)
	return s.Log()
}

// wantUselessLog fails if the log holds the code in link, and its reader can sign in with that.
func (s *directSite) wantUselessLog(t *testing.T, link string) {
	t.Helper()
	parsed, err := url.Parse(link)
	testenv.Must(t, err)
	if code := parsed.Query().Get("code"); code != "" && strings.Contains(s.settledLog(t), code) && s.signsIn(link) {
		t.Fatalf("the log holds a code that signs in at %s", parsed.Path)
	}
}

func (s *directSite) tileResponse(relayState string) url.Values {
	return s.idp.Response(s.origin+"/saml/corp/metadata", s.origin+"/saml/corp/acs", time.Now()).With("groups",
		"acme:tester").Form(relayState)
}

func TestLogHoldsNoHandOffCodeThatWorks(t *testing.T) {
	s := startDirectSite(t, "log")
	acs := s.origin + "/saml/corp/acs"
	if link := s.client().Post(acs, s.tileResponse("")).Location(); !s.signsIn(link) {
		t.Fatalf("the hand-off %s does not sign in", link)
	}
	for name, c := range map[string]struct {
		link string
		tile bool
	}{
		"tile":                 {link: s.origin + "/orders", tile: true},
		"tile to another host": {link: s.other + "/orders", tile: true},
		"link":                 {link: s.origin + "/orders", tile: false},
		"link on another host": {link: s.other + "/orders", tile: false},
	} {
		t.Run(name, func(t *testing.T) {
			client := s.client()
			form := s.tileResponse(c.link)
			if !c.tile {
				request, err := client.Start(c.link)
				testenv.Must(t, err)
				form = s.idp.Answer(request, time.Now()).With("groups", "acme:tester").Form(request.RelayState)
			}
			reply := client.Post(acs, form)
			for hops := 0; reply.Location() != "" && hops < 10; hops++ {
				s.wantUselessLog(t, reply.Location())
				reply = client.Open(reply.Location())
			}
			expect.Printed(t, reply.Body, "orders for alice@example.com")
		})
	}
}

func TestLogHoldsNoRescueCodeThatWorks(t *testing.T) {
	s := startDirectSite(t, "log")
	link := strings.TrimSpace(s.MustRun("saml", "rescue", "--user", "oncall", "--org", "acme", "--role", "admin"))
	c := s.client()
	expect.Printed(t, c.Follow(c.Open(link)).Body, "Continue as oncall")
	s.wantUselessLog(t, link)
	// A refusal leaves the code unused too.
	expect.RefusedAs(t, c.Open(strings.Replace(link, s.origin, s.other, 1)), refusal.UnknownRequest)
	s.wantUselessLog(t, link)
	if !s.signsIn(link) {
		t.Error("the link does not sign in after a preview")
	}
}
