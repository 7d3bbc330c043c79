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
	links   *Links
	starter *starter
	callers *caller.Finder
	// console is nil if it is off.
	console  *console.Config
	lastUser *lastUser
	audit    audit.Log
}

// requireCaller returns the caller, who must count in org unless that is "".
// If there is none it returns nil, having answered by asking for a login, or with an error.
func (a *account) requireCaller(c *Call, org string) (*access.Caller, error) {
	found, err := c.findCaller(a.callers)
	if err != nil {
		return nil, err
	}
	counts := func(p *access.Principal) bool { return org == "" || p.Serves.Has(org) }
	if found != nil && slices.ContainsFunc(found.Principals, counts) {
		newest := found.Principals[0]
		c.failure.Subject = newest.Subject
		c.answer.Tenant = budget.For(newest.Profile.Connection)
		return found.Caller, nil
	}

	login := Login{Link: web.Link{Origin: c.Origin, Rest: a.links.Prefix + "/"}, Org: org}
	if c.R.Method == http.MethodGet {
		login.Link.Rest = exchange.SentTarget(c.R)
	}
	candidates := c.Connections.Logins(org, nil)
	if len(candidates) == 0 {
		return nil, a.links.refuseUnserved(c.Connections, login)
	}
	return nil, a.starter.askForLogin(c, login, candidates, refusal.New(refusal.LoginRequired, "no session"))
}

// withSession returns the endpoint of a page that is about a session. It calls serve only for a caller who has one.
func (a *account) withSession(serve func(*Call, *access.Caller) error) func(*Call) error {
	return func(c *Call) error {
		caller, err := a.requireCaller(c, "")
		if caller == nil {
			return err
		}
		if caller.Token != nil {
			return refusal.New(refusal.Forbidden, "an access token has no session").Fix("Sign in with a browser.")
		}
		return c.buildPage(budget.SmallWork, func() error { return serve(c, caller) })
	}
}

// serveAccount shows the user's page. With return_to, it is the organization chooser.
func (a *account) serveAccount(c *Call, caller *access.Caller) error {
	newest := &caller.Principals[0].Profile
	page := pages.Account{
		Name:       cmp.Or(newest.Name, newest.Label()),
		AsTester:   caller.Session.AsTester,
		CanViewAs:  !caller.Session.AsTester && caller.MayViewAsTester(),
		OtherLogin: len(c.Connections.Logins("", nil)) > len(caller.Principals),
		Home:       "/",
	}
	if returnTo := c.R.URL.Query().Get("return_to"); returnTo != "" {
		page.Choosing = true
		page.ReturnTo = a.links.returnTo(c, returnTo).String()
		page.Home = page.ReturnTo
	}

	var createdOrgs []string
	var err error
	if a.console != nil {
		console := c.Console(a.console)
		page.Nav = console.Nav(caller)
		createdOrgs, err = console.CreatedSites(c.R.Context(), caller)
		if err != nil {
			return err
		}
	}
	page.Orgs = orgChoices(c, caller, createdOrgs)
	page.AnyOrg = len(page.Orgs) > 0 && slices.ContainsFunc(caller.Principals, (*access.Principal).OpensEverything)
	for _, p := range caller.Principals {
		identity := pages.Identity{User: p.Profile.Label(), Connection: p.SignedInAt, Expires: p.Expires}
		page.Identities = append(page.Identities, identity)
	}
	page.Sessions, err = sessionsOf(c, caller)
	if err != nil {
		return err
	}
	return c.render(http.StatusOK, page)
}

// orgChoices lists the organizations that are open to the caller, with their roles.
// created are those made in the console.
func orgChoices(c *Call, caller *access.Caller, created []string) []pages.Choice {
	directory := c.Directory()
	var choices []pages.Choice
	for _, org := range directory.Choices(caller, created) {
		decision, _ := directory.Decide(caller, new(access.Policy), access.Scope{Org: org}, c.now())
		if decision == nil {
			continue
		}
		choices = append(choices, pages.Choice{
			ID:      org,
			Label:   directory.Catalog.DisplayName(org),
			Note:    strings.Join(decision.Roles, ", "),
			Current: org == caller.Session.Org,
		})
	}
	return choices
}

