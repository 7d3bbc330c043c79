package caddysaml

import (
	"context"
	"net/http"
	"net/url"
	"regexp"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/assertion"
	"github.com/caddysaml/caddy-saml/internal/pages"
	"github.com/caddysaml/caddy-saml/internal/pending"
	"github.com/caddysaml/caddy-saml/internal/person"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/session"
	"github.com/caddysaml/caddy-saml/internal/site"
	"github.com/caddysaml/caddy-saml/internal/throttle"
)

// target is where a login leads.
type target struct {
	// link lacks the path of a login that we began: that is in the browser's cookie.
	link site.Link
	org  string
	// request is the zero Request if the IdP began the login.
	request pending.Request
}

// serveACS takes the IdP's post. That comes from another site and so without our
// cookies: the browser is checked, and the session made, one redirect later, in serveFinish.
func (a *App) serveACS(c *call) error {
	c.failure.atLogin = true
	to := target{link: c.connection.landing}
	err := a.consume(c, &to)
	if err == nil {
		return nil
	}
	if refused := refusal.From(err); len(refused.Offers) == 0 {
		return refused.Offer(refusal.LoginURL, "Try again", a.loginURL(login{link: to.link, org: to.org, among: []string{c.connection.Name}}))
	}
	return err
}

func (a *App) consume(c *call, to *target) error {
	ctx, conn := c.r.Context(), c.connection
	var relayState string
	var verified *assertion.Assertion
	err := a.verifyPost(c, assertion.MaxBody, func(form url.Values) (check, error) {
		relayState = form.Get("RelayState")
		if conn.Serves.Empty() {
			return nil, a.overridden(conn, a.relayTarget(conn, relayState).login())
		}
		if len(form["SAMLResponse"]) != 1 {
			return nil, refusal.New(refusal.MalformedResponse, "expected one SAMLResponse field in the form, got %d", len(form["SAMLResponse"]))
		}
		xml, err := assertion.DecodePost(form.Get("SAMLResponse"))
		return func(v *assertion.Verifier) (err error) {
			verified, err = v.Verify(xml, now())
			return err
		}, err
	})
	if err != nil {
		return err
	}

	at := now()
	if verified.InResponseTo != "" {
		err = a.solicitedTarget(ctx, conn, verified.InResponseTo, at, to)
	} else {
		*to = a.relayTarget(conn, relayState)
		if conn.config.IdPInitiated == "restart" && !pending.IsOurs(relayState) {
			restart := to.login()
			restart.among = []string{conn.Name}
			pages.Redirect(c.w, http.StatusSeeOther, a.loginURL(restart))
			return nil
		}
		err = conn.checkUnsolicited(relayState)
	}
	if err != nil {
		return err
	}
	m, err := a.mapLogin(conn, verified, *to, at)
	if m.profile.User != "" {
		c.failure.subject = m.profile.Subject()
	}
	if err != nil {
		return err
	}
	code, err := a.storeLogin(ctx, conn, verified, m, *to, at)
	if err != nil {
		return err
	}
	pages.Redirect(c.w, http.StatusSeeOther, a.finishURL(to.link.Origin, to.request.Login, url.Values{"code": {code}}))
	return nil
}

func (t target) login() login { return login{link: t.link, org: t.org, choose: t.org != ""} }

// check verifies a message against an IdP's keys.
type check func(*assertion.Verifier) error

// verifyPost reads a form within the limits, and runs the check that parse makes of it.
func (a *App) verifyPost(c *call, limit int64, parse func(url.Values) (check, error)) error {
	return c.connection.queue.Do(c.w, c.r, limit, func(body []byte, turn throttle.Turn) error {
		var verify check
		err := turn(func() error {
			form, err := url.ParseQuery(string(body))
			if err != nil {
				return refusal.New(refusal.MalformedResponse, "the body is not a form: %v", err)
			}
			verify, err = parse(form)
			return err
		})
		if err != nil {
			return err
		}
		return a.verifyWithKeys(c.r.Context(), c.connection, func(v *assertion.Verifier) error {
			return turn(func() error { return verify(v) })
		})
	})
}

// verifyWithKeys runs verify, and once more if an unknown key leads to new metadata.
func (a *App) verifyWithKeys(ctx context.Context, conn *connection, verify check) error {
	metadata, err := conn.metadata(ctx)
	if err != nil {
		return err
	}
	if err = verify(conn.verifier(a.pairs, metadata)); !assertion.UnknownKey(err) {
		return err
	}
	conn.source.Refresh(ctx)
	if latest := conn.source.Status().Metadata; latest != metadata {
		return verify(conn.verifier(a.pairs, latest))
	}
	return err
}

// solicitedTarget reads the request that a response answers (SAML Profiles §4.1.4.3).
func (a *App) solicitedTarget(ctx context.Context, conn *connection, id string, at time.Time, to *target) error {
	request, ok := pending.ParseRequest(a.ring, conn.Name, id)
	if !ok {
		return a.unknownRequest(ctx, refusal.New(refusal.UnknownRequest, "InResponseTo %.80q is no request of this connection", id).
			Fix("Start the login at this site. If the IdP answers another service's requests here, give that service its own application."))
	}
	link, ok := a.origins.ParseLink(request.Origin+"/", a.hub)
	if !ok {
		return refusal.New(refusal.UnknownRequest, "the login began on %s, which is no longer one of the origins", request.Origin)
	}
	*to = target{link, request.Org, request}
	if age := at.Sub(request.Issued); age > pending.Lifetime {
		return refusal.New(refusal.UnknownRequest, "the login began %s ago, and the limit is %s", age.Round(time.Second), pending.Lifetime)
	}
	return nil
}

