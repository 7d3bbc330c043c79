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
		{name: "groups", value: "a:b:c", want: "[group b:c in a]"},
		{name: "groups", value: "Admin", want: "[group Admin everywhere in reach]", warning: `spelled "admin"`},
		{name: "groups", value: "a:", want: "[]", warning: "expected SITE:NAME"},
		{name: "groups", value: "other:admin", want: "[]", warning: "outside this connection's reach"},
		{name: orgAndRole, value: " P - b-1 - ADMIN ", want: "[role ADMIN in b-1]"},
		{name: orgAndRole, value: "PX-a-ADMIN", want: "[]", warning: "its prefix"},
		{name: orgAndRole, value: "P_a-NO_ACCESS", want: "malformed_grant"},
		{name: orgAndRole, value: "P", want: "malformed_grant"},
		{name: orgAndRole, value: "P--ADMIN", want: "malformed_grant"},
		{name: orgAndRole, value: "P-a-EDITOR", want: "malformed_grant"},
		{name: orgAndRole, value: "P-a-no_access", want: "malformed_grant"},
		{name: orgAndRole, value: "P-other-NOACCESS", want: "malformed_grant"},
		{name: orgAndRole, value: "P-b-1-ADMIN,P-a-NO_ACCESS", want: "malformed_grant"},
		{name: accAndRole, value: "P-x-ADMIN", want: "malformed_grant"},
		{name: accAndRole, value: "P-z-EDITOR", want: "[]", warning: "outside this connection's reach"},
		{name: accAndRole, value: "P-w-EDITOR", want: "[]", warning: "no organization declares"},
		{name: accAndPolicyIDs, value: "P-x:", want: "malformed_grant"},
		{name: accAndPolicyIDs, value: "P-x:p,,q", want: "[policy p in account x policy q in account x]"},
		{name: orgAndUserGroups, value: "P-a", want: "malformed_grant"},
		{name: orgAndUserGroups, value: "P-c:g", want: "[]", warning: "outside this connection's reach"},
		{name: loginRole, value: "EDITOR", want: "malformed_grant"},
		{name: "role", value: "ADMIN", want: "attribute_case"},
		{name: "AccAndPolicyIDs", value: "P-x:p", want: "attribute_case"},
	} {
		result, err := rulesFor(Only("a", "b-1")).Map(Merge([]Attribute{{Name: c.name, Values: []string{c.value}}}), "a")
		got := fmt.Sprint(result.Grants)
		if err != nil {
			got = string(refusal.CodeOf(err))
		}
		warnings := strings.Join(result.Warnings, "\n")
		if got != c.want || !strings.Contains(warnings, c.warning) || c.warning == "" && warnings != "" {
			t.Errorf("%s %q gives %s and the warnings %q; want %s and %q", c.name, c.value, got, warnings, c.want, c.warning)
		}
	}
}

func TestFriendlyNameInTheWrongCase(t *testing.T) {
	for name, want := range map[string]refusal.Code{"urn:role": refusal.AttributeCase, loginRole: ""} {
		attributes := Merge([]Attribute{{Name: name, Friendly: "role", Values: []string{viewer}}})
		_, err := rulesFor(Everywhere()).Map(attributes, "a")
		if got := refusal.CodeOf(err); got != want {
			t.Errorf("%s gives %q, want %q", name, got, want)
		}
	}
}

func TestEveryMatchingAliasApplies(t *testing.T) {
	r := &Rules{
		Reach:   Everywhere(),
		Catalog: catalog,
		Maps: []Map{&Groups{
			Attribute: "g",
			Reserved:  DefaultRoles(),
			Aliases: []Alias{
				{Exact: "ops", To: "a:admin"},
				{Pattern: regexp.MustCompile(`^ops(\w*)$`), To: "${1}:tester"},
				{Exact: "ops", To: "c:tester"},
			},
		}},
	}
	result, err := r.Map(Merge([]Attribute{{Name: "g", Values: []string{"ops", "c:admin"}}}), "")
	got := fmt.Sprint(result.Grants)
	want := "[group c:admin everywhere in reach role admin in a role tester in c]"
	if got != want || err != nil {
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
