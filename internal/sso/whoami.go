package sso

import (
	"net/http"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

// Whoami describes one identity. The answer is the newest, with all of them in Identities.
type Whoami struct {
	Subject    string        `json:"subject"`
	User       string        `json:"user"`
	Email      string        `json:"email,omitempty"`
	Name       string        `json:"name,omitempty"`
	Connection string        `json:"connection"`
	Expires    string        `json:"expires"`
	Grants     []grant.Grant `json:"grants"`
	Org        string        `json:"org,omitempty"`
	ViewAs     string        `json:"view_as,omitempty"`
	Identities []Whoami      `json:"identities,omitempty"`
}

// serveWhoami describes the caller, in JSON.
func (a *account) serveWhoami(c *Call) error {
	c.failure.asJSON = true
	caller, err := a.requireCaller(c, "")
	if caller == nil {
		return err
	}
	var identities []Whoami
	for _, p := range caller.Principals {
		identities = append(identities, Whoami{
			Subject:    p.Subject,
			User:       p.Profile.User,
			Email:      p.Profile.Email,
			Name:       p.Profile.Name,
			Connection: p.Profile.Connection,
			Expires:    audit.Time(p.Expires),
			Grants:     c.Directory().InForce(p),
		})
	}
	answer := identities[0]
	answer.Org = caller.Session.Org
	answer.Identities = identities
	if caller.Session.AsTester {
		answer.ViewAs = grant.Tester
	}
	return pages.JSON(c.refuser.Pages, c.W, http.StatusOK, answer)
}
