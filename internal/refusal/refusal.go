// Package refusal names every way a request or a login can be turned down.
//
// A refusal has two audiences. The visitor sees its code and a fixed message.
// The operator's log also gets the values that disagreed and the remedy.
package refusal

import (
	"errors"
	"fmt"
	"strings"
)

// maxDetail bounds what outside text can add to one log line.
const maxDetail = 1500

// Error is a refusal.
type Error struct {
	Code Code
	// Detail says what was expected and what arrived. It is for the operator
	// and never holds an assertion, a cookie or a token.
	Detail string
	// Public is an optional sentence for the visitor, shown after the code's message.
	Public string
	// Offers are where the visitor can go from here, the best first.
	Offers []Offer
	// Mistake has the refusal logged as a warning, although its code is usually routine.
	Mistake bool

	remedy string
}

// Offer is a link on the page and, if Key is set, a field of the JSON answer.
type Offer struct{ Key, Label, URL string }

// The JSON keys of offers.
const (
	LoginURL     = "login_url"
	AuthorizeURL = "authorize_url"
)

// New returns a refusal whose Detail is formatted as by fmt.Sprintf.
// Quote outside text with %q.
func New(code Code, format string, args ...any) *Error {
	detail := fmt.Sprintf(format, args...)
	if len(detail) > maxDetail {
		detail = strings.ToValidUTF8(detail[:maxDetail], "") + "…"
	}
	return &Error{Code: code, Detail: detail}
}

// Fix replaces the code's general remedy with one that fits this case. It changes e and returns it.
func (e *Error) Fix(remedy string) *Error {
	e.remedy = remedy
	return e
}

// Note adds to e.Detail, and returns e. The caller bounds text, and quotes what is outside text in it.
func (e *Error) Note(text string) *Error {
	e.Detail += "; " + text
	return e
}

// Tell sets e.Public, the sentence that the visitor sees, and returns e.
func (e *Error) Tell(sentence string) *Error {
	e.Public = sentence
	return e
}

// Offer adds a link to e.Offers, and returns e. key names it in a JSON answer; with "", only the page shows it.
func (e *Error) Offer(key, label, url string) *Error {
	e.Offers = append(e.Offers, Offer{Key: key, Label: label, URL: url})
	return e
}

// Remedy returns what the operator should change: the text given to Fix, or else the code's.
func (e *Error) Remedy() string {
	if e.remedy != "" {
		return e.remedy
	}
	return catalog[e.Code].remedy
}

// Shown is the code that the visitor sees. Telling a decryption failure from
// a bad signature would give a forger an oracle.
func (e *Error) Shown() Code {
	if e.Code == CannotDecrypt {
		return InvalidSignature
	}
	return e.Code
}

// Message is the text that the visitor sees.
func (e *Error) Message() string {
	return strings.TrimSpace(catalog[e.Shown()].message + " " + e.Public)
}

func (e *Error) Error() string { return string(e.Code) + ": " + e.Detail }

// From returns err's refusal. Any other error becomes Internal, so that it denies too.
func From(err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	return New(Internal, "%v", err)
}

// CodeOf returns the code of err, or "" for nil.
func CodeOf(err error) Code {
	if err == nil {
		return ""
	}
	return From(err).Code
}

// Host returns the refusal of a request for a host that is none of the origins.
func Host(host string) *Error {
	return New(UnknownHost, "the host %.300q is neither `url` nor one of the `origins`", host)
}
