package scim

import (
	"net/http"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/scim/resource"
	"github.com/caddysaml/caddy-saml/internal/web/budget"
)

// document is what the discovery documents share (RFC 7643 §5 to §7).
type document struct {
	Schemas []string `json:"schemas"`
	ID      string   `json:"id,omitempty"`
	Name    string   `json:"name,omitempty"`
	Meta    struct {
		ResourceType string `json:"resourceType"`
		Location     string `json:"location"`
	} `json:"meta"`
}

func (d document) id() string { return d.ID }

func (s *Service) document(kind, path, id, name string) document {
	d := document{Schemas: []string{"urn:ietf:params:scim:schemas:core:2.0:" + kind}, ID: id, Name: name}
	d.Meta.ResourceType = kind
	d.Meta.Location = s.URL + path + id
	return d
}

type feature struct {
	Supported bool `json:"supported"`
}

type providerConfig struct {
	document
	Patch          feature `json:"patch"`
	ChangePassword feature `json:"changePassword"`
	Sort           feature `json:"sort"`
	ETag           feature `json:"etag"`
	Bulk           struct {
		feature
		MaxOperations  int `json:"maxOperations"`
		MaxPayloadSize int `json:"maxPayloadSize"`
	} `json:"bulk"`
	Filter struct {
		feature
		MaxResults int `json:"maxResults"`
	} `json:"filter"`
	Schemes []scheme `json:"authenticationSchemes"`
}

type scheme struct {
	Type        string `json:"type"`
	Name        string `json:"name"`
	Description string `json:"description"`
}

type resourceType struct {
	document
	Endpoint   string      `json:"endpoint"`
	Schema     string      `json:"schema"`
	Extensions []extension `json:"schemaExtensions,omitempty"`
}

type extension struct {
	Schema   string `json:"schema"`
	Required bool   `json:"required"`
}

type schema struct {
	document
	Attributes []*resource.Attribute `json:"attributes"`
}

// discover serves RFC 7644 §4.
func (s *Service) discover(w *budget.Writer, r *http.Request, name, id string) error {
	name = strings.ToLower(name)
	switch {
	case name != "resourcetypes" && name != "schemas" && (name != "serviceproviderconfig" || id != ""):
		return resource.Fail(http.StatusNotFound,
			"expected /Users, /Groups, /ServiceProviderConfig, /Schemas or /ResourceTypes")
	case r.Method != http.MethodGet:
		return allow(w, http.MethodGet)
	case r.URL.Query().Has("filter"):
		return resource.Fail(http.StatusForbidden, "this endpoint takes no filter")
	case name == "resourcetypes":
		return answerAmong(w, s.resourceTypes(), id)
	case name == "schemas":
		return answerAmong(w, s.schemas(), id)
	}
	return answer(w, http.StatusOK, s.providerConfig())
}

func (s *Service) resourceTypes() (all []resourceType) {
	for _, t := range types {
		name := string(t.Kind)
		described := resourceType{
			document: s.document("ResourceType", "/ResourceTypes/", name, name),
			Endpoint: t.Endpoint,
			Schema:   t.Schemas[0].ID,
		}
		for _, each := range t.Schemas[1:] {
			described.Extensions = append(described.Extensions, extension{Schema: each.ID})
		}
		all = append(all, described)
	}
	return all
}

func (s *Service) schemas() (all []schema) {
	for _, t := range types {
		for _, each := range t.Schemas {
			all = append(all, schema{
				document:   s.document("Schema", "/Schemas/", each.ID, each.Name),
				Attributes: each.Attributes,
			})
		}
	}
	return all
}

func (s *Service) providerConfig() providerConfig {
	config := providerConfig{
		document: s.document("ServiceProviderConfig", "/ServiceProviderConfig", "", ""),
		Patch:    feature{Supported: true},
		Schemes: []scheme{{
			Type:        "oauthbearertoken",
			Name:        "Bearer token",
			Description: "One of the tokens in the connection's scim block",
		}},
	}
	config.Filter.Supported = true
	config.Filter.MaxResults = MaxPage
	return config
}

// answerAmong answers with the document that has that ID, or with all for "".
func answerAmong[T interface{ id() string }](w *budget.Writer, all []T, id string) error {
	if id == "" {
		return answerList(w, all, 1, len(all), encode)
	}
	i := slices.IndexFunc(all, func(d T) bool { return strings.EqualFold(d.id(), id) })
	if i < 0 {
		return resource.Fail(http.StatusNotFound, "nothing has the id %.100q", id)
	}
	return answer(w, http.StatusOK, all[i])
}
