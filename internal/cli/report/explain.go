package report

import (
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/caddysaml/caddy-saml/internal/grant"
	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// maxValues is how many values of one attribute, or grants, a person is shown. JSON has all.
const maxValues = 100

// Explanation is the result of `caddy saml explain`.
type Explanation struct {
	OK    bool   `json:"ok"`
	Error string `json:"error,omitempty"`
	// Message says what was expected and what arrived.
	Message    string              `json:"message,omitempty"`
	Remedy     string              `json:"remedy,omitempty"`
	Checks     []Passed            `json:"checks"`
	User       string              `json:"user,omitempty"`
	Attributes map[string][]string `json:"attributes"`
	Grants     []grant.Grant       `json:"grants"`
	Warnings   []string            `json:"warnings"`
	Headers    map[string]string   `json:"headers"`
	Expires    string              `json:"expires,omitempty"`

	// FriendlyNames holds the other name by which the configuration can refer to an attribute.
	FriendlyNames map[string]string `json:"friendly_names,omitempty"`
}

// Passed is a check that passed, and what it found.
type Passed struct {
	Name  string `json:"name"`
	Found string `json:"found"`
}

// NewExplanation returns one whose lists are empty in JSON, not null.
func NewExplanation() *Explanation {
	return &Explanation{
		Checks:        []Passed{},
		Attributes:    map[string][]string{},
		Grants:        []grant.Grant{},
		Warnings:      []string{},
		Headers:       map[string]string{},
		FriendlyNames: map[string]string{},
	}
}

// End records the outcome: nil, or the refusal.
func (e *Explanation) End(err error) {
	if err == nil {
		e.OK = true
		return
	}
	refused := refusal.From(err)
	e.OK = false
	e.Error = string(refused.Code)
	e.Message = refused.Detail
	e.Remedy = refused.Remedy()
}

// Print writes e for a person.
func (e *Explanation) Print(w io.Writer) error {
	t := NewTable(w)
	t.Row("Checks")
	for _, check := range e.Checks {
		t.item("ok", check.Name, check.Found)
	}
	t.item("FAILED", e.Error)
	e.printAttributes(t)
	if len(e.Grants) > 0 {
		t.heading("Grants")
	}
	for _, g := range e.Grants[:min(len(e.Grants), maxValues)] {
		t.item(g.String(), "from "+g.Attribute+" = "+g.Value)
	}
	printRest(t, len(e.Grants))
	printWarnings(t, e.Warnings)
	if len(e.Headers) > 0 {
		t.heading("Headers")
	}
	for _, name := range slices.Sorted(maps.Keys(e.Headers)) {
		t.item(name, e.Headers[name])
	}
	if e.OK {
		t.heading("Accepted: " + e.User + ", until " + e.Expires)
	} else {
		t.heading("Refused: " + e.Error)
		t.item("Why", e.Message)
		t.item("Remedy", e.Remedy)
	}
	return t.Flush()
}

func (e *Explanation) printAttributes(t Table) {
	if len(e.Attributes) > 0 {
		t.heading("Attributes")
	}
	for _, name := range slices.Sorted(maps.Keys(e.Attributes)) {
		values := e.Attributes[name]
		if friendly := e.FriendlyNames[name]; friendly != "" {
			name += " (" + friendly + ")"
		}
		if len(values) == 0 {
			t.item(name, "(no value)")
		}
		for _, value := range values[:min(len(values), maxValues)] {
			t.item(name, value)
			name = ""
		}
		printRest(t, len(values))
	}
}

// printRest says how many of total were left out, if any.
func printRest(t Table, total int) {
	if total > maxValues {
		t.item("", fmt.Sprintf("and %d more; --json lists all", total-maxValues))
	}
}
