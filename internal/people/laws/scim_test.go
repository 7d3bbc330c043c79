package laws

import (
	"fmt"
	"net/http"
	"net/url"
)

// scimClient is the provisioning side of a connection's IdP.
type scimClient struct {
	w    *world
	conn string
}

func (w *world) scim(conn string) scimClient { return scimClient{w: w, conn: conn} }

// scimResource is a user or a group. Its ID is "" if there is none.
type scimResource struct {
	ID     string
	Active bool
	Emails []struct{ Value string }
}

func (s scimClient) send(method, path, body string) reply {
	r := newRequest(method, s.conn+"/scim/v2/"+path, body)
	r.Header.Set("Authorization", "Bearer "+s.w.node.config.scimToken(s.conn))
	return s.w.send(r)
}

func (s scimClient) lookUp(collection, attribute, value string) scimResource {
	filter := url.QueryEscape(fmt.Sprintf("%s eq %q", attribute, value))
	list := decode[struct{ Resources []scimResource }](s.w.t, s.send(http.MethodGet, collection+"?filter="+filter, ""))
	if len(list.Resources) == 0 {
		return scimResource{}
	}
	return list.Resources[0]
}

func (s scimClient) user(user string) scimResource { return s.lookUp("Users", "userName", user) }

// managers returns the group that makes its members site managers.
func (s scimClient) managers() scimResource { return s.lookUp("Groups", "displayName", manager) }

func (s scimClient) create(user, address string) reply {
	const format = `{"schemas": ["urn:ietf:params:scim:schemas:core:2.0:User"],
		"userName": %q, "active": true, "emails": [{"value": %q, "primary": true}]}`
	return s.send(http.MethodPost, "Users", fmt.Sprintf(format, user, address))
}

func (s scimClient) patch(path, operation string) reply {
	const format = `{"schemas": ["urn:ietf:params:scim:api:messages:2.0:PatchOp"], "Operations": [%s]}`
	return s.send(http.MethodPatch, path, fmt.Sprintf(format, operation))
}

// replace sets the attributes of a user that are given as the inside of a JSON object.
func (s scimClient) replace(user scimResource, format string, args ...any) reply {
	if user.ID == "" {
		return reply{}
	}
	return s.patch("Users/"+user.ID, `{"op": "replace", "value": {`+fmt.Sprintf(format, args...)+`}}`)
}

func (s scimClient) rename(user scimResource, to, address string) reply {
	return s.replace(user, `"userName": %q, "emails": [{"value": %q, "primary": true}]`, to, address)
}

func (s scimClient) setActive(user scimResource, active bool) reply {
	return s.replace(user, `"active": %t`, active)
}

func (s scimClient) delete(collection string, resource scimResource) reply {
	if resource.ID == "" {
		return reply{}
	}
	return s.send(http.MethodDelete, collection+"/"+resource.ID, "")
}

// addManager makes the group if there is none.
func (s scimClient) addManager(user scimResource) reply {
	if user.ID == "" {
		return reply{}
	}
	members := fmt.Sprintf(`[{"value": %q}]`, user.ID)
	if group := s.managers(); group.ID != "" {
		return s.patch("Groups/"+group.ID, `{"op": "add", "path": "members", "value": `+members+`}`)
	}
	const format = `{"schemas": ["urn:ietf:params:scim:schemas:core:2.0:Group"], "displayName": %q, "members": %s}`
	return s.send(http.MethodPost, "Groups", fmt.Sprintf(format, manager, members))
}

func (s scimClient) dropManager(user scimResource) reply {
	group := s.managers()
	if user.ID == "" || group.ID == "" {
		return reply{}
	}
	return s.patch("Groups/"+group.ID, fmt.Sprintf(`{"op": "remove", "path": "members[value eq \"%s\"]"}`, user.ID))
}
