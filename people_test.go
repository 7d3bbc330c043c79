package caddysaml

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddysaml/caddy-saml/internal/admin"
	"github.com/caddysaml/caddy-saml/internal/audit/metrics"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

const secondIdP = "https://second.example.net"

func (r *rig) connectionHealth() metrics.ConnectionHealth {
	w, err := r.admin(http.MethodGet, "/saml/connections", "")
	testenv.Must(r.t, err)
	return decode[metrics.Health](r.t, w.Body.String()).Connections[0]
}

func TestMetadataSwappedForAnotherIdPs(t *testing.T) {
	r := startWithSLO(t, false, config{global: "console"})
	b := r.signedIn(as("ada"))
	script := r.script(r.create(b, "tokens", `{"name": "ci"}`))
	events := r.stream(b, appURL+"/events")
	r.Reached(script.Fetch(appURL + "/"))

	r.idp.EntityID = secondIdP
	r.write("idp.xml", r.idp.MetadataXML())
	testenv.Eventually(t, "the stream to end", closed(events))
	r.Refused(b.Fetch(appURL+"/"), refusal.LoginRequired)
	r.Refused(script.Fetch(appURL+"/"), refusal.InvalidToken)
	byEmail := named("ada@example.com", testidp.Email)
	r.Refused(r.login(r.browser(), appURL+"/", byEmail), refusal.IdPChanged)
	r.Refused(r.send(r.browser(), r.idp.LogoutRequest(sloURL("corp"), testidp.NameID{Value: "ada"}, now())),
		refusal.IdPChanged)
	r.WantLog(`"logger":"saml.audit"`, `"msg":"idp_changed"`, "accept_idp "+secondIdP+" same_people")
	health := r.connectionHealth()
	testenv.Equal(t, "ok and changed", [2]bool{health.OK, health.IdPChanged}, [2]bool{false, true})

	r.load(config{global: "console", connection: "accept_idp " + secondIdP + " same_people"})
	r.Reached(b.Fetch(appURL + "/"))
	r.Reached(script.Fetch(appURL + "/"))
	r.Refused(r.login(r.browser(), appURL+"/", byEmail), refusal.NameIDFormatChanged)
	testenv.Equal(t, "ok", r.connectionHealth().OK, true)

	r.idp.EntityID = "urn:third"
	r.load(config{global: "console", connection: "accept_idp urn:third new_people"})
	r.Reached(r.login(r.browser(), appURL+"/", byEmail))
	r.Refused(b.Fetch(appURL+"/"), refusal.LoginRequired)
	r.Refused(script.Fetch(appURL+"/"), refusal.InvalidToken)
	r.WantLog(`"msg":"idp_accepted"`, "urn:third", `"same_people":false`)
	contains(t, r.tryLoad(config{connection: "accept_idp urn:third everyone"}).Error(), "same_people or new_people")
}

func TestMetadataThatHasMovedMustLoadFirst(t *testing.T) {
	r := newRig(t)
	var down atomic.Bool
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if down.Load() {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		_, _ = w.Write(r.idp.MetadataXML())
	}))
	defer server.Close()
	from := func(path string) config {
		return config{global: "connection corp {\nidp_metadata " + server.URL + path + "\n}"}
	}
	r.load(from("/first"))
	b := r.signedIn()
	r.load(from("/moved"))
	r.Reached(b.Fetch(appURL + "/"))
	down.Store(true)
	r.load(from("/moved"))
	r.Reached(b.Fetch(appURL + "/"))
	r.load(from("/unknown"))
	r.Refused(b.Fetch(appURL+"/"), refusal.LoginRequired)
}

func TestAnAssertionAfterItsLogout(t *testing.T) {
	r := startWithSLO(t, false, config{})
	name := testidp.NameID{Value: "ann", Format: testidp.Persistent}
	inSession := func(index string) *testidp.Response {
		return r.unsolicited("corp", as("ann"), func(response *testidp.Response) { response.SessionIndex = index })
	}
	logOut := func(indexes ...string) {
		r.signedMessage(r.send(r.browser(), r.idp.LogoutRequest(sloURL("corp"), name, now(), indexes...)))
	}
	ended := inSession("s1")
	unindexed := inSession("")
	other := inSession("s2")
	all := inSession("s3")
	b := r.browser()
	halfWay := r.Status(b.Post(appURL+"/saml/corp/acs", inSession("s1").Form("")), http.StatusSeeOther)
	logOut("s1")
	for _, response := range []*testidp.Response{ended, unindexed, inSession("s1")} {
		r.Refused(r.browser().Deliver(response, ""), refusal.Expired)
	}
	r.Refused(b.Follow(halfWay), refusal.Expired)
	r.Reached(r.browser().Deliver(other, ""))
	logOut()
	r.Refused(r.browser().Deliver(all, ""), refusal.Expired)

	advance(time.Millisecond)
	r.signedIn(as("ann"), func(response *testidp.Response) { response.IssueInstant = now().Add(-time.Second) })
	advance(2 * time.Second)
	r.Reached(r.browser().Deliver(inSession("s1"), ""))
}

