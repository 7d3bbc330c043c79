package login

import (
	"testing"

	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/testkit/browser"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/simplesite"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestSignedPostWhereRedirectIsOfferedToo(t *testing.T) {
	s := simplesite.Start(t, simplesite.Setup{
		IdP: programs.SimpleSAMLOptions{SSOBindings: []string{idp.Redirect, idp.POST}, ValidateRequests: true},
		Connection: `request_binding post
			sign_requests on
			login_parameter whr example.org
			single_logout off`,
	})
	b := browser.New(t)
	s.SignIn(b, s.App+"/deep?x=1#part")
	testenv.Equal(t, "the request is signed", s.IdP.Only("AuthnRequest", idp.POST).Signed, true)

	b.Open(s.App + "/saml/logout")
	b.Click("Sign out")
	b.WaitFor("still be signed in")
	testenv.Equal(t, "LogoutRequests", len(s.IdP.Messages("LogoutRequest")), 0)
	s.Visit(b, s.App+"/again")

	// The requests above passed because the IdP knew our key.
	stranger := programs.NewNode(t)
	stranger.Configure("saml {\nurl "+s.App+"\nconnection corp {\nidp_metadata "+s.IdP.MetadataURL+"\n}\n}", "")
	s.IdP.Register(stranger.MustRun("saml", "metadata"))
	b.Open(s.App + "/saml/login?max_auth_age=1s")
	b.WaitFor("Unable to validate Signature")
}

func TestForceAuthnAsksForThePasswordAgain(t *testing.T) {
	s := simplesite.Start(t, simplesite.Setup{Plain: true, Connection: "force_authn"})
	b := browser.New(t)
	s.SignIn(b, s.App+"/first")
	s.SignIn(b, s.Wiki+"/second")
}
