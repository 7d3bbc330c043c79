package scim

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"

	"github.com/caddysaml/caddy-saml/internal/people/ledger"
	"github.com/caddysaml/caddy-saml/internal/refusal"
	"github.com/caddysaml/caddy-saml/internal/scim/resource"
	"github.com/caddysaml/caddy-saml/internal/web/budget"
)

const (
	mediaType = "application/scim+json"
	messages  = "urn:ietf:params:scim:api:messages:2.0:"
)

// answerWith answers with the JSON that write makes. If the budget has no room for that, nothing is answered.
func answerWith(w *budget.Writer, status int, write func(*bufio.Writer)) error {
	body := bufio.NewWriter(w)
	write(body)
	if err := body.Flush(); err != nil {
		w.Discard()
		return err
	}
	w.Header().Set("Content-Type", mediaType)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	return nil
}

func encode[T any](w *bufio.Writer, v T) {
	_ = json.NewEncoder(w).Encode(v) // v is plain data, and a failure to write shows when w is flushed
}

func answer[T any](w *budget.Writer, status int, v T) error {
	return answerWith(w, status, func(body *bufio.Writer) { encode(body, v) })
}

// answerList answers with a page whose first resource is at start, counting from 1 (RFC 7644 §3.4.2).
func answerList[T any](w *budget.Writer, page []T, start, total int, render func(*bufio.Writer, T)) error {
	return answerWith(w, http.StatusOK, func(body *bufio.Writer) {
		fmt.Fprintf(body, `{"schemas":[%q],"totalResults":%d,"startIndex":%d,"itemsPerPage":%d,"Resources":[`,
			messages+"ListResponse", total, start, len(page))
		for i, each := range page {
			if i > 0 {
				_ = body.WriteByte(',')
			}
			render(body, each)
		}
		_, _ = body.WriteString("]}\n")
	})
}

type errorMessage struct {
	Schemas []string `json:"schemas"`
	Status  string   `json:"status"`
	Type    string   `json:"scimType,omitempty"`
	Detail  string   `json:"detail"`
}

func answerError(w *budget.Writer, e *resource.Error) {
	switch e.Status {
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", `Bearer realm="scim"`)
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "5")
	}
	_ = answer(w, e.Status, errorMessage{ // it is too small to need room
		Schemas: []string{messages + "Error"},
		Status:  strconv.Itoa(e.Status),
		Type:    e.Type,
		Detail:  e.Detail,
	})
}

// forClient returns what the client is told of err.
func forClient(err error) *resource.Error {
	if e, ok := errors.AsType[*resource.Error](err); ok {
		return e
	}
	if e, ok := errors.AsType[*ledger.Error](err); ok {
		switch e.Reason {
		case ledger.NotFound:
			return resource.Fail(http.StatusNotFound, "%s", e.Detail)
		case ledger.Duplicate:
			return resource.Refuse(resource.Uniqueness, "%s", e.Detail)
		case ledger.TooMany:
			return resource.Refuse(resource.TooMany, "%s", e.Detail)
		}
	}
	refused := refusal.From(err)
	switch refused.Code {
	case refusal.TooLarge, refusal.Busy:
		return resource.Fail(refused.Code.Status(), "%s", refused.Detail)
	case refusal.BadRequest:
		return resource.Refuse(resource.InvalidSyntax, "the body could not be read")
	}
	// The cause is for the operator alone.
	return resource.Fail(refused.Code.Status(), "%s: %s", refused.Code, refused.Message())
}

// allow refuses a request whose method is none of these.
func allow(w http.ResponseWriter, methods string) error {
	w.Header().Set("Allow", methods)
	return resource.Fail(http.StatusMethodNotAllowed, "expected %s", methods)
}
