package admin

import (
	"net/http"
	"strconv"

	"go.uber.org/zap"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// Forgotten counts what was erased. Invitations include proposals.
type Forgotten struct {
	People      int `json:"people"`
	Sessions    int `json:"sessions"`
	Tokens      int `json:"tokens"`
	Grants      int `json:"grants"`
	Invitations int `json:"invitations"`
	// Provisioned is whether the subject's SCIM user was erased too.
	Provisioned bool `json:"provisioned,omitempty"`
}

// forget erases the records of one subject, of all who have an address, or of all the people of one connection.
func (a *API) forget(w http.ResponseWriter, r *http.Request) error {
	query := r.URL.Query()
	f, err := filterOf(query, "all")
	if err != nil {
		return err
	}
	all, err := strconv.ParseBool(query.Get("all"))
	badAll := err != nil && query.Has("all")
	namesOne := query.Has("email") || (f.Subject != "") != (f.Connection != "")
	if badAll || !namesOne || f.ID != "" {
		return refusal.New(refusal.BadRequest,
			"say what to forget: one of subject, email and connection, and perhaps all=true")
	}
	records := a.records()
	filters, err := filtersFor(r.Context(), records, f, query.Get("email"))
	if err != nil {
		return err
	}
	var count Forgotten
	for _, f := range filters {
		tally := a.newTally(r)
		if err := records.Operator.Forget(r.Context(), f, all, tally); err != nil {
			return err
		}
		a.logForgotten(f, all, tally)
		count.People += tally.People
		count.Sessions += tally.Sessions
		count.Tokens += tally.Tokens
		count.Grants += tally.Grants
		count.Invitations += tally.Invitations
		count.Provisioned = count.Provisioned || tally.Provisioned
	}
	return writeJSON(w, http.StatusOK, count)
}

func (a *API) logForgotten(f people.Filter, all bool, tally *people.Tally) {
	a.Audit.Warn("forget",
		audit.Optional("subject", f.Subject),
		audit.Optional("connection", f.Connection),
		zap.Bool("all", all),
		zap.Int("people", tally.People),
		zap.Int("sessions", tally.Sessions),
		zap.Int("tokens", tally.Tokens),
		zap.Int("grants", tally.Grants),
		zap.Int("invitations", tally.Invitations))
}

// newTally returns a Tally that also writes an audit line for each session that ends.
func (a *API) newTally(r *http.Request) *people.Tally {
	return &people.Tally{Ended: func(s people.Session) { a.Audit.End(r, "revoked", s) }}
}
