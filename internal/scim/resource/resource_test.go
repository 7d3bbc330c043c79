package resource

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/people/ledger"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

const enterprise = "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User"

const ada = `{"userName": "EXAMPLE\\Adé \"A\"", "externalId": "Ext-1", "active": true, "name": {"givenName": "Ada", "familyName": "King"},
	"emails": [{"type": "home", "value": "ada@home.example"}, {"type": "work", "value": "ada@work.example", "primary": true}],
	"` + enterprise + `": {"department": "Engines", "manager": {"value": "m1"}}}`

func parse(t testing.TB, of *Type, body string) ledger.Resource {
	t.Helper()
	r, err := of.Parse([]byte(body))
	testenv.Must(t, err)
	return r
}

func typeOf(err error) string {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Type
	}
	return fmt.Sprint(err)
}

func patched(of *Type, r ledger.Resource, operations string) (ledger.Resource, error) {
	p, err := of.ParsePatch([]byte(`{"Operations": [` + operations + `]}`))
	if err != nil {
		return ledger.Resource{}, err
	}
	return p.Apply(r)
}

var filters = map[string]bool{
	`userName eq "example\\ADÉ \"a\""`:                                      true,
	`USERNAME Eq "example\u005cad\u00e9 \"a\""`:                             true,
	`userName eq "example"`:                                                 false,
	`urn:ietf:params:scim:schemas:core:2.0:User:userName sw "exam"`:         true,
	`externalId eq Ext-1 and active eq true and title eq null`:              true,
	`externalId eq 1`:                                                       false,
	`externalId eq " Ext-1 "`:                                               true,
	`name.givenName eq Ada King`:                                            false,
	`emails[type eq work].value eq ada@work.example`:                        true,
	`emails[ (type eq "fax" or type eq "work") and ( value co "@work." ) ]`: true,
	`emails[type eq "a" or type eq "b" or not (type pr)]`:                   false,
	`emails[type eq "home" or type eq "fax"].value eq "ada@work.example"`:   false,
	`externalId eq "Ext-1"`:                                                 true,
	`externalId eq "ext-1"`:                                                 false,
	`externalId ne "ext-1" and name.familyName co "in"`:                     true,
	`name.givenName ew "da" and name.givenName gt "Ab" and title ne "x"`:    true,
	`name.givenName lt "ada" or name.givenName ge "b" or title le "z"`:      false,
	`active eq true and active eq "True" and not (active eq false)`:         true,
	`title pr or name.middleName pr`:                                        false,
	`name pr and emails pr and title eq null and name.givenName ne null`:    true,
	`emails co "@home." and emails.type eq "work"`:                          true,
	`emails[type eq "work" and value co "@home."]`:                          false,
	`emails[type eq "work"].value eq "ada@work.example"`:                    true,
	`(emails[type eq "work"].value eq "ada@home.example")`:                  false,
	`active eq true or title pr and title pr`:                               true,
	`(active eq true or title pr) and title pr`:                             false,
	`title eq "((((((((((((((((((((].value eq " or manager eq "m1"`:         true,
	enterprise + `:department eq "engines"`:                                 true,
	`meta.created gt "2026-01-01T01:00:00+02:00"`:                           true,
	`meta.created gt "2026-01-01T00:00:00Z"`:                                false,
	strings.Repeat("(", MaxDepth) + "id pr" + strings.Repeat(")", MaxDepth): false,
}

func TestFilters(t *testing.T) {
	r := parse(t, User, ada)
	r.Attributes[ledger.Meta] = []ledger.Item{{"created": "2026-01-01T00:00:00.000Z"}}
	for text, want := range filters {
		if f, err := User.ParseFilter(text); err != nil || f.Matches(r) != want {
			t.Errorf("%s: want %t, got the opposite or %v", text, want, err)
		}
	}
	for _, text := range []string{
		``, `userName`, `userName eq`, `userName eq 'ada'`, `userName is "a"`, `userName eq "a`, `userName eq "\x"`, `(id pr`,
		`password eq "x"`, `name eq "x"`, `active gt true`, `active eq "yes"`, `meta.created gt "today"`, `userName[value pr]`, `emails[nope pr]`,
		strings.Repeat("(", MaxDepth+1) + "id pr" + strings.Repeat(")", MaxDepth+1), `id eq "` + strings.Repeat("x", MaxFilter) + `"`,
	} {
		if _, err := User.ParseFilter(text); typeOf(err) != InvalidFilter {
			t.Errorf("%.80s: want %s, got %v", text, InvalidFilter, err)
		}
	}
}

