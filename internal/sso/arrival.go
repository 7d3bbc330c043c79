package sso

import (
	"fmt"
	"time"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/saml/person"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// Arrival is what a verified assertion means here.
type Arrival struct {
	Identity people.Identity
	Profile  people.Profile
	Grants   []grant.Grant
	Warnings []string
}

// shortSession is the length below which an IdP's session end is probably a mistake.
const shortSession = 15 * time.Minute

// Arrive holds every check that needs neither the store nor the browser, so that `explain` runs it too.
func (s *Setup) Arrive(conn *Connection, verified *assertion.Assertion, to Target, at time.Time) (*Arrival, error) {
	m, err := s.arrive(conn, verified, to.Org, at)
	if conn.Serves.Empty() || to.Org != "" && !conn.Serves.Has(to.Org) {
		m.Grants, err = nil, s.Overridden(conn, to.Login())
	}
	return m, err
}

// arrive finds the user, their grants and the end of their session. org
// is the organization that the login named, if any. On an error the result holds what was found so far.
func (s *Setup) arrive(c *Connection, a *assertion.Assertion, org string, at time.Time) (*Arrival, error) {
	m := &Arrival{Warnings: a.Warnings}
	m.Profile = people.Profile{Connection: c.Name, Attributes: person.Attributes(a), Org: org, Issued: a.IssueInstant, Keep: at.Add(s.MaxLifetime)}
	if only := c.Serves.Listed(); org == "" && len(only) == 1 {
		m.Profile.Org = only[0]
	}
	if err := c.Person.CheckScope(a); err != nil {
		return m, err
	}
	who, err := c.Person.Identify(a.NameID, m.Profile.Attributes)
	if err != nil {
		return m, err
	}
	m.Warnings = append(m.Warnings, c.Person.Missing(m.Profile.Attributes)...)
	m.Profile.User, m.Profile.Email, m.Profile.Name = who.User, who.Email(), who.Name
	for _, address := range append(who.Emails, "") {
		if foreign := c.Foreign(who.User, address); foreign != "" {
			return m, refusal.New(refusal.EmailDomain, "expected an address in %q, got %q", c.Domains, foreign)
		}
	}

	m.Identity = people.Identity{
		Key: record.NewID(), Connection: c.Name, User: who.User, NameID: a.NameID, SessionIndex: a.SessionIndex,
		Authenticated: authenticated(a, a.AuthnInstant, c.ClockSkew, at), AuthnInstant: a.AuthnInstant, AuthnContext: a.AuthnContext, Expires: at.Add(s.Lifetime),
	}
	for _, other := range a.OtherAuthn {
		other.Instant = authenticated(a, other.Instant, c.ClockSkew, at)
		m.Identity.OtherAuthn = append(m.Identity.OtherAuthn, other)
	}
	if end := a.SessionNotOnOrAfter; !end.IsZero() && !c.IgnoreIdPExpiry {
		left := end.Sub(at)
		if left < time.Second { // accepting it would send the browser straight back to the IdP
			return m, refusal.New(refusal.Expired, "SessionNotOnOrAfter is %s, and it is now %s", end.UTC().Format(time.RFC3339), at.UTC().Format(time.RFC3339)).
				Fix("Lengthen sessions at the IdP, correct the clock, or set `ignore_idp_expiry`. Of several AuthnStatements, the earliest end counts.")
		}
		if left < shortSession {
			m.Warnings = append(m.Warnings, fmt.Sprintf("the IdP ends this session in %s; set ignore_idp_expiry if that is not meant", left.Round(time.Second)))
		}
		m.Identity.Expires = at.Add(min(left, s.MaxLifetime))
	}

	m.Profile.Attributes = c.Rules.Provide(m.Profile.Attributes, nil)
	result, err := c.Rules.Map(m.Profile.Attributes, m.Profile.Org)
	m.Grants, m.Warnings = result.Grants, append(m.Warnings, result.Warnings...)
	return m, err
}

// authenticated moves an AuthnInstant of a onto our clock, so that a short max_auth_age
// can be met through an IdP whose clock is off by up to skew.
func authenticated(a *assertion.Assertion, instant time.Time, skew time.Duration, at time.Time) time.Time {
	instant = instant.Add(min(max(at.Sub(a.IssueInstant), -skew), skew))
	if instant.After(at) {
		return at
	}
	return instant
}

// NoGrants refuses a login that opens nothing.
func (m *Arrival) NoGrants() *refusal.Error {
	return refusal.New(refusal.NoGrants, "the %d grants of %q open nothing; the attributes are %q; warnings: %q", len(m.Grants), m.Profile.User, m.Profile.Attributes.Names(), m.Warnings)
}
