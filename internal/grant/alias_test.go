package grant

import (
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestAliasesRenamePlainGroups(t *testing.T) {
	plain := new(Plain)
	for _, pair := range [][2]string{
		{`~^CN=([^,]*),OU=Groups,DC=corp$`, "${1}"},
		{"CN=Ops,OU=Groups,DC=corp", "staff"},
		{"0b9f", "staff"},
	} {
		alias, err := NewAlias(pair[0], pair[1], "")
		testenv.Must(t, err)
		plain.Aliases = append(plain.Aliases, alias)
	}
	testenv.Must(t, plain.AddRole("admin", []string{"Wiki Admins"}))
	rules := Rules{Maps: []Map{plain}, Reach: Everywhere(), Catalog: new(Catalog)}

	for _, c := range []struct{ sent, groups, roles, warning string }{
		{sent: "CN=Wiki Admins,OU=Groups,DC=corp", groups: "Wiki Admins", roles: "admin"},
		{sent: "CN=Wiki Admins,OU=Guests,DC=corp", groups: "CN=Wiki Admins,OU=Guests,DC=corp"},
		{sent: "CN=Ops,OU=Groups,DC=corp", groups: "Ops|staff"},
		{sent: "0b9f|staff|other", groups: "staff|other"},
		{sent: "CN=acme:admin,OU=Groups,DC=corp", groups: "acme:admin"},
		{sent: "CN= ,OU=Groups,DC=corp", groups: "CN= ,OU=Groups,DC=corp", warning: "an empty name"},
	} {
		result, err := rules.Map(Merge([]Attribute{{Name: "memberOf", Values: strings.Split(c.sent, "|")}}), "")
		testenv.Must(t, err)
		names := map[Kind][]string{}
		for _, g := range result.Grants {
			names[g.Kind] = append(names[g.Kind], g.Name)
			if !strings.Contains(c.sent, g.Value) || g.Org != "" {
				t.Errorf("%s gives %+v, want a global grant that names the value that was sent", c.sent, g)
			}
		}
		testenv.Equal(t, "the groups of "+c.sent, strings.Join(names[Group], "|"), c.groups)
		testenv.Equal(t, "the roles of "+c.sent, strings.Join(names[Role], "|"), c.roles)
		warnings := strings.Join(result.Warnings, "\n")
		if !strings.Contains(warnings, c.warning) || c.warning == "" && warnings != "" {
			t.Errorf("%s gives the warnings %q, want %q", c.sent, warnings, c.warning)
		}
	}
}
