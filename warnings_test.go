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
		{global: apart, block: "require user ada", want: whose},
		{global: apart, block: "require user ada\nconnections one", want: ""},
		{global: apart, block: "require email ada@one.example", want: ""},
		{global: apart + tenant("any", "organizations c"), block: "require email_domain one.example", want: whose},
		{global: apart, block: "header X-Short {http.auth.user.local}", want: local},
		{global: apart, block: "header X-Short {http.auth.user.local}\norg a", want: ""},
	} {
		t.Run("", func(t *testing.T) {
			r := start(t, config{global: c.global, site: "saml {\n" + c.block + "\n}"})
			for _, warning := range []string{whose, local} {
				testenv.Equal(t, c.block+": "+warning, len(r.Logged(warning)) > 0, warning == c.want)
			}
		})
	}
}

func TestLookAlikeWarning(t *testing.T) {
	const strict = "\nname_id_format email"
	for _, c := range []struct{ one, two, site, want string }{
		{one: "", site: "saml", want: "X-User or X-Email"},
		{one: "email_domains a.example", two: "email_domains a.example", site: "saml", want: "X-User or X-Email"},
		{one: "email_domains a.example", two: "email_domains b.example", site: "saml", want: "X-User;"},
		{one: "email_domains a.example" + strict, two: "email_domains b.example" + strict, site: "saml", want: ""},
		{one: "", site: "saml {\norg a\n}", want: ""},
		{one: "", site: "saml {\nconnections two\n}", want: ""},
	} {
		r := start(t, config{
			site:   c.site,
			global: tenant("one", "organizations a\n"+c.one) + tenant("two", "organizations b\n"+c.two),
		})
		testenv.Equal(t, c.one+" "+c.site, len(r.Logged("could send one app the same "+c.want)) == 1, c.want != "")
		r.stop()
	}
}
