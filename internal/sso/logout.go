package sso

import (
	"cmp"
	"net/http"
	"net/url"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/saml/outbound"
	"github.com/caddysaml/caddy-saml/internal/sso/pending"
	"github.com/caddysaml/caddy-saml/internal/store/record"
	"github.com/caddysaml/caddy-saml/internal/web"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

const (
	// logoutLifetime is how long we wait for an IdP to answer a LogoutRequest.
	logoutLifetime = 15 * time.Minute
	logoutFailed   = "Sign-out did not finish"
)

// leaver ends sessions, here and at the IdPs.
type leaver struct {
	setup    *Setup
	ring     *keys.Ring
	sessions *people.Sessions
	views    *people.Views
	logins   *people.Logins
	pages    *pages.Set
	refuser  *Refuser
	audit    audit.Log
	last     lastUser
}

// serveLogout asks on GET. On POST it ends the session here, and only then turns to the IdPs.
func (lv *leaver) serveLogout(c *Call) error {
	c.Failure.title = logoutFailed
	var then string
	if text := c.R.FormValue("return_to"); text != "" {
		if link, ok := lv.setup.Origins.ParseLink(text, c.Origin); ok && len(link.Rest) <= web.MaxLink {
			then = link.String()
		} else {
			c.ignoreReturnTo(text)
		}
	}
	switch query := c.R.URL.Query(); {
	case c.R.Method == http.MethodPost:
		return lv.signOut(c, then)
	case query.Has("from"):
		return lv.nameSession(c, query.Get("from"))
	case query.Has("found"):
		return lv.endNamedSession(c, query.Get("id"), query.Get("found"))
	}
	return lv.askToSignOut(c, then)
}

// signOut ends at then, unless that is "".
func (lv *leaver) signOut(c *Call, then string) error {
	ended, err := lv.endOwn(c)
	if err != nil {
		return err
	}
	if c.forgetBrowser(); ended == nil && c.Origin.Jar() != lv.setup.Hub.Jar() {
		id := record.NewID()
		lv.setup.loginJar(lv.ring, c.Origin).Save(c.W, c.R, id, pending.State{Link: then})
		return c.redirect(lv.setup.URL(lv.setup.Hub, "logout?from=") + lv.ring.Seal("logout from", []byte(id+" "+c.Origin.String())))
	}
	return lv.leave(c, ended, then)
}

func (lv *leaver) endOwn(c *Call) (*people.Session, error) {
	ended, err := lv.sessions.EndOwn(c.R.Context(), c.browser())
	if err == nil && ended != nil {
		lv.note(c, "logout", *ended)
	}
	return ended, err
}

func (lv *leaver) note(c *Call, why string, ended people.Session) {
	lv.audit.End(c.R, why, ended)
	lv.last.noteLogout(c, ended.ID)
}

// A host that has lost its cookie asks `url` which session the browser has:
//
//	POST logout: set a cookie → on `url`: name the session → logout: check that cookie, end the session
//
// The cookie shows that the same browser asked, so a link from another site ends nothing.

func (lv *leaver) nameSession(c *Call, sealed string) error {
	plain, _ := lv.ring.Open("logout from", sealed)
	id, origin, _ := strings.Cut(string(plain), " ")
	back, ok := lv.setup.Origins.ParseLink(origin, lv.setup.Hub)
	if !ok {
		return lv.askToSignOut(c, "")
	}
	var session string
	for _, cookie := range c.credentials.Handles() {
		view, err := lv.views.ByCookie(c.R.Context(), cookie)
		if err != nil {
			return err
		}
		if view != nil && view.Jar == c.Origin.Hostname() {
			session = view.Session.ID
		}
	}
	return c.redirect(lv.setup.URL(back.Origin, "logout?id="+id+"&found=") + lv.ring.Seal("logout found "+id, []byte(session)))
}

func (lv *leaver) endNamedSession(c *Call, id, sealed string) error {
	state, asked := lv.setup.loginJar(lv.ring, c.Origin).Load(c.R, id)
	session, ours := lv.ring.Open("logout found "+id, sealed)
	if !asked || !ours {
		return lv.askToSignOut(c, "")
	}
	var ended *people.Session
	if len(session) > 0 {
		if err := lv.sessions.End(c.R.Context(), people.Filter{ID: string(session)}, func(s people.Session) {
			ended = &s
			lv.note(c, "logout", s)
		}); err != nil {
			return err
		}
	}
	lv.setup.loginJar(lv.ring, c.Origin).Clear(c.W, c.R, id)
	return lv.leave(c, ended, state.Link)
}

// leave follows the end of a session, or of none if ended is nil.
func (lv *leaver) leave(c *Call, ended *people.Session, then string) error {
	l := people.Logout{Origin: c.Origin.String(), Then: then, Partial: ended == nil}
	if ended != nil {
		l.Remaining = ended.Identities
	}
	return lv.logOutAtIdPs(c, l)
}

func (lv *leaver) askToSignOut(c *Call, then string) error {
	signedIn, err := lv.sessions.HasOwn(c.R.Context(), c.browser())
	if err != nil {
		return err
	}
	// On another host than `url`, no cookie does not show that there is no session.
	if complete := c.R.URL.Query().Has("complete"); !signedIn && (complete || c.Origin.Jar() == lv.setup.Hub.Jar()) {
		if last := lv.lastPage(c.Origin, then); last != "" {
			return c.redirect(last)
		}
		return lv.showSignedOut(c, c.Origin, !complete)
	}
	action := lv.setup.Prefix + "/logout"
	if then != "" {
		action += "?" + url.Values{"return_to": {then}}.Encode()
	}
	return lv.pages.Render(c.W, http.StatusOK, pages.Confirm{
		Title: "Sign out?", Message: "This signs you out of every site that shares this sign-in.", Button: "Sign out",
		Action: action, Cancel: pages.Link{Label: "Stay signed in", URL: "/"},
	})
}

// lastPage returns the logout's return_to, or else logout_url, or "" for our own page.
func (lv *leaver) lastPage(origin web.Origin, then string) string {
	if then = cmp.Or(then, lv.setup.LogoutURL); strings.HasPrefix(then, "/") {
		return origin.String() + then
	}
	return then
}

func (lv *leaver) showSignedOut(c *Call, origin web.Origin, partial bool) error {
	return lv.pages.Render(c.W, http.StatusOK, pages.SignedOut{Partial: partial, LoginURL: origin.String() + "/"})
}

// logOutAtIdPs sends the browser to the next IdP that has single logout, or shows the last page.
func (lv *leaver) logOutAtIdPs(c *Call, l people.Logout) error {
	for len(l.Remaining) > 0 {
		id := l.Remaining[0]
		l.Asked, l.Remaining = id.Connection, l.Remaining[1:]
		if id.Rescue != nil {
			continue
		}
		message, err := lv.logoutRequest(c, id, l)
		if err != nil {
			c.logger.Warn("single logout is skipped", zap.String("connection", id.Connection), zap.Error(err))
		}
		if message.URL != "" {
			return lv.sendLogout(c, message)
		}
		l.Partial = true
	}
	link, ok := lv.setup.Origins.ParseLink(l.Origin, lv.setup.Hub)
	if !ok {
		link.Origin = lv.setup.Hub
	}
	if last := lv.lastPage(link.Origin, l.Then); last != "" {
		return c.redirect(last)
	}
	if c.Connection == nil || l.Partial {
		return lv.showSignedOut(c, link.Origin, l.Partial)
	}
	// Leaving the IdP's answer out of the address bar lets the page be reloaded.
	return c.redirect(lv.setup.URL(link.Origin, "logout?complete"))
}

// logoutRequest returns the zero Message if the identity's IdP cannot be asked.
func (lv *leaver) logoutRequest(c *Call, id people.Identity, l people.Logout) (outbound.Message, error) {
	conn := lv.setup.Connections[id.Connection]
	if conn == nil || id.NameID.Value == "" {
		return outbound.Message{}, nil
	}
	metadata, err := conn.Metadata(c.R.Context())
	if err != nil || metadata.SLO.URL == "" {
		return outbound.Message{}, err
	}
	requestID := "_" + record.NewID() + record.NewID()
	if err := lv.logins.SaveLogout(c.R.Context(), requestID, l, lv.setup.Now().Add(logoutLifetime)); err != nil {
		return outbound.Message{}, err
	}
	return conn.Sender(lv.ring.Pairs, metadata).LogoutRequest(requestID, id.NameID, id.SessionIndex, "", lv.setup.Now())
}

func (lv *leaver) sendLogout(c *Call, message outbound.Message) error {
	if message.Form != nil {
		return lv.pages.Render(c.W, http.StatusOK, pages.Leave{URL: message.URL, Form: message.Form, Logout: true})
	}
	return c.redirect(message.URL)
}
