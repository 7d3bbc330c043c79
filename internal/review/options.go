package review

import (
	"fmt"
	"net/url"
	"slices"
	"time"

	"github.com/crewjam/saml"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/grant/access"
	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/sso"
	"github.com/caddysaml/caddy-saml/internal/web"
)

// Options are the global options that a review looks at.
type Options struct {
	Links       *sso.Links
	Connections *connection.Snapshot
	// Pairs is empty if the key pair is the generated one.
	Pairs []keys.Pair
	Now   time.Time
}

// optionWarning words a warning that is about no one site.
func optionWarning(p problem, first remedy, others ...remedy) string {
	text := p.text + "; " + first.text
	for _, other := range others {
		text += ", or " + other.text
	}
	return text
}

// warnings lists what the options allow, but probably do not mean.
func (o Options) warnings() []string {
	var warnings []string
	for _, c := range o.Connections.All() {
		for _, address := range []string{c.ACSURL, c.SLOURL} {
			if u, err := url.Parse(address); err == nil && !o.Links.Origins.Has(web.Of(u)) {
				// This is a reminder, with nothing to correct: an adopted address may well be elsewhere.
				warnings = append(warnings, fmt.Sprintf("connection %q: %s is not on `url` or one of the `origins`; "+
					"make sure that its site has `saml` or `saml_endpoints`, and https", c.Name, address))
			}
		}
		if len(c.Owners) > 0 && (!o.Connections.Console || !c.Delegable()) {
			warnings = append(warnings, optionWarning(
				problemf("connection %q: owners has no effect without `console` and a `map groups` "+
					"with the default roles", c.Name),
				remedyf("add those"),
				remedyf("remove `owners`")))
		}
	}
	warnings = append(warnings, access.NewDirectory(o.Connections).TakeoverWarnings()...)
	for _, pair := range o.Pairs {
		if end := pair.Cert.NotAfter; end.Before(o.Now.AddDate(0, 0, 30)) {
			warnings = append(warnings, optionWarning(
				problemf("our certificate is valid only until %s, and some IdPs will then refuse it",
					end.Format(time.DateOnly)),
				remedyf("add a new key_pair, and remove this one once the IdPs have that")))
		}
	}
	return warnings
}

// directiveWarnings lists the same for the options of a directive.
func (o Options) directiveWarnings(d *gate.Directive) []string {
	var warnings []string
	if id := d.Account.Literal(); id != "" && o.Connections.Catalog.Accounts[id].Org == "" {
		warnings = append(warnings, optionWarning(
			problemf("a route names the account %q, which no organization declares; it denies everyone", id),
			remedyf("declare `account %s` in its `organization`", id)))
	}
	reaching := o.Connections.Reaching(d.Org.Literal(), d.Policy.Connections)
	if len(reaching) == 0 {
		warnings = append(warnings, optionWarning(
			problemf("no connection serves the route with org %q and connections %q; it denies everyone",
				d.Org, d.Policy.Connections),
			remedyf("correct those, so that they name an organization and a connection that serves it")))
	}
	if warning := lookAlikeWarning(reaching); warning != "" {
		warnings = append(warnings, warning)
	}
	for _, requirement := range d.Policy.Require {
		if warning := ambiguousUserWarning(requirement, reaching); warning != "" {
			warnings = append(warnings, warning)
		}
	}
	return warnings
}

// lookAlikeWarning is "" unless two of the connections that reach one app could send it the same user.
func lookAlikeWarning(reaching []*connection.Connection) string {
	if len(reaching) < 2 {
		return ""
	}
	warning := func(one, other *connection.Connection, headers string) string {
		return optionWarning(
			problemf("connections %q and %q could send one app the same %s; "+
				"that is harmless if the app identifies users by X-Subject", one.Name, other.Name, headers),
			remedyf("otherwise give each connection its own email_domains and `name_id_format email`"))
	}
	byDomain := map[string]*connection.Connection{}
	for i, c := range reaching {
		if len(c.Domains) == 0 {
			return warning(c, reaching[(i+1)%len(reaching)], "X-User or X-Email")
		}
		for _, domain := range c.Domains {
			if other := byDomain[domain]; other != nil {
				return warning(other, c, "X-User or X-Email")
			}
			byDomain[domain] = c
		}
	}
	// email_domains keep addresses apart, but not identifiers such as "alice".
	opaque := slices.DeleteFunc(slices.Clone(reaching), func(c *connection.Connection) bool {
		return c.Person.Format == string(saml.EmailAddressNameIDFormat) && c.Person.SubjectAttribute == ""
	})
	if len(opaque) > 1 {
		return warning(opaque[0], opaque[1], "X-User")
	}
	return ""
}

// ambiguousUserWarning is "" unless a requirement names people, and two connections could each send one of them.
func ambiguousUserWarning(requirement access.Requirement, reaching []*connection.Connection) string {
	for _, value := range requirement.Values {
		var user, email string
		switch requirement.Kind {
		case "user":
			user = value
		case "email":
			email = value
		case "email_domain":
			// The value may stand for many domains, which are compared below.
		default:
			return ""
		}
		able := slices.DeleteFunc(slices.Clone(reaching), func(c *connection.Connection) bool {
			if requirement.Kind == "email_domain" {
				fits := func(domain string) bool { return access.DomainFits(domain, value) }
				return len(c.Domains) > 0 && !slices.ContainsFunc(c.Domains, fits)
			}
			return c.Foreign(user, email) != ""
		})
		if len(able) > 1 {
			return optionWarning(
				problemf("`require %s %s` is met through connection %q and through %q",
					requirement.Kind, value, able[0].Name, able[1].Name),
				remedyf("say whose user is meant with `connections` on the directive"),
				remedyf("give each connection its own email_domains"))
		}
	}
	return ""
}
