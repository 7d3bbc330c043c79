package scim

import (
	"fmt"
	"strings"
	"testing"

	sc "github.com/caddysaml/caddy-saml/internal/testkit/scimclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

func TestAnUnknownMemberIsSkipped(t *testing.T) {
	s := newSite(t)
	c := s.client("corp")
	ada := c.NewUser("ada")
	bob := c.NewUser("bob")
	erased := c.NewUser("erased")
	c.Delete("/Users/" + erased)
	nested := c.NewGroup("Nested")
	id := c.NewGroup("Staff", ada, erased)
	path := "/Groups/" + id
	wantIDs(t, c.Get(path), ada)
	c.PatchGroup(id, sc.Members("remove", ada), sc.Members("add", nested, bob))
	wantIDs(t, c.Get(path), bob)
	wantIDs(t, c.Want(200, "PUT", path, `{"displayName": "Staff", "members": `+sc.Values("nobody", ada)+`}`), ada)
	c.PatchGroup(id, sc.Members("add", "alone"))

	var skipped []string
	for _, line := range s.lines.FilterMessage("scim_members_skipped").All() {
		testenv.Equal(t, "the group in the log", fmt.Sprint(line.ContextMap()["id"]), id)
		skipped = append(skipped, fmt.Sprint(line.ContextMap()["skipped"]))
	}
	testenv.Equal(t, "the log", strings.Join(skipped, ""), "["+erased+"]["+nested+"][nobody][alone]")
}

func TestWaysToChangeAMember(t *testing.T) {
	c := newSite(t).client("corp")
	ada := c.NewUser("ada")
	bob := c.NewUser("bob")
	id := c.NewGroup("Staff")
	path := "/Groups/" + id
	forAda := func(operation string) string { return strings.ReplaceAll(operation, "ADA", ada) }

	for _, addition := range []string{
		`{"op": "add", "path": "members[ value eq \"ADA\" ]"}`,
		`{"op": "add", "path": "members[value eq \"ADA\"]", "value": {"value": "ADA", "display": "Ada"}}`,
		`{"op": "add", "path": "/members", "value": [{"value": "ADA", "type": "User"}]}`,
	} {
		c.PatchGroup(id, sc.Members("replace", bob))
		c.PatchGroup(id, forAda(addition))
		wantIDs(t, c.Get(path), ada, bob)
	}

	for _, removal := range []string{
		`{"op": "remove", "path": "members[ value eq \"ADA\" ]"}`,
		`{"op": "remove", "path": "members[value eq ADA]"}`,
		`{"op": "remove", "path": "members[value eq \"ADA\" and type eq \"User\"]"}`,
		`{"op": "remove", "path": "members[(value eq \"x\") or (value eq \"y\") or (value eq \"ADA\")]"}`,
		`{"op": "remove", "path": "/members", "value": [{"value": "ADA"}]}`,
		`{"op": "remove", "path": "members/ADA"}`,
		`{"op": "remove", "path": "/members/ADA"}`,
		`{"op": "remove", "path": "members", "value": " ADA "}`,
		`{"op": "add", "path": "members", "value": [{"value": "ADA", "operation": "delete"}]}`,
		`{"op": "add", "value": {"members": [{"value": "ADA", "Operation": "Delete"}]}}`,
	} {
		c.PatchGroup(id, sc.Members("replace", ada, bob))
		c.PatchGroup(id, forAda(removal))
		wantIDs(t, c.Get(path), bob)
	}

	c.PatchGroup(id, sc.Members("replace", ada, bob))
	for operation, scimType := range map[string]string{
		`{"op": "remove", "path": "members/0"}`:                                                    "invalidPath",
		`{"op": "remove", "path": "members/ADA/value"}`:                                            "invalidPath",
		`{"op": "remove", "path": "members:ADA"}`:                                                  "invalidPath",
		`{"op": "remove", "path": "Group.members"}`:                                                "invalidPath",
		`{"op": "remove", "path": "member[value eq \"ADA\"]"}`:                                     "invalidPath",
		`{"op": "remove", "path": "urn:scim:schemas:core:1.0:members"}`:                            "invalidPath",
		`{"op": "remove", "path": "members[display eq \"Ada\"]"}`:                                  "invalidFilter",
		`{"op": "replace", "path": "members[value eq \"ADA\"]", "value": null}`:                    "mutability",
		`{"op": "replace", "path": "members", "value": [{"value": "ADA", "operation": "delete"}]}`: "invalidSyntax",
		`{"op": "add", "path": "members", "value": [{"value": "ADA", "operation": "drop"}]}`:       "invalidSyntax",
		`{"op": "add", "operation": "delete", "path": "members", "value": [{"value": "ADA"}]}`:     "invalidSyntax",
		`{"op": "replace", "value": {"meta": {"attributes": ["members"]}}}`:                        "invalidSyntax",
	} {
		c.Refused(400, scimType, "PATCH", path, sc.Patch(forAda(operation)))
	}
	marked := forAda(`"members": [{"value": "ADA", "operation": "delete"}]`)
	c.Refused(400, "invalidSyntax", "PUT", path, `{"displayName": "Staff", `+marked+`}`)
	c.Refused(400, "invalidSyntax", "PATCH", path, `{`+marked+`}`)
	c.Refused(400, "invalidSyntax", "PATCH", path, `{"Operations": [], `+marked+`}`)
	c.PatchGroup(id)
	c.PatchGroup(id,
		`{"op": "remove", "path": "description"}`, forAda(`{"op": "remove", "path": "members[type eq \"Group\"]"}`))
	wantIDs(t, c.Get(path), ada, bob)
	wantIDs(t, c.Get(sc.Filtered("/Groups", forAda(`members[(value eq "ADA") and (type eq "User")]`))), id)
}

func TestWaysToDeactivate(t *testing.T) {
	c := newSite(t).client("corp")
	id := c.NewUser("ada")
	for _, deactivation := range []string{
		`{"op": "replace", "path": "/active", "value": false}`,
		`{"op": "replace", "value": {"/active": "false"}}`,
	} {
		testenv.Equal(t, deactivation, c.PatchUser(id, deactivation).Active, false)
		c.PatchUser(id, sc.Set("active", "true"))
	}
	for operation, scimType := range map[string]string{
		`{"op": "replace", "path": "User.active", "value": false}`:                                       "invalidPath",
		`{"op": "replace", "path": "$.active", "value": false}`:                                          "invalidPath",
		`{"op": "replace", "path": "urn:ietf:params:scim:schemas:core:2.0:User.active", "value": false}`: "invalidPath",
		`{"op": "replace", "value": {"active ": false}}`:                                                 "invalidPath",
		`{"op": "replace", "value": {"urn:scim:schemas:core:1.0": {"active": false}}}`:                   "invalidPath",
		`{"op": "remove", "path": "active"}`:                                                             "mutability",
		`{"op": "replace", "path": "active", "value": null}`:                                             "mutability",
		`{"op": "remove", "path": "groups/staff"}`:                                                       "invalidPath",
		`{"op": "remove", "path": "/groups"}`:                                                            "mutability",
	} {
		c.Refused(400, scimType, "PATCH", "/Users/"+id, sc.Patch(operation))
	}
	for _, unknown := range []string{
		"urn:example:2.0:User:active",
		"activeDirectoryId",
		"name.active",
		"https://example.com/active",
	} {
		testenv.Equal(t, "active after "+unknown, c.PatchUser(id, sc.Set(unknown, "false")).Active, true)
	}
	testenv.Equal(t, "active after no operation", c.PatchUser(id).Active, true)
}

func TestNamesAreTrimmedAndFoundWithoutQuotes(t *testing.T) {
	c := newSite(t).client("corp")
	const body = `{"userName": "ada@example.com ", "externalId": " 1815", "emails": [{"value": "al@example.com\u00a0"}]}`
	created := c.Want(201, "POST", "/Users", body)
	wantIn(t, created.JSON, `"ada@example.com"`, `"1815"`, `"al@example.com"`)
	c.Refused(409, "uniqueness", "POST", "/Users", `{"userName": "ada@example.com"}`)
	for _, filter := range []string{
		`userName eq "ada@example.com "`,
		`userName eq ada@example.com`,
		`externalId eq 1815`,
	} {
		wantIDs(t, c.Get(sc.Filtered("/Users", filter)), created.ID)
	}
	group := c.NewGroup("Sales Team ")
	wantIDs(t, c.Get(sc.Filtered("/Groups", `displayName eq Sales Team`)), group)
}

func TestAPageOfLargeUsersIsShorter(t *testing.T) {
	c := newSite(t).client("corp")
	var want, got []string
	for i := range 60 {
		want = append(want,
			c.Create("/Users", fmt.Sprintf(`{"userName": "user%d", "title": %q}`, i, strings.Repeat("x", 250_000))))
	}
	for len(got) < len(want) {
		page := c.Get(fmt.Sprint("/Users?count=1000&startIndex=", len(got)+1))
		if page.TotalResults != len(want) || page.ItemsPerPage == 0 || page.ItemsPerPage == len(want) {
			t.Fatalf("a page has %d of %d users", page.ItemsPerPage, page.TotalResults)
		}
		got = append(got, page.IDs()...)
	}
	testenv.Equal(t, "the users of all pages", strings.Join(got, " "), strings.Join(want, " "))
}
