package sso

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/gate/pass"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/web"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

// TurnAway answers a request that a route has stopped: with a login, the organization chooser or a refusal.
// met is what the directives have noted of req, with the credentials that they took out of it.
func (r *Router) TurnAway(w http.ResponseWriter, req *http.Request, met *pass.Request, refused *pass.Refused) error {
	c := r.callAtRoute(w, req, met)
	denial := refused.Denial
	caller := refused.Caller
	if caller != nil {
		c.failure.Subject = caller.Principals[0].Subject
	}
	accountURL := r.links.URL(c.Origin, "")
	backHere := returnToQuery(exchange.SentTarget(req))

	switch denial.Code {
	case refusal.LoginRequired:
		return r.requireLogin(c, refused)

	case refusal.OrgRequired:
		if exchange.IsNavigation(req) && caller.Token == nil {
			pages.Redirect(w, http.StatusFound, accountURL+backHere)
			return nil
		}
		return c.refuse(denial.Offer("choose_url", "Choose an organization", accountURL+backHere).
			Tell(describeCaller(caller)))

	case refusal.TokenNotAuthorized:
		query := url.Values{"authorize": {caller.Token.ID}, "org": {denial.Org}}
		authorizeURL := accountURL + "tokens?" + query.Encode()
		return c.refuse(denial.Offer(refusal.AuthorizeURL, "Authorize the token", authorizeURL).
			Tell(describeCaller(caller)))

	case refusal.NoAccess, refusal.Forbidden:
		if caller == nil {
			break
		}
		reason := denial.Error
		routeNamesScope := slices.ContainsFunc(met.Steps, func(s gate.Step) bool { return s.Applies && s.Scoped() })
		if caller.Session.AsTester {
			reason = reason.Offer("", "Return to your own role", accountURL+backHere)
		} else if !routeNamesScope && len(c.Directory().Choices(caller, nil)) > 1 {
			reason = reason.Offer("", "Choose another organization", accountURL+backHere)
		}
		return c.refuse(reason.Tell(describeCaller(caller)).
			Offer("", "Your account", accountURL).
			Offer("", "Sign out and switch user", accountURL+"logout"+backHere))
	}
	return c.refuse(denial.Error)
}

// requireLogin answers a request that needs a login, or a newer or stronger one.
// It replaces the request's Cookie header with the cookies of the browser's unfinished logins.
func (r *Router) requireLogin(c *Call, refused *pass.Refused) error {
	denial := refused.Denial
	login := Login{
		Link:   web.Link{Origin: c.Origin, Rest: exchange.SentTarget(c.R)},
		Org:    denial.Org,
		Among:  refused.Policy.Connections,
		StepUp: refused.Policy.StepUp,
	}
	if denial.StepUp { // back to the one connection whose login was too old or too weak
		login.Among = []string{denial.Logins[0].Name}
	}
	// The directive has stripped the login cookies, but a new login must see the old ones to drop them.
	c.R.Header["Cookie"] = c.credentials.Logins
	required := denial.Error
	if exchange.IsPreflight(c.R) {
		required = required.Fix("If pages on other origins call this one, " +
			"add `preflight` to every saml directive that matches it.")
	}
	if exchange.Sent(c.R).Method == http.MethodPost && exchange.IsBrowser(c.R) {
		return r.forms.keep(c, login, required)
	}
	return r.starter.askForLogin(c, login, denial.Logins, required)
}

// describeCaller returns the sentence that tells a visitor whom we take them for.
func describeCaller(caller *access.Caller) string {
	var labels []string
	for _, p := range caller.Principals {
		if label := p.Profile.Label(); !slices.Contains(labels, label) {
			labels = append(labels, label)
		}
	}
	who := strings.Join(labels, " and ")
	switch {
	case caller.Token != nil:
		return "This access token acts as " + who + "."
	case caller.Session.AsTester:
		return "You are signed in as " + who + ", and are viewing apps as a tester."
	}
	return "You are signed in as " + who + "."
}
