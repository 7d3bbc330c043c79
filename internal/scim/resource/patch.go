package resource

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/people/ledger"
)

// maxWork bounds the comparisons of one PATCH: about a second.
const maxWork = 5_000_000

const add, replace, remove = "add", "replace", "remove"

// Patch is a change to one resource.
type Patch struct {
	of          *Type
	steps       []step
	memberSteps []memberStep
	// isWhole is set for the body of a POST or a PUT, which is applied to an empty resource.
	isWhole bool
	// filters counts the bytes of those that were read, and items the values.
	filters, items int
}

// step changes one attribute. With where or sub, it changes the items that match.
type step struct {
	verb      string
	attr, sub *Attribute
	where     *Filter
	// items is nil if there was no value, and empty for an empty list.
	items []ledger.Item
}

// Apply returns what becomes of r, which it leaves as it is.
func (p *Patch) Apply(r ledger.Resource) (ledger.Resource, error) {
	r = ledger.Resource{Attributes: r.Clone(), Members: slices.Clone(r.Members)}
	work := 0
	for _, s := range p.steps {
		items := r.Attributes[s.attr.Name]
		work += len(items) * (1 + s.where.size())
		if work > maxWork {
			return ledger.Resource{}, tooMuchWork()
		}
		items, err := s.apply(items)
		if err != nil {
			return ledger.Resource{}, err
		}
		r.Attributes[s.attr.Name] = items
	}
	for _, s := range p.memberSteps {
		work += len(r.Members) * (1 + s.where.size())
		if work > maxWork {
			return ledger.Resource{}, tooMuchWork()
		}
		r.Members = s.apply(r.Members)
	}
	return r, p.of.tidy(r.Attributes)
}

func tooMuchWork() error {
	return Refuse(TooMany, "the operations need more than %d comparisons; send fewer at a time", maxWork)
}

// apply returns what becomes of an attribute's items, which it may change.
func (s *step) apply(items []ledger.Item) ([]ledger.Item, error) {
	switch {
	case s.where != nil || s.sub != nil || !s.attr.MultiValued:
		return s.edit(items)
	case s.verb == add:
		return s.addTo(items), nil
	case s.verb == replace:
		return s.addTo(nil), nil
	case s.items != nil:
		return s.removeFrom(items), nil
	}
	return nil, nil
}

// edit changes the items that match. Where none does it makes one, as Entra ID expects.
func (s *step) edit(items []ledger.Item) ([]ledger.Item, error) {
	matches := func(item ledger.Item) bool { return s.where.holdsForItem(item) }
	if len(s.items) == 0 {
		return slices.DeleteFunc(items, matches), nil
	}
	if s.verb != remove && !slices.ContainsFunc(items, matches) {
		item := ledger.Item{}
		if !s.where.example(item) || !matches(item) {
			return nil, Refuse(NoTarget, "no value of %s matches the filter", s.attr.Name)
		}
		items = append(items, item)
	}
	chosen := -1
	for i, item := range items {
		if matches(item) {
			maps.Copy(item, s.items[0])
			if item.IsPrimary() {
				chosen = i
			}
		}
	}
	return keepPrimary(items, chosen), nil
}

// addTo appends the step's items. One that is there already is updated.
func (s *step) addTo(items []ledger.Item) []ledger.Item {
	identity := func(item ledger.Item) [2]string {
		if item[ledger.Value] == "" {
			return [2]string{"", fmt.Sprint(item)}
		}
		return [2]string{s.valueOf(item), ledger.Fold(item["type"])}
	}
	index := make(map[[2]string]int, len(items))
	for i, item := range items {
		index[identity(item)] = i
	}
	chosen := -1
	for _, item := range s.items {
		i, known := index[identity(item)]
		if !known {
			i = len(items)
			items = append(items, ledger.Item{})
			index[identity(item)] = i
		}
		maps.Copy(items[i], item)
		if item.IsPrimary() {
			chosen = i
		}
	}
	return keepPrimary(items, chosen)
}

func (s *step) removeFrom(items []ledger.Item) []ledger.Item {
	identity := func(item ledger.Item) string {
		if item[ledger.Value] == "" {
			return fmt.Sprint(item)
		}
		return s.valueOf(item)
	}
	listed := make(map[string]bool, len(s.items))
	for _, item := range s.items {
		listed[identity(item)] = true
	}
	return slices.DeleteFunc(items, func(item ledger.Item) bool { return listed[identity(item)] })
}

func (s *step) valueOf(item ledger.Item) string {
	if value := named(s.attr.Subs, ledger.Value); value.CaseExact {
		return item[ledger.Value]
	}
	return ledger.Fold(strings.TrimSpace(item[ledger.Value]))
}

// keepPrimary leaves the chosen item, if there is one, as the only primary one (RFC 7644 §3.5.2).
func keepPrimary(items []ledger.Item, chosen int) []ledger.Item {
	for i, item := range items {
		if chosen >= 0 && i != chosen && item.IsPrimary() {
			item[ledger.Primary] = "false"
		}
	}
	return items
}
