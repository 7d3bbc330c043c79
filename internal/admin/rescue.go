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
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/saml/person"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

const rescueLinkLifetime = 10 * time.Minute

// RescueRequest gives a role in Org, or with no Org everywhere. Origin defaults to `url`.
type RescueRequest struct {
	User   string `json:"user"`
	Org    string `json:"org,omitempty"`
	Role   string `json:"role"`
	Origin string `json:"origin,omitempty"`
}

// RescueLink signs in once, without the IdP.
type RescueLink struct {
	URL     string `json:"url"`
	Expires string `json:"expires"`
}

func (a *API) makeRescueLink(w http.ResponseWriter, r *http.Request) error {
	var in RescueRequest
	decoder := json.NewDecoder(http.MaxBytesReader(w, r.Body, 8<<10))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&in); err != nil {
		return refusal.New(refusal.BadRequest, "send JSON with user, role and perhaps org and origin: %v", err)
	}
	if in.User == "" || len(in.User) > person.MaxText || in.User != strings.TrimSpace(in.User) || !grant.ValidID(in.Role) || in.Org != "" && !grant.ValidID(in.Org) {
		return refusal.New(refusal.BadRequest, "user and role are required, and role and org must be plain IDs")
	}
	link, ok := a.Links.OrganizationLink(in.Org, a.Links.Hub)
	if in.Origin != "" || in.Org == "" || !ok {
		if link, ok = a.Links.Origins.ParseLink(cmp.Or(in.Origin, "/"), a.Links.Hub); !ok {
			return refusal.New(refusal.BadRequest, "%q is neither `url` nor one of the `origins`", in.Origin)
		}
	}
	until := a.Now().Add(rescueLinkLifetime)
	code, err := a.records().Logins.Offer(r.Context(), people.Handoff{
		Identity: people.NewRescue(in.User, in.Role, in.Org),
		Origin:   link.Origin.String(), Link: link.Rest, Org: in.Org, Label: in.User,
	}, until)
	if err != nil {
		return err
	}
	a.Audit.Warn("rescue_link", zap.String("subject", people.Subject(connection.RescueName, in.User)), audit.Optional("org", in.Org), zap.String("role", in.Role))
	return pages.JSON(new(pages.Set), w, http.StatusCreated, RescueLink{a.Links.FinishURL(link.Origin, "", url.Values{"code": {code}}), audit.Time(until)})
}
