package command

import (
	"path/filepath"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/scripted"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func configureConnection(s *scripted.Site, options string) {
	s.Configure("saml {\nurl "+s.URL+"\nconnection corp {\nidp_metadata DIR/idp.xml\n"+options+"\n}\n}",
		s.URL+" {\nsaml\n}")
}

func TestCheckNamesABindingThatIsNotOnOffer(t *testing.T) {
	s := scripted.New(programs.NewNode(t))
	configureConnection(s, "request_binding redirect")
	s.MustRun("saml", "check", "--config", s.ConfigFile())
	configureConnection(s, "request_binding post")
	result := commandJSON[checkOutput](t, s.Node, 1, "check", "--config", s.ConfigFile())
	expect.Printed(t, result.Connections[0].Error, "HTTP-POST", "remove `request_binding`")
}

func TestExplainAppliesForceAuthnAndAliases(t *testing.T) {
	s := scripted.New(programs.NewNode(t))
	configureConnection(s, "force_authn\ngroups {\nalias ~^acme:(.+)$ ${1}\n}")
	explain := func(age time.Duration, wantStatus int) explainOutput {
		response := s.Response(time.Now())
		response.AuthnInstant = response.AuthnInstant.Add(-age)
		file := testenv.WriteFile(t, filepath.Join(s.Dir, "response.xml"), response.XML())
		return commandJSON[explainOutput](t, s.Node, wantStatus, "explain", "--config", s.ConfigFile(), file)
	}
	testenv.Equal(t, "X-Groups", explain(0, 0).Headers["X-Groups"], "admin,staff")
	testenv.Equal(t, "the error for an old authentication", explain(time.Hour, 1).Error, "step_up_failed")
}