// sessionsOf lists the sessions of all the caller's subjects, newest first.
func sessionsOf(c *Call, caller *access.Caller) ([]pages.Session, error) {
	var all []pages.Session
	for _, p := range caller.Principals {
		filter := people.Filter{Subject: p.Subject}
		sessions, _, err := c.Records.Sessions.List(c.R.Context(), filter, "", maxSessionsShown)
		if err != nil {
			return nil, err
		}
		for _, s := range sessions {
			all = append(all, pages.Session{
				ID:      s.ID,
				Agent:   s.Agent,
				Created: s.Created,
				Current: s.ID == caller.Session.ID,
			})
		}
	}
	slices.SortFunc(all, func(a, b pages.Session) int {
		return cmp.Or(b.Created.Compare(a.Created), strings.Compare(a.ID, b.ID))
	})
	return slices.CompactFunc(all, func(a, b pages.Session) bool { return a.ID == b.ID }), nil
}

// serveChooseOrg sets the session's organization, and leads to return_to or else to organization_url.
func (a *account) serveChooseOrg(c *Call, caller *access.Caller) error {
	org := strings.TrimSpace(c.R.FormValue("org"))
	if !caller.Opens(org) {
		return refusal.New(refusal.NoAccess, "organization %.200q is not open to this session", org).
			Offer("", "Choose another", a.links.URL(c.Origin, ""))
	}
	choose := func(s *people.Session) { s.Org = org }
	if err := c.Records.Sessions.Change(c.R.Context(), caller.Session.ID, choose); err != nil {
		return err
	}
	returnTo := c.R.FormValue("return_to")
	if link, ok := a.links.OrganizationLink(org, c.Origin); ok && returnTo == "" {
		return c.redirect(link.String())
	}
	return c.redirect(a.links.returnTo(c, returnTo).String())
}

// serveEndSession ends the session that the form names, if one of the caller's subjects is in it.
func (a *account) serveEndSession(c *Call, caller *access.Caller) error {
	id := c.R.FormValue("end")
	if !record.IsID(id) {
		return refusal.New(refusal.BadRequest, "the field `end` is not a session's ID")
	}
	noteEnd := func(s people.Session) {
		a.audit.End(c.R, "logout", s)
		a.lastUser.noteLogout(c, s.ID)
	}
	for _, p := range caller.Principals {
		filter := people.Filter{ID: id, Subject: p.Subject}
		if err := c.Records.Sessions.End(c.R.Context(), filter, noteEnd); err != nil {
			return err
		}
	}
	return c.redirect(a.links.URL(c.Origin, ""))
}

// serveViewAs lowers the session's roles to tester or, with no role in the form, restores them.
func (a *account) serveViewAs(c *Call, caller *access.Caller) error {
	role := c.R.FormValue("role")
	if role != "" && (role != grant.Tester || !caller.MayViewAsTester()) {
		return refusal.New(refusal.Forbidden,
			"only an admin can view as another role, and only as %s; asked for %.40q", grant.Tester, role).Fix("None.")
	}
	viewAs := func(s *people.Session) { s.AsTester = role != "" }
	if err := c.Records.Sessions.Change(c.R.Context(), caller.Session.ID, viewAs); err != nil {
		return err
	}
	a.audit.Info("view_as", zap.String("subject", caller.Principals[0].Subject), zap.String("role", role),
		zap.String("session", caller.Session.ID), audit.ClientIP(c.R))
	returnTo := cmp.Or(c.R.FormValue("return_to"), a.links.Prefix+"/")
	return c.redirect(a.links.returnTo(c, returnTo).String())
}

// serveConsole hands a signed-in caller's request to the console.
func (a *account) serveConsole(c *Call) error {
	caller, err := a.requireCaller(c, console.LoginOrg(c.path, c.R))
	if caller == nil {
		return err
	}
	request := &console.Request{
		Request:  c.R,
		Path:     c.path,
		Origin:   c.Origin,
		Caller:   caller,
		ClientIP: audit.ClientIP(c.R),
	}
	return c.buildPage(budget.SmallWork, func() error { return c.Console(a.console).Serve(c.W, request) })
}
