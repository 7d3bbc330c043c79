package sso_test

import (
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func TestUsedResponseLeadsABrowserOn(t *testing.T) {
	r := start(t, config{})
	const link = wikiURL + "/report?year=2031"
	b := r.realBrowser()
	request := r.request(b, link)
	used := r.idp.Answer(request, r.now()).Form(request.RelayState)
	again := func(b *testclient.Client) testclient.Reply { return b.Follow(b.Post(corpACS, used)) }
	testenv.Equal(t, "the login", again(b).URL, link)
	testenv.Equal(t, "Back", again(b).URL, link)
	r.WantLog(`"code":"replayed"`)
	r.Refused(again(r.browser()), refusal.Replayed)

	other := r.realBrowser()
	fresh := again(other)
	r.Refused(other.Fetch(link, "Sec-Fetch-Mode", "cors"), refusal.LoginRequired)
	testenv.Equal(t, "after the fresh login", r.answer(other, fresh).URL, link)

	// An IdP that always answers so ends on the page.
	looping := r.realBrowser()
	_, err := again(looping).ToIdP()
	testenv.Must(t, err)
	r.Refused(again(looping), refusal.Replayed)

	r.advance(10 * time.Minute)
	r.Reached(again(b))
	r.WantLog(`"code":"expired"`)
}

func TestLoginThatAnotherProgramBegan(t *testing.T) {
	r := start(t, config{})
	const link = appURL + "/report?year=2031"
	handed := func() testclient.Reply { return r.browser().Open(link) }
	b := r.realBrowser()
	r.Sees(r.answer(b, r.answer(b, handed(), named("first@example.com", testidp.Email))), "X-User", "alice@example.com")
	testenv.Equal(t, "a browser that is signed in", r.answer(b, handed()).URL, link)
	other := r.browser()
	r.Refused(r.answer(other, handed()), refusal.UnknownRequest)

	blocked := r.realBrowser()
	blocked.Jar = nil
	r.Refused(r.answer(blocked, handed()), refusal.UnknownRequest)
	contains(t, r.LastRefusal(), "cookies are blocked")

	// The fresh login is the last, even for a browser that loses its count of them.
	late := r.realBrowser()
	fresh := r.answer(late, handed())
	late.Jar = r.browser().Jar
	page := r.answer(late, fresh, skewed(-time.Hour))
	r.Refused(page, refusal.Expired)
	contains(t, page.Body, regexp.MustCompile(`"reference":"(\w+)"`).FindStringSubmatch(r.LastRefusal())[1])

	for _, office := range []testclient.Reply{
		r.browser().Fetch(link, "User-Agent", "Microsoft Office Word 2014"),
		r.browser().Open(link+strings.Repeat("a", 200), "User-Agent",
			"Mozilla/4.0 (compatible; ms-office; MSOffice 16)"),
	} {
		contains(t, r.Status(office, http.StatusOK).Body, `href="`+link)
	}
}
