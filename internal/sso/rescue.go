package sso

import (
	"fmt"
	"net/http"
	"time"

	"github.com/caddysaml/caddy-saml/internal/sso/pending"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

const rescueSessionLifetime = time.Hour

// finishRescue ends the login of an operator's rescue link, on the link's origin alone.
// It asks first, so that a preview of the link uses up nothing.
func (f *finisher) finishRescue(c *Call, h *handoff) error {
	if c.R.Method != http.MethodPost {
		return c.render(http.StatusOK, pages.Confirm{
			Title: "Rescue sign-in",
			Message: fmt.Sprintf("This link signs you in for one hour as %s, with the role %s. "+
				"It works once, and its use is logged.", h.Label, h.Identity.Rescue.Name),
			Action: c.R.URL.RequestURI(),
			Button: "Continue as " + h.Label,
		})
	}
	h.state = pending.State{Link: h.Link, ChosenOrg: h.Org}
	h.Identity.Authenticated = c.now()
	h.Identity.Expires = h.Identity.Authenticated.Add(rescueSessionLifetime)
	return f.signIn(c, h, "rescue")
}
