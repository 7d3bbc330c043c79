package resource

import (
	"fmt"
	"net/http"
)

// Error is a refusal in SCIM's terms (RFC 7644 §3.12). Its Detail goes to the client and
// to the log, so it names attributes and never quotes a value that could be a password.
type Error struct {
	Status int
	// Type is the scimType, or "" for a status that has none.
	Type   string
	Detail string
}

// The values of scimType.
const (
	InvalidFilter = "invalidFilter"
	InvalidPath   = "invalidPath"
	InvalidSyntax = "invalidSyntax"
	InvalidValue  = "invalidValue"
	Mutability    = "mutability"
	NoTarget      = "noTarget"
	TooMany       = "tooMany"
	Uniqueness    = "uniqueness"
)

func (e *Error) Error() string { return e.Detail }

// Refuse returns an error of a scimType.
func Refuse(scimType, format string, args ...any) *Error {
	e := &Error{Status: http.StatusBadRequest, Type: scimType, Detail: fmt.Sprintf(format, args...)}
	if scimType == Uniqueness {
		e.Status = http.StatusConflict
	}
	return e
}

// Fail returns an error that only has a status.
func Fail(status int, format string, args ...any) *Error {
	return &Error{Status: status, Detail: fmt.Sprintf(format, args...)}
}
