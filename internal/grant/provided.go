package grant

import (
	"cmp"
	"slices"
	"strings"
)

// Provide returns attributes with groups in place of whatever the IdP's assertion said of groups,
// if the rules take them from SCIM. It leaves its argument as it is.
func (r *Rules) Provide(attributes Attributes, groups []string) Attributes {
	if r.Provided == "" {
		return attributes
	}
	// An attribute can be repeated, and have its FriendlyName in only one place.
	dropped := []string{overageAttribute}
	for _, a := range attributes {
		if r.holdsGroups(a.Name) || r.holdsGroups(a.Friendly) {
			dropped = append(dropped, shortName(a.Name))
		}
	}
	attributes = slices.DeleteFunc(slices.Clone(attributes), func(a Attribute) bool {
		return slices.Contains(dropped, shortName(a.Name))
	})
	if len(groups) == 0 {
		return attributes
	}
	return append(attributes, Merge([]Attribute{{Name: r.Provided, Values: groups}})...)
}

// holdsGroups reports whether name is one under which an assertion has the groups that provisioned ones replace.
func (r *Rules) holdsGroups(name string) bool {
	name = shortName(name)
	if name == shortName(r.Provided) {
		return true
	}
	isUsual := func(usual string) bool { return strings.EqualFold(usual, name) }
	return r.providedUnnamed && slices.ContainsFunc(groupAttributes, isUsual) && !r.mapsByName(name)
}

// mapsByName reports whether a map of groups names the attribute with that short name.
func (r *Rules) mapsByName(short string) bool {
	return slices.ContainsFunc(r.Maps, func(each Map) bool {
		switch m := each.(type) {
		case *Groups:
			return shortName(m.Attribute) == short
		case *Plain:
			return shortName(m.Attribute) == short
		}
		return false
	})
}

// isProvided reports whether a map that reads that attribute finds provisioned groups.
func (r *Rules) isProvided(attribute string) bool {
	return r.Provided != "" && shortName(attribute) == shortName(r.Provided)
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
			r.providedUnnamed = m.Attribute == ""
			return true
		}
	}
	return false
}
