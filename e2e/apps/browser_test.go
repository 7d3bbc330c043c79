package apps

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"

	"github.com/caddysaml/caddy-saml/internal/testkit/browser"
	"github.com/caddysaml/caddy-saml/internal/testkit/expect"
	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/recipe"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func enterPassword(b *browser.Browser, login string) {
	b.T.Helper()
	b.Fill("input[name=user]", login)
	b.Fill("input[name=password]", login)
	b.Click("Connect")
}

func cookieValue(b *browser.Browser, address, name string) string {
	b.T.Helper()
	jar, err := chromedp.Call(b.Ctx, network.GetCookies, network.GetCookiesParams{URLs: []string{address}})
	testenv.Must(b.T, err)
	for _, cookie := range jar.Cookies {
		if cookie.Name == name {
			return cookie.Value
		}
	}
	b.T.Fatalf("%s has no cookie %s", address, name)
	return ""
}

func TestDokuWikiOnASharedComputer(t *testing.T) {
	t.Parallel()
	const text = "Zoë’s minutes: 100% done & <agreed>.\n\nA second paragraph."
	w := newWiki(t)
	idp := programs.NewLemonLDAP(t)
	w.Replace(recipe.Metadata, recipe.Metadata+"\nsubject_attribute uid")
	w.WriteCaddyfile(idp.MetadataURL)
	idp.Start(w.MustRun("saml", "metadata"))
	w.Start()
	b := browser.New(t)
	saved := filepath.Join(w.data, "pages/minutes.txt")

	b.Open(w.URL + "/doku.php?do=admin")
	enterPassword(b, "zoe")
	expect.Printed(t, b.WaitFor("Access Control List Management"), "Zoë Müller (zoë)")
	b.Screenshot("wiki-admin")

	// Her sessions end, here and at the IdP, while she writes.
	b.Open(w.URL + "/doku.php?id=minutes&do=edit")
	b.Fill("#wiki__text", text)
	w.MustRun("saml", "revoke", "--subject", "corp|zoë")
	idpCookie := network.DeleteCookiesParams{Name: "lemonldap", Domain: ".idp.test"}
	_, err := chromedp.Call(b.Ctx, network.DeleteCookies, idpCookie)
	testenv.Must(t, err)
	b.Click("Save")
	enterPassword(b, "zoe")
	b.WaitFor("Send your form?")
	b.Screenshot("wiki-kept-form")
	if _, err := os.Stat(saved); err == nil {
		t.Error("the page was saved before she asked again")
	}
	b.Click("Send it now")
	b.WaitFor("Zoë’s minutes")
	if got := testenv.ReadFile(t, saved); got != text {
		t.Errorf("the wiki holds %q, want %q", got, text)
	}
	expect.Printed(t, testenv.ReadFile(t, filepath.Join(w.data, "meta/minutes.changes")), "\tminutes\tzoë\t")
	b.Screenshot("wiki-saved")

	herSession := cookieValue(b, w.URL, "DokuWiki")
	b.Click("Log Out")
	b.WaitFor("You can close this page")
	b.Screenshot("wiki-signed-out")

	b.Open(w.URL + "/doku.php?do=admin")
	enterPassword(b, "bo")
	page := b.WaitFor("Bo Berg (bo)")
	if strings.Contains(page, "zoë") || strings.Contains(page, "Access Control List Management") {
		t.Errorf("the next person sees her name or her tools:\n%s", page)
	}
	if cookieValue(b, w.URL, "DokuWiki") == herSession {
		t.Error("the next person has her session at the wiki")
	}
	b.Screenshot("wiki-next-person")
}
