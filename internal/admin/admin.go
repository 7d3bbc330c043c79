// Package admin is our part of Caddy's admin API, which the commands call.
package admin

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/keys"
	"github.com/caddysaml/caddy-saml/internal/keys/peers"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/people/rights"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/sso"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/boltstore"
	"github.com/caddysaml/caddy-saml/internal/store/record"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

const (
	defaultPage = 100
	// MaxPage is the most sessions or people on one page.
	MaxPage = 1000
)

// API serves one configuration.
type API struct {
	Links       *sso.Links
	Connections *connection.Registry
	Ring        *keys.Ring
	Peers       *peers.Peers
	Store       store.Store
	DB          *people.DB
	Audit       audit.Log
	Log         *zap.Logger
	Now         func() time.Time
}

// records returns the records under the newest snapshot. A request calls it once.
func (a *API) records() people.Records { return a.DB.Records(a.Connections.Snapshot()) }

// ServeHTTP implements caddy.AdminHandler.
func (a *API) ServeHTTP(w http.ResponseWriter, r *http.Request) error {
	var err error
	switch r.Method + " " + r.URL.Path {
	case "GET /saml/sessions":
		err = a.listSessions(w, r)
	case "DELETE /saml/sessions":
		err = a.revokeSessions(w, r)
	case "GET /saml/connections":
		err = writeJSON(w, http.StatusOK, a.Health(r.Context()))
	case "GET /saml/idp":
		err = a.knownIdP(w, r)
	case "GET /saml/people":
		err = a.listPeople(w, r)
	case "DELETE /saml/people":
		err = a.forget(w, r)
	case "POST /saml/rescue":
		err = a.makeRescueLink(w, r)
	case "GET /saml/backup":
		err = a.backUp(w)
	default:
		err = refusal.New(refusal.NotFound, "use GET or DELETE /saml/sessions or /saml/people, "+
			"GET /saml/connections, GET /saml/idp, GET /saml/key, POST /saml/rescue or GET /saml/backup")
	}
	if err != nil {
		return caddy.APIError{HTTPStatus: refusal.CodeOf(err).Status(), Err: err}
	}
	return nil
}

// writeJSON answers with v.
func writeJSON[T any](w http.ResponseWriter, status int, v T) error {
	return pages.JSON(new(pages.Set), w, status, v)
}

// SessionPage is one page of the list of sessions.
type SessionPage struct {
	Sessions []SessionInfo `json:"sessions"`
	// Next is the cursor of the next page, if there is one.
	Next string `json:"next,omitempty"`
}

// SessionInfo describes a session. Subject, Email and Connection are those of its newest identity.
type SessionInfo struct {
	ID         string   `json:"id"`
	Subject    string   `json:"subject"`
	Email      string   `json:"email"`
	Connection string   `json:"connection"`
	Subjects   []string `json:"subjects"`
	Created    string   `json:"created"`
	Expires    string   `json:"expires"`
	Agent      string   `json:"agent"`
}

// selectors are the parameters that say whose records are meant.
var selectors = []string{"session", "id", "subject", "connection", "email"}

// filterOf reads the selectors of a query, which may also have the parameters in others.
// It refuses any other parameter, and an empty selector: a typing error must not widen a revocation.
// The selector email is not part of the result: see filtersFor.
func filterOf(query url.Values, others ...string) (people.Filter, error) {
	f := people.Filter{
		ID:         cmp.Or(query.Get("session"), query.Get("id")),
		Subject:    query.Get("subject"),
		Connection: query.Get("connection"),
		AnyCase:    query.Get("subject") != "",
	}
	for name, values := range query {
		isSelector := slices.Contains(selectors, name)
		unknown := !isSelector && !slices.Contains(others, name)
		empty := isSelector && values[0] == ""
		if unknown || empty || len(values) > 1 {
			return f, refusal.New(refusal.BadRequest,
				"the parameter %q is unknown, empty or repeated; select by session, subject, email or connection",
				name)
		}
	}
	switch {
	case query.Has("email") && (f.Subject != "" || f.ID != ""):
		return f, refusal.New(refusal.BadRequest, "email may be narrowed only by connection")
	case f.Subject != "" && !strings.Contains(f.Subject, "|"):
		return f, refusal.New(refusal.BadRequest,
			"%q is not a subject; write CONNECTION|user, as `caddy saml people` lists it, or select by email",
			f.Subject)
	case f.Subject != "" && f.Connection != "" && rights.ConnectionOf(f.Subject) != f.Connection:
		return f, refusal.New(refusal.BadRequest,
			"the subject is not of connection %q; give one of the two", f.Connection)
	case f.ID != "" && !record.IsID(f.ID):
		return f, refusal.New(refusal.BadRequest, "%q is not a session's ID", f.ID)
	}
	return f, nil
}

