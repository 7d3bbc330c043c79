package grant

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/refusal"
)

// The worked cases of testdata/grants.json run through the real ACS, in the root package. These are the edges.
func TestValues(t *testing.T) {
	for _, c := range []struct{ name, value, want, warning string }{
		{"groups", "a:b:c", "[group b:c in a]", ""},
		{"groups", "Admin", "[group Admin everywhere in reach]", `spelled "admin"`},
		{"groups", "a:", "[]", "expected SITE:NAME"},
		{"groups", "other:admin", "[]", "outside this connection's reach"},
		{orgAndRole, " P - b-1 - ADMIN ", "[role ADMIN in b-1]", ""},
		{orgAndRole, "PX-a-ADMIN", "[]", "its prefix"},
		{orgAndRole, "P_a-NO_ACCESS", "malformed_grant", ""},
		{orgAndRole, "P", "malformed_grant", ""},
		{orgAndRole, "P--ADMIN", "malformed_grant", ""},
		{orgAndRole, "P-a-EDITOR", "malformed_grant", ""},
		{orgAndRole, "P-a-no_access", "malformed_grant", ""},
		{orgAndRole, "P-other-NOACCESS", "malformed_grant", ""},
		{orgAndRole, "P-b-1-ADMIN,P-a-NO_ACCESS", "malformed_grant", ""},
		{accAndRole, "P-x-ADMIN", "malformed_grant", ""},
		{accAndRole, "P-z-EDITOR", "[]", "outside this connection's reach"},
		{accAndRole, "P-w-EDITOR", "[]", "no organization declares"},
		{accAndPolicyIDs, "P-x:", "malformed_grant", ""},
		{accAndPolicyIDs, "P-x:p,,q", "[policy p in account x policy q in account x]", ""},
		{orgAndUserGroups, "P-a", "malformed_grant", ""},
		{orgAndUserGroups, "P-c:g", "[]", "outside this connection's reach"},
		{loginRole, "EDITOR", "malformed_grant", ""},
		{"role", "ADMIN", "attribute_case", ""},
		{"AccAndPolicyIDs", "P-x:p", "attribute_case", ""},
	} {
		result, err := rulesFor(Only("a", "b-1")).Map(Merge([]Attribute{{Name: c.name, Values: []string{c.value}}}), "a")
		got := fmt.Sprint(result.Grants)
		if err != nil {
			got = string(refusal.CodeOf(err))
		}
		if warnings := strings.Join(result.Warnings, "\n"); got != c.want || !strings.Contains(warnings, c.warning) || c.warning == "" && warnings != "" {
			t.Errorf("%s %q gives %s and the warnings %q; want %s and %q", c.name, c.value, got, warnings, c.want, c.warning)
		}
	}
}

func TestFriendlyNameInTheWrongCase(t *testing.T) {
	for name, want := range map[string]refusal.Code{"urn:role": refusal.AttributeCase, loginRole: ""} {
		_, err := rulesFor(Everywhere()).Map(Merge([]Attribute{{Name: name, Friendly: "role", Values: []string{viewer}}}), "a")
		if got := refusal.CodeOf(err); got != want {
			t.Errorf("%s gives %q, want %q", name, got, want)
		}
	}
}

func TestEveryMatchingAliasApplies(t *testing.T) {
	r := &Rules{Reach: Everywhere(), Catalog: catalog, Maps: []Map{&Groups{Attribute: "g", Reserved: DefaultRoles(), Aliases: []Alias{
		{Exact: "ops", To: "a:admin"}, {Pattern: regexp.MustCompile(`^ops(\w*)$`), To: "${1}:tester"}, {Exact: "ops", To: "c:tester"},
	}}}}
	result, err := r.Map(Merge([]Attribute{{Name: "g", Values: []string{"ops", "c:admin"}}}), "")
	if got, want := fmt.Sprint(result.Grants), "[group c:admin everywhere in reach role admin in a role tester in c]"; got != want || err != nil {
		t.Errorf("got %s, %v; want %s", got, err, want)
	}
}

func TestWarningsAreBounded(t *testing.T) {
	foreign := Attribute{Name: "groups"}
	for i := range 5000 {
		foreign.Values = append(foreign.Values, fmt.Sprintf("org%d:admin", i))
	}
	result, _ := rulesFor(Only("a")).Map(Merge([]Attribute{foreign}), "")
	if len(result.Warnings) != maxWarnings+1 || result.Warnings[maxWarnings] != "and 4980 more warnings" {
		t.Errorf("%d warnings, ending in %q", len(result.Warnings), result.Warnings[len(result.Warnings)-1])
	}
}
