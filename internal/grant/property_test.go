package grant

import (
	"flag"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/caddysaml/caddy-saml/internal/refusal"
)

func TestMain(m *testing.M) {
	// Flags on the command line are parsed later, and win.
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": "2000", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	os.Exit(m.Run())
}

var (
	orgs    = []string{"a", "b-1", "c"}
	catalog = &Catalog{
		Orgs: map[string]Org{
			"a":   {Groups: map[string][]string{"g": {"p"}}},
			"b-1": {Groups: map[string][]string{"g": {"p", "q"}}},
		},
		Accounts: map[string]Account{
			"x":   {Org: "a", Policies: []string{"p", "q"}},
			"y-1": {Org: "b-1", Policies: []string{"p"}},
			"z":   {Org: "c", Policies: nil},
		},
	}
	scopes = [][2]string{
		{"", ""}, {"a", ""}, {"b-1", ""}, {"c", ""}, {"other", ""}, {"a", "x"}, {"b-1", "y-1"}, {"c", "z"},
	}
)

func rulesFor(reach Reach) *Rules {
	return &Rules{
		Maps:    []Map{&Groups{Attribute: "groups", Reserved: DefaultRoles()}, &OrgAccount{Prefix: "P"}},
		Reach:   reach,
		Catalog: catalog,
	}
}

func drawRules(t *rapid.T) *Rules {
	some := rapid.SliceOf(rapid.SampledFrom(orgs)).Draw(t, "listed")
	if rapid.Bool().Draw(t, "all") {
		return rulesFor(Everywhere().Without(some))
	}
	return rulesFor(Only(some...))
}

// drawValues gives one attribute per value, most of them well-formed.
func drawValues(t *rapid.T) []Attribute {
	return rapid.SliceOfN(rapid.Custom(func(t *rapid.T) Attribute {
		one := func(of ...string) string { return rapid.SampledFrom(of).Draw(t, "part") }
		name := "groups"
		value := one("", "", one(orgs...)+":") + one(Admin, Tester, AccountManager, "Admin", "red", "")
		switch one("groups", "groups", orgAndRole, accAndRole, loginRole, orgAndUserGroups, accAndPolicyIDs) {
		case orgAndRole:
			name = orgAndRole
			value = "P-" + one(orgs...) + "-" + one(orgRoles...)
		case accAndRole:
			name = accAndRole
			value = "P-" + one("x", "y-1", "z", "w") + "-" + one(accountRoles...)
		case loginRole:
			name = loginRole
			value = one(orgAdmin, viewer, noAccess, viewer, orgAdmin, "admin")
		case orgAndUserGroups:
			name = orgAndUserGroups
			value = "P-" + one("a", "b-1") + ":" + one("g", "g, g", "g", "g,h")
		case accAndPolicyIDs:
			name = accAndPolicyIDs
			value = one("P", "P", "P", "Q", "p") + "-" + one("x", "y-1") + ":" + one("p", "p", "p,q")
		}
		return Attribute{Name: name, Values: []string{value}}
	}), 0, 8).Draw(t, "values")
}

func accessEverywhere(r *Rules, grants []Grant) (all []Access) {
	set := r.Index(grants)
	for _, scope := range scopes {
		all = append(all, set.At(scope[0], scope[1]))
	}
	return all
}

func TestOrderNeverMatters(t *testing.T) {
	opened := 0
	rapid.Check(t, func(t *rapid.T) {
		r := drawRules(t)
		values := drawValues(t)
		org := rapid.SampledFrom(orgs).Draw(t, "org")
		first, err := r.Map(Merge(values), org)
		second, otherErr := r.Map(Merge(rapid.Permutation(slices.Concat(values, values)).Draw(t, "shuffled")), org)
		if refusal.CodeOf(err) != refusal.CodeOf(otherErr) || !reflect.DeepEqual(first, second) {
			t.Fatalf("%v, %v\nbut\n%v, %v", first, err, second, otherErr)
		}
		reversed := slices.Clone(first.Grants)
		slices.Reverse(reversed)
		if a, b := accessEverywhere(r, first.Grants), accessEverywhere(r, reversed); !reflect.DeepEqual(a, b) {
			t.Fatalf("%v\nbut\n%v", a, b)
		}
		if r.Index(first.Grants).OpensAny(r.Reach) {
			opened++
		}
	})
	if opened < 100 {
		t.Errorf("only %d cases opened anything", opened)
	}
}

func TestNothingIsGrantedOutsideTheReach(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := drawRules(t)
		attributes := Merge(drawValues(t))
		org := rapid.SampledFrom(orgs).Draw(t, "org")
		grants := r.Remap(attributes, org)
		for _, g := range grants {
			if g.Org != "" && !r.Reach.Has(g.Org) {
				t.Fatalf("%v is outside %v", g, r.Reach)
			}
		}
		// Nor do grants count that were made under a wider reach.
		for _, a := range accessEverywhere(r, append(grants, rulesFor(Everywhere()).Remap(attributes, org)...)) {
			if a.Open && !r.Reach.Has(a.Org) && (a.Org != "" || !r.Reach.All()) {
				t.Fatalf("%+v is outside %v", a, r.Reach)
			}
		}
	})
}

func TestNoAccessAlwaysWins(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := drawRules(t)
		denied := rapid.SampledFrom(scopes[1:]).Draw(t, "denied")
		denial := Attribute{Name: orgAndRole, Values: []string{"P-" + denied[0] + "-NO_ACCESS"}}
		if denied[1] != "" {
			denial = Attribute{Name: accAndRole, Values: []string{"P-" + denied[1] + "-NO_ACCESS"}}
		}
		for _, a := range accessEverywhere(r, r.Remap(Merge(append(drawValues(t), denial)), denied[0])) {
			if a.Open && a.Org == denied[0] && (denied[1] == "" || a.Account == denied[1]) {
				t.Fatalf("%+v is open", a)
			}
		}
	})
}

func FuzzValues(f *testing.F) {
	for _, seed := range []string{
		"a:admin", ":admin", "P-a-ADMIN", "P - b-1 - NO_ACCESS", "P-x:p, q",
		"P-", "P", "p-a-VIEWER", "P-a:g", "\xff-a-ADMIN",
	} {
		f.Add(seed)
	}
	r := rulesFor(Only("a"))
	f.Fuzz(func(t *testing.T, value string) {
		for _, name := range []string{"groups", orgAndRole, loginRole, orgAndUserGroups, accAndRole, accAndPolicyIDs} {
			result, err := r.Map(Merge([]Attribute{{Name: name, Values: []string{value}}}), "a")
			if refusal.CodeOf(err) == refusal.Internal || err != nil && result.Grants != nil {
				t.Fatalf("%s: %v, %v", name, result.Grants, err)
			}
			for _, g := range result.Grants {
				if g.Org != "" && g.Org != "a" || g.Name == "" || !strings.Contains(value, g.Name) {
					t.Fatalf("%s gave %v", name, g)
				}
			}
		}
	})
}
