// Package report holds what `caddy saml check` and `explain` find, and prints it for a terminal.
// The JSON keys are a public contract.
package report

import (
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode"
)

// Table prints headed sections of aligned rows. Outside text cannot move the cursor or start a line.
type Table struct{ w *tabwriter.Writer }

// NewTable returns a Table. Flush must follow.
func NewTable(w io.Writer) Table { return Table{w: tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)} }

// Row adds a row. It replaces any of cells that has a control character with its quoted form.
func (t Table) Row(cells ...string) {
	for i, cell := range cells {
		if strings.ContainsFunc(cell, func(r rune) bool { return !unicode.IsGraphic(r) }) {
			cells[i] = strconv.QuoteToGraphic(cell)
		}
	}
	fmt.Fprintln(t.w, strings.TrimRight(strings.Join(cells, "\t"), "\t"))
}

// Flush writes the rows.
func (t Table) Flush() error { return t.w.Flush() }

func (t Table) heading(text string) {
	t.Row()
	t.Row(text)
}

// item prints an indented row, unless it has no value.
func (t Table) item(label string, values ...string) {
	if len(values) > 0 && values[0] != "" {
		t.Row(append([]string{"", label}, values...)...)
	}
}
