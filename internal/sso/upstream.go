package sso

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/gate"
	"github.com/caddysaml/caddy-saml/internal/gate/caller"
	"github.com/caddysaml/caddy-saml/internal/keys/token"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

// upstream serves the apps behind the gate.
type upstream struct {
	issuer  *token.Issuer
	callers *caller.Finder
}

// serveUserinfo gives an upstream the whole lists for the JWT that it was given, as they are at this moment.
func (u *upstream) serveUserinfo(c *Call) error {
	c.failure.asJSON = true
	signed := c.R.Header.Get(gate.JWTHeader)
	if scheme, value, _ := strings.Cut(c.R.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		signed = cmp.Or(signed, strings.TrimSpace(value))
	}
	claims, err := u.issuer.Verify(signed, c.now())
	if err != nil {
		return refusal.New(refusal.InvalidToken, "%v", err).Fix("Send the request's JWT as `Authorization: Bearer`.")
	}
	c.failure.Subject = claims.Subject
	found, decision, err := u.callers.Recheck(c.R.Context(), c.Connections, &claims.Identity)
	if err != nil {
		return err
	}
	if decision == nil {
		return refusal.New(refusal.InvalidToken, "the JWT's session has ended, or no longer has access there").
			Fix("None.")
	}
	return pages.JSON(c.refuser.Pages, c.W, http.StatusOK, gate.IdentityOf(found.Caller, decision))
}

// serveJWKS answers with the public keys of our JWTs.
func (u *upstream) serveJWKS(c *Call) error {
	c.W.Header().Set("Cache-Control", "public, max-age=300")
	return pages.JSON(c.refuser.Pages, c.W, http.StatusOK, u.issuer.JWKS(c.now()))
}
