package laws

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/store/record"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/testkit/testidp"
)

const sessionCookie = "__Host-saml"

// browser keeps its session cookie even when told to drop it, so that it shows whether the session has really ended.
type browser struct {
	w      *world
	cookie string
}

func (w *world) newBrowser() *browser { return &browser{w: w} }

func (b *browser) credentials() caller.Credentials {
	var credentials caller.Credentials
	hub := b.w.node.links.Hub
	credentials.Read(http.Header{"Cookie": {sessionCookie + "=" + b.cookie}}, caller.NewCookies(hub), hub, false)
	return credentials
}

// send takes a target below /saml.
func (b *browser) send(method, target, body string) reply {
	r := newRequest(method, target, body)
	r.Header.Set("Cookie", sessionCookie+"="+b.cookie)
	got := b.w.send(r)
	for _, line := range got.header["Set-Cookie"] {
		cookie, err := http.ParseSetCookie(line)
		testenv.Must(b.w.t, err)
		if cookie.Name == sessionCookie && cookie.Value != "" {
			b.cookie = cookie.Value
		}
	}
	return got
}

// login is what an IdP says of a user.
type login struct {
	name name
	// address is the name's own by default.
	address   string
	isManager bool
	// viewerIn has organizations, and deniedIn is the one with NO_ACCESS, if any.
	viewerIn []string
	deniedIn string
	// age is how long ago the assertion was issued.
	age          time.Duration
	sessionIndex string
	// isForOtherSite makes the login end there.
	isForOtherSite bool
}

func (l login) attributes() []testidp.Attribute {
	attributes := []testidp.Attribute{{Name: "email", Values: []string{cmp.Or(l.address, l.name.address())}}}
	if l.isManager {
		attributes = append(attributes, testidp.Attribute{Name: "groups", Values: []string{manager}})
	}
	var roles []string
	for _, org := range l.viewerIn {
		roles = append(roles, "APP-"+org+"-"+viewer)
	}
	if l.deniedIn != "" {
		roles = append(roles, "APP-"+l.deniedIn+"-NO_ACCESS")
	}
	if len(roles) > 0 {
		attributes = append(attributes, testidp.Attribute{Name: "OrgAndRole", Values: roles})
	}
	return attributes
}

func nameID(n name) testidp.NameID {
	return testidp.NameID{Value: n.user(), Format: testidp.Persistent}
}

// signIn takes a login from the IdP's tile to the session cookie.
func (b *browser) signIn(l login) reply {
	conn := b.w.node.connections.Named(l.name.conn())
	if conn == nil {
		return reply{}
	}
	provider := b.w.node.config.idpOf(conn.Name)
	response := provider.Response(conn.EntityID, site+"/saml/"+conn.Name+"/acs", b.w.now().Add(-l.age))
	response.NameID = nameID(l.name)
	response.Attributes = l.attributes()
	response.SessionIndex = cmp.Or(l.sessionIndex, record.NewID())

	post := newRequest(http.MethodPost, conn.Name+"/acs", "")
	switch {
	case l.isForOtherSite:
		post = newRequest(http.MethodPost, conn.Name+"/acs", response.Form(otherSite+"/").Encode())
	case b.w.signs:
		post = newRequest(http.MethodPost, conn.Name+"/acs", response.Form("").Encode())
	default:
		post = post.WithContext(context.WithValue(post.Context(), verifiedKey{}, asVerified(response)))
	}
	accepted := b.w.send(post)
	if !accepted.isOK() {
		return accepted
	}
	if l.isForOtherSite {
		return b.finishOnOtherSite(accepted.header.Get("Location"))
	}
	return b.finish(accepted.header.Get("Location"))
}

