package sso

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/keys/peers"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/sso/pending"
	"github.com/caddysaml/caddy-saml/internal/web"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

// A login ends on the origin that asked for it:
//
//	ACS → finish: check the login cookie, set the session cookie → the link
//
// On another host than `url`, it first learns which session the browser has there:
//
//	ACS → finish: check the login cookie → join, on `url` → finish: check again, set the cookie → the link
//
// Each hop needs a seal that only the browser at the hop before has seen. So someone
// with a stolen response cannot lead a victim's login into a session of their own.

// fragmentHeader carries the fragment of a login's link, from the page that leaves for the IdP.
const fragmentHeader = "Saml-Fragment"

// finisher turns a hand-off code into a session.
type finisher struct {
	links    *Links
	ring     *keys.Ring
	peers    *peers.Peers
	cookies  *cookies
	lastUser *lastUser
	audit    audit.Log
}

// handoff is a login that the ACS or a rescue link has stored, and the code that it is stored under.
type handoff struct {
	*people.Handoff
	code string
	// state is set by checkBrowser.
	state pending.State
	// tie names the browser's session on `url`, and is set by readTie. It is zero on that host itself.
	tie people.Tie
}

// isSolicited reports whether the IdP answered a request of ours.
func (h *handoff) isSolicited() bool { return h.Login != "" }

// browser describes the client that finishes h. tabs is as from pending.Cookies.Tabs.
func (h *handoff) browser(c *Call, tabs string) people.Browser {
	browser := c.browser()
	browser.Began = h.Began
	browser.Tabs = tabs
	return browser
}

// findHandoff reads the hand-off whose code is in the query, and does not use it up.
func findHandoff(c *Call) (*handoff, error) {
	code := c.R.URL.Query().Get("code")
	stored, err := c.Records.Logins.Handoff(c.R.Context(), code)
	if err != nil {
		return nil, err
	}
	if stored == nil {
		missing := people.CodeUsed().Note("or it is in another replica's store").
			Fix("None if the visitor went back or reloaded. If fresh logins fail, " +
				"there are probably several replicas, each with a store of its own. " + shareEverything)
		return nil, missing.Offer("", "Continue", c.Origin.String()+"/")
	}
	return &handoff{Handoff: stored, code: code}, nil
}

// serveFinish ends a login. It also takes the link's fragment, before the browser leaves for the IdP.
func (f *finisher) serveFinish(c *Call) error {
	loginID := strings.TrimPrefix(strings.TrimPrefix(c.path, "finish"), "/")
	if fragment := c.R.Header.Get(fragmentHeader); fragment != "" && c.R.Method == http.MethodPost {
		return f.keepFragment(c, loginID, fragment)
	}
	c.retry = &retry{
		login: Login{Link: web.Link{Origin: c.Origin, Rest: "/"}},
		// Without an ID it may be a rescue link, for when the IdP is of no use.
		noFreshLogin: loginID == "" || pending.IsRetry(loginID),
	}
	h, err := findHandoff(c)
	if err != nil {
		return err
	}
	c.failure = Failure{Connection: h.Identity.Connection, Subject: h.Identity.Subject(), AtLogin: true}
	if h.Origin != c.Origin.String() {
		return refusal.New(refusal.UnknownRequest, "the hand-off code is for %s, not %s", h.Origin, c.Origin)
	}
	if !h.Identity.Kind().Traits().HasConnection {
		return f.finishRescue(c, h)
	}
	return f.finishLogin(c, h)
}

// finishLogin ends a login that came through an IdP. It answers in one of three ways: with a redirect to `join`,
// with a page that asks before another user is signed out, or by signing the browser in.
func (f *finisher) finishLogin(c *Call, h *handoff) error {
	c.retry.login = Login{
		Link:  web.Link{Origin: c.Origin, Rest: cmp.Or(h.Link, "/")},
		Org:   h.Org,
		Among: []string{h.Identity.Connection},
	}
	if err := f.checkBrowser(c, h); err != nil {
		return err
	}
	if c.Origin.CookieHost() != f.links.Hub.CookieHost() {
		if !c.R.URL.Query().Has("tie") {
			return f.sendToJoin(c, h)
		}
		if err := f.readTie(c, h); err != nil {
			return err
		}
	}
	if h.isSolicited() {
		return f.signIn(c, h, "sp_initiated")
	}
	if c.R.Method != http.MethodPost { // a POST comes from the button on the page of askToReplace
		rival, err := c.Records.Sessions.Rival(c.R.Context(), c.browser(), h.tie, h.Identity)
		if err != nil {
			return err
		}
		if rival != nil {
			return askToReplace(c, h, rival.Subject())
		}
	}
	return f.signIn(c, h, "idp_initiated")
}

