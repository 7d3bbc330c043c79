package console

import (
	"encoding/json"
	"errors"
	"net/http"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/web/pages"
)

type tokenList struct {
	Tokens []tokenInfo `json:"tokens"`
}

type authorizeRequest struct {
	Org string `json:"org"`
}

func (c *Console) serveAPI(w http.ResponseWriter, r *Request) error {
	// A path is COLLECTION, COLLECTION/ID or COLLECTION/ID/ACTION.
	parts := strings.Split(strings.TrimPrefix(r.Path, "api/"), "/")
	var id string
	if len(parts) > 1 {
		id = parts[1]
		parts[1] = "ID"
	}
	query := r.URL.Query()
	switch route := r.Method + " " + strings.Join(parts, "/"); route {
	case "GET tokens":
		held, err := c.tokens.list(r)
		list := tokenList{Tokens: []tokenInfo{}}
		for _, t := range held {
			list.Tokens = append(list.Tokens, infoOf(t))
		}
		return answer(c, w, http.StatusOK, list, err)
	case "POST tokens":
		return create(c, w, r, c.tokens.create)
	case "DELETE tokens/ID":
		return done(w, c.tokens.revoke(r, id))
	case "POST tokens/ID/organizations":
		return create(c, w, r, echo(func(r *Request, in authorizeRequest) error {
			return c.tokens.authorize(r, id, in.Org)
		}))
	case "GET members":
		list, err := c.roster(r, query.Get("connection"), query.Get("org"), maxPage)
		return answer(c, w, http.StatusOK, list, err)
	case "POST grants":
		return create(c, w, r, echo(c.grants.give))
	case "DELETE grants":
		return done(w,
			c.withdraw(r, grantRequest{Subject: query.Get("subject"), Org: query.Get("org"), Role: query.Get("role")}))
	case "POST invitations":
		return create(c, w, r, c.invitations.invite)
	case "DELETE invitations/ID":
		return done(w, c.invitations.withdraw(r, id))
	case "POST proposals":
		return create(c, w, r, c.proposals.propose)
	case "POST proposals/ID/approve", "POST proposals/ID/reject":
		return done(w, c.proposals.decide(r, id, strings.HasSuffix(route, "approve")))
	case "POST sites":
		return create(c, w, r, echo(c.sites.create))
	}
	return notFound("method and path in the API")
}

// withdraw takes away a role at a site or, with no site, a site manager's.
func (c *Console) withdraw(r *Request, in grantRequest) error {
	if in.Org == "" && in.Role == grant.Admin {
		return c.managers.remove(r, in.Subject)
	}
	return c.grants.withdraw(r, in)
}

// create reads a JSON body, acts on it, and answers 201.
func create[In, Out any](c *Console, w http.ResponseWriter, r *Request, act func(*Request, In) (Out, error)) error {
	var in In
	decoder := json.NewDecoder(r.Body)
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&in); err != nil {
		return unreadable(err)
	}
	out, err := act(r, in)
	return answer(c, w, http.StatusCreated, out, err)
}

func unreadable(err error) error {
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return told(refusal.TooLarge, "The limit is %d bytes.", MaxBody)
	}
	return invalid("The body could not be read: %.200s.", err)
}

// echo makes an action answer with what it was asked.
func echo[In any](act func(*Request, In) error) func(*Request, In) (In, error) {
	return func(r *Request, in In) (In, error) { return in, act(r, in) }
}

func answer[T any](c *Console, w http.ResponseWriter, status int, v T, err error) error {
	if err != nil {
		return err
	}
	return pages.JSON(c.pages, w, status, v)
}

func done(w http.ResponseWriter, err error) error {
	if err == nil {
		w.WriteHeader(http.StatusNoContent)
	}
	return err
}