// patches has operations on ada, and a filter that only their result meets.
var patches = map[string]string{
	`{"op": "Replace", "path": "active", "value": "False"}`:                                 `active eq false`,
	`{"op": "replace", "value": {"id": "other", "active": false}}`:                          `active eq false and not (id pr)`,
	`{"op": "Add", "path": "externalId", "value": "two"}`:                                   `externalId eq "two" and not (externalId eq "Ext-1")`,
	`{"op": "Remove", "path": "externalId", "value": "Ext-1"}`:                              `not (externalId pr)`,
	`{"op": "replace", "path": "name", "value": {"givenName": null, "middleName": "B"}}`:    `name.middleName pr and name.familyName pr and not (name.givenName pr)`,
	`{"op": "remove", "path": "name.givenName"}`:                                            `name.familyName pr and not (name.givenName pr)`,
	`{"op": "Replace", "path": "emails[type eq \"work\"].value", "value": "new"}`:           `emails[value eq "new" and primary eq true] and emails co "@home"`,
	`{"op": "Add", "path": "emails[type eq \"other\"].value", "value": "new"}`:              `emails[value eq "new" and type eq "other"] and emails co "@work"`,
	`{"op": "Add", "path": "roles[primary eq \"True\"].value", "value": "r"}`:               `roles[value eq "r" and primary eq true]`,
	`{"op": "Remove", "path": "emails[type eq \"work\"].value"}`:                            `emails pr and not (emails.type eq "work")`,
	`{"op": "remove", "path": "emails[value ew \"home.example\"]"}`:                         `emails pr and not (emails.type eq "home")`,
	`{"op": "add", "path": "emails", "value": [{"value": "new", "primary": true}]}`:         `emails[type eq "work" and primary eq false] and emails eq "new"`,
	`{"op": "replace", "path": "emails", "value": [{"value": "new"}]}`:                      `emails eq "new" and not (emails co "@")`,
	`{"op": "remove", "path": "emails"}`:                                                    `not (emails pr)`,
	`{"op": "add", "value": {"name.givenName": "B", "` + enterprise + `:division": "D"}}`:   `name.givenName eq "B" and division eq "D" and department pr`,
	`{"op": "add", "value": {"addresses[type eq \"work\"].country": "GB"}}`:                 `addresses[type eq "work" and country eq "GB"]`,
	`{"op": "add", "path": "` + enterprise + `", "value": {"employeeNumber": 7}}`:           `employeeNumber eq "7" and department pr`,
	`{"op": "remove", "path": "` + enterprise + `"}`:                                        `not (department pr or manager pr)`,
	`{"op": "Add", "path": "` + enterprise + `:manager", "value": "m2"}`:                    `manager.value eq "m2"`,
	`{"op": "Add", "path": "manager", "value": [{"$ref": "../Users/m2", "value": "m2"}]}`:   `manager eq "m2" and manager.$ref pr`,
	`{"op": "add", "value": {"urn:my_org:1.0:User:shoe": 9, "a b": [], "Title": "Doctor"}}`: `title eq "Doctor"`,
}

func TestPatches(t *testing.T) {
	before := parse(t, User, ada)
	for operation, result := range patches {
		f, err := User.ParseFilter(result)
		testenv.Must(t, err)
		after, err := patched(User, before, operation)
		if err != nil || f.Matches(before) || !f.Matches(after) {
			t.Errorf("%s gave %v, %v; want %s", operation, after, err, result)
		}
	}
	for _, operation := range []string{
		`{"op": "replace", "path": "password", "value": "x"}`, `{"op": "add", "path": "urn:my_org:1.0:User:a[b eq 1].c", "value": {}}`,
		`{"op": "remove", "path": "emails[type eq \"fax\"]"}`, `{"op": "remove", "path": "emails", "value": []}`,
		`{"op": "add", "path": "emails", "value": [{"type": "home", "value": "ada@home.example"}]}`,
	} {
		if after, err := patched(User, before, operation); err != nil || !reflect.DeepEqual(after, before) {
			t.Errorf("%s gave %v, %v; want no change", operation, after, err)
		}
	}
}

func repeated(n int, item func(int) string) string {
	items := make([]string, n)
	for i := range items {
		items[i] = item(i)
	}
	return strings.Join(items, ",")
}

