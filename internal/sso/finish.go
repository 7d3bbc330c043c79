package sso

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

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

const (
	fragmentHeader        = "Saml-Fragment"
	rescueSessionLifetime = time.Hour
)

// finisher turns a hand-off code into a session.
type finisher struct {
	setup    *Setup
	ring     *keys.Ring
	peers    *peers.Peers
	sessions *people.Sessions
	logins   *people.Logins
	pages    *pages.Set
	refuser  *Refuser
	audit    audit.Log
	last     lastUser
}

func (f *finisher) serveFinish(c *Call) error {
	loginID := strings.TrimPrefix(strings.TrimPrefix(c.path, "finish"), "/")
	if fragment := c.R.Header.Get(fragmentHeader); fragment != "" && c.R.Method == http.MethodPost {
		return f.keepFragment(c, loginID, fragment)
	}
	ctx, query := c.R.Context(), c.R.URL.Query()
	code := query.Get("code")
	// Without an ID it may be a rescue link, for when the IdP is of no use.
	c.Retry = &Retry{Login{Link: web.Link{Origin: c.Origin, Rest: "/"}}, loginID == "" || pending.IsRetry(loginID)}
	h, err := f.handoff(c, code)
	if err != nil {
		return err
	}
	if h.Origin == c.Origin.String() && h.Identity.Rescue == nil {
		c.Retry.Login = Login{Link: web.Link{Origin: c.Origin, Rest: cmp.Or(h.Link, "/")}, Org: h.Org, Among: []string{h.Identity.Connection}}
	}
	c.Failure = Failure{Connection: h.Identity.Connection, Subject: h.Identity.Subject(), AtLogin: true}
	state, err := f.checkBrowser(c, h)
	if err != nil {
		return err
	}

	browser := c.finishing(h, f.setup.loginJar(f.ring, c.Origin).Tabs(c.R))
	var tie people.Tie
	if c.Origin.Jar() != f.setup.Hub.Jar() && h.Identity.Rescue == nil {
		if !query.Has("tie") {
			next := url.Values{"code": {code}, "proof": {f.ring.Seal("join "+code, []byte(browser.Tabs))}}
			return c.redirect(f.setup.URL(f.setup.Hub, "join?") + next.Encode())
		}
		if plain, ok := f.ring.Open("tie "+code, query.Get("tie")); !ok || json.Unmarshal(plain, &tie) != nil {
			return f.peers.Blame(ctx, refusal.New(refusal.UnknownRequest, "the answer from %s is not ours", f.setup.Hub))
		}
	}
	if h.Login == "" && c.R.Method != http.MethodPost {
		if asked, err := f.askFirst(c, h, tie); asked || err != nil {
			return err
		}
	}

	if h.Identity.Rescue != nil {
		h.Identity.Authenticated, h.Identity.Expires = f.setup.Now(), f.setup.Now().Add(rescueSessionLifetime)
	}
	cookie, s, err := f.sessions.Attach(ctx, code, browser, tie, h.Identity, state.Choose)
	if err != nil {
		return err
	}
	c.setSessionCookie(cookie)
	f.setup.loginJar(f.ring, c.Origin).Clear(c.W, c.R, h.Cookie())
	f.last.write(c, s.ID, s.Subjects(), cookie.Expires)
	if _, err := c.R.Cookie(f.setup.Cookies.Retry(c.Origin)); err == nil {
		c.setCookie(f.setup.Cookies.Retry(c.Origin), "", time.Time{})
	}
	f.audit.Login(c.R, h, s.ID)
	c.relog()
	return c.redirect(web.Link{Origin: c.Origin, Rest: state.Link}.String())
}

func (f *finisher) handoff(c *Call, code string) (*people.Handoff, error) {
	h, err := f.logins.Handoff(c.R.Context(), code)
	if h == nil && err == nil {
		err = people.CodeUsed().Offer("", "Continue", c.Origin.String()+"/")
	}
	return h, err
}

func (c *Call) finishing(h *people.Handoff, tabs string) people.Browser {
	b := c.browser()
	b.Began, b.Tabs = h.Began, tabs
	return b
}

