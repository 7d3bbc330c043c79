// Package scim is a connection's SCIM 2.0 service (RFC 7644): it takes a request
// from its token to the ledger, and accounts for each change.
package scim

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/people/ledger"
	"github.com/caddysaml/caddy-saml/internal/scim/resource"
	"github.com/caddysaml/caddy-saml/internal/web/budget"
)

// Path is where the service is, below a connection's endpoints.
const Path = "scim/v2"

// The limits on a request.
const (
	MaxUserBody  = 1 << 20
	MaxGroupBody = 16 << 20
	MaxPage      = 1000
	defaultPage  = 100
)

// Endpoint is where a connection's service is, and who may use it.
type Endpoint struct {
	Connection string
	// URL is the base URL, with no slash at its end.
	URL    string
	Tokens []connection.SCIMToken
}

// People is what the service needs of the connection's records.
type People interface {
	ledger.Holdings
	// Open returns the ledger, or the reason why the client may not use it.
	Open(ctx context.Context) (*ledger.Ledger, error)
	// FollowGroups takes from people what a change to the groups has ended.
	FollowGroups(ctx context.Context) error
}

// Service is one connection's SCIM service.
type Service struct {
	Endpoint
	people People
	trail  trail
}

// New returns the service at e.
func New(e Endpoint, people People, log audit.Log) *Service {
	return &Service{Endpoint: e, people: people, trail: trail{log: log, connection: e.Connection}}
}

// Serve answers a request for a path below the base URL. All that it holds is charged to w's tenant.
func (s *Service) Serve(w *budget.Writer, r *http.Request, path string) {
	if err := s.route(w, r, strings.Trim(path, "/")); err != nil {
		told := forClient(err)
		s.trail.failure(r, told, err)
		answerError(w, told)
	}
}

var types = []*resource.Type{resource.User, resource.Group}

func (s *Service) route(w *budget.Writer, r *http.Request, path string) error {
	if !admits(s.Tokens, r.Header.Values("Authorization")) {
		return resource.Fail(http.StatusUnauthorized,
			"expected one of this connection's SCIM tokens in Authorization: Bearer")
	}
	name, id, _ := strings.Cut(path, "/")
	if name == "Bulk" || name == "Me" || name == ".search" || id == ".search" {
		return resource.Fail(http.StatusNotImplemented, "/Bulk, /Me and /.search are not supported")
	}
	i := slices.IndexFunc(types, func(t *resource.Type) bool { return strings.EqualFold(t.Endpoint, "/"+name) })
	if i < 0 {
		return s.discover(w, r, name, id)
	}
	// These can wait for a large change to end, and so come before the request takes any of the budget.
	l, err := s.people.Open(r.Context())
	if err != nil {
		return err
	}
	if err := l.Settle(r.Context()); err != nil {
		return err
	}
	query := r.URL.Query()
	selected := types[i].Select(query.Get("attributes"), query.Get("excludedAttributes"))
	return call{Service: s, ledger: l, w: w, r: r, of: types[i], selected: selected}.serve(id)
}
