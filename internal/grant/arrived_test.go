package grant

import (
	"fmt"
	"strings"
	"testing"
)

func TestArrivedListsGroupsAndNoOtherValues(t *testing.T) {
	for name, c := range map[string]struct {
		maps      []Map
		attribute string
	}{
		"no map":              {attribute: "memberOf"},
		"groups":              {maps: []Map{&Plain{}}, attribute: "memberOf"},
		"groups sent as role": {maps: []Map{&Plain{}}, attribute: microsoftClaims + "role"},
		"groups by name":      {maps: []Map{&Plain{Attribute: "teams"}}, attribute: "teams"},
		"map groups":          {maps: []Map{&Groups{Attribute: "teams"}}, attribute: "teams"},
		"another attribute":   {maps: []Map{&Groups{Attribute: "teams"}}, attribute: "groups"},
		"map org_account":     {maps: []Map{&OrgAccount{}}, attribute: orgAndRole},
	} {
		rules := Rules{Maps: c.maps}
		got := rules.Arrived(Attributes{
			{Name: "salary", Values: []string{"90000"}},
			{Name: c.attribute, Values: []string{"Staff", "a\nb"}},
		})
		want := fmt.Sprintf(`the values of %q are ["Staff" "a\nb"]; the attributes that arrived are ["salary" %[1]q]`,
			c.attribute)
		if got != want {
			t.Errorf("%s: got %s, want %s", name, got, want)
		}
	}
}

func TestArrivedCountsWhatDoesNotFit(t *testing.T) {
	var groups []string
	for i := range 1000 {
		groups = append(groups, fmt.Sprintf("%036d", i))
	}
	got := new(Rules).Arrived(Attributes{{Name: "groups", Values: groups}})
	if want := groups[152] + `"] and 847 more; the attributes`; !strings.Contains(got, want) {
		t.Errorf("got %s, want it to have %s", got, want)
	}
}
