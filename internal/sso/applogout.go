package sso

import (
	"cmp"
	"context"
	"net/http"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/gate/pass"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

// AppLogout answers a request for the app's own logout link, and ends our session too.
// app hands the request to the app. It is nil if the request may not pass.
func (r *Router) AppLogout(
	w http.ResponseWriter, req *http.Request, met *pass.Request, app func(http.ResponseWriter) error,
) error {
	if !exchange.IsOwnDoing(req, met.Origin) { // another site may have linked here, so our page asks first
		pages.Redirect(w, http.StatusSeeOther, r.links.URL(met.Origin, "logout"))
		return nil
	}
	// The app may change the request, and the client may leave, before our session has ended.
	c := r.callAtRoute(w, req.Clone(context.WithoutCancel(req.Context())), met)
	c.failure.title = logoutFailed
	if app != nil && !exchange.WantsPage(req) {
		return r.logouts.relayAppLogout(c, app)
	}
	if app != nil {
		// Of the app's answer, only the cookies reach the browser.
		answer := headersOnly{}
		if err := app(answer); err != nil {
			r.log.Warn("the app's logout link failed; our logout goes on", zap.Error(err))
		}
		w.Header()["Set-Cookie"] = append(w.Header()["Set-Cookie"], answer["Set-Cookie"]...)
	}
	if err := r.logouts.signOut(c, ""); err != nil {
		return c.refuse(err)
	}
	return nil
}

// relayAppLogout is for a script, which waits for the app's answer and cannot visit an IdP.
// It clears our cookies in that answer, and ends the session here alone.
func (l *logouts) relayAppLogout(c *Call, app func(http.ResponseWriter) error) error {
	appErr := app(exchange.EditLast(c.W, func(header http.Header) {
		c.W = headersOnly(header)
		l.cookies.forgetSession(c)
	}))
	_, err := l.endOwnSession(c)
	return cmp.Or(appErr, err)
}

// headersOnly is a writer that keeps nothing else.
type headersOnly http.Header

func (h headersOnly) Header() http.Header       { return http.Header(h) }
func (headersOnly) WriteHeader(int)             {}
func (headersOnly) Write(p []byte) (int, error) { return len(p), nil }
func (headersOnly) Flush()                      {}
