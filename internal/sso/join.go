package sso

import (
	"encoding/json"
	"net/url"

	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// These are the hops of a login on another host than `url`, as in the diagram in finish.go.

// sendToJoin sends the browser to `url`, with a proof that it has passed checkBrowser.
func (f *finisher) sendToJoin(c *Call, h *handoff) error {
	tabs := f.cookies.logins(c.Origin).Tabs(c.R)
	query := url.Values{"code": {h.code}, "proof": {f.ring.Seal("join "+h.code, []byte(tabs))}}
	return c.redirect(f.links.URL(f.links.Hub, "join?") + query.Encode())
}

// serveJoin tells another host's login which session the browser has on `url`, making one if need be.
func (f *finisher) serveJoin(c *Call) error {
	query := c.R.URL.Query()
	tabs, ok := f.ring.Open("join "+query.Get("code"), query.Get("proof"))
	if !ok || c.Origin != f.links.Hub {
		return f.peers.Blame(c.R.Context(),
			refusal.New(refusal.UnknownRequest, "no origin of ours sent the browser here"))
	}
	h, err := findHandoff(c)
	if err != nil {
		return err
	}
	back, ok := f.links.Origins.ParseLink(h.Origin, f.links.Hub)
	if !ok {
		return refusal.Host(h.Origin)
	}
	cookie, tie, err := c.Records.Sessions.Join(c.R.Context(), h.browser(c, string(tabs)), h.Identity)
	if err != nil {
		return err
	}
	encodedTie, err := json.Marshal(tie)
	if err != nil {
		return err
	}
	f.cookies.setSession(c, cookie)
	// A login that the IdP began over another user may yet be declined.
	if lastSession, _ := f.lastUser.read(&c.credentials); h.isSolicited() || lastSession != tie.Session {
		f.lastUser.write(c, tie.Session, []string{h.Identity.Subject()}, cookie.Expires)
	}
	answer := url.Values{"code": {h.code}, "tie": {f.ring.Seal("tie "+h.code, encodedTie)}}
	return c.redirect(f.links.FinishURL(back.Origin, h.LoginID(), answer))
}

// readTie sets h.tie from the answer of serveJoin.
func (f *finisher) readTie(c *Call, h *handoff) error {
	encoded, ok := f.ring.Open("tie "+h.code, c.R.URL.Query().Get("tie"))
	if !ok || json.Unmarshal(encoded, &h.tie) != nil {
		return f.peers.Blame(c.R.Context(),
			refusal.New(refusal.UnknownRequest, "the answer from %s is not ours", f.links.Hub))
	}
	return nil
}
