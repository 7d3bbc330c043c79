package sso_test

import (
	"html"
	"net/http"
	"regexp"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/sso"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

const stillIn = "may still be signed in"

func TestLocalLogout(t *testing.T) {
	r := start(t, config{})
	b := r.browser()
	elsewhere := r.signedIn()
	r.Reached(r.login(b, wikiURL+"/"))
	r.Reached(r.login(b, "https://a.apps.example.com/"))
	copied := b.Cookie(wikiURL)

	contains(t, b.Open(wikiURL+"/saml/logout").Body, "Sign out?")
	r.Refused(b.Post(wikiURL+"/saml/logout", nil, "Sec-Fetch-Site", "same-site"), refusal.CrossSite)
	r.Reached(b.Fetch(wikiURL + "/"))

	page := r.Status(b.Post(wikiURL+"/saml/logout", nil), http.StatusOK)
	contains(t, page.Body, "You are signed out", stillIn)
	lacks(t, page.Body, "<script", "refresh")
	testenv.Equal(t, "cookie", b.Cookie(wikiURL), "")
	for _, origin := range []string{appURL, wikiURL, "https://a.apps.example.com"} {
		r.Refused(b.Fetch(origin+"/"), refusal.LoginRequired)
	}
	r.Refused(r.browser().Fetch(wikiURL+"/", "Cookie", copied), refusal.LoginRequired)
	r.Reached(elsewhere.Fetch(appURL + "/"))
	r.WantLog(`"logger":"saml.audit"`, `"msg":"logout"`, "corp|alice@example.com")
	contains(t, b.Open(logoutURL).Body, "You are signed out")
}

func TestLogoutEndsASessionThatLostItsMainCookie(t *testing.T) {
	r := start(t, config{})
	const other = "https://a.apps.example.com"
	b := r.browser()
	merged := r.signedIn()
	r.Reached(r.login(b, wikiURL+"/"))
	r.Reached(r.login(b, other+"/"))
	stray := b.Cookie(other)
	request := r.request(merged, wikiURL+"/")
	accepted := merged.Post(corpACS, r.idp.Answer(request, r.now()).Form(""))
	finish := merged.Open(merged.Open(accepted.Location()).Location())
	r.Status(merged.Open(finish.Location(), "Cookie", b.Cookie(wikiURL)), http.StatusSeeOther)
	merged.Post(logoutURL, nil)
	r.Refused(r.browser().Fetch(other+"/", "Cookie", stray), refusal.LoginRequired)
}

func TestWhereALogoutEnds(t *testing.T) {
	r := startWithSLO(t, false, config{links: sso.LinkOptions{LogoutURL: "https://www.example.org/bye"}})
	for query, want := range map[string]string{
		"?return_to=/bye":           appURL + "/bye",
		"?return_to=" + wikiURL:     wikiURL + "/",
		"?return_to=//evil.example": "https://www.example.org/bye",
		"":                          "https://www.example.org/bye",
	} {
		b := r.signedIn()
		action := regexp.MustCompile(`action="([^"]*)"`).FindStringSubmatch(b.Open(logoutURL + query).Body)[1]
		request, err := b.Post(appURL+html.UnescapeString(action), nil).ToIdP()
		testenv.Must(t, err)
		testenv.Equal(t, query, r.send(b, r.idp.LogoutResponse(sloURL("corp"), request.ID, r.now())).Location(), want)
		testenv.Equal(t, query+", signed out", b.Open(logoutURL+query).Location(), want)
	}
}
