package resource

import (
	"cmp"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/people/ledger"
)

// Filter is a comparison, or an operator with terms. The nil Filter matches everything.
// It implements ledger.Filter.
type Filter struct {
	op        string
	attr, sub *Attribute
	value     string
	terms     []*Filter
}

const (
	and, or, not            = "and", "or", "not"
	equal, unequal, present = "eq", "ne", "pr"
	// some holds if one item of attr meets the term.
	some = "[]"
)

func (f *Filter) leaf() *Attribute { return cmp.Or(f.sub, f.attr) }

// Matches reports whether r meets the filter.
func (f *Filter) Matches(r ledger.Resource) bool {
	return f.holds(func(term *Filter) bool {
		onItem := term
		if term.op == some {
			onItem = term.terms[0]
		}
		items := r.Attributes[term.attr.Name]
		switch {
		case term.attr.Name == ledger.Members && len(r.Members) > 0:
			return slices.ContainsFunc(r.Members, onItem.matchesMember())
		case len(items) == 0:
			return term.op == unequal
		}
		return slices.ContainsFunc(items, onItem.holdsForItem)
	})
}

// holdsForItem reports whether one item of an attribute meets a filter on that attribute.
func (f *Filter) holdsForItem(item ledger.Item) bool {
	return f.holds(func(term *Filter) bool { return term.compare(item) })
}

// holds works out and, or and not, and leaves every other term to test.
func (f *Filter) holds(test func(term *Filter) bool) bool {
	switch {
	case f == nil:
		return true
	case f.op == and:
		return f.terms[0].holds(test) && f.terms[1].holds(test)
	case f.op == or:
		return f.terms[0].holds(test) || f.terms[1].holds(test)
	case f.op == not:
		return !f.terms[0].holds(test)
	}
	return test(f)
}

func (f *Filter) compare(item ledger.Item) bool {
	have := item[ledger.Value]
	if f.sub != nil {
		have = item[f.sub.Name]
	} else if f.attr.Subs != nil {
		return len(item) > 0
	}
	if have == "" {
		return f.op == unequal
	}
	want := f.value
	if f.isKey() && f.attr.isName() { // names are trimmed when they are stored
		have = strings.TrimSpace(have)
		want = strings.TrimSpace(want)
	}
	if !f.leaf().CaseExact {
		have = ledger.Fold(have)
		want = ledger.Fold(want)
	}
	switch f.op {
	case equal:
		return have == want
	case unequal:
		return have != want
	case "co":
		return strings.Contains(have, want)
	case "sw":
		return strings.HasPrefix(have, want)
	case "ew":
		return strings.HasSuffix(have, want)
	case "gt":
		return have > want
	case "ge":
		return have >= want
	case "lt":
		return have < want
	case "le":
		return have <= want
	}
	return f.op == present
}

func (f *Filter) isKey() bool { return f.op == equal && (f.sub == nil || f.sub.Name == ledger.Value) }

// Keys implements ledger.Filter.
func (f *Filter) Keys(indexed ...string) []ledger.Key {
	switch {
	case f == nil:
	case f.isKey() && slices.Contains(indexed, f.attr.Name):
		// An earlier release stored names with the blanks around them.
		return slices.Compact([]ledger.Key{
			{Attribute: f.attr.Name, Value: strings.TrimSpace(f.value)},
			{Attribute: f.attr.Name, Value: f.value},
		})
	case f.op == or:
		left := f.terms[0].Keys(indexed...)
		right := f.terms[1].Keys(indexed...)
		if left != nil && right != nil {
			return append(left, right...)
		}
	case f.op == and || f.op == some:
		for _, term := range f.terms {
			if keys := term.Keys(indexed...); keys != nil {
				return keys
			}
		}
	}
	return nil
}

// Reads implements ledger.Filter.
func (f *Filter) Reads(name string) (part ledger.Part) {
	if f == nil {
		return part
	}
	if f.attr != nil && f.attr.Name == name {
		keys := f.Keys(name)
		for _, key := range keys {
			part.Values = append(part.Values, key.Value)
		}
		part.All = keys == nil
		return part
	}
	for _, term := range f.terms {
		part.Join(term.Reads(name))
	}
	return part
}

// example fills item with what the filter asks for, and reports whether that is nothing but equalities.
func (f *Filter) example(item ledger.Item) bool {
	switch {
	case f == nil:
		return true
	case f.op == equal:
		item[f.sub.Name] = f.value
		return true
	}
	return f.op == and && f.terms[0].example(item) && f.terms[1].example(item)
}

// size counts the nodes of the filter.
func (f *Filter) size() int {
	if f == nil {
		return 0
	}
	n := 1
	for _, term := range f.terms {
		n += term.size()
	}
	return n
}
