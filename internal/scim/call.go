package scim

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"mime"
	"net/http"
	"net/url"
	"strconv"

	"github.com/caddysaml/caddy-saml/internal/people/ledger"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/scim/resource"
	"github.com/caddysaml/caddy-saml/internal/web/budget"
)

// call is one request for users or groups (RFC 7644 §3.3 to §3.6).
type call struct {
	*Service
	ledger   *ledger.Ledger
	w        *budget.Writer
	r        *http.Request
	of       *resource.Type
	selected resource.Selection
}

func (c call) serve(id string) error {
	switch method := c.r.Method; {
	case id == "" && method == http.MethodGet:
		return c.list()
	case id == "" && method == http.MethodPost, id != "" && (method == http.MethodPut || method == http.MethodPatch):
		return c.save(id)
	case id == "":
		return allow(c.w, "GET, POST")
	case method == http.MethodGet:
		return c.show(http.StatusOK, id)
	case method == http.MethodDelete:
		return c.delete(id)
	}
	return allow(c.w, "GET, PUT, PATCH, DELETE")
}

// allowances are the sizes, in bytes, of the turns in which a request is tried.
var allowances = []int{budget.SmallWork / 2, budget.LargeWork / 4, budget.LargeWork}

// inTurn runs work in a turn of the memory budget. What a request needs shows only as the ledger reads for it,
// so work runs again, in a larger turn, if it returns ledger.ErrAllowance. ctx bounds the wait for a turn.
func (c call) inTurn(ctx context.Context, work func(allowance int) error) error {
	for _, allowance := range allowances {
		err := c.w.Tenant.Work(ctx, allowance, func() error { return work(allowance) })
		if !errors.Is(err, ledger.ErrAllowance) {
			return err
		}
	}
	return resource.Refuse(resource.TooMany, "the request needs more than %d MiB of memory; "+
		"for a large group, change members by PATCH and read it with excludedAttributes=members", budget.LargeWork>>20)
}

func (c call) location(id string) string { return c.URL + c.of.Endpoint + "/" + id }

func (c call) wantsRelated() bool { return c.selected.Has(c.of.Kind.Related()) }

func (c call) render(w *bufio.Writer, r ledger.Resource) {
	r.Attributes[ledger.Meta][0]["location"] = c.location(r.Text(ledger.ID))
	c.selected.Render(w, r)
}

func (c call) show(status int, id string) error {
	ctx := c.r.Context()
	return c.inTurn(ctx, func(allowance int) error {
		r, err := c.ledger.Within(allowance).Get(ctx, c.of.Kind, id, c.wantsRelated())
		if err != nil {
			return err
		}
		c.w.Header().Set("Location", c.location(id))
		return answerWith(c.w, status, func(w *bufio.Writer) { c.render(w, r) })
	})
}

func (c call) list() error {
	q, err := c.parseQuery()
	if err != nil {
		return err
	}
	ctx := c.r.Context()
	return c.inTurn(ctx, func(allowance int) error {
		q.MayBeShort = allowance == budget.LargeWork // RFC 7644 §3.4.2.4
		page, err := c.ledger.Within(allowance).List(ctx, c.of.Kind, q)
		if err != nil {
			return err
		}
		return answerList(c.w, page.Resources, q.Skip+1, page.Total, c.render)
	})
}

func (c call) parseQuery() (ledger.Query, error) {
	// A filter that is dropped for a bad escape would answer a look-up with somebody else.
	query, err := url.ParseQuery(c.r.URL.RawQuery)
	if err != nil || len(query["filter"]) > 1 {
		err = resource.Refuse(resource.InvalidFilter, "the query must be percent-encoded, and have one filter at most")
		return ledger.Query{}, err
	}
	start, badStart := strconv.Atoi(cmp.Or(query.Get("startIndex"), "1"))
	count, badCount := strconv.Atoi(cmp.Or(query.Get("count"), strconv.Itoa(defaultPage)))
	if badStart != nil || badCount != nil {
		return ledger.Query{}, resource.Refuse(resource.InvalidValue, "startIndex and count take whole numbers")
	}
	q := ledger.Query{Skip: max(start, 1) - 1, Count: min(max(count, 0), MaxPage), Related: c.wantsRelated()}
	if filter := query.Get("filter"); filter != "" {
		q.Filter, err = c.of.ParseFilter(filter)
	}
	return q, err
}

