package grant

import (
	"cmp"
	"slices"
)

// Provide returns a copy of attributes with groups in place of those in the assertion, if the rules
// take groups from SCIM. Otherwise it returns attributes.
func (r *Rules) Provide(attributes Attributes, groups []string) Attributes {
	if r.Provided == "" {
		return attributes
	}
	attributes = slices.DeleteFunc(slices.Clone(attributes), func(a Attribute) bool {
		return a.Name == r.Provided || a.Friendly == r.Provided || a.Name == overageAttribute
	})
	if len(groups) == 0 {
		return attributes
	}
	return append(attributes, Merge([]Attribute{{Name: r.Provided, Values: groups}})...)
}

// TakeProvided has the first map of groups read provisioned ones, and reports whether there is such a map.
// It changes no map that r shares with others.
func (r *Rules) TakeProvided() bool {
	for i, each := range r.Maps {
		switch m := each.(type) {
		case *Groups:
			r.Provided = m.Attribute
			return true
		case *Plain:
			plain := *m
			plain.Attribute = cmp.Or(m.Attribute, groupAttributes[0])
			r.Maps = slices.Clone(r.Maps)
			r.Maps[i] = &plain
			r.Provided = plain.Attribute
			return true
		}
	}
	return false
}
