package admin

import (
	"cmp"
	"context"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/people"
	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// PeoplePage is one page of the list of people.
type PeoplePage struct {
	People []PersonInfo `json:"people"`
	// Next is the cursor of the next page, if there may be one.
	Next string `json:"next,omitempty"`
}

// PersonInfo describes a person. What is not known is "".
type PersonInfo struct {
	Subject   string `json:"subject"`
	Email     string `json:"email"`
	Name      string `json:"name"`
	State     string `json:"state"`
	LastLogin string `json:"last_login"`
	Sessions  int    `json:"sessions"`
	Tokens    int    `json:"tokens"`
}

func (a *API) listPeople(w http.ResponseWriter, r *http.Request) error {
	query := r.URL.Query()
	for name, values := range query {
		if !slices.Contains([]string{"connection", "search", "cursor", "limit"}, name) || len(values) > 1 {
			return refusal.New(refusal.BadRequest,
				"the parameter %q is unknown or repeated; use connection, search, cursor and limit", name)
		}
	}
	limit, err := limitOf(query)
	if err != nil {
		return err
	}
	found, next, err := a.records().Operator.Search(r.Context(), people.Search{
		Connection: query.Get("connection"),
		Text:       strings.TrimSpace(query.Get("search")),
		Cursor:     query.Get("cursor"),
		Limit:      limit,
	})
	if err != nil {
		return err
	}
	page := PeoplePage{People: []PersonInfo{}, Next: next}
	for _, p := range found {
		info := PersonInfo{
			Subject:  p.Subject,
			Email:    p.Email,
			Name:     p.Name,
			State:    p.State,
			Sessions: p.Sessions,
			Tokens:   p.Tokens,
		}
		if !p.LastLogin.IsZero() {
			info.LastLogin = audit.Time(p.LastLogin)
		}
		page.People = append(page.People, info)
	}
	return writeJSON(w, http.StatusOK, page)
}

// limitOf returns the size of page that a query asks for.
func limitOf(query url.Values) (int, error) {
	limit, err := strconv.Atoi(cmp.Or(query.Get("limit"), strconv.Itoa(defaultPage)))
	if err != nil || limit < 1 || limit > MaxPage {
		return 0, refusal.New(refusal.BadRequest, "limit must be from 1 to %d", MaxPage)
	}
	return limit, nil
}

// filtersFor returns f alone if email is "". Otherwise it returns a filter for each subject that has that address,
// at f's connection if it has one.
func filtersFor(ctx context.Context, records people.Records, f people.Filter, email string) ([]people.Filter, error) {
	if email == "" {
		return []people.Filter{f}, nil
	}
	subjects, err := records.Operator.WithAddress(ctx, email, f.Connection)
	var filters []people.Filter
	for _, subject := range subjects {
		filters = append(filters, people.Filter{Subject: subject, AnyCase: true})
	}
	return filters, err
}

// sessionsOfAddress returns one page of the sessions of all who have an address. Its cursor is a session's ID.
func sessionsOfAddress(
	ctx context.Context, records people.Records, filters []people.Filter, cursor string, limit int,
) (page []people.Session, next string, err error) {
	byID := map[string]people.Session{}
	for _, f := range filters {
		sessions, _, err := records.Sessions.List(ctx, f, "", maxSessionsOfOne)
		if err != nil {
			return nil, "", err
		}
		for _, s := range sessions {
			byID[s.ID] = s
		}
	}
	for _, id := range slices.Sorted(maps.Keys(byID)) {
		if len(page) == limit {
			return page, page[limit-1].ID, nil
		}
		if id > cursor {
			page = append(page, byID[id])
		}
	}
	return page, "", nil
}

// maxSessionsOfOne is far more than one subject has.
const maxSessionsOfOne = 10_000
