// Package scim is a connection's SCIM 2.0 service (RFC 7644): it takes a request
// from its token to the ledger, and accounts for each change.
package scim

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"mime"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/people/ledger"
	"github.com/caddysaml/caddy-saml/internal/people/resource"
	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// Path is where the service is, below a connection's endpoints.
const Path = "scim/v2"

// The limits on a request.
const (
	MaxUserBody  = 1 << 20
	MaxGroupBody = 16 << 20
	MaxPage      = 1000
	defaultPage  = 100

	// maxActive is how many requests of one connection are worked on at once. Others wait, for maxWait at most.
	maxActive = 8
	maxWait   = 30 * time.Second
	readTime  = time.Minute
)

const mediaType = "application/scim+json"

// Endpoint is where a connection's service is, and who may use it.
type Endpoint struct {
	Connection string
	// URL is the base URL, with no slash at its end.
	URL    string
	Tokens []connection.SCIMToken
	Slots  Slots
}

// Slots bounds the requests of one connection that are worked on at once. All its Services share them.
type Slots chan struct{}

// NewSlots returns the Slots for a connection.
func NewSlots() Slots { return make(Slots, maxActive) }

// People is what the service needs of the connection's other records.
type People interface {
	ledger.Holdings
	// Settle finishes whatever is due to the connection's records, such as an erasure.
	Settle(ctx context.Context) error
}

// Service is one connection's SCIM service.
type Service struct {
	Endpoint
	ledger *ledger.Ledger
	people People
	trail  trail
}

// New returns the service at e.
func New(e Endpoint, l *ledger.Ledger, people People, log audit.Log) *Service {
	return &Service{Endpoint: e, ledger: l, people: people, trail: trail{log, e.Connection}}
}

// Serve answers a request for a path below the base URL.
func (s *Service) Serve(w http.ResponseWriter, r *http.Request, path string) {
	err := s.route(w, r, strings.Trim(path, "/"))
	if err == nil {
		return
	}
	e, ok := errors.AsType[*resource.Error](err)
	if !ok { // the cause is for the operator alone
		refused := refusal.From(err)
		e = resource.Fail(refused.Code.Status(), "%s: %s", refused.Code, refused.Message())
	}
	s.trail.failure(r, e, err)
	switch e.Status {
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", `Bearer realm="scim"`)
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "5")
	}
	answer(w, e.Status, errorMessage{[]string{messages + "Error"}, strconv.Itoa(e.Status), e.Type, e.Detail})
}

func (s *Service) route(w http.ResponseWriter, r *http.Request, path string) error {
	if !admits(s.Tokens, r.Header.Values("Authorization")) {
		return resource.Fail(http.StatusUnauthorized, "expected one of this connection's SCIM tokens in Authorization: Bearer")
	}
	name, id, _ := strings.Cut(path, "/")
	if name == "Bulk" || name == "Me" || name == ".search" || id == ".search" {
		return resource.Fail(http.StatusNotImplemented, "/Bulk, /Me and /.search are not supported")
	}
	i := slices.IndexFunc(types, func(t *resource.Type) bool { return strings.EqualFold(t.Endpoint, "/"+name) })
	if i < 0 {
		return s.discover(w, r, name, id)
	}
	select {
	case s.Slots <- struct{}{}:
		defer func() { <-s.Slots }()
	case <-time.After(maxWait):
		return resource.Fail(http.StatusTooManyRequests, "no turn came within %s; %d requests are worked on at once", maxWait, maxActive)
	}
	if err := s.people.Settle(r.Context()); err != nil {
		return err
	}
	if err := s.ledger.Settle(r.Context()); err != nil {
		return err
	}
	query := r.URL.Query()
	c := call{s, w, r, types[i], types[i].Select(query.Get("attributes"), query.Get("excludedAttributes"))}
	return c.serve(id)
}

var types = []*resource.Type{resource.User, resource.Group}

func allow(w http.ResponseWriter, methods string) error {
	w.Header().Set("Allow", methods)
	return resource.Fail(http.StatusMethodNotAllowed, "expected %s", methods)
}

func readBody(w http.ResponseWriter, r *http.Request, limit int64) ([]byte, error) {
	if kind, _, _ := mime.ParseMediaType(cmp.Or(r.Header.Get("Content-Type"), mediaType)); kind != mediaType && kind != "application/json" {
		return nil, resource.Fail(http.StatusUnsupportedMediaType, "expected the Content-Type %s or application/json", mediaType)
	}
	if r.ContentLength > limit {
		return nil, tooLarge(limit)
	}
	// Not every writer has deadlines; the server's own timeouts then apply.
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Now().Add(readTime))
	defer func() { _ = control.SetReadDeadline(time.Time{}) }()
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, limit))
	if capped, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return nil, tooLarge(capped.Limit)
	}
	if err != nil {
		return nil, resource.Refuse(resource.InvalidSyntax, "the body could not be read")
	}
	return body, nil
}

func tooLarge(limit int64) error {
	return resource.Fail(http.StatusRequestEntityTooLarge, "the body is larger than %d bytes", limit)
}

const messages = "urn:ietf:params:scim:api:messages:2.0:"

type errorMessage struct {
	Schemas []string `json:"schemas"`
	Status  string   `json:"status"`
	Type    string   `json:"scimType,omitempty"`
	Detail  string   `json:"detail"`
}

type list[T any] struct {
	Schemas   []string `json:"schemas"`
	Total     int      `json:"totalResults"`
	Start     int      `json:"startIndex"`
	Count     int      `json:"itemsPerPage"`
	Resources []T      `json:"Resources"`
}

func listOf[T any](page []T, start, total int) list[T] {
	return list[T]{[]string{messages + "ListResponse"}, total, start, len(page), append([]T{}, page...)}
}

func answer[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", mediaType)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // only a client that has left makes this fail
}
