package sso_test

import (
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/beevik/etree"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

func startWithSLO(t *testing.T, postOnly bool, c config) *rig {
	r := newRig(t)
	r.idp.SLOURL = "https://idp.example.net/slo"
	r.idp.SLOResponseURL = "https://idp.example.net/slo-done"
	r.idp.PostOnly = postOnly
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

func sloURL(name string) string { return appURL + "/saml/" + name + "/slo" }

// inSession names the user and their session at the IdP.
func inSession(name testidp.NameID, index string) edit {
	return func(response *testidp.Response) {
		response.NameID = name
		response.SessionIndex = index
	}
}

func TestSingleLogoutVisitsEachIdP(t *testing.T) {
	for _, postOnly := range []bool{false, true} {
		r := startWithSLO(t, postOnly, twoTenants())
		name := testidp.NameID{
			Value:           "a1",
			Format:          testidp.Persistent,
			NameQualifier:   "urn:idp",
			SPNameQualifier: "urn:sp",
			SPProvidedID:    "p",
		}
		b := r.tile("acme-idp", as("", "admin"), inSession(name, "s1"))
		b.Deliver(r.unsolicited("globex-idp", as("g1", "admin")), "")

		first := r.signedMessage(b.Post(logoutURL, nil))
		r.Refused(b.Fetch(inOrg("acme")), refusal.LoginRequired)
		testenv.Equal(t, "first NameID", first.NameID.Value, "g1")
		crossed := r.idp.LogoutResponse(sloURL("acme-idp"), first.ID, r.now())
		testenv.Equal(t, "an answer at another connection", r.send(b, crossed).Code(), "unknown_request")

		second := r.signedMessage(r.send(b, r.idp.LogoutResponse(sloURL("globex-idp"), first.ID, r.now())))
		testenv.Equal(t, "second NameID", second.NameID, name)
		testenv.Equal(t, "session index", second.SessionIndexes[0], "s1")
		answer := r.idp.LogoutResponse(sloURL("acme-idp"), second.ID, r.now())
		page := b.Follow(r.send(b, answer))
		contains(t, page.Body, "You are signed out")
		lacks(t, page.Body, stillIn)
		testenv.Equal(t, "the answer again", r.send(b, answer).Code(), "unknown_request")
	}
}

func TestIdPThatFailsToLogOut(t *testing.T) {
	r := startWithSLO(t, false, config{})
	for _, spoil := range []func(*testidp.Logout){
		func(l *testidp.Logout) { l.Status = "urn:oasis:names:tc:SAML:2.0:status:Responder" },
		func(l *testidp.Logout) { l.Issuer = "urn:other" },
	} {
		b := r.signedIn()
		answer := r.idp.LogoutResponse(sloURL("corp"), r.signedMessage(b.Post(logoutURL, nil)).ID, r.now())
		spoil(answer)
		contains(t, b.Follow(r.send(b, answer)).Body, "You are signed out", stillIn)
	}
	contains(t, r.LastRefusal(), "wrong_issuer")
}

func TestIdPInitiatedLogout(t *testing.T) {
	for _, postOnly := range []bool{false, true} {
		one := tenant("one", "a")
		one.SubjectAttribute = "uid"
		r := startWithSLO(t, postOnly, config{connections: []connection.Spec{one, tenant("two", "b")}})
		name := testidp.NameID{Value: "_transient", Format: testidp.Transient}
		session := func(index string) *testclient.Client {
			return r.tile("one", as("", "admin"), with("uid", "ann"), inSession(name, index))
		}
		first := session("s1")
		second := session("s2")
		namesake := r.tile("two", as(name.Value, "admin"))
		frame := r.browser()
		first.Deliver(r.unsolicited("two", as("ann", "admin")), "")

		for code, spoil := range map[refusal.Code]func(*testidp.Logout){
			refusal.InvalidSignature: func(l *testidp.Logout) { l.Unsigned = true },
			refusal.WrongIssuer:      func(l *testidp.Logout) { l.Issuer = "urn:other" },
		} {
			forged := r.idp.LogoutRequest(sloURL("one"), name, r.now())
			spoil(forged)
			r.Refused(r.send(frame, forged), code)
		}
		r.signedMessage(r.send(frame, r.idp.LogoutRequest(sloURL("one"), testidp.NameID{Value: "ann"}, r.now())))
		r.Reached(first.Fetch(inOrg("a")))

		request := r.idp.LogoutRequest(sloURL("one"), name, r.now(), "s1")
		request.RelayState = "their state"
		reply := r.send(frame, request)
		lacks(t, reply.Header.Get("Content-Security-Policy"), "frame-ancestors")
		answer := r.signedMessage(reply)
		testenv.Equal(t, "InResponseTo", answer.InResponseTo, request.ID)
		testenv.Equal(t, "RelayState", answer.RelayState, "their state")
		testenv.Equal(t, "Destination", answer.Destination, r.idp.SLOResponseURL)
		r.Refused(first.Fetch(inOrg("a")), refusal.LoginRequired)
		r.Refused(first.Fetch(inOrg("b")), refusal.LoginRequired)
		r.Reached(second.Fetch(inOrg("a")))

		all := r.idp.LogoutRequest(sloURL("one"), name, r.now())
		r.signedMessage(r.send(frame, all))
		r.Refused(second.Fetch(inOrg("a")), refusal.LoginRequired)
		r.Reached(namesake.Fetch(inOrg("b")))
		later := session("s3")
		r.Refused(r.send(frame, all), refusal.Replayed)
		r.Reached(later.Fetch(inOrg("a")))
	}
}

func TestIdPMayNameAnEarlierLoginOfTheSession(t *testing.T) {
	r := startWithSLO(t, false, config{corp: connection.Spec{SubjectAttribute: "uid"}})
	b := r.browser()
	for i, origin := range []string{appURL, wikiURL} {
		name := testidp.NameID{Value: "_" + strconv.Itoa(i), Format: testidp.Transient}
		r.Reached(r.login(b, origin+"/", named("", ""), with("uid", "ann"), inSession(name, strconv.Itoa(i))))
	}
	logOut := func(index string) {
		r.signedMessage(r.send(r.browser(),
			r.idp.LogoutRequest(sloURL("corp"), testidp.NameID{Value: "_0"}, r.now(), index)))
	}
	logOut("1")
	r.Reached(b.Fetch(wikiURL + "/"))
	logOut("0")
	r.Refused(b.Fetch(wikiURL+"/"), refusal.LoginRequired)
}

func TestLogoutRequestsOfOtherShapes(t *testing.T) {
	for _, postOnly := range []bool{false, true} {
		r := startWithSLO(t, postOnly, config{})
		logOut := func(change func(*testidp.Logout)) (*testidp.Logout, testclient.Reply) {
			b := r.signedIn(as("ann"))
			request := r.idp.LogoutRequest(sloURL("corp"), testidp.NameID{Value: "ann"}, r.now())
			change(request)
			reply := r.send(r.browser(), request)
			r.Refused(b.Fetch(appURL+"/"), refusal.LoginRequired)
			r.Refused(r.send(r.browser(), request), refusal.Replayed)
			r.advance(2 * time.Second)
			return request, reply
		}
		for _, length := range []int{100, 1000, 10_000} {
			request, reply := logOut(func(l *testidp.Logout) { l.ID += strings.Repeat("a", length) })
			testenv.Equal(t, "InResponseTo", r.signedMessage(reply).InResponseTo, request.ID)
		}
		_, reply := logOut(func(l *testidp.Logout) {
			l.BeforeSigned = func(el *etree.Element) {
				el.CreateElement("samlp:Extensions").CreateElement("Asynchronous").
					CreateAttr("xmlns", "urn:oasis:names:tc:SAML:2.0:protocol:ext:async-slo")
			}
		})
		contains(t, r.Status(reply, http.StatusOK).Body, "signed out")
		lacks(t, reply.Body, "SAMLResponse")
	}
}
