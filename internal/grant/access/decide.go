package access

import (
	"slices"
	"time"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// Scope is the organization and account that a route names. Either may be "".
type Scope struct{ Org, Account string }

// Decision lets a caller pass.
type Decision struct {
	Principal *Principal
	grant.Access
	// AsTester is whether Roles were lowered at the user's wish.
	AsTester bool
	// Until is when the decision lapses, if no record changes before.
	Until time.Time

	// unlowered is the access before it was lowered.
	unlowered *Decision
}

// Denial stops a caller.
type Denial struct {
	*refusal.Error
	// Org is the organization that was asked for, if it is known.
	Org string
	// Logins are the connections to sign in with, for login_required.
	Logins []*connection.Connection
	// StepUp is true if the caller has a login, but too old or too weak a one.
	StepUp bool
}

func deny(org string, code refusal.Code, format string, args ...any) *Denial {
	return &Denial{Error: refusal.New(code, format, args...), Org: org}
}

// Decide applies a route's policy to a caller, who is nil if anonymous. One result is nil.
func (d *Directory) Decide(c *Caller, p *Policy, at Scope, now time.Time) (*Decision, *Denial) {
	if at.Account != "" {
		account, ok := d.Catalog.Accounts[at.Account]
		if !ok || at.Org != "" && at.Org != account.Org {
			return nil, deny("", refusal.NoAccess,
				"account %.200q is not declared, or not in organization %.200q", at.Account, at.Org)
		}
		at.Org = account.Org
	}
	if c == nil {
		c = new(Caller)
	}
	counted := slices.DeleteFunc(slices.Clone(c.Principals), func(who *Principal) bool {
		return !p.counts(who) || at.Org != "" && !who.Serves.Has(at.Org)
	})
	if len(counted) == 0 {
		return nil, d.denyUnidentified(c, p, at.Org)
	}
	newest := counted[0]
	if at.Org == "" {
		var denial *Denial
		at.Org, denial = chooseOrg(counted, c.Session.Org)
		if denial != nil {
			return nil, denial
		}
		counted = slices.DeleteFunc(counted, func(who *Principal) bool {
			return at.Org == "" && !who.countsWithoutOrg || at.Org != "" && !who.Serves.Has(at.Org)
		})
	}
	decision, denial := decideAmong(c, counted, p, at, now)
	if denial != nil && denial.Code == refusal.NoAccess && c.Token != nil && at.Org == "" {
		return nil, deny("", refusal.TokenNotAuthorized,
			"token %q is authorized for no organization that is open to its owner", c.Token.Name)
	}
	if denial != nil && denial.Code == refusal.NoAccess {
		denial.Error = denial.Note(newest.rules.Arrived(newest.Profile.Attributes))
	}
	return decision, denial
}

// denyUnidentified answers a caller who has no identity that counts.
func (d *Directory) denyUnidentified(c *Caller, p *Policy, org string) *Denial {
	logins := d.Logins(org, p.Connections)
	switch {
	case len(logins) == 0:
		return deny(org, refusal.NoAccess, "no connection of this route serves organization %q", org)
	case c.Token != nil:
		return deny(org, refusal.TokenNotAuthorized,
			"token %q is not authorized for organization %q through a connection of this route", c.Token.Name, org)
	}
	denial := deny(org, refusal.LoginRequired, "no session from a connection that serves this route")
	denial.Logins = logins
	return denial
}

// chooseOrg returns the organization for a route that names none. It is "" if none is open.
func chooseOrg(principals []*Principal, chosen string) (string, *Denial) {
	if chosen != "" && opens(principals, chosen) {
		return chosen, nil
	}
	switch open := openOrgs(principals); len(open) {
	case 0:
		return "", nil
	case 1:
		return open[0], nil
	default:
		return "", deny("", refusal.OrgRequired, "%d organizations are open and none is chosen", len(open))
	}
}

// decideAmong lets the newest principal pass who can. NO_ACCESS on any of them stops all.
func decideAmong(c *Caller, principals []*Principal, p *Policy, at Scope, now time.Time) (*Decision, *Denial) {
	var open []*Decision
	for _, who := range principals {
		access := who.Grants.At(at.Org, at.Account)
		if access.Denied {
			return nil, deny(at.Org, refusal.NoAccess,
				"%q has NO_ACCESS at organization %q, account %q", who.Subject, at.Org, at.Account)
		}
		if access.Open {
			open = append(open, newDecision(who, access, c.Session.AsTester))
		}
	}
	denial := deny(at.Org, refusal.NoAccess, "nothing opens organization %q, account %q", at.Org, at.Account)
	for _, d := range open {
		who := d.Principal
		if r, unmet := d.Unmet(p.Require); unmet {
			if denial.Code == refusal.NoAccess {
				denial = deny(at.Org, refusal.Forbidden, "the route requires %s, and %q has %q", r, who.Subject, r.has(d))
				denial.Error = denial.Note(who.rules.Arrived(who.Profile.Attributes))
			}
			continue
		}
		if p.StepUp.asks() && c.Token != nil {
			return nil, deny(at.Org, refusal.Forbidden, "the route asks for step-up, which no token meets")
		}
		if short := p.StepUp.Unmet(who.Identity, now); short != "" {
			denial = stepUp(who, at.Org, short)
			continue
		}
		if until := who.Identity.Authenticated.Add(p.StepUp.MaxAge); p.StepUp.MaxAge > 0 && until.Before(d.Until) {
			d.Until = until
		}
		return d, nil
	}
	return nil, denial
}

func stepUp(who *Principal, org, short string) *Denial {
	if !who.Traits().HasConnection {
		return deny(org, refusal.Forbidden, "a rescue session cannot step up: %s", short)
	}
	if org == "" {
		org = who.Profile.Org
	}
	denial := deny(org, refusal.LoginRequired, "%s", short)
	denial.Logins = []*connection.Connection{who.Connection}
	denial.StepUp = true
	return denial
}

func newDecision(who *Principal, access grant.Access, asTester bool) *Decision {
	d := &Decision{Principal: who, Access: access, Until: who.Expires}
	if asTester && who.IsDelegable() && slices.ContainsFunc(access.Roles, isDefaultRole) {
		d.AsTester = true
		d.unlowered = newDecision(who, access, false)
		d.Roles = []string{grant.Tester}
		d.GlobalRoles = nil
		if slices.ContainsFunc(access.GlobalRoles, isDefaultRole) {
			d.GlobalRoles = d.Roles
		}
	}
	return d
}

func isDefaultRole(role string) bool { return slices.Contains(grant.DefaultRoles(), role) }

// Identify returns what to forward on a public path, or nil for nothing. Nothing is
// required there, but someone who may not enter the scope stays anonymous.
func (d *Directory) Identify(c *Caller, p *Policy, at Scope, now time.Time) *Decision {
	decision, denial := d.Decide(c, &Policy{Connections: p.Connections}, at, now)
	if denial != nil && denial.Code == refusal.OrgRequired {
		who := c.Principals[slices.IndexFunc(c.Principals, p.counts)]
		return &Decision{Principal: who, Until: who.Expires}
	}
	return decision
}

// DecideAgain returns what one subject has now at the exact scope of an earlier decision, or
// nil if they may no longer enter.
func (c *Caller) DecideAgain(subject string, at Scope) *Decision {
	i := slices.IndexFunc(c.Principals, func(p *Principal) bool {
		return p.Subject == subject && (at.Org == "" || p.Serves.Has(at.Org))
	})
	if i < 0 {
		return nil
	}
	who := c.Principals[i]
	access := who.Grants.At(at.Org, at.Account)
	if access.Open && (at.Org != "" || who.countsWithoutOrg) {
		return newDecision(who, access, c.Session.AsTester)
	}
	if at.Org == "" && len(openOrgs(c.Principals)) > 0 { // a public path, before a choice of organization
		return &Decision{Principal: who, Until: who.Expires}
	}
	return nil
}