// checkBrowser lets a login that we began end only in the browser that began it.
func (f *finisher) checkBrowser(c *Call, h *people.Handoff) (pending.State, error) {
	if h.Origin != c.Origin.String() {
		return pending.State{}, refusal.New(refusal.UnknownRequest, "the hand-off code is for %s, not %s", h.Origin, c.Origin)
	}
	state, ok := f.setup.loginJar(f.ring, c.Origin).Load(c.R, h.Cookie())
	if !ok && h.Login == "" {
		return pending.State{Link: h.Link, Choose: h.Org}, nil
	}
	if !ok {
		missing := refusal.New(refusal.UnknownRequest, "the browser sent no valid cookie for this login: cookies are blocked, or it began elsewhere")
		return state, f.peers.Blame(c.R.Context(), missing).Offer(refusal.LoginURL, "Try again", f.setup.LoginURL(c.Retry.Login))
	}
	// Sending the browser on to a route that would send it back is how loops begin.
	if short := state.StepUp.Unmet(h.Identity, f.setup.Now()); short != "" {
		f.setup.loginJar(f.ring, c.Origin).Clear(c.W, c.R, h.Cookie())
		return state, refusal.New(refusal.StepUpFailed, "%s", short).Offer("", "Try again", web.Link{Origin: c.Origin, Rest: state.Link}.String())
	}
	return state, nil
}

// askFirst shows a page in place of a login that the visitor did not begin, if it
// would replace another user or is a rescue. A link preview then uses up nothing.
func (f *finisher) askFirst(c *Call, h *people.Handoff, tie people.Tie) (asked bool, err error) {
	page := pages.Confirm{Action: c.R.URL.RequestURI(), Button: "Continue as " + h.Label}
	if rescue := h.Identity.Rescue; rescue != nil {
		page.Title = "Rescue sign-in"
		page.Message = fmt.Sprintf("This link signs you in for one hour as %s, with the role %s. It works once, and its use is logged.", h.Label, rescue.Name)
		return true, f.pages.Render(c.W, http.StatusOK, page)
	}
	rival, err := f.sessions.Rival(c.R.Context(), c.browser(), tie, h.Identity)
	if rival == nil {
		return false, err
	}
	c.Failure.Error = refusal.New(refusal.SessionConflict, "the IdP began a login in a browser where %q is signed in", rival.Subject())
	f.refuser.Report(c.W, c.R, c.Failure)
	page.Title = refusal.SessionConflict.Title()
	page.Message = c.Failure.Message() + " Continue only if " + h.Label + " is you: it signs them out."
	page.Cancel = pages.Link{Label: "Stay as I am", URL: c.Origin.String() + "/"}
	return true, f.pages.Render(c.W, refusal.SessionConflict.Status(), page)
}

// serveJoin tells another host's login which session the browser has on `url`, making one if need be.
func (f *finisher) serveJoin(c *Call) error {
	query := c.R.URL.Query()
	code := query.Get("code")
	tabs, ok := f.ring.Open("join "+code, query.Get("proof"))
	if !ok || c.Origin != f.setup.Hub {
		return f.peers.Blame(c.R.Context(), refusal.New(refusal.UnknownRequest, "no origin of ours sent the browser here"))
	}
	h, err := f.handoff(c, code)
	if err != nil {
		return err
	}
	back, ok := f.setup.Origins.ParseLink(h.Origin, f.setup.Hub)
	if !ok {
		return refusal.Host(h.Origin)
	}
	cookie, tie, err := f.sessions.Join(c.R.Context(), c.finishing(h, string(tabs)), h.Identity)
	if err != nil {
		return err
	}
	plain, err := json.Marshal(tie)
	if err != nil {
		return err
	}
	c.setSessionCookie(cookie)
	// A login that the IdP began over another user may yet be declined.
	if before, _ := f.last.read(&c.credentials); h.Login != "" || before != tie.Session {
		f.last.write(c, tie.Session, []string{h.Identity.Subject()}, cookie.Expires)
	}
	return c.redirect(f.setup.FinishURL(back.Origin, h.Cookie(), url.Values{"code": {code}, "tie": {f.ring.Seal("tie "+code, plain)}}))
}

// keepFragment adds the fragment to a login's link. It comes in a header, which no other site can send.
func (f *finisher) keepFragment(c *Call, loginID, fragment string) error {
	jar := f.setup.loginJar(f.ring, c.Origin)
	state, ok := jar.Load(c.R, loginID)
	if ok && strings.HasPrefix(fragment, "#") && !strings.Contains(state.Link, "#") {
		if state.Link += fragment; len(state.Link) > web.MaxLink {
			return refusal.New(refusal.TooLarge, "the link has %d bytes with its fragment, which is dropped", len(state.Link)).Fix("None.")
		}
		jar.Save(c.W, c.R, loginID, state)
	}
	exchange.Answer(c.W, http.StatusNoContent, nil)
	return nil
}
