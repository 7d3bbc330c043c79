package sso

import (
	"cmp"
	"net/http"
	"net/url"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
)

// serveSLO takes an IdP's logout request or response. It reads no cookie: these often come in a frame.
func (lv *leaver) serveSLO(c *Call) error {
	c.Failure.title = logoutFailed
	message, isResponse, err := lv.verifyLogout(c)
	if err == nil && !isResponse {
		return lv.obeyLogout(c, message)
	}
	if err == nil {
		err = lv.continueLogout(c, message)
	}
	if err == nil || !isResponse || !exchange.WantsPage(c.R) {
		return err
	}
	// The session here ended before the IdP was asked. The logout page says truly whether it did.
	c.Failure.Error = refusal.From(err)
	lv.refuser.Report(c.W, c.R, c.Failure)
	return c.redirect(lv.setup.URL(c.Connection.Home, "logout"))
}

func (lv *leaver) continueLogout(c *Call, message *assertion.Logout) error {
	l, err := lv.logins.TakeLogout(c.R.Context(), c.Connection.Name, message.InResponseTo)
	if err != nil {
		return err
	}
	if l == nil {
		return refusal.New(refusal.UnknownRequest, "InResponseTo %.80q is no open logout of this connection", message.InResponseTo).
			Fix("None if the visitor reloaded the page: their session here had already ended.")
	}
	if !message.Success {
		l.Partial = true
		c.logger.Warn("the IdP did not complete single logout", zap.String("connection", c.Connection.Name), zap.String("status", audit.Clip(message.Status)))
	}
	return lv.logOutAtIdPs(c, *l)
}

func (lv *leaver) verifyLogout(c *Call) (message *assertion.Logout, isResponse bool, err error) {
	if c.R.Method == http.MethodPost {
		err = c.VerifyPost(lv.ring.Pairs, 2*assertion.MaxLogout, func(form url.Values) (Check, error) {
			isResponse = form.Has("SAMLResponse")
			return func(v *assertion.Verifier) (err error) {
				message, err = v.VerifyPostLogout(form, lv.setup.Now())
				return err
			}, nil
		})
		return message, isResponse, err
	}
	err = c.verifyRedirect(lv.ring.Pairs, func(v *assertion.Verifier) (err error) {
		message, err = v.VerifyRedirectLogout(c.R.URL.RawQuery, lv.setup.Now())
		return err
	})
	return message, c.R.URL.Query().Has("SAMLResponse"), err
}

// obeyLogout ends the sessions that the IdP names, with all their identities, and answers it (SAML Profiles §4.4.3.4).
func (lv *leaver) obeyLogout(c *Call, request *assertion.Logout) error {
	ctx, conn := c.R.Context(), c.Connection
	// A resent request could end a session that began after it. It is used up only
	// once it has been obeyed, so that the IdP can try again if the store fails.
	once := people.Once{
		Name: "logout " + conn.Name + " " + request.ID, Until: request.UsableUntil,
		Again: refusal.New(refusal.Replayed, "the LogoutRequest %.100q has been used", request.ID),
	}
	if err := lv.logins.Unused(ctx, once); err != nil {
		return err
	}
	ended, err := lv.sessions.EndNamed(ctx, conn.Name, request)
	if err != nil {
		return err
	}
	for _, s := range ended {
		lv.note(c, "idp_logout", s)
	}
	if err := lv.logins.Use(ctx, once); err != nil {
		return err
	}
	metadata, err := conn.Metadata(ctx)
	if err != nil {
		return err
	}
	if request.Asynchronous || metadata.SLO == (idp.Endpoint{}) {
		return lv.showSignedOut(c, cmp.Or(c.Origin, conn.Home), false)
	}
	response, err := conn.Sender(lv.ring.Pairs, metadata).LogoutResponse(request.ID, request.RelayState, true, lv.setup.Now())
	if err != nil {
		return err
	}
	return lv.sendLogout(c, response)
}
