package sso_test

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/sso"
)

func TestHandoffCodeIsShortLivedAndForOneOrigin(t *testing.T) {
	r := start(t, config{})
	finish := func() string { return r.browser().Post(corpACS, r.unsolicited("corp").Form("")).Location() }
	first := finish()
	second := finish()
	r.Refused(r.browser().Open(strings.Replace(first, appURL, wikiURL, 1)), refusal.UnknownRequest)
	r.Status(r.browser().Open(first), http.StatusSeeOther)
	r.advance(people.HandoffLifetime)
	r.Refused(r.browser().Open(second), refusal.Replayed)
}

func TestResponseCompletesOnlyInTheBrowserThatAsked(t *testing.T) {
	r := start(t, config{})
	for _, origin := range []string{appURL, wikiURL} {
		victim := r.browser()
		thief := r.browser()
		request := r.request(victim, origin+longPath(1, 1000))
		r.request(thief, origin+"/")
		finish := thief.Post(corpACS, r.idp.Answer(request, r.now()).Form(""))
		r.Refused(thief.Follow(finish), refusal.UnknownRequest)
		r.Refused(thief.Fetch(origin+"/"), refusal.LoginRequired)

		// Neither the thief's own login cookie under the victim's name will do,
		// nor the parts that a sibling host could plant.
		name := secureCookie + loginInfix + strings.TrimPrefix(request.RelayState, "_login.")
		_, own, _ := strings.Cut(thief.Cookie(origin), "=")
		parts, _, _ := strings.Cut(victim.Cookie(finish.Location()), "; ")
		for _, cookie := range []string{name + "=" + own, parts, parts + "; " + name + "=1.x"} {
			r.Refused(r.browser().Open(finish.Location(), "Cookie", cookie), refusal.UnknownRequest)
		}
		r.Reached(victim.Follow(finish))
	}
}

func TestALoginCannotBeLedIntoAnotherBrowsersSession(t *testing.T) {
	r := start(t, config{})
	victim := r.browser()
	thief := r.signedIn(as("mallory"))
	stolen := apply(r.idp.Answer(r.request(victim, wikiURL+"/"), r.now()), []edit{as("alice")})
	finish := thief.Post(corpACS, stolen.Form("")).Location()
	u, _ := url.Parse(finish)
	r.Refused(thief.Open(appURL+"/saml/join?"+u.RawQuery), refusal.UnknownRequest)

	// The thief's own login gives a genuine tie, but for another code.
	own := apply(r.idp.Answer(r.request(thief, wikiURL+"/"), r.now()), []edit{as("mallory")})
	join := thief.Open(thief.Post(corpACS, own.Form("")).Location())
	r.Refused(thief.Open(strings.Replace(join.Location(), appURL, wikiURL, 1)), refusal.UnknownRequest)
	tied, _ := url.Parse(thief.Open(join.Location()).Location())
	r.Refused(victim.Open(finish+"&tie="+tied.Query().Get("tie")), refusal.UnknownRequest)

	r.Sees(victim.Follow(victim.Open(finish)), "X-User", "alice")
	r.Sees(thief.Fetch(appURL+"/"), "X-User", "mallory")
}

func TestCodeNeverGoesToAnOriginThatWasRemoved(t *testing.T) {
	r := start(t, config{})
	b := r.browser()
	removed := r.request(b, wikiURL+"/")
	kept := r.request(b, "https://a.apps.example.com/")
	r.load(config{links: sso.LinkOptions{Origins: []string{"https://*.apps.example.com"}}})
	r.Refused(b.Post(corpACS, r.idp.Answer(removed, r.now()).Form("")), refusal.UnknownRequest)
	r.Reached(b.Deliver(r.idp.Answer(kept, r.now()), ""))
}

func TestTileNeverSilentlyReplacesAnotherUser(t *testing.T) {
	r := start(t, config{})
	for _, origin := range []string{appURL, wikiURL} {
		b := r.signedIn(as("alice"))
		r.Sees(b.Deliver(r.unsolicited("corp", as("alice")), appURL+"/"), "X-User", "alice")
		page := b.Deliver(r.unsolicited("corp", as("mallory")), origin+"/deep")
		r.Refused(page, refusal.SessionConflict)
		r.Sees(b.Fetch(appURL+"/"), "X-User", "alice")
		r.Refused(b.Post(page.URL, nil, "Sec-Fetch-Site", "cross-site"), refusal.CrossSite)
		r.Sees(b.Follow(b.Post(page.URL, nil, "Sec-Fetch-Site", "same-origin")), "X-User", "mallory")
		r.Sees(b.Fetch(appURL+"/"), "X-User", "mallory")
	}
}
