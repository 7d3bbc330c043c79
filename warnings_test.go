package caddysaml

import (
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestWarningsOfWhoseUserIsMeant(t *testing.T) {
	const whose, local = "say whose user is meant", "is the same for ada@"
	apart := tenant("one", "organizations a\nemail_domains one.example") +
		tenant("two", "organizations b\nemail_domains two.example")
	for _, c := range []struct{ global, block, want string }{
		{apart, "require user ada", whose},
		{apart, "require user ada\nconnections one", ""},
		{apart, "require email ada@one.example", ""},
		{apart + tenant("any", "organizations c"), "require email_domain one.example", whose},
		{apart, "header X-Short {http.auth.user.local}", local},
		{apart, "header X-Short {http.auth.user.local}\norg a", ""},
	} {
		t.Run("", func(t *testing.T) {
			r := start(t, config{global: c.global, site: "saml {\n" + c.block + "\n}"})
			for _, warning := range []string{whose, local} {
				testenv.Equal(t, c.block+": "+warning, len(r.logged(warning)) > 0, warning == c.want)
			}
		})
	}
}

func TestLookAlikeWarning(t *testing.T) {
	const strict = "\nname_id_format email"
	for _, c := range []struct{ one, two, site, want string }{
		{"", "", "saml", "X-User or X-Email"},
		{"email_domains a.example", "email_domains a.example", "saml", "X-User or X-Email"},
		{"email_domains a.example", "email_domains b.example", "saml", "X-User;"},
		{"email_domains a.example" + strict, "email_domains b.example" + strict, "saml", ""},
		{"", "", "saml {\norg a\n}", ""},
		{"", "", "saml {\nconnections two\n}", ""},
	} {
		r := start(t, config{
			site:   c.site,
			global: tenant("one", "organizations a\n"+c.one) + tenant("two", "organizations b\n"+c.two),
		})
		testenv.Equal(t, c.one+" "+c.site, len(r.logged("could send one app the same "+c.want)) == 1, c.want != "")
		r.stop()
	}
}
