package caddysaml

import (
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// ownSession is an app that sets a cookie at /wiki/start, and ends it at its logout link.
var ownSession = config{site: `saml {
	public /wiki/public
	app_cookies SID*
	app_logout /wiki/?do=logout
}
handle {
	header /wiki/start +Set-Cookie "SID={query.v}; HttpOnly"
	header /wiki/public +Set-Cookie "SID=nobody; HttpOnly"
	header /wiki/start +Set-Cookie "theme=dark; Path=/"
	@out query do=logout
	header @out +Set-Cookie "theme=; Path=/; Max-Age=0"
}`}

func TestAppCookies(t *testing.T) {
	r := start(t, ownSession)
	const page = wikiURL + "/wiki/page"
	begin := func() *testclient.Client {
		b := r.browser()
		r.login(b, wikiURL+"/wiki/start?v=ada", as("ada"))
		r.Sees(b.Fetch(page), "Cookie", "SID=ada; theme=dark")
		return b
	}
	b := begin()
	r.revoke("subject=corp|ada")
	r.Sees(b.Fetch(wikiURL+"/wiki/public"), "Cookie", "theme=dark")
	r.Sees(r.login(b, page, as("ada")), "Cookie", "SID=ada; theme=dark")

	// A browser that keeps what it is told to expire gains nothing.
	stolen := regexp.MustCompile(secureCookie+`=[^;]*`).ReplaceAllString(b.Cookie(page), "")
	bo := r.browser()
	r.login(bo, page, as("bo"))
	reply := r.browser().Fetch(page, "Cookie", stolen+"; "+bo.Cookie(page))
	r.Sees(reply, "X-User", "bo", "Cookie", "theme=dark")
	contains(t, reply.Header.Get("Set-Cookie"), "SID=; Path=/wiki; Max-Age=0")

	for _, c := range []struct {
		what, next string
		end        func(*testclient.Client)
	}{
		{what: "an expiry", next: "bo", end: func(*testclient.Client) { advance(13 * time.Hour) }},
		{what: "a logout", next: "ada", end: func(b *testclient.Client) { b.Post(wikiURL+"/saml/logout", nil) }},
		{what: "a logout on another host", next: "ada", end: func(b *testclient.Client) { b.Post(logoutURL, nil) }},
	} {
		b = begin()
		c.end(b)
		r.Sees(r.login(b, page, as(c.next)), "X-User", c.next, "Cookie", "theme=dark")
		testenv.Equal(t, "the cookie outlasts "+c.what, strings.Contains(b.Cookie(page), "SID="), false)
	}
}

func TestAppLogout(t *testing.T) {
	r := start(t, ownSession)
	const link = appURL + "/wiki/?id=start&do=logout"
	b := r.signedIn()
	b.Fetch(appURL + "/wiki/start?v=1")
	hits := r.hits.Load()
	for _, header := range [][]string{
		{"Sec-Fetch-Site", "cross-site"}, {"Sec-Fetch-Site", "same-site"}, {"Referer", appURL + ".evil.example/"},
		{"Sec-Fetch-Dest", "image"}, {"Sec-Purpose", "prefetch"},
	} {
		testenv.Equal(t, header[1], b.Open(link, header...).Location(), logoutURL)
	}
	testenv.Equal(t, "requests that reached the app", r.hits.Load(), hits)
	r.Reached(b.Open(appURL + "/wiki/?do=edit"))

	contains(t, b.Open(link, "Sec-Fetch-Site", "same-origin").Body, "You are signed out")
	testenv.Equal(t, "requests that reached the app", r.hits.Load(), hits+2)
	lacks(t, b.Cookie(appURL+"/wiki/"), "SID", "theme", secureCookie+"=")
	contains(t, b.Open(link).Body, "You are signed out")

	b = r.signedIn()
	cookie := b.Cookie(appURL)
	r.Reached(b.Fetch(link))
	r.Refused(r.browser().Fetch(appURL+"/", "Cookie", cookie), refusal.LoginRequired)
}
