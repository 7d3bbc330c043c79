package sso

import (
	"fmt"
	"time"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/saml/person"
	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// Mapper turns a verified assertion into a login. It holds every check that needs neither
// the store nor the browser, so that `explain` runs them too.
type Mapper struct {
	Links    *Links
	Sessions SessionOptions
}

// MappedLogin is the identity, profile and grants that a connection's rules make of a verified assertion.
type MappedLogin struct {
	Identity people.Identity
	Profile  people.Profile
	Grants   []grant.Grant
	Warnings []string
}

// Map finds the user, their grants and the end of their session. On an error, the result holds what was found so far.
func (m Mapper) Map(
	connections *connection.Snapshot, conn *connection.Connection, a *assertion.Assertion, to Target, now time.Time,
) (*MappedLogin, error) {
	login := &MappedLogin{
		Profile: people.Profile{
			Connection: conn.Name,
			Attributes: person.Attributes(a),
			Org:        to.Org,
			Issued:     a.IssueInstant,
			Keep:       now.Add(m.Sessions.MaxLifetime),
		},
		Warnings: a.Warnings,
	}
	if served := conn.Serves.Listed(); to.Org == "" && len(served) == 1 {
		login.Profile.Org = served[0]
	}
	err := login.setUser(conn, a)
	if err == nil {
		err = m.setIdentity(login, conn, a, now)
	}
	if err == nil {
		err = login.setGrants(conn)
	}
	// This outranks the other refusals, but comes last, so that a NO_ACCESS of the user's can still be kept.
	if conn.IsDormant() || to.Org != "" && !conn.Serves.Has(to.Org) {
		login.Grants = nil
		err = m.Links.refuseDormant(connections, conn, to.newLogin())
	}
	return login, err
}

// setUser fills in the profile's user, address and name. It refuses an address that conn may not assert.
func (m *MappedLogin) setUser(conn *connection.Connection, a *assertion.Assertion) error {
	if err := conn.Person.CheckScope(a); err != nil {
		return err
	}
	who, err := conn.Person.Identify(a.NameID, m.Profile.Attributes)
	if err != nil {
		return err
	}
	m.Warnings = append(m.Warnings, conn.Person.Missing(m.Profile.Attributes)...)
	m.Profile.User = who.User
	m.Profile.Email = who.Email()
	m.Profile.Name = who.Name
	for _, address := range append(who.Emails, "") { // with "", the user is checked even if there is no address
		if foreign := conn.Foreign(who.User, address); foreign != "" {
			return refusal.New(refusal.EmailDomain, "expected an address in %q, got %q", conn.Domains, foreign)
		}
	}
	return nil
}

// shortSession is the length below which an IdP's session end is probably a mistake.
const shortSession = 15 * time.Minute

// setIdentity fills in login.Identity. It refuses a session that the IdP has already ended.
func (m Mapper) setIdentity(
	login *MappedLogin, conn *connection.Connection, a *assertion.Assertion, now time.Time,
) error {
	login.Identity = people.Identity{
		Key:           record.NewID(),
		Connection:    conn.Name,
		User:          login.Profile.User,
		NameID:        a.NameID,
		SessionIndex:  a.SessionIndex,
		Authenticated: onOurClock(a, a.AuthnInstant, conn.ClockSkew, now),
		AuthnInstant:  a.AuthnInstant,
		AuthnContext:  a.AuthnContext,
		Expires:       now.Add(m.Sessions.Lifetime),
	}
	for _, other := range a.OtherAuthn {
		other.Instant = onOurClock(a, other.Instant, conn.ClockSkew, now)
		login.Identity.OtherAuthn = append(login.Identity.OtherAuthn, other)
	}
	if a.SessionNotOnOrAfter.IsZero() || conn.IgnoreIdPExpiry {
		return nil
	}

	left := a.SessionNotOnOrAfter.Sub(now)
	if left < time.Second { // accepting it would send the browser straight back to the IdP
		return refusal.New(refusal.Expired,
			"SessionNotOnOrAfter is %s, and it is now %s", audit.Time(a.SessionNotOnOrAfter), audit.Time(now)).
			Fix("Lengthen sessions at the IdP, correct the clock, or set `ignore_idp_expiry`. " +
				"Of several AuthnStatements, the earliest end counts.")
	}
	if left < shortSession {
		login.Warnings = append(login.Warnings, fmt.Sprintf(
			"the IdP ends this session in %s; set ignore_idp_expiry if that is not meant", left.Round(time.Second)))
	}
	login.Identity.Expires = now.Add(min(left, m.Sessions.MaxLifetime))
	return nil
}

// onOurClock moves an AuthnInstant of a onto our clock, so that a short max_auth_age
// can be met through an IdP whose clock is off by up to skew.
func onOurClock(a *assertion.Assertion, instant time.Time, skew time.Duration, now time.Time) time.Time {
	offset := min(max(now.Sub(a.IssueInstant), -skew), skew)
	instant = instant.Add(offset)
	if instant.After(now) {
		return now
	}
	return instant
}

// setGrants maps the profile's attributes. If groups come from SCIM, it first takes the assertion's out of the profile.
func (m *MappedLogin) setGrants(conn *connection.Connection) error {
	m.Profile.Attributes = conn.Rules.Provide(m.Profile.Attributes, nil)
	result, err := conn.Rules.Map(m.Profile.Attributes, m.Profile.Org)
	m.Grants = result.Grants
	m.Warnings = append(m.Warnings, result.Warnings...)
	return err
}

// NoGrants returns the refusal for a login that opens nothing.
func (m *MappedLogin) NoGrants(rules *grant.Rules) *refusal.Error {
	return refusal.New(refusal.NoGrants, "the %d grants of %q open nothing; warnings: %q",
		len(m.Grants), m.Profile.User, m.Warnings).Note(rules.Arrived(m.Profile.Attributes))
}
