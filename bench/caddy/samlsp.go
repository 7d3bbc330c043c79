package main

import (
	"crypto"
	"crypto/tls"
	"net/http"
	"net/url"
	"os"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/crewjam/saml/samlsp"
)

func init() {
	caddy.RegisterModule(samlspHandler{})
	httpcaddyfile.RegisterHandlerDirective("samlsp", parseSamlsp)
	httpcaddyfile.RegisterDirectiveOrder("samlsp", httpcaddyfile.Before, "basic_auth")
}

// samlspHandler is crewjam's middleware with its defaults. It forwards the user in X-User.
type samlspHandler struct {
	URL, CertFile, KeyFile, MetadataFile string

	middleware *samlsp.Middleware
}

// parseSamlsp reads:
//
//	samlsp URL CERT KEY IDP_METADATA
func parseSamlsp(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	s := new(samlspHandler)
	if !h.Next() || !h.AllArgs(&s.URL, &s.CertFile, &s.KeyFile, &s.MetadataFile) {
		return nil, h.ArgErr()
	}
	return s, nil
}

// CaddyModule implements caddy.Module.
func (samlspHandler) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.samlsp", New: func() caddy.Module { return new(samlspHandler) }}
}

// Provision implements caddy.Provisioner.
func (s *samlspHandler) Provision(caddy.Context) error {
	root, err := url.Parse(s.URL)
	if err != nil {
		return err
	}
	pair, err := tls.LoadX509KeyPair(s.CertFile, s.KeyFile)
	if err != nil {
		return err
	}
	document, err := os.ReadFile(s.MetadataFile)
	if err != nil {
		return err
	}
	metadata, err := samlsp.ParseMetadata(document)
	if err != nil {
		return err
	}
	s.middleware, err = samlsp.New(samlsp.Options{
		URL:         *root,
		Key:         pair.PrivateKey.(crypto.Signer),
		Certificate: pair.Leaf,
		IDPMetadata: metadata,
	})
	return err
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (s *samlspHandler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) (err error) {
	if strings.HasPrefix(r.URL.Path, "/saml/") {
		s.middleware.ServeHTTP(w, r)
		return nil
	}
	s.middleware.RequireAccount(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.Header.Set("X-User", samlsp.SessionFromContext(r.Context()).(samlsp.JWTSessionClaims).Subject)
		err = next.ServeHTTP(w, r)
	})).ServeHTTP(w, r)
	return err
}
