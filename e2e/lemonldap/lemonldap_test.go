// Package lemonldap signs in and out at LemonLDAP::NG, whose SAML is Lasso's.
package lemonldap

import (
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/browser"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// site is an app behind LemonLDAP::NG. /admin/ is for one of its groups.
type site struct {
	*programs.Node
	idp *programs.LemonLDAP
	url string
}

// start adds options to the connection.
func start(t *testing.T, encryption, options string) *site {
	s := &site{idp: programs.NewLemonLDAP(t), Node: programs.NewNode(t)}
	// The portal's Content-Security-Policy lets its logout frame load only https.
	s.url = "https://app.test:" + s.Port
	s.idp.Encryption = encryption
	s.Configure(`saml {
		url `+s.url+`
		connection corp {
			idp_metadata `+s.idp.MetadataURL+`
			subject_attribute uid
			groups {
				role admin "Wiki Admins"
				role viewer "Domain Users"
			}
			`+options+`
		}
	}`, s.url+` {
		saml
		saml /admin/* {
			require role admin
		}
		reverse_proxy `+programs.StartUpstream(t)+`
	}`)
	s.idp.Start(s.MustRun("saml", "metadata"))
	s.Start()
	s.AwaitCertificate("app.test")
	return s
}

func signIn(b *browser.Browser, link, login string) programs.Echo {
	b.T.Helper()
	b.Open(link)
	b.Fill("input[name=user]", login)
	b.Fill("input[name=password]", login)
	b.Click("Connect")
	return b.WaitForUpstream()
}

// wantFetch checks the status and refusal code of a request by the page's own script.
func wantFetch(b *browser.Browser, path, want string) {
	b.T.Helper()
	if got := b.Fetch(path); got != want {
		b.T.Errorf("a fetch of %s got %q, want %q", path, got, want)
	}
}

func TestLoginGroupsAndLogout(t *testing.T) {
	t.Parallel()
	s := start(t, "none", "")
	app := browser.New(t)
	other := app.NewTab()

	link := s.url + "/deep?x=%26#link"
	signIn(app, link, "zoe").Has(t,
		"X-User", "zo%C3%AB", "X-Name", "Zo%C3%AB M%C3%BCller", "X-Email", "zoe@example.org",
		"X-Groups", "Domain Users,Wiki Admins", "X-Role", "admin", "X-Roles", "admin,viewer")
	if got := app.URL(); got != link {
		t.Errorf("the login ended at %s, want %s", got, link)
	}
	wantFetch(app, "/admin/", "200")

	// A logout that begins here ends the IdP's session too, so the next person meets its form.
	other.Open(s.url + "/saml/logout")
	other.Click("Sign out")
	other.WaitFor("You can close this page")
	wantFetch(app, "/api", "401 login_required")
	signIn(app, s.url+"/", "bo").Has(t, "X-User", "bo", "X-Groups", "Domain Users", "X-Roles", "viewer")
	wantFetch(app, "/admin/", "403 forbidden")
	wantFetch(app, "/api", "200")

	// The IdP sends its request in a frame, and shows there whether it accepts our answer.
	other.Open(s.idp.LogoutURL())
	testenv.Eventually(t, "the IdP to accept the LogoutResponse", func() bool {
		return strings.HasSuffix(other.Eval("frames[0].location.pathname"), "/ok.png")
	})
	wantFetch(app, "/api", "401 login_required")
}

func TestEncryptedLoginFromTheTile(t *testing.T) {
	t.Parallel()
	s := start(t, "assertion", "require_encryption")
	signIn(browser.New(t), s.idp.Tile(), "bo").Has(t, "X-User", "bo", "X-Role", "viewer")
}
