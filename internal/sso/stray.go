package sso

import (
	"cmp"
	"net/http"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/web/exchange"
	"github.com/caddysaml/caddy-saml/internal/web/form"
)

// strayCodes are the refusals that an IdP's response meets at another address than an ACS.
var strayCodes = []refusal.Code{
	refusal.LoginRequired, refusal.NotFound, refusal.MethodNotAllowed, refusal.CrossSite,
	refusal.OrgRequired, refusal.NoAccess, refusal.Forbidden,
}

// explainStrayResponse changes refused to name the mistake, if req is an IdP's response that was sent to no ACS.
func explainStrayResponse(req *http.Request, connections *connection.Snapshot, refused *refusal.Error) {
	if !slices.Contains(strayCodes, refused.Code) || !form.HasSAMLResponse(req) {
		return
	}
	var urls []string
	for _, conn := range likelyMeant(connections, exchange.SentURL(req).Path) {
		urls = append(urls, conn.ACSURL)
	}
	refused.Detail = "an IdP posted its SAMLResponse to this path, which is no ACS"
	refused.Mistake = true
	refused.Public = "Your identity provider sent you to the wrong address."
	acs := cmp.Or(strings.Join(urls, " or "), "the one from `caddy saml check`")
	_ = refused.Fix("At the IdP, set the ACS URL (reply URL) to " + acs +
		", not to the entity ID or the app's address. Or set `acs_url` to this one.")
}

// likelyMeant lists all connections if they are few, and else those that a segment of path names.
func likelyMeant(connections *connection.Snapshot, path string) []*connection.Connection {
	const few = 5
	if connections.Len() <= few {
		return connections.All()
	}
	var named []*connection.Connection
	for segment := range strings.SplitSeq(path, "/") {
		named = append(named, connections.NamedInAnyCase(segment)...)
	}
	slices.SortFunc(named, func(a, b *connection.Connection) int { return strings.Compare(a.Name, b.Name) })
	return slices.Compact(named)
}