func TestRefusedPatches(t *testing.T) {
	set := func(path, value string) string {
		return fmt.Sprintf(`{"op": "add", "path": %q, "value": %s}`, path, value)
	}
	text := func(n int) string { return `"` + strings.Repeat("x", n) + `"` }
	roles := func(n int) string {
		return set("roles", "["+repeated(n, func(i int) string { return fmt.Sprintf(`"r%d"`, i) })+"]")
	}
	titles := func(n int) string { return repeated(n, func(int) string { return set("title", `"x"`) }) }
	longFilters := func(n int) string {
		return repeated(n, func(int) string { return set(`emails[type ne `+text(4000)+`].display`, `"x"`) })
	}
	scans := func(n int) string {
		return roles(MaxValues) + "," + repeated(n, func(int) string { return `{"op": "remove", "path": "roles.display"}` })
	}
	for _, test := range []struct{ want, refused, twin string }{
		{InvalidSyntax, `1`, ``},
		{TooMany, repeated(MaxItems/MaxValues+1, func(int) string { return roles(MaxValues) }), roles(MaxValues)},
		{InvalidSyntax, `{"op": "move", "path": "title"}`, `{"op": "remove", "path": "title"}`},
		{InvalidSyntax, `{"op": "add", "value": "x"}`, `{"op": "add", "value": {}}`},
		{NoTarget, `{"op": "remove"}`, `{"op": "remove", "path": "title"}`},
		{NoTarget, set(`emails[type co "fax"].value`, `"x"`), set(`emails[type co "wor"].value`, `"x"`)},
		{InvalidValue, `{"op": "add", "path": "title"}`, set("title", "null")},
		{InvalidValue, set("active", `"no"`), set("active", `"FALSE"`)},
		{InvalidValue, set("title", `{}`), set("title", `"{}"`)},
		{InvalidValue, set("title", `["a", "b"]`), set("title", `["a"]`)},
		{InvalidValue, set("name", `"Ada"`), set("name.formatted", `"Ada"`)},
		{InvalidValue, set("userName", `" "`), set("userName", `"a"`)},
		{InvalidValue, set("userName", text(MaxName+1)), set("userName", text(MaxName))},
		{InvalidValue, set("title", text(MaxSize)), set("title", text(MaxSize/2))},
		{InvalidValue, roles(MaxValues + 1), roles(MaxValues)},
		{InvalidPath, set(`emails[type eq "work"`, `"x"`), set(`emails[type eq "work"]`, `"x"`)},
		{InvalidPath, set(`title[value pr]`, `"x"`), set(`title`, `"x"`)},
		{InvalidPath, set(`active.value`, `false`), set(`active`, `false`)},
		{InvalidFilter, set(`emails[type is "work"]`, `"x"`), set(`emails[type eq "work"]`, `"x"`)},
		{Mutability, set("id", `"x"`), set("externalId", `"x"`)},
		{Mutability, set("groups", `["x"]`), set("roles", `["x"]`)},
		{TooMany, set("unknown", "["+strings.Repeat("0,", MaxCommas)+"0]"), set("unknown", "["+strings.Repeat("0,", MaxCommas-10)+"0]")},
		{TooMany, longFilters(maxFilters/4000 + 1), longFilters(maxFilters / 4100)},
		{TooMany, titles(MaxOperations + 1), titles(MaxOperations)},
		{TooMany, strings.ReplaceAll(scans(40), "roles.display", "roles[primary pr"+strings.Repeat(" and type pr", 200)+"]"), scans(40)},
	} {
		before := parse(t, User, ada)
		if _, err := patched(User, before, test.refused); typeOf(err) != test.want {
			t.Errorf("%.100s: want %s, got %s: %v", test.refused, test.want, typeOf(err), err)
		}
		if _, err := patched(User, before, test.twin); err != nil {
			t.Errorf("%.100s: %v", test.twin, err)
		}
	}
}

func rendered(t *testing.T, s Selection, r ledger.Resource) string {
	var text strings.Builder
	w := bufio.NewWriter(&text)
	s.Render(w, r)
	testenv.Must(t, w.Flush())
	return text.String()
}

func TestSelection(t *testing.T) {
	r := parse(t, User, ada)
	r.Set(ledger.ID, "1")
	const core = `"schemas":["urn:ietf:params:scim:schemas:core:2.0:User"`
	for _, test := range []struct{ attributes, excluded, want string }{
		{"NAME.givenName, active,unknown", "", `{"active":true,"id":"1","name":{"givenName":"Ada"},` + core + `]}`},
		{"", "id,userName,externalId,active,name,emails.type,emails.value," + enterprise, `{"emails":[{"primary":true}],"id":"1",` + core + `]}`},
		{enterprise + ":department", "", `{"id":"1",` + core + `,"` + enterprise + `"],"` + enterprise + `":{"department":"Engines"}}`},
	} {
		if got := rendered(t, User.Select(test.attributes, test.excluded), r); got != test.want {
			t.Errorf("%q less %q:\n got %s\nwant %s", test.attributes, test.excluded, got, test.want)
		}
	}
}

