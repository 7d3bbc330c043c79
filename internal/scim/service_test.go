package scim

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/caddysaml/caddy-saml/internal/audit"
	"github.com/caddysaml/caddy-saml/internal/connection"
	"github.com/caddysaml/caddy-saml/internal/people/ledger"
	"github.com/caddysaml/caddy-saml/internal/store"
	"github.com/caddysaml/caddy-saml/internal/store/boltstore"
	sc "github.com/caddysaml/caddy-saml/internal/testkit/scimclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
	"github.com/caddysaml/caddy-saml/internal/web/budget"
)

// nobody stands for a connection at which no one has signed in.
type nobody struct{ ledger *ledger.Ledger }

func (nobody) Link(context.Context, []string, string) error { return nil }
func (nobody) End(context.Context, []string, string) error  { return nil }
func (nobody) Erase(context.Context, string) error          { return nil }
func (nobody) FollowGroups(context.Context) error           { return nil }

func (n nobody) Open(context.Context) (*ledger.Ledger, error) { return n.ledger, nil }

type site struct {
	t     *testing.T
	store store.Store
	log   *zap.Logger
	lines *observer.ObservedLogs
}

func newSite(t *testing.T) site {
	s, err := boltstore.Open(filepath.Join(t.TempDir(), "store.db"), boltstore.Options{})
	testenv.Must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	core, lines := observer.New(zap.InfoLevel)
	return site{t: t, store: s, log: zap.New(core), lines: lines}
}

// service has two tokens.
func (s site) service(name string) *Service {
	var tokens []connection.SCIMToken
	for _, secret := range []string{sc.Token + name + "-old", sc.Token + name} {
		token, err := connection.NewSCIMToken(secret)
		testenv.Must(s.t, err)
		tokens = append(tokens, token)
	}
	endpoint := Endpoint{Connection: name, URL: "https://app.test/scim", Tokens: tokens}
	return New(endpoint, nobody{ledger: ledger.New(s.store, name, ledger.UserName, time.Now)}, audit.Log{Logger: s.log})
}

func serve(s *Service, w http.ResponseWriter, r *http.Request) {
	answer := &budget.Writer{ResponseWriter: w, Tenant: budget.For(s.Connection)}
	s.Serve(answer, r, strings.TrimPrefix(r.URL.Path, "/scim"))
	_ = answer.Close() // the client checks what arrives
}

func (s site) client(connection string) sc.Client {
	service := s.service(connection)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		serve(service, w, r)
	}))
	s.t.Cleanup(server.Close)
	return sc.Client{T: s.t, Addr: server.Listener.Addr().String(), URL: service.URL, Token: sc.Token + connection}
}

func wantIDs(t *testing.T, d sc.Document, want ...string) {
	t.Helper()
	if d.Resources == nil {
		slices.Sort(want)
	}
	if !slices.Equal(d.IDs(), want) {
		t.Errorf("want %q, got %.2000s", want, d.JSON)
	}
}

func wantIn(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if want, absent := strings.CutPrefix(part, "!"); strings.Contains(text, want) == absent {
			t.Errorf("want %s in %s", part, text)
		}
	}
}

func TestUsers(t *testing.T) {
	s := newSite(t)
	c := s.client("corp")
	wantIn(t, c.Get(sc.Filtered("/Users", `userName eq "ada"`)).JSON, `"totalResults":0`, `"Resources":[]`)

	const body = `{"userName": "Ada", "id": "mine", "externalId": "x", "title": "Countess", "password": "hunter2", "shoe": 4,
		"urn:example:2.0:User": {"password": "hunter2"}, "emails": [{"type": "work", "value": "ada@example.com"}, {"value": "al@example.com"}]}`
	created := c.Want(201, "POST", "/Users", body, "Content-Type", "application/json; charset=utf-8")
	id := created.ID
	wantIn(t, created.JSON, `"active":true`,
		`"location":"https://app.test/scim/Users/`+id, `"resourceType":"User"`, "!mine", "!hunter2", "!shoe")
	c.Refused(409, "uniqueness", "POST", "/Users", `{"userName": "ADA"}`)
	bob := c.Create("/Users", `{"userName": "bob", "externalId": "x"}`)
	c.Refused(409, "uniqueness", "PATCH", "/Users/"+bob, sc.Patch(sc.Set("userName", "ada")))
	for _, filter := range []string{
		`userName eq "aDA"`,
		`emails[type eq "work"].value eq "ada@example.com"`,
		`emails eq "AL@example.com"`,
		`title pr`,
		`id eq "` + id + `"`,
	} {
		wantIDs(t, c.Get(sc.Filtered("/Users", filter)), id)
	}
	wantIn(t, c.Get(sc.Filtered("/Users", `externalId eq "x"`)).JSON, `"totalResults":2`)

	wantIn(t,
		c.PatchUser(id, `{"op": "Replace", "path": "active", "value": "False"}`, sc.Set("password", "hunter2")).JSON,
		`"active":false`)
	wantIDs(t, c.Get(sc.Filtered("/Users", `userName eq "ada" and active eq false`)), id)
	wantIn(t, c.Want(200, "PUT", "/Users/"+id, `{"userName": "lovelace"}`).JSON,
		`"id":"`+id, `"active":false`, "!Countess")
	wantIDs(t, c.Get(sc.Filtered("/Users", `userName eq "ada" or emails eq "al@example.com"`)))
	c.Refused(400, "invalidValue", "PATCH", "/Users/"+id,
		sc.Patch(sc.Set("active", "true"), `{"op": "remove", "path": "userName"}`))
	wantIn(t, c.Get("/Users/"+id+"?attributes=active").JSON, `"active":false`, "!lovelace")
	wantIn(t, c.PatchUser(id, `{"op": "replace", "value": {"active": true}}`).JSON, `"active":true`)
	c.PatchUser(id, sc.Set("active", "true"))

	c.Delete("/Users/" + id)
	for _, method := range []string{"GET", "PUT", "DELETE"} {
		c.Refused(404, "", method, "/Users/"+id, body)
	}
	if c.NewUser("lovelace") == id {
		t.Error("an ID was used again")
	}

	var events []string
	for _, line := range s.lines.All() {
		wantIn(t, fmt.Sprint(line.ContextMap()), "!hunter2", "!"+sc.Token, "!Countess", "connection:corp")
		if event, ok := strings.CutPrefix(line.Message, "scim_user_"); ok {
			events = append(events, event)
		}
	}
	if got := strings.Join(events, " "); got != "created created deactivated changed reactivated deleted created" {
		t.Errorf("the audit log has: %s", got)
	}
}

