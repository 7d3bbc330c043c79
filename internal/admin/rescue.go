package admin

import (
	"cmp"
	"encoding/json"
	"net/http"
	"net/url"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/person"
	"github.com/caddysaml/caddy-saml/internal/web"
)

const (
	rescueLinkLifetime = 10 * time.Minute
	maxRescueRequest   = 8 << 10
)

// RescueRequest asks for a link that gives User a role: in Org, or everywhere if Org is empty.
// Origin is the site to sign in to.
type RescueRequest struct {
	User   string `json:"user"`
	Org    string `json:"org,omitempty"`
	Role   string `json:"role"`
	Origin string `json:"origin,omitempty"`
}

func (r RescueRequest) isValid() bool {
	validUser := r.User != "" && len(r.User) <= person.MaxText && r.User == strings.TrimSpace(r.User)
	validOrg := r.Org == "" || grant.ValidID(r.Org)
	return validUser && validOrg && grant.ValidID(r.Role)
}

// RescueLink signs in once, without the IdP.
type RescueLink struct {
	URL     string `json:"url"`
	Expires string `json:"expires"`
}

// makeRescueLink stores a login that no IdP vouches for, and answers with the link that uses it.
func (a *API) makeRescueLink(w http.ResponseWriter, r *http.Request) error {
	var request RescueRequest
	decoder := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxRescueRequest))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&request); err != nil {
		return refusal.New(refusal.BadRequest, "send JSON with user, role and perhaps org and origin: %v", err)
	}
	if !request.isValid() {
		return refusal.New(refusal.BadRequest, "user and role are required, and role and org must be plain IDs")
	}
	landing, ok := a.rescueLanding(request)
	if !ok {
		return refusal.New(refusal.BadRequest, "%q is neither `url` nor one of the `origins`", request.Origin)
	}
	handoff := people.Handoff{
		Identity: people.NewRescue(request.User, request.Role, request.Org),
		Origin:   landing.Origin.String(),
		Link:     landing.Rest,
		Org:      request.Org,
		Label:    request.User,
	}
	until := a.Now().Add(rescueLinkLifetime)
	code, err := a.records().Logins.Offer(r.Context(), handoff, until)
	if err != nil {
		return err
	}
	a.Audit.Warn("rescue_link",
		zap.String("subject", rights.Subject(connection.RescueName, request.User)),
		audit.Optional("org", request.Org),
		zap.String("role", request.Role))
	return writeJSON(w, http.StatusCreated, RescueLink{
		URL:     a.Links.FinishURL(landing.Origin, "", url.Values{"code": {code}}),
		Expires: audit.Time(until),
	})
}

// rescueLanding returns where the link leads: to the origin that was asked for, or else to the
// organization's page, or else to `url`. It reports false for an origin that is not ours.
func (a *API) rescueLanding(request RescueRequest) (web.Link, bool) {
	if request.Origin == "" && request.Org != "" {
		if link, ok := a.Links.OrganizationLink(request.Org, a.Links.Hub); ok {
			return link, true
		}
	}
	return a.Links.Origins.ParseLink(cmp.Or(request.Origin, "/"), a.Links.Hub)
}