// finishOnOtherSite goes there, back to learn the session, and there again. It keeps no cookie of the other site.
func (b *browser) finishOnOtherSite(link string) reply {
	visit := func(link string) reply {
		r := newRequest(http.MethodPost, strings.TrimPrefix(link, otherSite+"/saml/"), "")
		r.Host = strings.TrimPrefix(otherSite, "https://")
		return b.w.send(r)
	}
	sentBack := visit(link)
	if !sentBack.isOK() {
		return sentBack
	}
	joined := b.send(http.MethodGet, strings.TrimPrefix(sentBack.header.Get("Location"), site+"/saml/"), "")
	if !joined.isOK() {
		return joined
	}
	return visit(joined.header.Get("Location"))
}

func asVerified(r *testidp.Response) *assertion.Assertion {
	verified := &assertion.Assertion{
		ID:           r.AssertionID,
		Issuer:       r.Issuer,
		NameID:       assertion.NameID(r.NameID),
		IssueInstant: r.IssueInstant,
		AuthnInstant: r.AuthnInstant,
		SessionIndex: r.SessionIndex,
		UsableUntil:  r.IssueInstant.Add(time.Hour),
	}
	for _, a := range r.Attributes {
		verified.Attributes = append(verified.Attributes, assertion.Attribute{Name: a.Name, Values: a.Values})
	}
	return verified
}

// finish uses a hand-off code, and agrees to what its page would ask.
func (b *browser) finish(link string) reply {
	return b.send(http.MethodPost, strings.TrimPrefix(link, site+"/saml/"), "")
}

// signOut also lets an IdP that is asked answer.
func (b *browser) signOut() reply {
	ended := b.send(http.MethodPost, "logout", "")
	asked, err := testidp.Read(ended.header.Get("Location"), nil)
	if err != nil {
		return ended
	}
	for _, conn := range allConnections {
		provider := b.w.node.config.idpOf(conn)
		if provider.SLOURL == asked.Destination {
			answer := provider.LogoutResponse(site+"/saml/"+conn+"/slo", asked.ID, b.w.now())
			answer.Unsigned = true
			b.send(http.MethodGet, conn+"/slo?"+answer.Query(), "")
		}
	}
	return ended
}

// signOutAtIdP has the IdP end one login.
func (w *world) signOutAtIdP(n name, sessionIndex string) reply {
	path := n.conn() + "/slo"
	request := w.node.config.idpOf(n.conn()).LogoutRequest(site+"/saml/"+path, nameID(n), w.now(), sessionIndex)
	return w.send(newRequest(http.MethodGet, path+"?"+request.Query(), ""))
}

// made is what the console answers a POST with.
type made struct{ ID, Token, URL string }

func (b *browser) post(path, format string, args ...any) reply {
	return b.send(http.MethodPost, "api/"+path, fmt.Sprintf(format, args...))
}

func (b *browser) delete(path string) reply { return b.send(http.MethodDelete, "api/"+path, "") }

func (b *browser) createToken(orgs ...string) reply {
	return b.post("tokens", `{"name": "script", "organizations": ["%s"]}`, strings.Join(orgs, `", "`))
}

func (b *browser) give(to name, org, role string) reply {
	return b.post("grants", `{"subject": %q, "org": %q, "role": %q}`, to, org, role)
}

// withdraw with no role stops the tokens of a dormant person.
func (b *browser) withdraw(from name, org, role string) reply {
	return b.delete("grants?" + url.Values{"subject": {string(from)}, "org": {org}, "role": {role}}.Encode())
}

func (b *browser) removeManager(n name) reply { return b.withdraw(n, "", manager) }

func (b *browser) invite(address, org, role string) reply {
	return b.post("invitations", `{"email": %q, "org": %q, "role": %q}`, address, org, role)
}

// tokenIDs returns those of the tokens that the console lists for the browser's user.
func (b *browser) tokenIDs() []string {
	var ids []string
	for _, token := range decode[struct{ Tokens []made }](b.w.t, b.send(http.MethodGet, "api/tokens", "")).Tokens {
		ids = append(ids, token.ID)
	}
	return ids
}
