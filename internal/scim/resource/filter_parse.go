package resource

import (
	"cmp"
	"encoding/json"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	syntax "github.com/scim2/filter-parser/v2"

	"github.com/caddysaml/caddy-saml/internal/people/ledger"
)

// The limits on a filter, also in a path.
const (
	MaxFilter = 8 << 10
	MaxDepth  = 16
)

var (
	quoted = regexp.MustCompile(`"(?:[^"\\]|\\.)*"`)
	// unquoted is an operator and a word that lacks its quotes.
	// unquotedLookUp is a whole filter with several such words.
	unquoted       = regexp.MustCompile(`(?i)( (?:eq|ne|co|sw|ew|gt|ge|lt|le) )([^\s"'()\[\]][^\s"()\[\]]*)`)
	unquotedLookUp = regexp.MustCompile(`^(?i)([\w:.]+ eq )([^\s"'()\[\]][^"()\[\]]* [^"()\[\]]+)$`)
	logicalWord    = regexp.MustCompile(`(?i)\s(and|or)(\s|$)`)
	// afterBracket is Entra ID's emails[type eq "work"].value eq "x", which the RFC's grammar lacks.
	afterBracket = regexp.MustCompile(`\[([^\[\]]*)\]\.(\w+ (?i:pr\b|\w\w [^ ()\[\]]+))`)
	bracket      = regexp.MustCompile(`\[[^\[\]]*\]`)
	innerBlanks  = strings.NewReplacer("( ", "(", " )", ")")
)

// ParseFilter reads a filter (RFC 7644 §3.4.2.2).
func (t *Type) ParseFilter(text string) (*Filter, error) { return t.parseFilter(text, nil) }

// parseFilter reads a filter on the items of within, if that is not nil.
func (t *Type) parseFilter(text string, within *Attribute) (*Filter, error) {
	if len(text) > MaxFilter {
		return nil, Refuse(InvalidFilter, "the filter is longer than %d bytes", MaxFilter)
	}
	p := filterParser{of: t}
	text = p.takeLiterals(strings.TrimSpace(text))
	if depthOf(text) > MaxDepth {
		return nil, Refuse(InvalidFilter, "the filter is nested deeper than %d", MaxDepth)
	}
	return p.parse(p.takeBrackets(text), within)
}

func depthOf(text string) (deepest int) {
	depth := 0
	for _, c := range text {
		switch c {
		case '(':
			depth++
			deepest = max(deepest, depth)
		case ')':
			depth--
		}
	}
	return deepest
}

// filterParser has the library parse a filter, and ties its names to a schema. The library does not undo escapes,
// refuses some of JSON's, and takes little between brackets. So it gets a number in place of each string and bracket.
type filterParser struct {
	of *Type
	// literals are JSON strings.
	literals []string
	brackets []string
}

// takeLiterals returns text with each string, quoted or not, replaced by its number in quotes, and with single blanks.
func (p *filterParser) takeLiterals(text string) string {
	take := func(literal string) string {
		p.literals = append(p.literals, literal)
		return `"` + strconv.Itoa(len(p.literals)-1) + `"`
	}
	if parts := unquotedLookUp.FindStringSubmatch(text); parts != nil && !logicalWord.MatchString(text) {
		return parts[1] + take(string(encode(parts[2])))
	}
	text = quoted.ReplaceAllStringFunc(text, take)
	text = innerBlanks.Replace(strings.Join(strings.Fields(text), " "))
	return unquoted.ReplaceAllStringFunc(text, func(match string) string {
		parts := unquoted.FindStringSubmatch(match)
		if strings.EqualFold(parts[2], "null") {
			return match
		}
		return parts[1] + take(string(encode(parts[2])))
	})
}

// takeBrackets returns text with the filter in each pair of brackets replaced by a term that holds its number.
func (p *filterParser) takeBrackets(text string) string {
	text = afterBracket.ReplaceAllString(text, "[($1) and $2]")
	return bracket.ReplaceAllStringFunc(text, func(match string) string {
		p.brackets = append(p.brackets, innerBlanks.Replace(strings.Trim(match, "[ ]")))
		return `[n eq "` + strconv.Itoa(len(p.brackets)-1) + `"]`
	})
}