// unknownRequest blames differing keys if they can be the cause.
func (a *App) unknownRequest(ctx context.Context, otherwise *refusal.Error) *refusal.Error {
	if mismatch := a.keyMismatch(ctx); mismatch != nil {
		return mismatch
	}
	return otherwise
}

func (c *connection) checkUnsolicited(relayState string) error {
	switch {
	case c.config.IdPInitiated == "" || c.config.IdPInitiated == "accept":
		return nil
	case pending.IsOurs(relayState): // restarting this would loop
		return refusal.New(refusal.Unsolicited, "the IdP answered our request without a signed InResponseTo").
			Fix("Have the IdP send InResponseTo, or set `idp_initiated accept`.")
	case c.config.IdPInitiated == "restart":
		return nil
	}
	return refusal.New(refusal.Unsolicited, "the assertion has no InResponseTo, and idp_initiated is refuse")
}

var plainID = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]*$`)

// relayTarget reads the RelayState of a login that the IdP began: a deep link, an organization, or neither.
func (s *setup) relayTarget(conn *connection, relayState string) target {
	if link, ok := s.origins.ParseLink(relayState, conn.home); ok && len(link.Rest) <= site.MaxLink {
		return target{link: link}
	}
	to := target{link: conn.landing}
	// Everything is in the reach `*`, and open without a map. Junk must not become X-Org there.
	isOrg := s.directory.Knows(relayState) || conn.Rules.Reach.Listed() != nil || len(conn.Rules.Maps) > 0 && plainID.MatchString(relayState)
	if isOrg && conn.Rules.Reach.Has(relayState) {
		to.org = relayState
		if link, ok := s.organizationLink(to.org, conn.home); ok {
			to.link = link
		}
	}
	return to
}

// mapLogin holds every check that needs neither the store nor the browser, so that `explain` runs it too.
func (a *App) mapLogin(conn *connection, verified *assertion.Assertion, to target, at time.Time) (*mapped, error) {
	if conn.Serves.Empty() || to.org != "" && !conn.Serves.Has(to.org) {
		return new(mapped), a.overridden(conn, to.login())
	}
	return a.mapAssertion(conn, verified, to.org, at)
}

// storeLogin uses up the assertion, replaces the subject's grants, and returns the hand-off code.
func (a *App) storeLogin(ctx context.Context, conn *connection, verified *assertion.Assertion, m *mapped, to target, at time.Time) (string, error) {
	newFormat, err := a.checkFormat(ctx, conn, verified.NameID)
	if err != nil {
		return "", err
	}
	l := session.Login{Profile: m.profile, Listed: a.console != nil}
	if listed := at.Add(30 * day); l.Listed && listed.After(l.Profile.Keep) { // the members page shows a month of logins
		l.Profile.Keep = listed
	}
	l.Handoff = session.Handoff{Identity: m.identity, Origin: to.link.Origin.String(), Login: to.request.Login, Began: to.request.Issued, Label: m.profile.Label()}
	l.Uses = []session.Once{{ // SAML Profiles §4.1.4.5
		Name: "assertion " + conn.Name + " " + verified.ID, Until: verified.UsableUntil,
		Again: refusal.New(refusal.Replayed, "the assertion %.100q has been used", verified.ID),
	}}
	if to.request.Login != "" {
		l.Uses = append(l.Uses, session.Once{
			Name: "request " + to.request.Login, Until: to.request.Issued.Add(pending.Lifetime + time.Minute),
			Again: refusal.New(refusal.UnknownRequest, "the request has been answered by another assertion"),
		})
	} else {
		l.Handoff.Link, l.Handoff.Org = to.link.Rest, to.org
	}
	code, before, err := a.keeper.Accept(ctx, l)
	if err != nil {
		return "", err
	}
	a.auditGrantChange(conn, before, m)
	if len(m.warnings) > 0 {
		a.log.Warn("login has warnings", zap.String("subject", m.profile.Subject()), zap.Strings("warnings", m.warnings))
	}
	if err := a.checkOpensAny(ctx, conn, m); err != nil {
		return "", err
	}
	if newFormat != "" {
		err = a.keeper.SetFormat(ctx, conn.Name, newFormat)
	}
	return code, err
}

// checkFormat refuses a change of NameID format, after which one person's
// identifier could be another's. It returns the format if that is yet to be recorded.
func (a *App) checkFormat(ctx context.Context, conn *connection, name assertion.NameID) (string, error) {
	if conn.config.SubjectAttribute != "" {
		return "", nil
	}
	format := person.Format(name)
	known, err := a.keeper.Format(ctx, conn.Name)
	switch {
	case err != nil || known == format:
		return "", err
	case known == "" || format == formatURN(conn.config.AcceptNameIDFormat):
		return format, nil
	}
	return "", refusal.New(refusal.NameIDFormatChanged, "this connection has used the NameID format %q, and now sends %.200q", known, format).
		Fix("Undo the change at the IdP. To keep it, add `accept_name_id_format " + clip(format) + "` to the connection and reload; apps will then see new X-User values.")
}

func (a *App) checkOpensAny(ctx context.Context, conn *connection, m *mapped) error {
	admitted := conn.Rules.Index(m.grants).OpensAny(conn.Serves)
	if a.console != nil {
		var err error
		if admitted, err = a.console.Welcome(ctx, conn.Connection, &m.profile); err != nil {
			return err
		}
	}
	if !admitted {
		return m.noGrants()
	}
	return nil
}
