package sso

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/sso/pending"
	"github.com/caddysaml/caddy-saml/internal/store/record"
	"github.com/caddysaml/caddy-saml/internal/web"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

// logoutFailed is the title of a refusal on the way out.
const logoutFailed = "Sign-out did not finish"

// logouts ends sessions, here and at the IdPs.
//
// Its methods take returnTo for the address at which the logout is to end, or "" for logout_url or our own page.
type logouts struct {
	links    *Links
	ring     *keys.Ring
	cookies  *cookies
	lastUser *lastUser
	audit    audit.Log
}

// serveLogout asks on GET. On POST it ends the session here, and only then turns to the IdPs.
func (l *logouts) serveLogout(c *Call) error {
	c.failure.title = logoutFailed
	returnTo := l.readReturnTo(c)
	query := c.R.URL.Query()
	switch {
	case c.R.Method == http.MethodPost:
		return l.signOut(c, returnTo)
	case query.Has("from"):
		return l.nameSession(c, query.Get("from"))
	case query.Has("found"):
		return l.endNamedSession(c, query.Get("id"), query.Get("found"))
	}
	return l.askToSignOut(c, returnTo)
}

// readReturnTo returns the call's return_to as a full URL, or "" if it has none on our origins.
func (l *logouts) readReturnTo(c *Call) string {
	text := c.R.FormValue("return_to")
	if text == "" {
		return ""
	}
	link, ok := l.links.Origins.ParseLink(text, c.Origin)
	if !ok || len(link.Rest) > web.MaxLink {
		c.logIgnoredReturnTo(text)
		return ""
	}
	return link.String()
}

// askToSignOut shows the button, or the last page if the browser is known to have no session.
func (l *logouts) askToSignOut(c *Call, returnTo string) error {
	signedIn, err := c.Records.Sessions.HasOwn(c.R.Context(), c.browser())
	if err != nil {
		return err
	}
	// On another host than `url`, no cookie does not show that there is no session.
	complete := c.R.URL.Query().Has("complete")
	if !signedIn && (complete || c.Origin.CookieHost() == l.links.Hub.CookieHost()) {
		if last := l.lastPage(c.Origin, returnTo); last != "" {
			return c.redirect(last)
		}
		return showSignedOut(c, c.Origin, !complete)
	}
	action := l.links.Prefix + "/logout"
	if returnTo != "" {
		action += returnToQuery(returnTo)
	}
	return c.render(http.StatusOK, pages.Confirm{
		Title:   "Sign out?",
		Message: "This signs you out of every site that shares this sign-in.",
		Button:  "Sign out",
		Action:  action,
		Cancel:  pages.Link{Label: "Stay signed in", URL: "/"},
	})
}

// signOut ends the browser's session and clears its cookies, and then turns to the IdPs.
func (l *logouts) signOut(c *Call, returnTo string) error {
	ended, err := l.endOwnSession(c)
	if err != nil {
		return err
	}
	l.cookies.forgetSession(c)
	if ended == nil && c.Origin.CookieHost() != l.links.Hub.CookieHost() {
		return l.askHubForSession(c, returnTo)
	}
	return l.beginSingleLogout(c, ended, returnTo)
}

// endOwnSession ends the session of the call's cookie, and returns it. It returns nil if there is none.
func (l *logouts) endOwnSession(c *Call) (*people.Session, error) {
	ended, err := c.Records.Sessions.EndOwn(c.R.Context(), c.browser())
	if err == nil && ended != nil {
		l.noteEnd(c, "logout", *ended)
	}
	return ended, err
}

// noteEnd writes the audit line for a session that has ended, and has the app's cookies end with it.
func (l *logouts) noteEnd(c *Call, cause string, ended people.Session) {
	l.audit.End(c.R, cause, ended)
	l.lastUser.noteLogout(c, ended.ID)
}

// A host that has lost its cookie asks `url` which session the browser has:
//
//	askHubForSession: set a cookie → nameSession, on `url` → endNamedSession: check that cookie, end the session
//
// The cookie shows that the same browser asked, so a link from another site ends nothing.

func (l *logouts) askHubForSession(c *Call, returnTo string) error {
	id := record.NewID()
	l.cookies.logins(c.Origin).Save(c.W, c.R, id, pending.State{Link: returnTo})
	from := l.ring.Seal("logout from", []byte(id+" "+c.Origin.String()))
	return c.redirect(l.links.URL(l.links.Hub, "logout?from=") + from)
}

func (l *logouts) nameSession(c *Call, sealedFrom string) error {
	from, _ := l.ring.Open("logout from", sealedFrom)
	id, origin, _ := strings.Cut(string(from), " ")
	back, ok := l.links.Origins.ParseLink(origin, l.links.Hub)
	if !ok {
		return l.askToSignOut(c, "")
	}
	var session string
	for _, cookie := range c.credentials.SessionCookies() {
		view, err := c.Records.Views.ByCookie(c.R.Context(), cookie)
		if err != nil {
			return err
		}
		if view != nil && view.CookieHost == c.Origin.Hostname() {
			session = view.Session.ID
		}
	}
	found := l.ring.Seal("logout found "+id, []byte(session))
	return c.redirect(l.links.URL(back.Origin, "logout?id="+id+"&found=") + found)
}

func (l *logouts) endNamedSession(c *Call, id, sealedSession string) error {
	loginCookies := l.cookies.logins(c.Origin)
	state, hasCookie := loginCookies.Load(c.R, id)
	session, isOurs := l.ring.Open("logout found "+id, sealedSession)
	if !hasCookie || !isOurs {
		return l.askToSignOut(c, "")
	}
	var ended *people.Session
	if len(session) > 0 {
		err := c.Records.Sessions.End(c.R.Context(), people.Filter{ID: string(session)}, func(s people.Session) {
			ended = &s
			l.noteEnd(c, "logout", s)
		})
		if err != nil {
			return err
		}
	}
	loginCookies.Clear(c.W, c.R, id)
	return l.beginSingleLogout(c, ended, state.Link)
}

// lastPage returns the logout's return_to, or else logout_url, or "" for our own page.
func (l *logouts) lastPage(origin web.Origin, returnTo string) string {
	page := cmp.Or(returnTo, l.links.LogoutURL)
	if strings.HasPrefix(page, "/") {
		return origin.String() + page
	}
	return page
}

// showSignedOut answers with our last page. partial makes it say that an IdP may still have a session.
func showSignedOut(c *Call, origin web.Origin, partial bool) error {
	return c.render(http.StatusOK, pages.SignedOut{Partial: partial, LoginURL: origin.String() + "/"})
}
