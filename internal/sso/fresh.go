package sso

import (
	"cmp"
	"time"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/assertion"
	"github.com/caddysaml/caddy-saml/internal/sso/pending"
)

// freshMargin is how long before a login began an authentication still counts as made for it.
const freshMargin = time.Minute

// CheckFresh refuses, under force_authn, an authentication from before the login. Asking is not enough:
// an IdP may ignore ForceAuthn, a user can take it out of an unsigned request, and a tile has no request.
// ring is nil where there are no keys.
func CheckFresh(conn *connection.Connection, ring *keys.Ring, a *assertion.Assertion, now time.Time) error {
	if !conn.ForceAuthn {
		return nil
	}
	began := now
	if ring != nil {
		request, isOurs := pending.ParseRequest(ring, conn.Name, cmp.Or(a.InResponseTo, a.Claimed))
		if isOurs && now.Sub(request.Issued) <= pending.Lifetime {
			began = request.Issued
		}
	}
	authenticated := onOurClock(a, a.AuthnInstant, conn.ClockSkew, now)
	if began.Sub(authenticated) <= freshMargin {
		return nil
	}
	return refusal.New(refusal.StepUpFailed, "the login began at %s, and the IdP authenticated the user at %s",
		audit.Time(began), audit.Time(authenticated)).
		Fix("Have the IdP honor ForceAuthn, or remove `force_authn`.")
}