func (a *API) listSessions(w http.ResponseWriter, r *http.Request) error {
	query := r.URL.Query()
	f, err := filterOf(query, "cursor", "limit")
	if err != nil {
		return err
	}
	limit, err := limitOf(query)
	if err != nil {
		return err
	}
	records := a.records()
	filters, err := filtersFor(r.Context(), records, f, query.Get("email"))
	if err != nil {
		return err
	}
	var sessions []people.Session
	var next string
	if query.Has("email") {
		sessions, next, err = sessionsOfAddress(r.Context(), records, filters, query.Get("cursor"), limit)
	} else {
		sessions, next, err = records.Sessions.List(r.Context(), f, query.Get("cursor"), limit)
	}
	if err != nil {
		return err
	}
	var subjects []string
	for _, s := range sessions {
		subjects = append(subjects, s.Identities[0].Subject())
	}
	addresses, err := records.Operator.Addresses(r.Context(), subjects)
	if err != nil {
		return err
	}
	page := SessionPage{Sessions: []SessionInfo{}, Next: next}
	for i, s := range sessions {
		newest := s.Identities[0]
		page.Sessions = append(page.Sessions, SessionInfo{
			ID:         s.ID,
			Subject:    newest.Subject(),
			Email:      addresses[i],
			Connection: newest.Connection,
			Subjects:   s.Subjects(),
			Created:    audit.Time(s.Created),
			Expires:    audit.Time(s.Expires),
			Agent:      s.Agent,
		})
	}
	return writeJSON(w, http.StatusOK, page)
}

// Revoked counts what a revocation ended.
type Revoked struct {
	Sessions int `json:"sessions"`
	Tokens   int `json:"tokens"`
	// Invitations include proposals.
	Invitations int `json:"invitations,omitempty"`
}

// revokeSessions ends the sessions that the query selects.
// For a subject, an address or a connection, it also deletes tokens, invitations and proposals.
func (a *API) revokeSessions(w http.ResponseWriter, r *http.Request) error {
	f, err := filterOf(r.URL.Query())
	if err != nil {
		return err
	}
	email := r.URL.Query().Get("email")
	if f == (people.Filter{}) && email == "" {
		return refusal.New(refusal.BadRequest, "say what to revoke: session, subject, email or connection")
	}
	records := a.records()
	filters, err := filtersFor(r.Context(), records, f, email)
	if err != nil {
		return err
	}
	var count Revoked
	for _, f := range filters {
		tally := a.newTally(r)
		if err := records.Operator.Revoke(r.Context(), f, tally); err != nil {
			return err
		}
		count.Sessions += tally.Sessions
		count.Tokens += tally.Tokens
		count.Invitations += tally.Invitations
		if tally.Tokens > 0 {
			a.Audit.Info("token_revoked",
				audit.Optional("subject", f.Subject),
				audit.Optional("connection", f.Connection),
				zap.Int("count", tally.Tokens),
				zap.String("by", "operator"))
		}
	}
	return writeJSON(w, http.StatusOK, count)
}

// backUp answers with a copy of the file store.
func (a *API) backUp(w http.ResponseWriter) error {
	file, ok := a.Store.(*boltstore.Store)
	if !ok {
		return refusal.New(refusal.BadRequest, "only the file store is backed up here; use Redis's own snapshots")
	}
	w.Header().Set("Content-Type", "application/octet-stream")
	if err := file.Backup(w); err != nil {
		a.Log.Error("backup failed", zap.Error(err))
		panic(http.ErrAbortHandler) // a cut-off copy must not look complete
	}
	return nil
}
