package sso

import (
	"cmp"
	"net/http"
	"slices"
	"strings"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/console"
	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/store/record"
	"github.com/caddysaml/caddy-saml/internal/web"
	"github.com/caddysaml/caddy-saml/internal/web/budget"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

// maxSessionsShown bounds the account page.
const maxSessionsShown = 100

// account serves the signed-in user's own pages.
type account struct {
	setup    *Setup
	start    *starter
	callers  *caller.Finder
	sessions *people.Sessions
	// console is nil if it is off.
	console *console.Console
	pages   *pages.Set
	audit   audit.Log
	last    lastUser
}

// signedIn returns the caller. For nobody it returns nil, having asked for a login, for org if that is not "".
func (a *account) signedIn(c *Call, org string) (*access.Caller, error) {
	v, err := a.callers.Find(c.R.Context(), &c.credentials, c.Origin, a.setup.Now())
	if err != nil {
		return nil, err
	}
	if v != nil && (org == "" || slices.ContainsFunc(v.Principals, func(p *access.Principal) bool { return p.Serves.Has(org) })) {
		c.Failure.Subject = v.Principals[0].Subject
		c.answer.Tenant = budget.For(v.Principals[0].Profile.Connection)
		return v.Caller, nil
	}
	l := Login{Link: web.Link{Origin: c.Origin, Rest: a.setup.Prefix + "/"}, Org: org}
	if c.R.Method == http.MethodGet {
		l.Link.Rest = exchange.SentTarget(c.R)
	}
	logins := a.setup.Directory.Logins(org, nil)
	if len(logins) == 0 {
		return nil, a.setup.noLogin(l)
	}
	c.Failure.Error = refusal.New(refusal.LoginRequired, "no session")
	return nil, a.start.askForLogin(c.W, c.R, l, logins, c.Failure)
}

// inBrowser serves a page that is about a session, once the caller has one.
func (a *account) inBrowser(serve func(*Call, *access.Caller) error) func(*Call) error {
	return func(c *Call) error {
		caller, err := a.signedIn(c, "")
		switch {
		case caller == nil:
			return err
		case caller.Token != nil:
			return refusal.New(refusal.Forbidden, "an access token has no session").Fix("Sign in with a browser.")
		}
		return c.buildPage(budget.SmallWork, func() error { return serve(c, caller) })
	}
}

// serveAccount shows the user's page, which is also the organization chooser.
func (a *account) serveAccount(c *Call, caller *access.Caller) error {
	newest, returnTo := &caller.Principals[0].Profile, c.R.URL.Query().Get("return_to")
	page := pages.Account{
		Name: cmp.Or(newest.Name, newest.Label()), AsTester: caller.Session.AsTester, Choosing: returnTo != "",
		OtherLogin: len(a.setup.Directory.Logins("", nil)) > len(caller.Principals), Home: "/",
	}
	if page.Choosing {
		page.ReturnTo = c.returnTo(returnTo).String()
		page.Home = page.ReturnTo
	}
	var more []string
	if a.console != nil {
		var err error
		page.Nav = a.console.Nav(caller)
		if more, err = a.console.CreatedSites(c.R.Context(), caller); err != nil {
			return err
		}
	}
	for _, org := range a.setup.Directory.Choices(caller, more) {
		d, _ := a.setup.Directory.Decide(caller, new(access.Policy), access.Scope{Org: org}, a.setup.Now())
		if d != nil {
			page.Orgs = append(page.Orgs, pages.Choice{ID: org, Label: a.setup.Directory.Catalog.DisplayName(org), Note: strings.Join(d.Roles, ", "), Current: org == caller.Session.Org})
		}
	}
	page.CanViewAs = !page.AsTester && caller.MayViewAsTester()
	for _, p := range caller.Principals {
		page.AnyOrg = page.AnyOrg || p.OpensEverything() && len(page.Orgs) > 0
		page.Identities = append(page.Identities, pages.Identity{User: p.Profile.Label(), Connection: p.Connection.DisplayName, Expires: p.Expires})
	}
	sessions, err := a.sessionsOf(c, caller)
	if err != nil {
		return err
	}
	for _, s := range sessions {
		page.Sessions = append(page.Sessions, pages.Session{ID: s.ID, Agent: s.Agent, Created: s.Created, Current: s.ID == caller.Session.ID})
	}
	return a.pages.Render(c.W, http.StatusOK, page)
}

func (a *account) sessionsOf(c *Call, caller *access.Caller) (all []people.Session, err error) {
	for _, p := range caller.Principals {
		sessions, _, err := a.sessions.List(c.R.Context(), people.Filter{Subject: p.Subject}, "", maxSessionsShown)
		if err != nil {
			return nil, err
		}
		all = append(all, sessions...)
	}
	slices.SortFunc(all, func(a, b people.Session) int {
		return cmp.Or(b.Created.Compare(a.Created), strings.Compare(a.ID, b.ID))
	})
	return slices.CompactFunc(all, func(a, b people.Session) bool { return a.ID == b.ID }), nil
}

func (a *account) serveChoice(c *Call, caller *access.Caller) error {
	org := strings.TrimSpace(c.R.FormValue("org"))
	if !caller.Opens(org) {
		return refusal.New(refusal.NoAccess, "organization %.200q is not open to this session", org).Offer("", "Choose another", a.setup.URL(c.Origin, ""))
	}
	if err := a.sessions.Change(c.R.Context(), caller.Session.ID, func(s *people.Session) { s.Org = org }); err != nil {
		return err
	}
	link, ok := a.setup.OrganizationLink(org, c.Origin)
	if returnTo := c.R.FormValue("return_to"); returnTo != "" || !ok {
		link = c.returnTo(returnTo)
	}
	return c.redirect(link.String())
}

func (a *account) serveEndSession(c *Call, caller *access.Caller) error {
	id := c.R.FormValue("end")
	if !record.IsID(id) {
		return refusal.New(refusal.BadRequest, "the field `end` is not a session's ID")
	}
	for _, p := range caller.Principals {
		ended := func(s people.Session) {
			a.audit.End(c.R, "logout", s)
			a.last.noteLogout(c, s.ID)
		}
		if err := a.sessions.End(c.R.Context(), people.Filter{ID: id, Subject: p.Subject}, ended); err != nil {
			return err
		}
	}
	return c.redirect(a.setup.URL(c.Origin, ""))
}

func (a *account) serveViewAs(c *Call, caller *access.Caller) error {
	role := c.R.FormValue("role")
	if role != "" && (role != grant.Tester || !caller.MayViewAsTester()) {
		return refusal.New(refusal.Forbidden, "only an admin can view as another role, and only as %s; asked for %.40q", grant.Tester, role).Fix("None.")
	}
	if err := a.sessions.Change(c.R.Context(), caller.Session.ID, func(s *people.Session) { s.AsTester = role != "" }); err != nil {
		return err
	}
	a.audit.Info("view_as", zap.String("subject", c.Failure.Subject), zap.String("role", role), zap.String("session", caller.Session.ID), audit.ClientIP(c.R))
	return c.redirect(c.returnTo(cmp.Or(c.R.FormValue("return_to"), a.setup.Prefix+"/")).String())
}

func (a *account) serveConsole(c *Call) error {
	caller, err := a.signedIn(c, console.LoginOrg(c.path, c.R))
	if caller == nil {
		return err
	}
	r := &console.Request{Request: c.R, Path: c.path, Origin: c.Origin, Caller: caller, ClientIP: audit.ClientIP(c.R)}
	return c.buildPage(budget.SmallWork, func() error { return a.console.Serve(c.W, r) })
}
