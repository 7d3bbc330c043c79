package caddysaml

import (
	"crypto"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

const corpACS = appURL + "/saml/corp/acs"

func skewed(d time.Duration) edit {
	return func(r *testidp.Response) {
		r.IssueInstant, r.AuthnInstant, r.NotBefore, r.NotOnOrAfter = r.IssueInstant.Add(d), r.AuthnInstant.Add(d), r.NotBefore.Add(d), r.NotOnOrAfter.Add(d)
	}
}

func named(value, format string) edit {
	return func(r *testidp.Response) {
		r.NameID, r.Attributes = testidp.NameID{Value: value, Format: format}, nil
	}
}

func TestResponseChecks(t *testing.T) {
	r := start(t, config{})
	for _, c := range []struct {
		name string
		edit edit
		code refusal.Code
		log  string
	}{
		{"unaltered", func(*testidp.Response) {}, "", ""},
		{"only the response is signed", func(r *testidp.Response) { r.SignResponse, r.SignAssertion = true, false }, "", ""},
		{"encrypted", func(r *testidp.Response) { r.EncryptAssertion, r.EncryptNameID, r.EncryptAttributes = true, true, true }, "", ""},
		{"clock ahead", skewed(2 * time.Minute), "", ""},
		{"clock behind", skewed(-2 * time.Minute), "", ""},
		{"clock far ahead", skewed(20 * time.Minute), refusal.NotYetValid, "m"},
		{"clock far behind", skewed(-20 * time.Minute), refusal.Expired, "m"},
		{"unsigned", func(r *testidp.Response) { r.SignAssertion = false }, refusal.InvalidSignature, ""},
		{"another key", func(r *testidp.Response) { r.Signing.Key = testidp.OtherKey() }, refusal.InvalidSignature, ""},
		{"altered", func(r *testidp.Response) {
			r.AfterAssertionSigned = func(el *etree.Element) { el.FindElement(".//NameID").SetText("root") }
		}, refusal.InvalidSignature, ""},
		{"SHA-1", func(r *testidp.Response) { r.Signing.Hash = crypto.SHA1 }, refusal.WeakCrypto, "sha1"},
		{"audience", func(r *testidp.Response) { r.Audience = "urn:other" }, refusal.WrongAudience, "urn:other"},
		{"issuer", func(r *testidp.Response) { r.Issuer = "urn:other" }, refusal.WrongIssuer, "urn:other"},
		{"recipient", func(r *testidp.Response) { r.Recipient = wikiURL + "/saml/corp/acs" }, refusal.WrongRecipient, wikiURL},
		{"unknown request", func(r *testidp.Response) { r.InResponseTo = "_other" }, refusal.UnknownRequest, "_other"},
		{"altered request", func(r *testidp.Response) { r.InResponseTo = "_x" + r.InResponseTo[2:] }, refusal.UnknownRequest, ""},
		{"error status", func(r *testidp.Response) {
			r.Status, r.StatusMessage, r.OmitAssertion = "urn:oasis:names:tc:SAML:2.0:status:Responder", "not assigned", true
		}, refusal.IdPError, "not assigned"},
		{"session already over", func(r *testidp.Response) { r.SessionNotOnOrAfter = now().Add(-time.Second) }, refusal.Expired, "ignore_idp_expiry"},
		{"transient", named("_1", testidp.Transient), refusal.UnstableNameID, "subject_attribute"},
		{"empty NameID", named(" ", testidp.Email), refusal.UnstableNameID, ""},
		{"padded NameID", named("alice@example.com ", testidp.Email), refusal.UnstableNameID, "white space"},
		{"indented NameID", named("\n  alice@example.com\n", testidp.Email), "", ""},
		{"long NameID", named(strings.Repeat("a", 1025), testidp.Email), refusal.TooLarge, "1024"},
	} {
		b := r.browser()
		reply := r.login(b, appURL+"/", c.edit)
		if reply.Code() != string(c.code) {
			t.Errorf("%s: want %q, got %s", c.name, c.code, reply)
		} else if c.code == "" {
			r.sees(reply, "X-Subject", "corp|alice@example.com")
		} else {
			r.refused(reply, c.code)
			contains(t, r.lastRefusal(), c.log)
			r.refused(b.Fetch(appURL+"/"), refusal.LoginRequired)
		}
	}
	lacks(t, r.log(), "<saml", "PHNhbWx", "samlp:")
}

func TestMalformedPosts(t *testing.T) {
	r := start(t, config{})
	b, good := r.browser(), r.unsolicited("corp").Form("")
	r.refused(b.Open(corpACS), refusal.MethodNotAllowed)
	r.refused(b.Post(appURL+"/saml/Corp/acs", good), refusal.NotFound)
	r.refused(b.Post(corpACS, form("SAMLart", "x")), refusal.MalformedResponse)
	r.refused(b.Post(corpACS, form("SAMLResponse", "!")), refusal.MalformedResponse)
	r.refused(b.Post(corpACS, form("SAMLResponse", good.Get("SAMLResponse"), "SAMLResponse", "x")), refusal.MalformedResponse)
	r.refused(b.Do(http.MethodPost, corpACS, strings.NewReader("%zz")), refusal.MalformedResponse)
	r.refused(b.Do(http.MethodPost, corpACS, strings.NewReader(strings.Repeat("a", assertion.MaxBody+1)), "Expect", "100-continue"), refusal.TooLarge)
	r.reached(b.Follow(b.Post(corpACS, good)))
}

func TestCannotDecryptShowsAsInvalidSignature(t *testing.T) {
	r := start(t, config{})
	reply := r.login(r.browser(), appURL+"/", func(r *testidp.Response) { r.EncryptAssertion, r.Encryption.To = true, testidp.OtherSPKey().Cert })
	r.refused(reply, refusal.InvalidSignature)
	lacks(t, reply.Body, "decrypt")
	contains(t, r.lastRefusal(), `"code":"cannot_decrypt"`)
}

func TestCryptoOptions(t *testing.T) {
	r := start(t, config{connection: "require_encryption\nallow_weak_crypto\nclock_skew 0s"})
	encrypted := func(r *testidp.Response) { r.EncryptAssertion, r.Signing.Hash = true, crypto.SHA1 }
	r.refused(r.login(r.browser(), appURL+"/"), refusal.EncryptionRequired)
	r.reached(r.login(r.browser(), appURL+"/", encrypted))
	r.refused(r.login(r.browser(), appURL+"/", encrypted, skewed(2*time.Minute)), refusal.NotYetValid)
}

// race runs do many times at once, and counts the codes that come back.
func race(do func() testclient.Reply) map[string]int {
	var mu sync.Mutex
	var wg sync.WaitGroup
	codes := map[string]int{}
	for range 20 {
		wg.Go(func() {
			reply := do()
			mu.Lock()
			defer mu.Unlock()
			codes[reply.Code()]++
		})
	}
	wg.Wait()
	return codes
}

func TestEverythingIsUsedOnce(t *testing.T) {
	r := start(t, config{})
	unsolicited := r.unsolicited("corp").Form("")
	codes := race(func() testclient.Reply { return r.browser().Post(corpACS, unsolicited) })
	testenv.Equal(t, "winners of one assertion", [2]int{codes[""], codes["replayed"]}, [2]int{1, 19})

	finish := r.browser().Post(corpACS, r.unsolicited("corp").Form("")).Location()
	codes = race(func() testclient.Reply { return r.browser().Open(finish) })
	testenv.Equal(t, "winners of one code", [2]int{codes[""], codes["replayed"]}, [2]int{1, 19})

	b := r.browser()
	request := r.request(b, appURL+"/")
	solicited := r.idp.Answer(request, now()).Form("")
	accepted := b.Post(corpACS, solicited)
	r.refused(b.Post(corpACS, solicited), refusal.Replayed)
	r.refused(b.Post(corpACS, r.idp.Answer(request, now()).Form("")), refusal.UnknownRequest)
	r.reached(b.Follow(accepted))

	// A browser that read the hand-off just before another used it.
	used, _ := url.Parse(accepted.Location())
	late := people.Identity{Connection: "corp", User: "late", Expires: now().Add(time.Hour)}
	_, _, err := currentApp().db.Records(currentApp().connections.Snapshot()).Sessions.Attach(t.Context(), used.Query().Get("code"), people.Browser{}, people.Tie{}, late, "")
	testenv.Equal(t, "the loser of a code", refusal.CodeOf(err), refusal.Replayed)

	r.stop()
	r.load(config{connection: "clock_skew 30m"})
	advance(30 * time.Minute)
	r.refused(b.Post(corpACS, unsolicited), refusal.Replayed)
}

func TestHandoffCodeIsShortLivedAndForOneOrigin(t *testing.T) {
	r := start(t, config{})
	finish := func() string { return r.browser().Post(corpACS, r.unsolicited("corp").Form("")).Location() }
	first, second := finish(), finish()
	r.refused(r.browser().Open(strings.Replace(first, appURL, wikiURL, 1)), refusal.UnknownRequest)
	r.status(r.browser().Open(first), http.StatusSeeOther)
	advance(people.HandoffLifetime)
	r.refused(r.browser().Open(second), refusal.Replayed)
}

func TestResponseCompletesOnlyInTheBrowserThatAsked(t *testing.T) {
	r := start(t, config{})
	for _, origin := range []string{appURL, wikiURL} {
		victim, thief := r.browser(), r.browser()
		request := r.request(victim, origin+longPath(1, 1000))
		r.request(thief, origin+"/")
		finish := thief.Post(corpACS, r.idp.Answer(request, now()).Form(""))
		r.refused(thief.Follow(finish), refusal.UnknownRequest)
		r.refused(thief.Fetch(origin+"/"), refusal.LoginRequired)

		// Neither the thief's own login cookie under the victim's name, nor the parts that a sibling host could plant, will do.
		name := secureCookie + loginInfix + strings.TrimPrefix(request.RelayState, "_login.")
		_, own, _ := strings.Cut(thief.Cookie(origin), "=")
		parts, _, _ := strings.Cut(victim.Cookie(finish.Location()), "; ")
		for _, cookie := range []string{name + "=" + own, parts, parts + "; " + name + "=1.x"} {
			r.refused(r.browser().Open(finish.Location(), "Cookie", cookie), refusal.UnknownRequest)
		}
		r.reached(victim.Follow(finish))
	}
}

func TestALoginCannotBeLedIntoAnotherBrowsersSession(t *testing.T) {
	r := start(t, config{})
	victim, thief := r.browser(), r.signedIn(as("mallory"))
	finish := thief.Post(corpACS, apply(r.idp.Answer(r.request(victim, wikiURL+"/"), now()), []edit{as("alice")}).Form("")).Location()
	u, _ := url.Parse(finish)
	r.refused(thief.Open(appURL+"/saml/join?"+u.RawQuery), refusal.UnknownRequest)

	// The thief's own login gives a genuine tie, but for another code.
	join := thief.Open(thief.Post(corpACS, apply(r.idp.Answer(r.request(thief, wikiURL+"/"), now()), []edit{as("mallory")}).Form("")).Location())
	r.refused(thief.Open(strings.Replace(join.Location(), appURL, wikiURL, 1)), refusal.UnknownRequest)
	tied, _ := url.Parse(thief.Open(join.Location()).Location())
	r.refused(victim.Open(finish+"&tie="+tied.Query().Get("tie")), refusal.UnknownRequest)

	r.sees(victim.Follow(victim.Open(finish)), "X-User", "alice")
	r.sees(thief.Fetch(appURL+"/"), "X-User", "mallory")
}

func TestRelayState(t *testing.T) {
	r := start(t, config{global: "organization acme", connection: "default_relay_state /home"})
	for relayState, want := range map[string]string{
		"/a%2Fb?x=1#f":               appURL + "/a%2Fb?x=1#f",
		wikiURL + "/page":            wikiURL + "/page",
		"https://x.apps.example.com": "https://x.apps.example.com/",
	} {
		reply := r.browser().Deliver(r.unsolicited("corp"), relayState)
		testenv.Equal(t, relayState, reply.URL, want)
		r.sees(reply, "X-Org", "")
	}
	for _, junk := range []string{"", "junk", "//evil.example", `/\evil.example`, "/\t/evil.example", "https://evil.example/", "http://app.example.com/",
		"https://app.example.com.evil.example/", `https://evil.example\.apps.example.com/`, "https://a.b.apps.example.com/", "javascript:alert(1)",
		"/x\r\nSet-Cookie: a=b", "/" + strings.Repeat("a", 9000)} {
		reply := r.browser().Deliver(r.unsolicited("corp"), junk)
		testenv.Equal(t, junk, reply.URL, appURL+"/home")
		r.sees(reply, "X-Org", "")
	}
	r.sees(r.browser().Deliver(r.unsolicited("corp"), "acme"), "X-Org", "acme")
}

func TestIdPInitiatedModes(t *testing.T) {
	r := start(t, config{connection: "idp_initiated refuse"})
	b := r.browser()
	r.refused(b.Deliver(r.unsolicited("corp"), "/x"), refusal.Unsolicited)
	request := r.request(b, appURL+"/")
	dressedUp := func(response *testidp.Response) {
		response.AfterResponseSigned = func(el *etree.Element) { el.CreateAttr("InResponseTo", request.ID) }
	}
	r.refused(b.Deliver(r.unsolicited("corp", dressedUp), request.RelayState), refusal.Unsolicited)
	r.reached(b.Deliver(r.idp.Answer(request, now()), ""))

	r.load(config{connection: "idp_initiated restart"})
	b = r.browser()
	request, err := b.Deliver(r.unsolicited("corp", as("mallory")), wikiURL+"/deep?x=1").ToIdP()
	testenv.Must(t, err)
	r.refused(b.Fetch(appURL+"/"), refusal.LoginRequired)
	r.refused(b.Deliver(r.unsolicited("corp"), request.RelayState), refusal.Unsolicited)
	testenv.Equal(t, "URL", b.Deliver(r.idp.Answer(request, now()), "").URL, wikiURL+"/deep?x=1")
}

func TestTileNeverSilentlyReplacesAnotherUser(t *testing.T) {
	r := start(t, config{})
	for _, origin := range []string{appURL, wikiURL} {
		b := r.signedIn(as("alice"))
		r.sees(b.Deliver(r.unsolicited("corp", as("alice")), appURL+"/"), "X-User", "alice")
		page := b.Deliver(r.unsolicited("corp", as("mallory")), origin+"/deep")
		r.refused(page, refusal.SessionConflict)
		r.sees(b.Fetch(appURL+"/"), "X-User", "alice")
		r.refused(b.Post(page.URL, nil, "Sec-Fetch-Site", "cross-site"), refusal.CrossSite)
		r.sees(b.Follow(b.Post(page.URL, nil, "Sec-Fetch-Site", "same-origin")), "X-User", "mallory")
		r.sees(b.Fetch(appURL+"/"), "X-User", "mallory")
	}
}

func TestNameIDRules(t *testing.T) {
	r := start(t, config{})
	login := func(edits ...edit) testclient.Reply { return r.login(r.browser(), appURL+"/", edits...) }
	r.reached(login(named("alice", "")))
	r.reached(login(named("alice", testidp.Unspecified)))
	r.refused(login(named("a1b2", testidp.Persistent)), refusal.NameIDFormatChanged)
	contains(t, r.lastRefusal(), "accept_name_id_format "+testidp.Persistent)

	r.load(config{connection: "accept_name_id_format persistent"})
	r.refused(login(named("alice@example.com", testidp.Email)), refusal.NameIDFormatChanged)
	r.sees(login(named("a1b2", testidp.Persistent)), "X-User", "a1b2")
	r.load(config{})
	r.refused(login(named("alice", "")), refusal.NameIDFormatChanged)

	r.load(config{connection: "name_id_format email\naccept_name_id_format email"})
	testenv.Equal(t, "requested format", r.request(r.browser(), appURL+"/").NameIDFormat, testidp.Email)
	r.refused(login(named("a1b2", testidp.Persistent)), refusal.UnstableNameID)
	r.refused(login(named("alice", testidp.Email)), refusal.UnstableNameID)
	r.reached(login(named("alice@example.com", testidp.Email)))

	r.load(config{connection: "name_id_format persistent"})
	r.refused(login(named("alice@example.com", testidp.Email)), refusal.UnstableNameID)

	r.load(config{connection: "subject_attribute uid"})
	r.sees(login(named("_1", testidp.Transient), with("uid", " a1 ")), "X-User", "a1", "X-Subject", "corp|a1")
	r.refused(login(named("_1", testidp.Transient)), refusal.UnstableNameID)
	r.refused(login(named("_1", testidp.Transient), with("uid", "a1", "a2")), refusal.UnstableNameID)
}

func TestEmailAndName(t *testing.T) {
	const claims = "http://schemas.xmlsoap.org/ws/2005/05/identity/claims/"
	r := start(t, config{})
	login := func(edits ...edit) testclient.Reply { return r.login(r.browser(), appURL+"/", edits...) }
	r.sees(login(as("u")), "X-Email", "", "X-Name", "")
	r.sees(login(as("u@corp.example")), "X-Email", "u@corp.example")
	r.sees(login(as("u"), with(claims+"emailaddress", "a@corp.example"), with(claims+"name", "upn"), with(claims+"givenname", "Ann"), with(claims+"surname", "Lee")),
		"X-Email", "a@corp.example", "X-Name", "Ann Lee")
	r.sees(login(as("u"), with("urn:oid:0.9.2342.19200300.100.1.3", "b@corp.example"), with("DisplayName", "Bo")), "X-Email", "b@corp.example", "X-Name", "Bo")

	r.load(config{connection: "email_attribute work\nname_attribute full\nemail_domains Corp.example"})
	r.sees(login(as("u"), with("mail", "x@evil.example"), with("work", "C@CORP.example"), with("full", "Cy")), "X-Email", "C@CORP.example", "X-Name", "Cy")
	for _, address := range []string{"c@evil.example", "c@sub.corp.example", "c@evil.example@corp.example", "c@evil.example,d@corp.example", "corp.example"} {
		r.refused(login(as("u"), with("work", address)), refusal.EmailDomain)
	}
	r.refused(login(as("u"), with("work", "c@corp.example", "c@evil.example")), refusal.EmailDomain)
	r.refused(login(as("ceo@evil.example"), with("work", "c@corp.example")), refusal.EmailDomain)
}

func TestTakingOverARegistration(t *testing.T) {
	r := start(t, config{connection: "entity_id urn:legacy\nacs_url " + wikiURL + "/login/acme/sso/saml/acs\nslo_url " + wikiURL + "/mellon/logout"})
	b := r.browser()
	request := r.request(b, appURL+"/x")
	testenv.Equal(t, "issuer", request.Issuer, "urn:legacy")
	testenv.Equal(t, "ACS", request.ACSURL, wikiURL+"/login/acme/sso/saml/acs")
	r.reached(b.Deliver(r.idp.Answer(request, now()), ""))
	r.reached(b.Post(appURL+"/login/acme/sso/saml/acs", nil))
	contains(t, b.Fetch(appURL+"/saml/corp/metadata").Body, `entityID="urn:legacy"`, request.ACSURL, wikiURL+"/mellon/logout")
	testenv.Equal(t, "landing", r.browser().Deliver(r.idp.Response("urn:legacy", request.ACSURL, now()), "/p").URL, wikiURL+"/p")

	b.Fetch(wikiURL + "/mellon/logout?" + r.idp.LogoutRequest(wikiURL+"/mellon/logout", testidp.NameID{Value: "alice@example.com"}, now()).Query())
	r.refused(b.Fetch(appURL+"/"), refusal.LoginRequired)
}

func TestCodeNeverGoesToAnOriginThatWasRemoved(t *testing.T) {
	r := start(t, config{})
	b := r.browser()
	removed, kept := r.request(b, wikiURL+"/"), r.request(b, "https://a.apps.example.com/")
	r.load(config{global: "origins https://*.apps.example.com"})
	r.refused(b.Post(corpACS, r.idp.Answer(removed, now()).Form("")), refusal.UnknownRequest)
	r.reached(b.Deliver(r.idp.Answer(kept, now()), ""))
}
