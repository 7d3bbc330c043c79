package browser

import (
	"cmp"
	"strings"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/storage"
	"github.com/chromedp/chromedp"

	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// ArrivesAt checks that both the address bar and the upstream have exactly link.
func (b *Browser) ArrivesAt(link, user string) programs.Echo {
	b.T.Helper()
	seen := b.WaitForUpstream()
	if got := b.URL(); got != link {
		b.T.Errorf("the browser is at %.200s (%d bytes), want %.200s (%d bytes)", got, len(got), link, len(link))
	}
	sent, _, _ := strings.Cut(link, "#")
	if want := "/" + strings.SplitN(sent, "/", 4)[3]; seen.URI != want {
		b.T.Errorf("the upstream got %.200s, want %.200s", seen.URI, want)
	}
	seen.Has(b.T, "X-User", user)
	return seen
}

// Cookies returns those that the browser keeps for host, whatever their path.
// It leaves out the one that only says who was last there.
func (b *Browser) Cookies(host string) (cookies []*network.Cookie) {
	b.T.Helper()
	all, err := chromedp.CallBrowser(b.Ctx, storage.GetCookies, storage.GetCookiesParams{})
	testenv.Must(b.T, err)
	for _, c := range all.Cookies {
		if strings.TrimPrefix(c.Domain, ".") == host && !strings.HasSuffix(c.Name, "-last") {
			cookies = append(cookies, c)
		}
	}
	return cookies
}

// OnlyHostCookie checks that host has one cookie, with the flags that bind it there, and returns its value.
func (b *Browser) OnlyHostCookie(host, prefix string) string {
	b.T.Helper()
	cookies := b.Cookies(host)
	if len(cookies) != 1 {
		b.T.Fatalf("%s has the cookies %.2000s, want one", host, CookieList(cookies))
	}
	c := cookies[0]
	if !strings.HasPrefix(c.Name, prefix) || c.Domain != host || c.Path != "/" || !c.HTTPOnly ||
		c.SameSite != network.CookieSameSiteLax || c.Secure != strings.HasPrefix(prefix, "__Host-") {
		b.T.Errorf("the cookie is %+v, want %s…, host-only, on /, HttpOnly and Lax", *c, prefix)
	}
	return c.Value
}

// CookieList names cookies in a message.
func CookieList(cookies []*network.Cookie) string {
	var names []string
	for _, c := range cookies {
		names = append(names, c.Name+" on "+c.Path)
	}
	return cmp.Or(strings.Join(names, ", "), "(none)")
}

// Fetch returns the status and refusal code of a request by the page's own script.
func (b *Browser) Fetch(path string) string {
	return b.Eval(`fetch(` + Quote(path) + `, {redirect: "error"})
		.then(r => (r.status + " " + (r.headers.get("Saml-Error") ?? "")).trim())`)
}
