// Package scimclient sends SCIM requests as an IdP would, and checks the form of each answer.
package scimclient

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
)

// Token is long enough to be one.
const Token = "0123456789abcdef0123456789abcdef-scim"

// messages begins the names of the schemas of SCIM's own messages.
const messages = "urn:ietf:params:scim:api:messages:2.0:"

// Client calls the service at URL, by way of Addr.
type Client struct {
	T                testing.TB
	Addr, URL, Token string
}

// Send checks nothing. header holds names and values in turn.
func (c Client) Send(method, path, body string, header ...string) testclient.Reply {
	header = append([]string{"Authorization", "Bearer " + c.Token, "Content-Type", "application/scim+json"}, header...)
	return (&testclient.Client{Addr: c.Addr}).Do(method, c.URL+path, strings.NewReader(body), header...)
}

// Document has the fields of any answer that tests look at.
type Document struct {
	Schemas                   []string
	ID, UserName, DisplayName string
	Active                    bool
	Members, Groups           []struct{ Value, Display string }

	TotalResults, StartIndex, ItemsPerPage int
	Resources                              []Document

	Status, ScimType, Detail string
	// JSON is the whole answer.
	JSON string `json:"-"`
}

// IDs lists a page's resources or, in order, a group's members.
func (d Document) IDs() (ids []string) {
	for _, m := range d.Members {
		ids = append(ids, m.Value)
	}
	slices.Sort(ids)
	for _, r := range d.Resources {
		ids = append(ids, r.ID)
	}
	return ids
}

// Want ends the test on another status.
func (c Client) Want(status int, method, path, body string, header ...string) (d Document) {
	c.T.Helper()
	reply := c.Send(method, path, body, header...)
	if reply.Status != status {
		c.T.Fatalf("%s %.300s: want %d, got %s", method, body, status, reply)
	}
	d.JSON = reply.Body
	if status == http.StatusNoContent {
		return d
	}
	err := json.Unmarshal([]byte(reply.Body), &d)
	if err != nil || len(d.Schemas) == 0 || reply.Header.Get("Content-Type") != "application/scim+json" {
		c.T.Fatalf("not SCIM's JSON (%v): %s", err, reply)
	}
	return d
}

// Refused wants an error in SCIM's form.
func (c Client) Refused(status int, scimType, method, path, body string, header ...string) {
	c.T.Helper()
	d := c.Want(status, method, path, body, header...)
	isError := d.Schemas[0] == messages+"Error" && d.Detail != ""
	if !isError || d.Status != strconv.Itoa(status) || d.ScimType != scimType {
		c.T.Errorf("%s %.200s %.300s: want an error of type %q, got %s", method, path, body, scimType, d.JSON)
	}
}

func (c Client) Get(path string) Document {
	c.T.Helper()
	return c.Want(http.StatusOK, http.MethodGet, path, "")
}

// Filtered is the path that searches an endpoint.
func Filtered(endpoint, filter string) string { return endpoint + "?filter=" + url.QueryEscape(filter) }

// Create returns the new resource's ID.
func (c Client) Create(endpoint, body string) string {
	c.T.Helper()
	return c.Want(http.StatusCreated, http.MethodPost, endpoint, body).ID
}

func (c Client) NewUser(name string) string {
	c.T.Helper()
	return c.Create("/Users", fmt.Sprintf(`{"userName": %q}`, name))
}

func (c Client) NewGroup(name string, members ...string) string {
	c.T.Helper()
	return c.Create("/Groups", fmt.Sprintf(`{"displayName": %q, "members": %s}`, name, Values(members...)))
}

func (c Client) PatchUser(id string, operations ...string) Document {
	c.T.Helper()
	return c.Want(http.StatusOK, http.MethodPatch, "/Users/"+id, Patch(operations...))
}

func (c Client) PatchGroup(id string, operations ...string) {
	c.T.Helper()
	c.Want(http.StatusNoContent, http.MethodPatch, "/Groups/"+id, Patch(operations...))
}

func (c Client) Delete(path string) {
	c.T.Helper()
	c.Want(http.StatusNoContent, http.MethodDelete, path, "")
}

// Patch is the body of a PATCH.
func Patch(operations ...string) string {
	return `{"schemas": ["` + messages + `PatchOp"], "Operations": [` + strings.Join(operations, ",") + `]}`
}

// Values is a list of members.
func Values(ids ...string) string {
	items := make([]string, len(ids))
	for i, id := range ids {
		items[i] = fmt.Sprintf(`{"value": %q}`, id)
	}
	return "[" + strings.Join(items, ",") + "]"
}

// Members is the operation that adds, removes or replaces members by a list.
func Members(op string, ids ...string) string {
	return fmt.Sprintf(`{"op": %q, "path": "members", "value": %s}`, op, Values(ids...))
}

// Set is the operation that replaces a simple attribute.
func Set(path, value string) string {
	return fmt.Sprintf(`{"op": "replace", "path": %q, "value": %q}`, path, value)
}