func TestGroups(t *testing.T) {
	c := newSite(t).client("corp")
	ada := c.NewUser("ada")
	bob := c.NewUser("bob")
	cy := c.NewUser("cy")
	id := c.NewGroup("Staff", ada)
	path := "/Groups/" + id
	c.Refused(409, "uniqueness", "POST", "/Groups", `{"displayName": "staff"}`)
	for _, step := range []struct {
		operation string
		want      []string
	}{
		{operation: sc.Members("Add", ada, bob, cy, bob), want: []string{ada, bob, cy}},
		{operation: sc.Members("Remove", bob, "nobody"), want: []string{ada, cy}},
		{operation: sc.Members("Remove"), want: []string{ada, cy}},
		{operation: `{"op": "remove", "path": "members[value eq \"` + ada + `\"]"}`, want: []string{cy}},
		{operation: `{"op": "replace", "value": {"id": "` + id + `", "displayName": "Crew"}}`, want: []string{cy}},
		{operation: sc.Members("replace", ada, bob), want: []string{ada, bob}},
		{operation: `{"op": "remove", "path": "members"}`, want: nil},
		{operation: `{"op": "add", "value": {"members": ` + sc.Values(ada, bob) + `}}`, want: []string{ada, bob}},
	} {
		c.PatchGroup(id, step.operation)
		wantIDs(t, c.Get(path), step.want...)
	}

	c.Refused(400, "invalidValue", "PATCH", path,
		sc.Patch(sc.Set("displayName", "Other"), sc.Members("remove", ada), sc.Members("add", cy, "")))
	c.Refused(400, "invalidValue", "PATCH", path,
		sc.Patch(`{"op": "remove", "path": "members", "value": [{"display": "ada"}]}`))
	c.Refused(400, "mutability", "PATCH", path, sc.Patch(sc.Set("members.value", cy)))
	wantIDs(t, c.Get(path), ada, bob)
	wantIn(t, c.Get(sc.Filtered("/Groups", `displayName eq "crew"`)+"&excludedAttributes=members").JSON, id, "!members")
	wantIDs(t, c.Get(sc.Filtered("/Groups", `id eq "`+id+`" and members[value eq "`+bob+`"]`)).Resources[0], ada, bob)
	wantIDs(t, c.Get(sc.Filtered("/Groups", `members eq "`+cy+`"`)))
	wantIDs(t, c.Get(sc.Filtered("/Users", `groups.display eq "Crew"`)), ada, bob)
	wantIDs(t, c.Want(200, "PATCH", path+"?attributes=members", sc.Patch(sc.Members("add", cy))), ada, bob, cy)
	wantIDs(t, c.Want(200, "PUT", path, `{"displayName": "Crew", "members": `+sc.Values(bob, cy)+`}`), bob, cy)

	c.Delete("/Users/" + cy)
	wantIDs(t, c.Get(path), bob)
	wantIn(t, c.Get("/Users/"+bob).JSON, `"groups":[{"display":"Crew","value":"`+id)
	c.Delete(path)
	c.Refused(404, "", "GET", path, "")
	wantIn(t, c.Get("/Groups/"+c.NewGroup("Crew")).JSON, `"members":[]`)
	wantIn(t, c.Get("/Users/"+bob).JSON, "!groups")
}