// numbered returns the text that the number in a comparison stands for.
func numbered(among []string, tree syntax.Expression) (string, bool) {
	e, ok := tree.(*syntax.AttributeExpression)
	if !ok {
		return "", false
	}
	number, _ := e.CompareValue.(string)
	i, err := strconv.Atoi(number)
	if err != nil || i < 0 || i >= len(among) {
		return "", false
	}
	return among[i], true
}

func (p *filterParser) parse(text string, within *Attribute) (*Filter, error) {
	tree, err := syntax.ParseFilter([]byte(text))
	if err != nil {
		return nil, malformedFilter()
	}
	return p.bind(tree, within)
}

func malformedFilter() error {
	return Refuse(InvalidFilter, `the filter is not of the form of RFC 7644 §3.4.2.2, such as userName eq "ada"`)
}

func (p *filterParser) bind(tree syntax.Expression, within *Attribute) (*Filter, error) {
	switch e := tree.(type) {
	case *syntax.AttributeExpression:
		return p.bindComparison(e, within)
	case *syntax.LogicalExpression:
		return p.bindOperator(string(e.Operator), within, e.Left, e.Right)
	case *syntax.NotExpression:
		return p.bindOperator(not, within, e.Expression)
	case *syntax.ValuePath:
		return p.bindBracket(e, within)
	}
	return nil, malformedFilter()
}

func (p *filterParser) bindOperator(op string, within *Attribute, operands ...syntax.Expression) (*Filter, error) {
	f := &Filter{op: op}
	for _, operand := range operands {
		term, err := p.bind(operand, within)
		if err != nil {
			return nil, err
		}
		f.terms = append(f.terms, term)
	}
	return f, nil
}

func (p *filterParser) bindBracket(e *syntax.ValuePath, within *Attribute) (*Filter, error) {
	attr, sub := p.of.find(e.AttributePath.String())
	if attr == nil || attr.Subs == nil || sub != nil || within != nil {
		return nil, Refuse(InvalidFilter, "%.100q is no complex attribute of a %s", e.AttributePath, p.of.Kind)
	}
	inner, ok := numbered(p.brackets, e.ValueFilter)
	if !ok {
		return nil, malformedFilter()
	}
	term, err := p.parse(inner, attr)
	if err != nil {
		return nil, err
	}
	return &Filter{op: some, attr: attr, terms: []*Filter{term}}, nil
}

func (p *filterParser) bindComparison(e *syntax.AttributeExpression, within *Attribute) (*Filter, error) {
	path := e.AttributePath.String()
	if within != nil {
		path = within.Name + "." + path
	}
	attr, sub := p.of.find(path)
	if attr == nil {
		return nil, Refuse(InvalidFilter, "%.100q is no attribute that is kept of a %s", path, p.of.Kind)
	}
	op := string(e.Operator)
	isPresent := &Filter{op: present, attr: attr, sub: sub}
	switch { // null is the same as absent (RFC 7643 §2.5)
	case op == present, op == unequal && e.CompareValue == nil:
		return isPresent, nil
	case op == equal && e.CompareValue == nil:
		return &Filter{op: not, terms: []*Filter{isPresent}}, nil
	}
	f := &Filter{op: op, attr: attr, sub: cmp.Or(sub, named(attr.Subs, ledger.Value))}
	literal, ok := numbered(p.literals, e)
	if !ok || !f.setValue(literal) {
		return nil, Refuse(InvalidFilter,
			"%s, of type %s, cannot be compared by %s with that value", path, f.leaf().Type, op)
	}
	return f, nil
}

// setValue sets the value of a comparison from a JSON string, and reports whether it suits the attribute.
func (f *Filter) setValue(literal string) bool {
	if f.leaf().Subs != nil || json.Unmarshal([]byte(literal), &f.value) != nil {
		return false
	}
	switch f.leaf().Type {
	case boolean:
		f.value = strings.ToLower(f.value)
		return slices.Contains([]string{equal, unequal}, f.op) && slices.Contains([]string{"true", "false"}, f.value)
	case dateTime:
		at, err := time.Parse(time.RFC3339, f.value)
		f.value = ledger.FormatTime(at)
		return err == nil
	}
	return true
}