// checkBrowser lets a login that we began end only in the browser that began it, and sets h.state.
// It also refuses a login that falls short of the step-up that was asked for, and then clears its login cookie.
func (f *finisher) checkBrowser(c *Call, h *handoff) error {
	loginCookies := f.cookies.logins(c.Origin)
	state, hasCookie := loginCookies.Load(c.R, h.LoginID())
	if !hasCookie && h.isSolicited() {
		missing := refusal.New(refusal.UnknownRequest,
			"the browser sent no valid cookie for this login: cookies are blocked, or it began elsewhere")
		return f.peers.Blame(c.R.Context(), missing).
			Offer(refusal.LoginURL, "Try again", f.links.LoginURL(c.retry.login))
	}
	if !hasCookie {
		h.state = pending.State{Link: h.Link, ChosenOrg: h.Org}
		return nil
	}
	// Sending the browser on to a route that would send it back is how loops begin.
	if shortfall := state.StepUp.Unmet(h.Identity, c.now()); shortfall != "" {
		loginCookies.Clear(c.W, c.R, h.LoginID())
		link := web.Link{Origin: c.Origin, Rest: state.Link}
		return refusal.New(refusal.StepUpFailed, "%s", shortfall).Offer("", "Try again", link.String())
	}
	h.state = state
	return nil
}

// askToReplace shows a page in place of a login that the visitor did not begin,
// and that would sign out another subject.
func askToReplace(c *Call, h *handoff, subject string) error {
	conflict := refusal.New(refusal.SessionConflict, "the IdP began a login in a browser where %q is signed in",
		subject)
	c.report(conflict)
	return c.render(conflict.Code.Status(), pages.Confirm{
		Title:   conflict.Code.Title(),
		Message: conflict.Message() + " Continue only if " + h.Label + " is you: it signs them out.",
		Action:  c.R.URL.RequestURI(),
		Button:  "Continue as " + h.Label,
		Cancel:  pages.Link{Label: "Stay as I am", URL: c.Origin.String() + "/"},
	})
}

// signIn uses up the code, adds the identity to the browser's session, sets the cookies, and redirects to the link.
// flow is for the audit log.
func (f *finisher) signIn(c *Call, h *handoff, flow string) error {
	loginCookies := f.cookies.logins(c.Origin)
	browser := h.browser(c, loginCookies.Tabs(c.R))
	ctx := c.R.Context()
	cookie, session, err := c.Records.Sessions.Attach(ctx, h.code, browser, h.tie, h.Identity, h.state.ChosenOrg)
	if err != nil {
		return err
	}
	f.cookies.setSession(c, cookie)
	loginCookies.Clear(c.W, c.R, h.LoginID())
	f.lastUser.write(c, session.ID, session.Subjects(), cookie.Expires)
	f.cookies.clearRetries(c)
	f.audit.Login(c.R, h.Handoff, flow, session.ID)
	c.restoreAccessLog()
	return c.redirect(web.Link{Origin: c.Origin, Rest: h.state.Link}.String())
}

// keepFragment adds the fragment to a login's link. It comes in a header, which no other site can send.
func (f *finisher) keepFragment(c *Call, loginID, fragment string) error {
	loginCookies := f.cookies.logins(c.Origin)
	state, ok := loginCookies.Load(c.R, loginID)
	if ok && strings.HasPrefix(fragment, "#") && !strings.Contains(state.Link, "#") {
		state.Link += fragment
		if len(state.Link) > web.MaxLink {
			return refusal.New(refusal.TooLarge,
				"the link has %d bytes with its fragment, which is dropped", len(state.Link)).Fix("None.")
		}
		loginCookies.Save(c.W, c.R, loginID, state)
	}
	exchange.Answer(c.W, http.StatusNoContent, nil)
	return nil
}
