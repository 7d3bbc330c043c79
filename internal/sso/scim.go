package sso

import (
	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/scim"
	"github.com/caddysaml/caddy-saml/internal/web"
)

// SCIMURL is the base URL of a connection's SCIM service, or "" if it has none.
func SCIMURL(layout web.Layout, conn *connection.Connection) string {
	if !conn.SCIM.IsOn() {
		return ""
	}
	return layout.URL(layout.Hub, conn.Name+"/"+scim.Path)
}

// scimServices hands each SCIM request to the service of its connection.
type scimServices struct {
	layout web.Layout
	audit  audit.Log
}

// serve answers a request for a path below the base URL. The service writes its own errors.
func (s *scimServices) serve(c *Call, path string) error {
	name := c.Connection.Name
	endpoint := scim.Endpoint{
		Connection: name,
		URL:        SCIMURL(s.layout, c.Connection),
		Tokens:     c.Connection.SCIM.Tokens,
	}
	holdings := scim.Holdings{Connection: name, Records: c.Records, Log: s.audit}
	scim.New(endpoint, holdings, s.audit).Serve(c.answer, c.R, path)
	return nil
}
