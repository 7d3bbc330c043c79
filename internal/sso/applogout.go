package sso

import (
	"cmp"
	"context"
	"net/http"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/gate/pass"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

// AppLogout answers a request for the app's own logout link. app hands it to the app; it is nil if the request may not pass.
func (rt *Router) AppLogout(w http.ResponseWriter, r *http.Request, q *pass.Ask, app func(http.ResponseWriter) error) error {
	if !exchange.IsOwnDoing(r, q.Origin) {
		pages.Redirect(w, http.StatusSeeOther, rt.setup.URL(q.Origin, "logout"))
		return nil
	}
	sent := r.Clone(context.WithoutCancel(r.Context()))
	c := &Call{W: w, R: sent, Origin: q.Origin, credentials: q.Credentials, setup: rt.setup, logger: rt.log, Failure: Failure{title: logoutFailed}}
	if app != nil && !exchange.WantsPage(r) { // a script waits for the app's answer, and cannot visit an IdP
		err := app(exchange.EditLast(w, func(h http.Header) {
			c.W = headersOnly(h)
			c.forgetBrowser()
		}))
		_, failed := rt.leave.endOwn(c)
		return cmp.Or(err, failed)
	}
	if app != nil {
		answer := headersOnly{}
		if err := app(answer); err != nil {
			rt.log.Warn("the app's logout link failed; our logout goes on", zap.Error(err))
		}
		w.Header()["Set-Cookie"] = append(w.Header()["Set-Cookie"], answer["Set-Cookie"]...)
	}
	if err := rt.leave.signOut(c, ""); err != nil {
		c.Failure.Error = refusal.From(err)
		return rt.refuser.Refuse(w, sent, c.Failure)
	}
	return nil
}

// headersOnly is a writer that keeps nothing else.
type headersOnly http.Header

func (w headersOnly) Header() http.Header       { return http.Header(w) }
func (headersOnly) WriteHeader(int)             {}
func (headersOnly) Write(p []byte) (int, error) { return len(p), nil }
func (headersOnly) Flush()                      {}
