package sso

import (
	"cmp"
	"net/url"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/web"
)

// Login is a request to sign in. Anyone can write one into a URL, so it grants nothing: routes check again.
type Login struct {
	// Link is where the login leads.
	Link web.Link
	// Org, unless "", is the organization that the login's connection must serve.
	Org string
	// ChoosesOrg makes Org the session's organization. A route's own `org` does not.
	ChoosesOrg bool
	// Among, if not empty, names the connections to pick from.
	Among  []string
	StepUp access.StepUp

	// hint is who the user probably is.
	hint string
	// signInAt, unless zero, is the origin to sign in to in place of Link's.
	// It is for a page that calls another origin.
	signInAt web.Origin
	// isRetry marks the one fresh login after a refused response.
	isRetry bool
}

// origin is the one whose session cookie the login sets.
func (l Login) origin() web.Origin { return cmp.Or(l.signInAt, l.Link.Origin) }

// LoginURL is where login begins. parseLogin undoes it.
func (l *Links) LoginURL(login Login) string {
	// Slashes are legal in a query, and encoding them could push a long link past the server's limit.
	return l.URL(login.origin(), "login?") + strings.ReplaceAll(login.query().Encode(), "%2F", "/")
}

func (l Login) query() url.Values {
	query := url.Values{"return_to": {l.Link.Rest}, "connection": l.Among, "authn_context": l.StepUp.Contexts}
	if l.origin() != l.Link.Origin {
		query.Set("return_to", l.Link.String())
		query.Set("here", "1")
	}
	if l.Org != "" && l.ChoosesOrg {
		query.Set("org", l.Org)
	} else if l.Org != "" {
		query.Set("route_org", l.Org)
	}
	if l.StepUp.MaxAge > 0 {
		query.Set("max_auth_age", l.StepUp.MaxAge.String())
	}
	if l.hint != "" {
		query.Set("login_hint", l.hint)
	}
	if l.isRetry {
		query.Set("retry", "1")
	}
	return query
}

// parseLogin reads the Login in c's query.
func (l *Links) parseLogin(c *Call) (Login, error) {
	query := c.R.URL.Query()
	login := Login{
		Link:       l.returnTo(c, query.Get("return_to")),
		Org:        cmp.Or(query.Get("org"), query.Get("route_org")),
		ChoosesOrg: query.Get("org") != "",
		Among:      slices.DeleteFunc(query["connection"], func(name string) bool { return name == "" }),
		StepUp:     access.StepUp{Contexts: query["authn_context"]},
		hint:       strings.TrimSpace(query.Get("login_hint")),
		isRetry:    query.Has("retry"),
	}
	if query.Has("here") && login.Link.Origin != c.Origin {
		// The login ends on this origin, from where `continue` leads to the other.
		login.Link = web.Link{Origin: c.Origin, Rest: l.Prefix + "/continue" + returnToQuery(login.Link.String())}
	}
	if !isHint(login.hint) {
		return login, refusal.New(refusal.BadRequest, "login_hint has over %d bytes, or is not plain text", maxHint).
			Tell("Check login_hint in the link.")
	}
	var err error
	if age := query.Get("max_auth_age"); age != "" {
		login.StepUp.MaxAge, err = caddy.ParseDuration(age)
	}
	if err != nil || login.StepUp.Check() != nil || login.Org != "" && !grant.ValidID(login.Org) {
		return login, refusal.New(refusal.BadRequest, "org, max_auth_age or authn_context is not valid").
			Tell("Check org, max_auth_age and authn_context in the link.")
	}
	return login, nil
}

// maxHint is the longest e-mail address (RFC 5321 §4.5.3.1).
const maxHint = 254

func isHint(text string) bool {
	return len(text) <= maxHint && utf8.ValidString(text) && !strings.ContainsFunc(text, unicode.IsControl)
}

// refuseUnserved returns the refusal of a login that no connection can take.
func (l *Links) refuseUnserved(connections *connection.Snapshot, login Login) error {
	if len(login.Among) == 0 {
		return refusal.New(refusal.NoAccess, "no connection serves organization %q", login.Org)
	}
	if len(login.Among) == 1 {
		conn := connections.Named(login.Among[0])
		if conn != nil && (conn.IsDormant() || conn.Rules.Reach.Has(login.Org)) {
			return l.refuseDormant(connections, conn, login)
		}
	}
	return refusal.New(refusal.UnknownConnection,
		"none of the connections %.200q exists and serves organization %q", login.Among, login.Org)
}

// refuseDormant returns the refusal of a connection whose organizations sign in through another. It links to that one.
func (l *Links) refuseDormant(connections *connection.Snapshot, dormant *connection.Connection, login Login) error {
	next := Login{Link: login.Link, Org: login.Org, ChoosesOrg: login.ChoosesOrg}
	if successor := connections.Successor(dormant, login.Org); successor != nil {
		next.Among = []string{successor.Name}
	}
	return refusal.New(refusal.ConnectionOverridden,
		"an enterprise's mode leaves connection %q dormant here; logins go to %q", dormant.Name, next.Among).
		Offer(refusal.LoginURL, "Go to the new sign-in", l.LoginURL(next))
}
