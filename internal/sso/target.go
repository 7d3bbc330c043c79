package sso

import (
	"cmp"
	"regexp"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/sso/pending"
	"github.com/caddysaml/caddy-saml/internal/web"
)

// Target is where a login leads, as far as the ACS knows.
type Target struct {
	// Link lacks a long path and the fragment, if we began the login: those are in the browser's cookie.
	Link web.Link
	Org  string

	// request is the zero Request if the IdP began the login.
	request pending.Request
	// claimedLoginID is that of the login that an unsolicited response says it answers, or "". Nothing vouches for it.
	claimedLoginID string
}

// newLogin returns a login that leads to t.
func (t Target) newLogin() Login { return Login{Link: t.Link, Org: t.Org, ChoosesOrg: t.Org != ""} }

// CheckUnsolicited refuses a login that the IdP began, unless conn accepts or restarts it.
func CheckUnsolicited(conn *connection.Connection, relayState string) error {
	switch {
	case conn.IdPInitiated == connection.AcceptUnsolicited:
		return nil
	case pending.IsOurs(relayState): // restarting this would loop
		return refusal.New(refusal.Unsolicited, "the IdP answered our request without a signed InResponseTo").
			Fix("Have the IdP send InResponseTo, or set `idp_initiated accept`.")
	case conn.IdPInitiated == connection.RestartUnsolicited:
		return nil
	}
	return refusal.New(refusal.Unsolicited, "the assertion has no InResponseTo, and idp_initiated is refuse")
}

// RelayTarget reads the RelayState of a login that the IdP began: a deep link, an organization, or neither.
func (l *Links) RelayTarget(connections *connection.Snapshot, conn *connection.Connection, relayState string) Target {
	if link, ok := l.Origins.ParseLink(relayState, conn.Home); ok && len(link.Rest) <= web.MaxLink {
		return Target{Link: link}
	}
	if !namesOrg(connections, conn, relayState) {
		return Target{Link: conn.Landing}
	}
	if link, ok := l.OrganizationLink(relayState, conn.Home); ok {
		return Target{Link: link, Org: relayState}
	}
	return Target{Link: conn.Landing, Org: relayState}
}

var plainID = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]*$`)

// namesOrg reports whether a RelayState is to be taken for an organization in conn's reach.
func namesOrg(connections *connection.Snapshot, conn *connection.Connection, relayState string) bool {
	reach := conn.Rules.Reach
	if !reach.Has(relayState) {
		return false
	}
	// Any text is in the reach `*`, and is open there without a map. Junk must not become X-Org.
	return !reach.All() || connections.Knows(relayState) || conn.Rules.Restricts() && plainID.MatchString(relayState)
}

// requestLink returns where a request of ours leads, and false if its origin is not one of ours any more.
func (l *Links) requestLink(request pending.Request) (web.Link, bool) {
	link, ok := l.Origins.ParseLink(request.Origin+"/", l.Hub)
	link.Rest = cmp.Or(request.Link, "/")
	return link, ok
}
