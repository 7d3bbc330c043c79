package sso

import (
	"cmp"
	"net/http"
	"net/url"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/saml/idp"
	"github.com/caddysaml/caddy-saml/internal/saml/outbound"
	"github.com/caddysaml/caddy-saml/internal/store/record"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

// logoutLifetime is how long we wait for an IdP to answer a LogoutRequest.
const logoutLifetime = 15 * time.Minute

// beginSingleLogout follows the end of a session here. ended is nil if none was found.
func (l *logouts) beginSingleLogout(c *Call, ended *people.Session, returnTo string) error {
	logout := people.Logout{Origin: c.Origin.String(), Then: returnTo, Partial: ended == nil}
	if ended != nil {
		logout.Remaining = ended.Identities
	}
	return l.sendToNextIdP(c, logout)
}

// sendToNextIdP sends the browser to the next IdP that has single logout, or else to the last page.
func (l *logouts) sendToNextIdP(c *Call, logout people.Logout) error {
	for len(logout.Remaining) > 0 {
		id := logout.Remaining[0]
		logout.Remaining = logout.Remaining[1:]
		if !id.Kind().Traits().HasConnection {
			continue
		}
		logout.Asked = id.Connection
		request, err := l.newLogoutRequest(c, id, logout)
		if err != nil {
			c.log.Warn("single logout is skipped", zap.String("connection", id.Connection), zap.Error(err))
		}
		if request.URL != "" {
			return sendLogoutMessage(c, request)
		}
		logout.Partial = true
	}

	origin := l.links.Hub
	if link, ok := l.links.Origins.ParseLink(logout.Origin, l.links.Hub); ok {
		origin = link.Origin
	}
	if last := l.lastPage(origin, logout.Then); last != "" {
		return c.redirect(last)
	}
	if c.Connection == nil || logout.Partial {
		return showSignedOut(c, origin, logout.Partial)
	}
	// Leaving the IdP's answer out of the address bar lets the page be reloaded.
	return c.redirect(l.links.URL(origin, "logout?complete"))
}

// newLogoutRequest returns the request for id's IdP, and stores logout until that answers.
// It returns the zero Message if the IdP cannot be asked, or is not to be.
func (l *logouts) newLogoutRequest(c *Call, id people.Identity, logout people.Logout) (outbound.Message, error) {
	conn := c.Connections.Named(id.Connection)
	if conn == nil || !conn.SingleLogout || id.NameID.Value == "" {
		return outbound.Message{}, nil
	}
	metadata, err := conn.Metadata(c.R.Context())
	if err != nil || metadata.SLO.URL == "" {
		return outbound.Message{}, err
	}
	requestID := "_" + record.NewID() + record.NewID()
	if err := c.Records.Logins.SaveLogout(c.R.Context(), requestID, logout, c.now().Add(logoutLifetime)); err != nil {
		return outbound.Message{}, err
	}
	return conn.Sender(l.ring.Pairs, metadata).LogoutRequest(requestID, id.NameID, id.SessionIndex, "", c.now())
}

// sendLogoutMessage sends the browser to the IdP, by the message's binding.
func sendLogoutMessage(c *Call, message outbound.Message) error {
	if message.Form != nil {
		return c.render(http.StatusOK, pages.Leave{URL: message.URL, Form: message.Form, Logout: true})
	}
	return c.redirect(message.URL)
}

// serveSLO takes an IdP's logout request or response. It reads no cookie: these often come in a frame.
func (l *logouts) serveSLO(c *Call) error {
	c.failure.title = logoutFailed
	message, isResponse, err := l.verifyLogoutMessage(c)
	if !isResponse {
		if err != nil {
			return err
		}
		return l.takeLogoutRequest(c, message)
	}
	if err == nil {
		err = l.takeLogoutResponse(c, message)
	}
	if err == nil || !exchange.WantsPage(c.R) {
		return err
	}
	// The session here ended before the IdP was asked. The logout page says truly whether it did.
	c.report(err)
	return c.redirect(l.links.URL(c.Connection.Home, "logout"))
}

// verifyLogoutMessage reads the message by either binding. isResponse is set even if it is refused.
func (l *logouts) verifyLogoutMessage(c *Call) (message *assertion.Logout, isResponse bool, err error) {
	if c.R.Method != http.MethodPost {
		err = c.verifyRedirect(l.ring.Pairs, func(v *assertion.Verifier) (err error) {
			message, err = v.VerifyRedirectLogout(c.R.URL.RawQuery, c.now())
			return err
		})
		return message, c.R.URL.Query().Has("SAMLResponse"), err
	}
	err = c.verifyPost(l.ring.Pairs, 2*assertion.MaxLogout, func(form url.Values) (messageCheck, error) {
		isResponse = form.Has("SAMLResponse")
		return func(v *assertion.Verifier) (err error) {
			message, err = v.VerifyPostLogout(form, c.now())
			return err
		}, nil
	})
	return message, isResponse, err
}

// takeLogoutResponse goes on with the logout whose request the IdP has answered.
func (l *logouts) takeLogoutResponse(c *Call, response *assertion.Logout) error {
	logout, err := c.Records.Logins.TakeLogout(c.R.Context(), c.Connection.Name, response.InResponseTo)
	if err != nil {
		return err
	}
	if logout == nil {
		return refusal.New(refusal.UnknownRequest,
			"InResponseTo %.80q is no open logout of this connection", response.InResponseTo).
			Fix("None if the visitor reloaded the page: their session here had already ended.")
	}
	if !response.Success {
		logout.Partial = true
		c.log.Warn("the IdP did not complete single logout",
			zap.String("connection", c.Connection.Name), zap.String("status", audit.Clip(response.Status)))
	}
	return l.sendToNextIdP(c, *logout)
}

// takeLogoutRequest ends the sessions that the IdP names, with all their identities, and answers it
// (SAML Profiles §4.4.3.4).
func (l *logouts) takeLogoutRequest(c *Call, request *assertion.Logout) error {
	ctx := c.R.Context()
	conn := c.Connection
	// A resent request could end a session that began after it. It is used up only
	// once it has been obeyed, so that the IdP can try again if the store fails.
	once := people.Once{
		Name:  "logout " + conn.Name + " " + request.ID,
		Until: request.UsableUntil,
		Again: refusal.New(refusal.Replayed, "the LogoutRequest %.100q has been used", request.ID),
	}
	if err := c.Records.Logins.CheckUnused(ctx, once); err != nil {
		return err
	}
	ended, err := c.Records.Sessions.EndNamed(ctx, conn.Name, request)
	if err != nil {
		return err
	}
	for _, session := range ended {
		l.noteEnd(c, "idp_logout", session)
	}
	if err := c.Records.Logins.Use(ctx, once); err != nil {
		return err
	}

	metadata, err := conn.Metadata(ctx)
	if err != nil {
		return err
	}
	if request.Asynchronous || metadata.SLO == (idp.Endpoint{}) {
		return showSignedOut(c, cmp.Or(c.Origin, conn.Home), false)
	}
	response, err := conn.Sender(l.ring.Pairs, metadata).LogoutResponse(request.ID, request.RelayState, true, c.now())
	if err != nil {
		return err
	}
	return sendLogoutMessage(c, response)
}
