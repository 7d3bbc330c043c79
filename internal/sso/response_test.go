package sso_test

import (
	"crypto"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func TestResponseChecks(t *testing.T) {
	r := start(t, config{})
	now := r.now()
	for _, c := range []struct {
		name string
		edit edit
		code refusal.Code
		log  string
	}{
		{name: "unaltered", edit: func(*testidp.Response) {}},
		{name: "only the response is signed", edit: func(r *testidp.Response) {
			r.SignResponse = true
			r.SignAssertion = false
		}},
		{name: "encrypted", edit: func(r *testidp.Response) {
			r.EncryptAssertion = true
			r.EncryptNameID = true
			r.EncryptAttributes = true
		}},
		{name: "clock ahead", edit: skewed(2 * time.Minute)},
		{name: "clock behind", edit: skewed(-2 * time.Minute)},
		{name: "clock far ahead", code: refusal.NotYetValid, log: "m", edit: skewed(20 * time.Minute)},
		{name: "clock far behind", code: refusal.Expired, log: "m", edit: skewed(-20 * time.Minute)},
		{name: "unsigned", code: refusal.InvalidSignature, edit: func(r *testidp.Response) { r.SignAssertion = false }},
		{name: "another key", code: refusal.InvalidSignature, edit: func(r *testidp.Response) {
			r.Signing.Key = testidp.OtherKey()
		}},
		{name: "altered", code: refusal.InvalidSignature, edit: func(r *testidp.Response) {
			r.AfterAssertionSigned = func(el *etree.Element) { el.FindElement(".//NameID").SetText("root") }
		}},
		{name: "SHA-1", code: refusal.WeakCrypto, log: "sha1", edit: func(r *testidp.Response) {
			r.Signing.Hash = crypto.SHA1
		}},
		{name: "audience", code: refusal.WrongAudience, log: "urn:other", edit: func(r *testidp.Response) {
			r.Audience = "urn:other"
		}},
		{name: "issuer", code: refusal.WrongIssuer, log: "urn:other", edit: func(r *testidp.Response) {
			r.Issuer = "urn:other"
		}},
		{name: "recipient", code: refusal.WrongRecipient, log: wikiURL, edit: func(r *testidp.Response) {
			r.Recipient = wikiURL + "/saml/corp/acs"
		}},
		{name: "unknown request", code: refusal.UnknownRequest, log: "_other", edit: func(r *testidp.Response) {
			r.InResponseTo = "_other"
		}},
		{name: "altered request", code: refusal.UnknownRequest, edit: func(r *testidp.Response) {
			r.InResponseTo = "_x" + r.InResponseTo[2:]
		}},
		{name: "error status", code: refusal.IdPError, log: "not assigned", edit: func(r *testidp.Response) {
			r.Status = "urn:oasis:names:tc:SAML:2.0:status:Responder"
			r.StatusMessage = "not assigned"
			r.OmitAssertion = true
		}},
		{name: "session over", code: refusal.Expired, log: "ignore_idp_expiry", edit: func(r *testidp.Response) {
			r.SessionNotOnOrAfter = now.Add(-time.Second)
		}},
		{
			name: "transient",
			code: refusal.UnstableNameID,
			log:  "subject_attribute",
			edit: named("_1", testidp.Transient),
		},
		{name: "empty NameID", code: refusal.UnstableNameID, edit: named(" ", testidp.Email)},
		{
			name: "padded NameID", code: refusal.UnstableNameID, log: "white space",
			edit: named("alice@example.com ", testidp.Email),
		},
		{name: "indented NameID", edit: named("\n  alice@example.com\n", testidp.Email)},
		{
			name: "long NameID",
			code: refusal.TooLarge,
			log:  "1024",
			edit: named(strings.Repeat("a", 1025), testidp.Email),
		},
	} {
		b := r.browser()
		reply := r.login(b, appURL+"/", c.edit)
		if reply.Code() != string(c.code) {
			t.Errorf("%s: want %q, got %s", c.name, c.code, reply)
		} else if c.code == "" {
			r.Sees(reply, "X-Subject", "corp|alice@example.com")
		} else {
			r.Refused(reply, c.code)
			contains(t, r.LastRefusal(), c.log)
			r.Refused(b.Fetch(appURL+"/"), refusal.LoginRequired)
		}
	}
	lacks(t, r.log(), "<saml", "PHNhbWx", "samlp:")
}

func TestMalformedPosts(t *testing.T) {
	r := start(t, config{})
	b := r.browser()
	good := r.unsolicited("corp").Form("")
	r.Refused(b.Open(corpACS), refusal.MethodNotAllowed)
	r.Refused(b.Post(appURL+"/saml/Corp/acs", good), refusal.NotFound)
	r.Refused(b.Post(corpACS, form("SAMLart", "x")), refusal.MalformedResponse)
	r.Refused(b.Post(corpACS, form("SAMLResponse", "!")), refusal.MalformedResponse)
	r.Refused(b.Post(corpACS, form("SAMLResponse", good.Get("SAMLResponse"), "SAMLResponse", "x")),
		refusal.MalformedResponse)
	r.Refused(b.Do(http.MethodPost, corpACS, strings.NewReader("%zz")), refusal.MalformedResponse)
	tooLarge := strings.NewReader(strings.Repeat("a", assertion.MaxBody+1))
	r.Refused(b.Do(http.MethodPost, corpACS, tooLarge, "Expect", "100-continue"), refusal.TooLarge)
	r.Reached(b.Follow(b.Post(corpACS, good)))
}

func TestCannotDecryptShowsAsInvalidSignature(t *testing.T) {
	r := start(t, config{})
	reply := r.login(r.browser(), appURL+"/", func(r *testidp.Response) {
		r.EncryptAssertion = true
		r.Encryption.To = testidp.OtherSPKey().Cert
	})
	r.Refused(reply, refusal.InvalidSignature)
	lacks(t, reply.Body, "decrypt")
	contains(t, r.LastRefusal(), `"code":"cannot_decrypt"`)
}

func TestCryptoOptions(t *testing.T) {
	r := start(t, config{corp: connection.Spec{
		RequireEncryption: true,
		AllowWeakCrypto:   true,
		ClockSkew:         new(time.Duration(0)),
	}})
	encrypted := func(r *testidp.Response) {
		r.EncryptAssertion = true
		r.Signing.Hash = crypto.SHA1
	}
	r.Refused(r.login(r.browser(), appURL+"/"), refusal.EncryptionRequired)
	r.Reached(r.login(r.browser(), appURL+"/", encrypted))
	r.Refused(r.login(r.browser(), appURL+"/", encrypted, skewed(2*time.Minute)), refusal.NotYetValid)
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
	solicited := r.idp.Answer(request, r.now()).Form("")
	accepted := b.Post(corpACS, solicited)
	r.Refused(b.Post(corpACS, solicited), refusal.Replayed)
	r.Refused(b.Post(corpACS, r.idp.Answer(request, r.now()).Form("")), refusal.UnknownRequest)
	r.Reached(b.Follow(accepted))

	// A browser that read the hand-off just before another used it.
	used, _ := url.Parse(accepted.Location())
	late := people.Identity{Connection: "corp", User: "late", Expires: r.now().Add(time.Hour)}
	sessions := r.site.Load().records.Sessions
	_, _, err := sessions.Attach(t.Context(), used.Query().Get("code"), people.Browser{}, people.Tie{}, late, "")
	testenv.Equal(t, "the loser of a code", refusal.CodeOf(err), refusal.Replayed)

	r.restart(config{corp: connection.Spec{ClockSkew: new(30 * time.Minute)}})
	r.advance(30 * time.Minute)
	r.Refused(b.Post(corpACS, unsolicited), refusal.Replayed)
}

func TestSlowLogin(t *testing.T) {
	r := start(t, config{})
	b := r.browser()
	first := r.request(b, appURL+"/mfa")
	second := r.request(b, appURL+"/mfa")
	r.advance(20 * time.Minute)
	testenv.Equal(t, "URI", r.Reached(b.Deliver(r.idp.Answer(first, r.now()), "")).URI, "/mfa")
	r.advance(41 * time.Minute)
	r.Refused(b.Deliver(r.idp.Answer(second, r.now()), ""), refusal.UnknownRequest)
}

func TestTakingOverARegistration(t *testing.T) {
	r := start(t, config{corp: connection.Spec{
		EntityID: "urn:legacy",
		ACSURL:   wikiURL + "/login/acme/sso/saml/acs",
		SLOURL:   wikiURL + "/mellon/logout",
	}})
	b := r.browser()
	request := r.request(b, appURL+"/x")
	testenv.Equal(t, "issuer", request.Issuer, "urn:legacy")
	testenv.Equal(t, "ACS", request.ACSURL, wikiURL+"/login/acme/sso/saml/acs")
	r.Reached(b.Deliver(r.idp.Answer(request, r.now()), ""))
	r.Reached(b.Post(appURL+"/login/acme/sso/saml/acs", nil))
	contains(t, b.Fetch(appURL+"/saml/corp/metadata").Body,
		`entityID="urn:legacy"`, request.ACSURL, wikiURL+"/mellon/logout")
	testenv.Equal(t, "landing", r.browser().Deliver(r.idp.Response("urn:legacy", request.ACSURL, r.now()), "/p").URL,
		wikiURL+"/p")

	logout := r.idp.LogoutRequest(wikiURL+"/mellon/logout", testidp.NameID{Value: "alice@example.com"}, r.now())
	b.Fetch(wikiURL + "/mellon/logout?" + logout.Query())
	r.Refused(b.Fetch(appURL+"/"), refusal.LoginRequired)
}

func TestConnectionsDoNotAcceptEachOthersMessages(t *testing.T) {
	r := start(t, twoTenants())
	b := r.browser()
	forAcme := r.unsolicited("acme-idp", as("alice", "admin"))
	r.Refused(b.Post(appURL+"/saml/globex-idp/acs", forAcme.Form("")), refusal.WrongRecipient)
	crossed := r.unsolicited("globex-idp", as("alice", "admin"))
	crossed.Audience = forAcme.Audience
	r.Refused(b.Deliver(crossed, ""), refusal.WrongAudience)
	crossed = r.unsolicited("globex-idp", as("alice", "admin"))
	crossed.InResponseTo = r.request(b, inOrg("acme")).ID
	r.Refused(b.Deliver(crossed, ""), refusal.UnknownRequest)

	r.Sees(b.Deliver(forAcme, ""), "X-Subject", "acme-idp|alice")
	twin := r.unsolicited("globex-idp", as("alice", "admin"))
	twin.AssertionID = forAcme.AssertionID
	r.Sees(r.browser().Deliver(twin, ""), "X-Subject", "globex-idp|alice")
}
