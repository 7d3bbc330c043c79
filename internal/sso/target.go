package sso

import (
	"cmp"
	"net/http"
	"regexp"

	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/sso/pending"
	"github.com/caddysaml/caddy-saml/internal/web"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
)

// Target is where a login leads.
type Target struct {
	// For a login that we began, Link has no long path and no fragment: those are in the browser's cookie.
	Link web.Link
	Org  string
	// Request is the zero Request if the IdP began the login.
	Request pending.Request
	// Claimed is the ID of the login that an unsolicited response says it answers, or "".
	Claimed string
}

// Login returns a new login that leads to t.
func (t Target) Login() Login { return Login{Link: t.Link, Org: t.Org, Choose: t.Org != ""} }

// CheckUnsolicited refuses a login that the IdP began, if the connection does.
func (c *Connection) CheckUnsolicited(relayState string) error {
	switch {
	case c.IdPInitiated == "accept":
		return nil
	case pending.IsOurs(relayState): // restarting this would loop
		return refusal.New(refusal.Unsolicited, "the IdP answered our request without a signed InResponseTo").
			Fix("Have the IdP send InResponseTo, or set `idp_initiated accept`.")
	case c.IdPInitiated == "restart":
		return nil
	}
	return refusal.New(refusal.Unsolicited, "the assertion has no InResponseTo, and idp_initiated is refuse")
}

var plainID = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]*$`)

// RelayTarget reads the RelayState of a login that the IdP began: a deep link, an organization, or neither.
func (s *Setup) RelayTarget(conn *Connection, relayState string) Target {
	if link, ok := s.Origins.ParseLink(relayState, conn.Home); ok && len(link.Rest) <= web.MaxLink {
		return Target{Link: link}
	}
	to := Target{Link: conn.Landing}
	// Everything is in the reach `*`, and open without a map. Junk must not become X-Org there.
	isOrg := s.Directory.Knows(relayState) || conn.Rules.Reach.Listed() != nil || conn.Rules.Restricts() && plainID.MatchString(relayState)
	if isOrg && conn.Rules.Reach.Has(relayState) {
		to.Org = relayState
		if link, ok := s.OrganizationLink(to.Org, conn.Home); ok {
			to.Link = link
		}
	}
	return to
}

// ClaimedTarget is for an IdP that answers our request without signing its ID. The login stays unsolicited, and
// gains nothing that a RelayState could not give. But it must meet its step-up, or the route would ask again for ever.
func (s *Setup) ClaimedTarget(ring *keys.Ring, conn *Connection, requestID, relayState string) Target {
	if request, ok := pending.ParseRequest(ring, conn.Name, requestID); ok {
		if link, ok := s.Origins.ParseLink(request.Origin+"/", s.Hub); ok {
			link.Rest = cmp.Or(request.Link, "/")
			return Target{Link: link, Org: request.Org, Claimed: request.Login}
		}
	}
	to := s.RelayTarget(conn, relayState)
	to.Claimed = pending.LoginOf(relayState)
	return to
}

// Restarts reports whether a response that answers requestID, perhaps "", is a click on a tile that is to begin a login
// of ours. Some tiles invent an ID. A browser then gets its one fresh login by a retry: an IdP that always did so would make it loop.
func (c *Connection) Restarts(ring *keys.Ring, r *http.Request, requestID, relayState string) bool {
	if c.IdPInitiated != "restart" || pending.IsOurs(relayState) {
		return false
	}
	_, ours := pending.ParseRequest(ring, c.Name, requestID)
	return requestID == "" || !ours && !exchange.IsBrowser(r)
}