// A filter that names keys matches only what has one, or the ledger's index would miss resources.
func FuzzFilter(f *testing.F) {
	for text := range filters {
		f.Add(text)
	}
	r := parse(f, User, ada)
	f.Fuzz(func(t *testing.T, text string) {
		filter, err := User.ParseFilter(text)
		if err != nil {
			if typeOf(err) != InvalidFilter {
				t.Fatal(err)
			}
			return
		}
		held := func(k ledger.Key) bool {
			return slices.ContainsFunc(r.Values(k.Attribute), func(value string) bool { return ledger.Fold(value) == ledger.Fold(k.Value) })
		}
		if keys := filter.Keys(ledger.UserName, ledger.ExternalID, ledger.Emails); filter.Matches(r) && keys != nil && !slices.ContainsFunc(keys, held) {
			t.Errorf("it matches, but by none of %q", keys)
		}
	})
}

// What a PATCH makes of a user is read back the same from its JSON, and the user before it is unchanged.
func FuzzPatchUser(f *testing.F) {
	for operation := range patches {
		f.Add(operation)
	}
	f.Fuzz(func(t *testing.T, operations string) {
		before := parse(t, User, ada)
		after, err := patched(User, before, operations)
		if !reflect.DeepEqual(before, parse(t, User, ada)) {
			t.Error("the user was changed in place")
		}
		if err != nil {
			return
		}
		again := parse(t, User, rendered(t, User.Select("", ""), after))
		if again.Text(ledger.UserName) != after.Text(ledger.UserName) || again.Text(ledger.Active) != after.Text(ledger.Active) || len(again.Attributes) != len(after.Attributes) {
			t.Errorf("%v came back as %v", after, again)
		}
	})
}

// A PATCH that is given only the members that it Reads does to the group what it would do given all.
func FuzzPatchMembers(f *testing.F) {
	for _, seed := range []string{
		`{"op": "Remove", "path": "members", "value": [{"value": "a"}]}, {"op": "add", "path": "members", "value": [{"value": "d"}, "a"]}`,
		`{"op": "remove", "path": "members[value eq \"a\" or value eq \"b\"]"}, {"op": "remove", "path": "members[value eq \"c\"]"}`,
		`{"op": "remove", "path": "members[not (value eq \"a\")]"}`, `{"op": "remove", "path": "members"}`, `{"op": "replace", "value": {"members": []}}`,
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, operations string) {
		p, err := Group.ParsePatch([]byte(`{"Operations": [` + operations + `]}`))
		if err != nil {
			return
		}
		outcome := func(part ledger.Part) []string {
			group := parse(t, Group, `{"displayName": "g"}`)
			var unread []string
			for _, id := range []string{"a", "b", "c"} {
				if part.All || slices.Contains(part.Values, id) {
					group.Members = append(group.Members, id)
				} else {
					unread = append(unread, id)
				}
			}
			after, err := p.Apply(group)
			if err != nil {
				return []string{typeOf(err)}
			}
			return slices.Compact(slices.Sorted(slices.Values(append(unread, after.Members...))))
		}
		if got, want := outcome(p.Members()), outcome(ledger.Part{All: true}); !slices.Equal(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	})
}

// Taking JSON apart in place gives what encoding/json reads.
func FuzzSplit(f *testing.F) {
	for _, seed := range []string{`[]`, `[ 1 , "a,\\\":]" , {"b": [2, {}]} ]`, `{ }`, `{"a:\\": [1, 2], "": {"c": null}}`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		raw, err := readJSON([]byte(text))
		if err != nil {
			return
		}
		var list []json.RawMessage
		if raw.isList() && json.Unmarshal(raw, &list) == nil {
			testenv.Equal(t, "the elements", fmt.Sprintf("%s", slices.Collect(raw.elements())), fmt.Sprintf("%s", list))
		}
		var want map[string]json.RawMessage
		if raw.isObject() && json.Unmarshal(raw, &want) == nil {
			fields, err := raw.object()
			testenv.Must(t, err)
			got := map[string]json.RawMessage{}
			for _, each := range fields {
				got[each.name] = json.RawMessage(each.value)
			}
			testenv.Equal(t, "the fields", fmt.Sprintf("%s", got), fmt.Sprintf("%s", want))
		}
	})
}
