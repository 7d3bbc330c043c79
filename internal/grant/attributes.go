package grant

import (
	"slices"
	"strings"
)

// Attribute is one attribute of an assertion.
type Attribute struct {
	Name     string   `json:"name"`
	Friendly string   `json:"friendly,omitempty"`
	Values   []string `json:"values,omitempty"`
}

// Attributes are what an IdP said about a user, as tidied by Merge.
type Attributes []Attribute

// Merge joins repeated attributes, trims values, and drops empty and repeated ones.
func Merge(raw []Attribute) Attributes {
	type names struct{ name, friendly string }
	type value struct {
		attribute int
		text      string
	}
	var merged Attributes
	index := map[names]int{}
	seen := map[value]bool{}
	for _, a := range raw {
		n := names{name: strings.TrimSpace(a.Name), friendly: strings.TrimSpace(a.Friendly)}
		i, ok := index[n]
		if !ok {
			i = len(merged)
			index[n] = i
			merged = append(merged, Attribute{Name: n.name, Friendly: n.friendly})
		}
		for _, text := range a.Values {
			v := value{attribute: i, text: strings.TrimSpace(text)}
			if v.text != "" && !seen[v] {
				seen[v] = true
				merged[i].Values = append(merged[i].Values, v.text)
			}
		}
	}
	return merged
}

// Get returns the values of an attribute. The caller must not change them.
// It looks for name as a Name, then for the standard Name that it stands for, and last
// for name as a FriendlyName, which is only a label (SAML Core §2.7.3.1).
func (attrs Attributes) Get(name string) []string {
	return attrs.find(name, func(s string) bool { return s == name })
}

// Names lists the attributes for an operator, each with its FriendlyName if it has one.
func (attrs Attributes) Names() []string {
	names := make([]string, len(attrs))
	for i, a := range attrs {
		names[i] = a.Name
		if a.Friendly != "" && a.Friendly != a.Name {
			names[i] += " (" + a.Friendly + ")"
		}
	}
	return names
}

// ByName returns what Get would, for every name under which it finds an attribute.
func (attrs Attributes) ByName() map[string][]string {
	named := map[string]bool{}
	all := map[string][]string{}
	for _, a := range attrs {
		named[a.Name] = true
		all[a.Name] = join(all[a.Name], a.Values)
	}
	for _, a := range attrs {
		if a.Friendly != "" && !named[a.Friendly] {
			all[a.Friendly] = join(all[a.Friendly], a.Values)
		}
	}
	for short := range standardNames {
		if values := attrs.Get(short); values != nil || all[short] != nil {
			all[short] = values
		}
	}
	return all
}

// GetFold is Get without regard to the case of the name.
func (attrs Attributes) GetFold(name string) []string {
	return attrs.find(name, func(s string) bool { return strings.EqualFold(s, name) })
}

// find is Get with match as the test of a Name or FriendlyName.
func (attrs Attributes) find(name string, match func(string) bool) []string {
	var byName, byStandard, byFriendly []string
	var named, standard bool
	isStandard := standsFor(name)
	for _, a := range attrs {
		switch {
		case match(a.Name):
			named = true
			byName = join(byName, a.Values)
		case isStandard != nil && isStandard(a.Name):
			// Some IdPs send the same values under both the old Name and the new.
			if !standard || !slices.Equal(byStandard, a.Values) {
				standard = true
				byStandard = join(byStandard, a.Values)
			}
		case a.Friendly != "" && match(a.Friendly):
			byFriendly = join(byFriendly, a.Values)
		}
	}
	switch {
	case named:
		return byName
	case standard:
		return byStandard
	}
	return byFriendly
}

// join returns a followed by b. It returns b itself if a is empty, clipped so that a later join copies it.
func join(a, b []string) []string {
	if len(a) == 0 {
		return slices.Clip(b)
	}
	return append(a, b...)
}

// sortedSet returns the distinct values of all lists, in order.
func sortedSet(lists ...[]string) []string {
	all := slices.Concat(lists...)
	slices.Sort(all)
	return slices.Compact(all)
}
