package mediawiki

import (
	"net/http"
	"slices"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/browser"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/simplesite"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// testDeepLink has Chromium sign in at SimpleSAMLphp, behind the README's set-up as it stands.
func testDeepLink(t *testing.T, fpm string) {
	idp := programs.StartSimpleSAML(t, programs.SimpleSAMLOptions{})
	r := fromREADME(t, fpm, "saml")
	r.WriteCaddyfile(idp.MetadataURL)
	r.Start()
	idp.Register(r.MustRun("saml", "metadata"))
	b := browser.New(t)

	link := r.URL + "/index.php?title=Payroll_2030&uselang=en#Salaries"
	b.Open(link)
	simplesite.EnterPassword(b, "alice")
	b.WaitFor(secret)
	b.Screenshot("mediawiki-deep-link")
	testenv.Equal(t, "the address", b.URL(), link)
	testenv.Equal(t, "the user on the page", b.Eval(`document.querySelector("#pt-userpage").innerText`), "Alice")

	b.Open(r.URL + "/index.php?title=Minutes&action=edit")
	b.Fill("#wpTextbox1", "Agreed by ~~~")
	b.Act("the button that saves", `document.querySelector("#wpSave")`, "setTimeout(() => e.click())")
	b.WaitFor("Agreed by Alice")
}

// account is what MediaWiki knows of a client's user.
type account struct {
	Name   string
	Groups []string
}

func testRecipeForUsers(t *testing.T, fpm string) {
	r := fromRecipe(t, fpm)
	r.Serve()
	accountOf := func(c *testclient.Client, header ...string) account {
		reply := c.Fetch(r.URL+"/api.php?action=query&meta=userinfo&uiprop=groups&format=json", header...)
		return expect.JSON[struct{ Query struct{ UserInfo account } }](t, reply, http.StatusOK).Query.UserInfo
	}
	testenv.Equal(t, "the name", accountOf(r.SignIn("zoë")).Name, "Zoë")
	testenv.Equal(t, "the name", accountOf(r.SignIn("cy@example.org")).Name, "Cy@example.org")
	testenv.Equal(t, "ada administers", slices.Contains(accountOf(r.SignIn("ada")).Groups, "sysop"), true)

	bo := r.SignIn("bo")
	claimed := accountOf(bo, "X-User", "ada", "Remote-User", "ada")
	testenv.Equal(t, "the name", claimed.Name, "Bo")
	testenv.Equal(t, "bo administers", slices.Contains(claimed.Groups, "sysop"), false)

	for _, path := range []string{"/includes/Setup.php", "/maintenance/tables.json", "/mw-config/", "/images/README"} {
		expect.Status(t, bo.Fetch(r.URL+path), http.StatusNotFound)
	}
}
