package grant

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

const memberOfOID = "urn:oid:1.2.840.113556.1.2.102"

func provided(t *testing.T, maps ...Map) *Rules {
	r := &Rules{Maps: maps, Reach: Everywhere(), Catalog: new(Catalog)}
	testenv.Equal(t, "whether a map takes provisioned groups", r.TakeProvided(), true)
	return r
}

func TestTheAssertionsGroupsAreDroppedUnderEveryName(t *testing.T) {
	stale := []string{"admin"}
	for _, named := range []string{"memberOf", memberOfOID, macePrefix + "memberOf", ""} {
		rules := provided(t, &Plain{Attribute: named})
		for _, sent := range []Attributes{
			{{Name: "memberOf", Values: stale}},
			{{Name: memberOfOID, Values: stale}},
			{{Name: macePrefix + "memberOf", Values: stale}},
			{{Name: "urn:example:teams", Friendly: "memberOf", Values: stale}, {Name: "urn:example:teams", Values: stale}},
		} {
			left := rules.Provide(append(sent, Attribute{Name: "title", Values: stale}), nil)
			testenv.Equal(t, fmt.Sprintf("what %q leaves of %v", named, sent), strings.Join(left.Names(), " "), "title")
		}
	}
}

func TestAnAttributeThatAnotherMapNamesIsKept(t *testing.T) {
	rules := provided(t, &Plain{}, &Groups{Attribute: "memberOf"})
	left := rules.Provide(Attributes{{Name: "Groups"}, {Name: memberOfOID}, {Name: "isMemberOf"}}, nil)
	testenv.Equal(t, "the attributes", strings.Join(left.Names(), " "), memberOfOID)
}

func TestAProvisionedGroupsNameIsNotSplit(t *testing.T) {
	for _, m := range []Map{
		&Plain{Split: ",", Members: []Members{{Role: Admin, Groups: []string{Admin}}}},
		&Groups{Attribute: "groups", Split: ",", Reserved: DefaultRoles()},
	} {
		rules := provided(t, m)
		for group, want := range map[string]bool{"interns, admin": false, "admin": true} {
			result, err := rules.Map(rules.Provide(nil, []string{group}), "")
			testenv.Must(t, err)
			isAdmin := slices.ContainsFunc(result.Grants, func(g Grant) bool { return g.Kind == Role && g.Name == Admin })
			testenv.Equal(t, fmt.Sprintf("whether %T makes %q admin", m, group), isAdmin, want)
		}
	}
}