func TestPages(t *testing.T) {
	c := newSite(t).client("corp")
	var ids []string
	for i := range 140 { // more than a chunk
		ids = append(ids, c.NewUser(fmt.Sprint("user", i)))
	}
	c.Delete("/Users/" + ids[3])
	ids = slices.Delete(ids, 3, 4)
	for query, want := range map[string][]string{
		"":                        ids[:defaultPage],
		"startIndex=1&count=2":    ids[:2],
		"startIndex=120&count=15": ids[119:134],
		"startIndex=139":          ids[138:],
		"startIndex=140":          nil,
		"count=0":                 nil,
		"startIndex=-4&count=-1":  nil,
		"count=99999":             ids,
		"filter=active+eq+true&startIndex=130&count=3": ids[129:132],
	} {
		page := c.Get("/Users?" + query)
		wantIDs(t, page, want...)
		if page.TotalResults != len(ids) || page.ItemsPerPage != len(want) || page.StartIndex < 1 {
			t.Errorf("%s: %.200s", query, page.JSON)
		}
	}
	c.Refused(400, "invalidValue", "GET", "/Users?count=many", "")
	c.Refused(400, "invalidFilter", "GET", "/Users?filter=userName+eq+%22100%%22", "")
	wantIDs(t, c.Get("/Users?filter=userName+eq+%22100%25%22"))
}

func TestATokenWorksForItsOwnConnection(t *testing.T) {
	s := newSite(t)
	corp := s.client("corp")
	other := s.client("other")
	ada := corp.NewUser("ada")
	for _, authorization := range []string{
		"", "Bearer", "Bearer " + other.Token, "Basic " + corp.Token, "Bearer " + corp.Token[:32],
	} {
		corp.Refused(401, "", "GET", "/Users/"+ada, "", "Authorization", authorization)
	}
	corp.Want(200, "GET", "/Users/"+ada, "", "Authorization", "bearer "+corp.Token+"-old")
	for _, line := range s.lines.All() {
		wantIn(t, fmt.Sprint(line.ContextMap()), "!"+sc.Token[:32])
	}

	other.Refused(404, "", "GET", "/Users/"+ada, "")
	other.Refused(404, "", "DELETE", "/Users/"+ada, "")
	wantIDs(t, other.Get("/Groups/"+other.NewGroup("strangers", ada)))
	wantIDs(t, other.Get("/Users"))
	other.NewGroup("g", other.NewUser("ada"))
	wantIDs(t, corp.Get("/Users"), ada)
}

func TestRefusedRequests(t *testing.T) {
	s := newSite(t)
	c := s.client("corp")
	padded := func(size int) string {
		const body = `{"userName": "ada"}`
		return body + strings.Repeat(" ", size-len(body))
	}
	for length, unread := range map[int64]int{MaxUserBody + 1: MaxUserBody + 1, -1: 0} {
		body := strings.NewReader(padded(MaxUserBody + 1))
		w := httptest.NewRecorder()
		r := httptest.NewRequest("POST", "/scim/Users", body)
		r.ContentLength = length
		r.Header.Set("Authorization", "Bearer "+c.Token)
		serve(s.service("corp"), w, r)
		if w.Code != 413 || body.Len() != unread {
			t.Errorf("a Content-Length of %d: %d, with %d bytes unread", length, w.Code, body.Len())
		}
	}
	c.Refused(415, "", "POST", "/Users", padded(20), "Content-Type", "text/plain")
	c.Refused(400, "invalidSyntax", "POST", "/Users", `{"userName": "ada"`)
	c.Refused(400, "invalidValue", "POST", "/Users", `{"name": {}}`)
	c.Refused(405, "", "PUT", "/Users", padded(20))
	c.Refused(501, "", "POST", "/Bulk", padded(20))
	c.Refused(404, "", "POST", "/People", padded(20))
	c.Refused(404, "", "GET", "/Users/%00", "")
	c.Create("/Users", padded(MaxUserBody))

	testenv.Must(t, s.store.Close())
	c.Refused(503, "", "GET", "/Users", "")
}

func TestDiscovery(t *testing.T) {
	c := newSite(t).client("corp")
	wantIn(t, c.Get("/ServiceProviderConfig").JSON, `"patch":{"supported":true}`,
		`"sort":{"supported":false}`, `"bulk":{"supported":false,`,
		`"filter":{"supported":true,"maxResults":1000}`, `"oauthbearertoken"`)
	wantIDs(t, c.Get("/ResourceTypes"), "User", "Group")
	wantIn(t, c.Get("/ResourceTypes/User").JSON, `"endpoint":"/Users"`,
		`"schemaExtensions":[{"schema":"urn:ietf:params:scim:schemas:extension:enterprise:2.0:User"`)
	const user = "urn:ietf:params:scim:schemas:core:2.0:User"
	wantIDs(t, c.Get("/Schemas"), user, "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User",
		"urn:ietf:params:scim:schemas:core:2.0:Group")
	wantIn(t, c.Get("/Schemas/"+user).JSON,
		`{"name":"userName","type":"string","multiValued":false,"required":true,"caseExact":false`, "!password")
	c.Refused(404, "", "GET", "/Schemas/other", "")
	c.Refused(403, "", "GET", "/Schemas?filter=id+pr", "")
	c.Refused(405, "", "POST", "/Schemas", "")
}
