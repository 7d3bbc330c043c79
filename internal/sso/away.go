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

// TurnAway answers a request that a route stopped: with a login, the chooser or a refusal.
func (rt *Router) TurnAway(w http.ResponseWriter, r *http.Request, q *pass.Ask, refused *pass.Refused) error {
	stop, caller := refused.Denial, refused.Caller
	f := Failure{Error: stop.Error}
	here := web.Link{Origin: q.Origin, Rest: exchange.SentTarget(r)}
	account := q.Origin.String() + rt.setup.Prefix + "/"
	if caller != nil {
		f.Subject = caller.Principals[0].Subject
	}
	switch stop.Code {
	case refusal.LoginRequired:
		l := Login{Link: here, Org: stop.Org, Among: refused.Policy.Connections, StepUp: refused.Policy.StepUp}
		if stop.StepUp {
			l.Among = []string{stop.Logins[0].Name}
		}
		r.Header["Cookie"] = q.Credentials.Logins // stripped, but a new login must see the old ones to drop them
		if exchange.IsPreflight(r) {
			f.Error = f.Fix("If pages on other origins call this one, add `preflight` to every saml directive that matches it.")
		}
		if exchange.Sent(r).Method == http.MethodPost && exchange.IsBrowser(r) {
			page, ok := rt.setup.Origins.ParseLink(r.Referer(), q.Origin)
			if !ok {
				page = web.Link{Origin: q.Origin, Rest: "/"}
			}
			return rt.keepForm(w, r, q, l, page, f)
		}
		return rt.start.askForLogin(w, r, l, stop.Logins, f)
	case refusal.OrgRequired:
		chooser := account + "?" + url.Values{"return_to": {here.Rest}}.Encode()
		if exchange.IsNavigation(r) && caller.Token == nil {
			pages.Redirect(w, http.StatusFound, chooser)
			return nil
		}
		f.Error = f.Offer("choose_url", "Choose an organization", chooser).Tell(whoIsIn(caller))
	case refusal.TokenNotAuthorized:
		query := url.Values{"authorize": {caller.Token.ID}, "org": {stop.Org}}
		f.Error = f.Offer(refusal.AuthorizeURL, "Authorize the token", account+"tokens?"+query.Encode()).Tell(whoIsIn(caller))
	case refusal.NoAccess, refusal.Forbidden:
		if caller == nil {
			break
		}
		back := "?" + url.Values{"return_to": {here.Rest}}.Encode()
		if caller.Session.AsTester {
			f.Error = f.Offer("", "Return to your own role", account+back)
		} else if !slices.ContainsFunc(q.Steps, func(s gate.Step) bool { return s.Applies && s.Scoped() }) && len(rt.setup.Directory.Choices(caller, nil)) > 1 {
			f.Error = f.Offer("", "Choose another organization", account+back)
		}
		f.Error = f.Tell(whoIsIn(caller)).Offer("", "Your account", account).Offer("", "Sign out and switch user", account+"logout"+back)
	}
	return rt.refuser.Refuse(w, r, f)
}

func whoIsIn(c *access.Caller) string {
	var labels []string
	for _, p := range c.Principals {
		if label := p.Profile.Label(); !slices.Contains(labels, label) {
			labels = append(labels, label)
		}
	}
	switch who := strings.Join(labels, " and "); {
	case c.Token != nil:
		return "This access token acts as " + who + "."
	case c.Session.AsTester:
		return "You are signed in as " + who + ", and are viewing apps as a tester."
	default:
		return "You are signed in as " + who + "."
	}
}
