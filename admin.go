package caddysaml

import (
	"net/http"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddysaml/caddy-saml/internal/admin"
)

// adminAPI serves /saml/ on Caddy's admin endpoint.
type adminAPI struct{}

// CaddyModule implements caddy.Module.
func (adminAPI) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "admin.api.saml", New: func() caddy.Module { return new(adminAPI) }}
}

// Routes implements caddy.AdminRouter.
func (adminAPI) Routes() []caddy.AdminRoute {
	return []caddy.AdminRoute{{Pattern: "/saml/", Handler: caddy.AdminHandlerFunc(serveAdmin)}}
}

// serveAdmin looks the app up for each request, since admin modules are provisioned before apps.
func serveAdmin(w http.ResponseWriter, r *http.Request) error {
	a := currentApp()
	if r.Method == http.MethodGet && r.URL.Path == "/saml/key" {
		return admin.ServeKey(w, generatedCertificate(a))
	}
	if a == nil {
		return caddy.APIError{HTTPStatus: http.StatusNotFound, Err: errNotInForce}
	}
	return a.admin.ServeHTTP(w, r)
}

// generatedCertificate returns the certificate of a's generated key pair. It is nil if a is, or has a key_pair.
func generatedCertificate(a *App) []byte {
	if a == nil || len(a.pairs) > 0 {
		return nil
	}
	return a.admin.Ring.Pairs[0].CertPEM()
}