// editor is a ledger.UserEditor or a ledger.GroupEditor.
type editor interface {
	Save(ctx context.Context, id string, edit ledger.Edit) (ledger.Change, error)
	Delete(ctx context.Context, id string) (ledger.Change, error)
}

func (c call) editor(allowance int) editor {
	if c.of == resource.User {
		return ledger.UserEditor{Ledger: c.ledger.Within(allowance), Holdings: c.people}
	}
	return ledger.GroupEditor{Ledger: c.ledger.Within(allowance)}
}

func (c call) save(id string) error {
	change, err := c.applyBody(id)
	c.trail.change(c.r, c.of.Kind, id, change)
	err = c.followGroups(err)
	switch {
	case err != nil:
		return err
	case id == "":
		return c.show(http.StatusCreated, change.After.Text(ledger.ID))
	case c.r.Method == http.MethodPatch && c.of == resource.Group && !c.r.URL.Query().Has("attributes"):
		c.w.WriteHeader(http.StatusNoContent) // the whole group can be large
		return nil
	}
	return c.show(http.StatusOK, id)
}

// followGroups completes a request that has changed a group, unless that has failed with err.
func (c call) followGroups(err error) error {
	if err != nil || c.of != resource.Group {
		return err
	}
	return c.people.FollowGroups(context.WithoutCancel(c.r.Context()))
}

// applyBody reads the request's body and stores what it asks for. There can be a change although there is an error.
func (c call) applyBody(id string) (change ledger.Change, err error) {
	buffer, err := c.readBody()
	if err != nil {
		return change, err
	}
	defer buffer.Release()
	err = c.inTurn(buffer.Context(), func(allowance int) error {
		edit, err := c.parseEdit(buffer, allowance)
		if err != nil {
			return err
		}
		change, err = c.editor(allowance).Save(c.r.Context(), id, edit)
		return err
	})
	return change, err
}

func (c call) readBody() (*budget.Buffer, error) {
	kind, _, _ := mime.ParseMediaType(cmp.Or(c.r.Header.Get("Content-Type"), mediaType))
	if kind != mediaType && kind != "application/json" {
		return nil, resource.Fail(http.StatusUnsupportedMediaType,
			"expected the Content-Type %s or application/json", mediaType)
	}
	limit := MaxGroupBody
	if c.of == resource.User {
		limit = MaxUserBody
	}
	return c.w.Tenant.ReadBody(c.w, c.r, limit, refusal.BadRequest)
}

// parseEdit returns ledger.ErrAllowance for a body that needs a larger turn. In the largest, it releases the buffer.
func (c call) parseEdit(buffer *budget.Buffer, allowance int) (ledger.Edit, error) {
	isLargest := allowance == budget.LargeWork
	if buffer.Len() > allowance {
		return ledger.Edit{}, ledger.ErrAllowance
	}
	body, err := buffer.Bytes()
	switch {
	case err != nil:
		return ledger.Edit{}, err
	case isLargest:
		buffer.Release()
	case resource.MemoryFor(body) > allowance:
		return ledger.Edit{}, ledger.ErrAllowance
	}
	if c.r.Method != http.MethodPatch {
		r, err := c.of.Parse(body)
		return ledger.Replacement(r), err
	}
	patch, err := c.of.ParsePatch(body)
	if err != nil {
		return ledger.Edit{}, err
	}
	return ledger.Edit{Members: patch.Members(), Apply: patch.Apply}, nil
}

func (c call) delete(id string) error {
	ctx := c.r.Context()
	var change ledger.Change
	err := c.inTurn(ctx, func(allowance int) (err error) {
		change, err = c.editor(allowance).Delete(ctx, id)
		return err
	})
	c.trail.change(c.r, c.of.Kind, id, change)
	err = c.followGroups(err)
	if err == nil {
		c.w.WriteHeader(http.StatusNoContent)
	}
	return err
}
