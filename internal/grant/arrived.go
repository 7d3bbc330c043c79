package grant

import (
	"fmt"
	"strings"
)

// These bound the lists in one log line, in bytes. 150 of Entra ID's group IDs, the most that it sends, fit.
const (
	maxListedValues = 6000
	maxListedNames  = 2000
)

// Arrived tells an operator which groups and roles the IdP sent, and the names of all attributes.
// It has no value of any other attribute, as those can be private.
func (r *Rules) Arrived(attributes Attributes) string {
	var parts []string
	for _, a := range r.groupsAmong(attributes) {
		parts = append(parts, fmt.Sprintf("the values of %.200q are %s", a.Name, listWithin(a.Values, maxListedValues)))
	}
	return strings.Join(append(parts, attributes.Describe()), "; ")
}

// Describe tells an operator the names of the attributes.
func (attrs Attributes) Describe() string {
	return "the attributes that arrived are " + listWithin(attrs.Names(), maxListedNames)
}

// groupsAmong returns the attributes that r's maps read. If there are none, it returns one that usually holds groups.
func (r *Rules) groupsAmong(attributes Attributes) (found Attributes) {
	add := func(name string, values []string) {
		if len(values) > 0 {
			found = append(found, Attribute{Name: name, Values: values})
		}
	}
	for _, each := range r.Maps {
		switch m := each.(type) {
		case *Groups:
			add(m.Attribute, attributes.Get(m.Attribute))
		case *Plain:
			add(m.find(attributes))
		case *OrgAccount:
			for _, name := range []string{orgAndRole, loginRole, orgAndUserGroups, accAndRole, accAndPolicyIDs} {
				add(name, attributes.GetFold(name))
			}
		}
	}
	if len(found) == 0 {
		add(new(Plain).find(attributes))
	}
	if len(found) == 0 {
		add(microsoftClaims+"role", attributes.Get(microsoftClaims+"role"))
	}
	return found
}

// listWithin quotes as many of items as fit in about that many bytes, and counts the rest.
func listWithin(items []string, bytes int) string {
	var quoted []string
	for i, item := range items {
		text := fmt.Sprintf("%.300q", item)
		bytes -= len(text) + len(" ")
		if bytes < 0 {
			return fmt.Sprintf("[%s] and %d more", strings.Join(quoted, " "), len(items)-i)
		}
		quoted = append(quoted, text)
	}
	return "[" + strings.Join(quoted, " ") + "]"
}