func TestLateAndRefusedLogins(t *testing.T) {
	r := start(t, config{global: "console", connection: "organizations a b\nmap org_account", site: scopedSite})
	roles := func(values ...string) edit { return with("OrgAndRole", values...) }
	late := r.unsolicited("corp", roles("SPOTINST-a-ADMIN", "SPOTINST-b-ADMIN"))
	advance(time.Second)
	b := r.tile("corp", roles("SPOTINST-a-VIEWER", "SPOTINST-b-VIEWER"))
	script := r.script(r.create(b, "tokens", `{"name": "ci", "organizations": ["a", "b"]}`))
	r.Status(r.browser().Deliver(late, "/saml/whoami"), http.StatusOK)
	r.Sees(b.Fetch(inOrg("a")), "X-Role", "VIEWER")
	r.WantLog(`"msg":"late_login"`)

	for code, edits := range map[refusal.Code][]edit{
		refusal.MalformedGrant: {roles("SPOTINST-a-NO_ACCESS", "SPOTINST-b-ADMN")},
		refusal.AttributeCase:  {with("organdrole", "spotinst-a-NO_ACCESS")},
		refusal.UnknownGroup:   {roles("SPOTINST-a-NO_ACCESS"), with("OrgAndUserGroups", "SPOTINST-b:nobody")},
		refusal.UnknownRequest: {roles("SPOTINST-a-NO_ACCESS"), func(response *testidp.Response) {
			response.InResponseTo = "_invented"
		}},
		refusal.Expired: {roles("SPOTINST-a-NO_ACCESS"), func(response *testidp.Response) {
			response.SessionNotOnOrAfter = now()
		}},
	} {
		r.Refused(r.browser().Post(appURL+"/saml/corp/acs", r.unsolicited("corp", edits...).Form("")), code)
		r.Refused(script.Fetch(inOrg("a")), refusal.NoAccess)
		r.Sees(script.Fetch(inOrg("b")), "X-Role", "VIEWER")
		r.tile("corp", roles("SPOTINST-a-VIEWER", "SPOTINST-b-VIEWER"))
		r.Reached(script.Fetch(inOrg("a")))
	}
	r.WantLog(`"msg":"grant_change"`, `"refused_login":true`, "NO_ACCESS in a")
}

func TestLowercaseUserAndLowerLimitsApplyAtTheReload(t *testing.T) {
	r := start(t, config{global: "console"})
	b := r.signedIn(as("Zoë"))
	script := r.script(r.create(b, "tokens", `{"name": "ci"}`))
	r.load(config{global: "console", connection: "lowercase_user"})
	r.Sees(script.Fetch(appURL+"/"), "X-User", "zo%C3%AB")
	r.Sees(b.Fetch(appURL+"/"), "X-Subject", "corp|zo%C3%AB")
	r.Sees(b.Deliver(r.unsolicited("corp", as("ZOË")), ""), "X-User", "zo%C3%AB")

	r.load(config{
		global:     "console {\nmax_token_lifetime 2h\n}\nsession {\nmax_lifetime 1h\n}",
		connection: "lowercase_user",
	})
	r.Reached(b.Fetch(appURL + "/"))
	advance(time.Hour)
	r.Refused(b.Fetch(appURL+"/"), refusal.LoginRequired)
	r.Reached(script.Fetch(appURL + "/"))
	advance(time.Hour)
	r.Refused(script.Fetch(appURL+"/"), refusal.InvalidToken)
}

func TestForgetThroughTheAdminAPI(t *testing.T) {
	r := start(t, config{})
	ada := r.signedIn(as("Ada"))
	bob := r.signedIn(as("bob"))
	for _, query := range []string{
		"", "all=true", "subject=ada", "subject=corp|ada&connection=corp",
		"connection=corp&all=yes", "connection=", "connectoin=corp",
	} {
		_, err := r.admin(http.MethodDelete, "/saml/people?"+query, "")
		contains(t, err.Error(), string(refusal.BadRequest))
	}
	forget := func(query url.Values) admin.Forgotten {
		w, err := r.admin(http.MethodDelete, "/saml/people?"+query.Encode(), "")
		testenv.Must(t, err)
		return decode[admin.Forgotten](t, w.Body.String())
	}
	testenv.Equal(t, "a person", forget(form("subject", "corp|ada")), admin.Forgotten{People: 1, Sessions: 1})
	r.Refused(ada.Fetch(appURL+"/"), refusal.LoginRequired)
	r.Reached(bob.Fetch(appURL + "/"))
	testenv.Equal(t, "a connection", forget(form("connection", "corp", "all", "true")),
		admin.Forgotten{People: 1, Sessions: 1})
	r.WantLog(`"msg":"forget"`, `"connection":"corp"`, `"all":true`)

	r.idp.EntityID = secondIdP
	r.load(config{})
	r.signedIn(named("bob@example.com", testidp.Email))
	r.Refused(bob.Fetch(appURL+"/"), refusal.LoginRequired)
}

func TestASwitchThatTakesNothingOverWarns(t *testing.T) {
	for domains, want := range map[string]int{"email_domains acme.example": 0, "email_domains other.example": 1, "": 1} {
		r := start(t,
			config{global: tenant("own", "organizations a b\n"+domains) + tenant("big", "email_domains acme.example") +
				"console\nenterprise e {\nconnection big\norganizations a b\nmode trial\n}"})
		testenv.Equal(t, "warnings with "+domains, len(r.Logged("will take over no access token")), want)
		r.stop()
	}
}
