package grant

import "slices"

// Common returns what two lists of grants both give. A denial in either stands.
func Common(a, b []Grant) []Grant {
	var common []Grant
	for _, pair := range [][2][]Grant{{a, b}, {b, a}} {
		for _, g := range pair[0] {
			switch {
			case slices.ContainsFunc(common, g.isWithin):
			case g.Kind == Deny || slices.ContainsFunc(pair[1], g.isWithin):
				common = append(common, g)
			case g.Account != "": // the account must not fall back on its organization's roles
				common = append(common, Grant{Kind: withdrawn, Org: g.Org, Account: g.Account})
			}
		}
	}
	return common
}

// isWithin reports whether other gives what g does, at its scope or globally.
func (g Grant) isWithin(other Grant) bool {
	sameScope := other.Org == g.Org && other.Account == g.Account
	return other.Kind == g.Kind && other.Name == g.Name && (sameScope || other.Org == "")
}

// Common returns the attributes with only the values that other has for them too.
func (attrs Attributes) Common(other Attributes) Attributes {
	common := slices.Clone(attrs)
	for i, a := range common {
		theirs := sortedSet(other.Get(a.Name))
		common[i].Values = slices.DeleteFunc(slices.Clone(a.Values), func(value string) bool {
			_, found := slices.BinarySearch(theirs, value)
			return !found
		})
	}
	return common
}
