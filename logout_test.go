package caddysaml

import (
	"net/http"
	"net/url"
	"strconv"
	"sync"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

const (
	logoutURL = appURL + "/saml/logout"
	stillIn   = "may still be signed in"
)

func startWithSLO(t *testing.T, postOnly bool, c config) *rig {
	r := newRig(t)
	r.idp.SLOURL, r.idp.SLOResponseURL, r.idp.PostOnly = "https://idp.example.net/slo", "https://idp.example.net/slo-done", postOnly
	r.load(c)
	return r
}

func (r *rig) send(b *testclient.Client, message *testidp.Logout) testclient.Reply {
	if r.idp.PostOnly {
		return b.Post(message.Destination, message.Form())
	}
	return b.Open(message.Destination + "?" + message.Query())
}

func (r *rig) signedMessage(reply testclient.Reply) *testidp.Received {
	r.t.Helper()
	message, err := reply.ToIdP()
	testenv.Must(r.t, err)
	testenv.Must(r.t, message.Verify(testidp.SPKey().Cert))
	return message
}

func sloURL(connection string) string { return appURL + "/saml/" + connection + "/slo" }

func TestLocalLogout(t *testing.T) {
	r := start(t, config{})
	b, elsewhere := r.browser(), r.signedIn()
	r.reached(r.login(b, wikiURL+"/"))
	r.reached(r.login(b, "https://a.apps.example.com/"))
	copied, events := b.Cookie(wikiURL), r.stream(b, appURL+"/events")

	contains(t, b.Open(wikiURL+"/saml/logout").Body, "Sign out?")
	r.refused(b.Post(wikiURL+"/saml/logout", nil, "Sec-Fetch-Site", "same-site"), refusal.CrossSite)
	r.reached(b.Fetch(wikiURL + "/"))

	page := r.status(b.Post(wikiURL+"/saml/logout", nil), http.StatusOK)
	contains(t, page.Body, "You are signed out", stillIn)
	lacks(t, page.Body, "<script", "refresh")
	testenv.Equal(t, "cookie", b.Cookie(wikiURL), "")
	for _, origin := range []string{appURL, wikiURL, "https://a.apps.example.com"} {
		r.refused(b.Fetch(origin+"/"), refusal.LoginRequired)
	}
	r.refused(r.browser().Fetch(wikiURL+"/", "Cookie", copied), refusal.LoginRequired)
	testenv.Eventually(t, "the stream to end", closed(events))
	r.reached(elsewhere.Fetch(appURL + "/"))
	r.wantLog(`"logger":"saml.audit"`, `"msg":"logout"`, "corp|alice@example.com")
	contains(t, b.Open(logoutURL).Body, "You are signed out")
}

func TestLogoutEndsASessionThatLostItsMainCookie(t *testing.T) {
	r := start(t, config{})
	const other = "https://a.apps.example.com"
	b, merged := r.browser(), r.signedIn()
	r.reached(r.login(b, wikiURL+"/"))
	r.reached(r.login(b, other+"/"))
	stray := b.Cookie(other)
	request := r.request(merged, wikiURL+"/")
	finish := merged.Open(merged.Open(merged.Post(corpACS, r.idp.Answer(request, now()).Form("")).Location()).Location())
	r.status(merged.Open(finish.Location(), "Cookie", b.Cookie(wikiURL)), http.StatusSeeOther)
	merged.Post(logoutURL, nil)
	r.refused(r.browser().Fetch(other+"/", "Cookie", stray), refusal.LoginRequired)
}

func TestSingleLogoutVisitsEachIdP(t *testing.T) {
	for _, postOnly := range []bool{false, true} {
		r := startWithSLO(t, postOnly, twoTenants(""))
		name := testidp.NameID{Value: "a1", Format: testidp.Persistent, NameQualifier: "urn:idp", SPNameQualifier: "urn:sp", SPProvidedID: "p"}
		b := r.tile("acme-idp", as("", "admin"), func(response *testidp.Response) { response.NameID, response.SessionIndex = name, "s1" })
		b.Deliver(r.unsolicited("globex-idp", as("g1", "admin")), "")

		first := r.signedMessage(b.Post(logoutURL, nil))
		r.refused(b.Fetch(inOrg("acme")), refusal.LoginRequired)
		testenv.Equal(t, "first NameID", first.NameID.Value, "g1")
		testenv.Equal(t, "an answer at another connection", r.send(b, r.idp.LogoutResponse(sloURL("acme-idp"), first.ID, now())).Code(), "unknown_request")

		second := r.signedMessage(r.send(b, r.idp.LogoutResponse(sloURL("globex-idp"), first.ID, now())))
		testenv.Equal(t, "second NameID", second.NameID, name)
		testenv.Equal(t, "session index", second.SessionIndexes[0], "s1")
		answer := r.idp.LogoutResponse(sloURL("acme-idp"), second.ID, now())
		page := b.Follow(r.send(b, answer))
		contains(t, page.Body, "You are signed out")
		lacks(t, page.Body, stillIn)
		testenv.Equal(t, "the answer again", r.send(b, answer).Code(), "unknown_request")
		r.stop()
	}
}

func TestIdPThatFailsToLogOut(t *testing.T) {
	r := startWithSLO(t, false, config{})
	for _, spoil := range []func(*testidp.Logout){
		func(l *testidp.Logout) { l.Status = "urn:oasis:names:tc:SAML:2.0:status:Responder" },
		func(l *testidp.Logout) { l.Issuer = "urn:other" },
	} {
		b := r.signedIn()
		answer := r.idp.LogoutResponse(sloURL("corp"), r.signedMessage(b.Post(logoutURL, nil)).ID, now())
		spoil(answer)
		contains(t, b.Follow(r.send(b, answer)).Body, "You are signed out", stillIn)
	}
	contains(t, r.lastRefusal(), "wrong_issuer")
}

func TestIdPInitiatedLogout(t *testing.T) {
	for _, postOnly := range []bool{false, true} {
		r := startWithSLO(t, postOnly, config{site: scopedSite, global: tenant("one", "organizations a\nsubject_attribute uid") + tenant("two", "organizations b")})
		name := testidp.NameID{Value: "_transient", Format: testidp.Transient}
		session := func(index string) *testclient.Client {
			return r.tile("one", as("", "admin"), with("uid", "ann"), func(response *testidp.Response) { response.NameID, response.SessionIndex = name, index })
		}
		first, second, namesake, frame := session("s1"), session("s2"), r.tile("two", as(name.Value, "admin")), r.browser()
		first.Deliver(r.unsolicited("two", as("ann", "admin")), "")

		for code, spoil := range map[refusal.Code]func(*testidp.Logout){
			refusal.InvalidSignature: func(l *testidp.Logout) { l.Unsigned = true },
			refusal.WrongIssuer:      func(l *testidp.Logout) { l.Issuer = "urn:other" },
		} {
			forged := r.idp.LogoutRequest(sloURL("one"), name, now())
			spoil(forged)
			r.refused(r.send(frame, forged), code)
		}
		r.signedMessage(r.send(frame, r.idp.LogoutRequest(sloURL("one"), testidp.NameID{Value: "ann"}, now())))
		r.reached(first.Fetch(inOrg("a")))

		request := r.idp.LogoutRequest(sloURL("one"), name, now(), "s1")
		request.RelayState = "their state"
		reply := r.send(frame, request)
		lacks(t, reply.Header.Get("Content-Security-Policy"), "frame-ancestors")
		answer := r.signedMessage(reply)
		testenv.Equal(t, "answer", [3]string{answer.InResponseTo, answer.RelayState, answer.Destination}, [3]string{request.ID, "their state", r.idp.SLOResponseURL})
		r.refused(first.Fetch(inOrg("a")), refusal.LoginRequired)
		r.refused(first.Fetch(inOrg("b")), refusal.LoginRequired)
		r.reached(second.Fetch(inOrg("a")))

		all := r.idp.LogoutRequest(sloURL("one"), name, now())
		r.signedMessage(r.send(frame, all))
		r.refused(second.Fetch(inOrg("a")), refusal.LoginRequired)
		r.reached(namesake.Fetch(inOrg("b")))
		later := session("s3")
		r.refused(r.send(frame, all), refusal.Replayed)
		r.reached(later.Fetch(inOrg("a")))
		r.stop()
	}
}

func TestEndingAnotherSessionFromTheAccountPage(t *testing.T) {
	r := start(t, config{})
	here, there, bob := r.signedIn(as("alice")), r.signedIn(as("alice")), r.signedIn(as("bob"))
	id := func(b *testclient.Client) string { return r.verifyJWT(r.jwt(b), appURL).Session }
	page := here.Open(appURL + "/saml/").Body
	contains(t, page, id(there))
	lacks(t, page, id(bob))
	here.Post(appURL+"/saml/sessions", form("end", id(bob)))
	r.refused(here.Post(appURL+"/saml/sessions", form("end", "")), refusal.BadRequest)
	here.Post(appURL+"/saml/sessions", form("end", id(there)))
	r.refused(there.Fetch(appURL+"/"), refusal.LoginRequired)
	r.reached(here.Fetch(appURL + "/"))
	r.reached(bob.Fetch(appURL + "/"))
}

func TestIdPMayNameAnEarlierLoginOfTheSession(t *testing.T) {
	r := startWithSLO(t, false, config{connection: "subject_attribute uid"})
	b := r.browser()
	for i, origin := range []string{appURL, wikiURL} {
		r.reached(r.login(b, origin+"/", named("_"+strconv.Itoa(i), testidp.Transient), with("uid", "ann"), func(response *testidp.Response) { response.SessionIndex = strconv.Itoa(i) }))
	}
	logOut := func(index string) {
		r.signedMessage(r.send(r.browser(), r.idp.LogoutRequest(sloURL("corp"), testidp.NameID{Value: "_0"}, now(), index)))
	}
	logOut("1")
	r.reached(b.Fetch(wikiURL + "/"))
	logOut("0")
	r.refused(b.Fetch(wikiURL+"/"), refusal.LoginRequired)
}

func TestTabsThatFinishAtOnceShareOneSession(t *testing.T) {
	r := start(t, config{})
	for _, origin := range []string{appURL, wikiURL} {
		b := r.browser()
		var tabs []*testclient.Client
		var requests []*testidp.Received
		for range 8 {
			requests = append(requests, r.request(b, origin+"/"))
		}
		// No tab sees a cookie that another's answer sets.
		address, _ := url.Parse(origin)
		var wg sync.WaitGroup
		for _, request := range requests {
			tab := r.browser()
			tab.Jar.SetCookies(address, b.Jar.Cookies(address))
			tabs = append(tabs, tab)
			wg.Go(func() { tab.Deliver(r.idp.Answer(request, now()), "") })
		}
		wg.Wait()
		r.reached(tabs[0].Fetch(origin + "/"))
		elsewhere := r.signedIn()
		tabs[0].Post(origin+"/saml/logout", nil)
		for _, tab := range tabs {
			r.refused(tab.Fetch(origin+"/"), refusal.LoginRequired)
			r.refused(tab.Fetch(appURL+"/"), refusal.LoginRequired)
		}
		r.reached(elsewhere.Fetch(appURL + "/"))
	}
}
