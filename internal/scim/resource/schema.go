package resource

import (
	"cmp"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/people/ledger"
)

// Attribute describes one attribute. Its JSON is that of RFC 7643 §7.
type Attribute struct {
	Name           string       `json:"name"`
	Type           string       `json:"type"`
	MultiValued    bool         `json:"multiValued"`
	Required       bool         `json:"required"`
	CaseExact      bool         `json:"caseExact"`
	Mutability     string       `json:"mutability"`
	Returned       string       `json:"returned"`
	Uniqueness     string       `json:"uniqueness"`
	ReferenceTypes []string     `json:"referenceTypes,omitempty"`
	Subs           []*Attribute `json:"subAttributes,omitempty"`
}

// Schema lists the attributes that are kept. Any other is accepted and dropped, `password` among them.
type Schema struct {
	ID         string
	Name       string
	Attributes []*Attribute
}

// Type is a kind of resource.
type Type struct {
	Kind     ledger.Kind
	Endpoint string
	// Schemas are the core schema and then its extensions. No two share an attribute's name.
	Schemas []*Schema
	// accessAttribute is the one by which an IdP takes access away.
	accessAttribute string
}

const (
	boolean   = "boolean"
	dateTime  = "dateTime"
	readOnly  = "readOnly"
	immutable = "immutable"
)

// define fills in the defaults of RFC 7643 §2.2.
func define(a Attribute) *Attribute {
	if a.Subs != nil {
		a.Type = "complex"
	} else if a.ReferenceTypes != nil {
		a.Type = "reference"
	}
	a.Type = cmp.Or(a.Type, "string")
	a.Mutability = cmp.Or(a.Mutability, "readWrite")
	a.Returned = cmp.Or(a.Returned, "default")
	a.Uniqueness = cmp.Or(a.Uniqueness, "none")
	return &a
}

// texts defines a plain string for each of the names, and then more.
func texts(names string, more ...Attribute) (all []*Attribute) {
	for name := range strings.FieldsSeq(names) {
		all = append(all, define(Attribute{Name: name}))
	}
	for _, a := range more {
		all = append(all, define(a))
	}
	return all
}

var (
	primary  = Attribute{Name: ledger.Primary, Type: boolean}
	external = []string{"external"}
)

// plural returns an attribute with several values, and the usual sub-attributes (RFC 7643 §2.4).
func plural(name string, value Attribute) Attribute {
	value.Name = ledger.Value
	return Attribute{Name: name, MultiValued: true, Subs: texts("display type", value, primary)}
}

// common are the attributes of RFC 7643 §3.1, which no schema lists.
var common = texts("",
	Attribute{Name: ledger.ID, CaseExact: true, Mutability: readOnly, Returned: "always"},
	Attribute{Name: ledger.ExternalID, CaseExact: true},
	Attribute{Name: ledger.Meta, Mutability: readOnly, Subs: texts("resourceType location",
		Attribute{Name: "created", Type: dateTime}, Attribute{Name: "lastModified", Type: dateTime})},
)

// User is RFC 7643 §4.1, with the enterprise extension of §4.3.
var User = &Type{
	Kind:            ledger.User,
	Endpoint:        "/Users",
	Schemas:         []*Schema{coreUser, enterpriseUser},
	accessAttribute: ledger.Active,
}

// Group is RFC 7643 §4.2. Its members are users.
var Group = &Type{
	Kind:            ledger.Group,
	Endpoint:        "/Groups",
	Schemas:         []*Schema{coreGroup},
	accessAttribute: ledger.Members,
}

var coreUser = &Schema{
	ID:   "urn:ietf:params:scim:schemas:core:2.0:User",
	Name: "User",
	Attributes: texts("displayName nickName title userType preferredLanguage locale timezone",
		Attribute{Name: ledger.UserName, Required: true, Uniqueness: "server"},
		Attribute{
			Name: "name",
			Subs: texts("formatted familyName givenName middleName honorificPrefix honorificSuffix"),
		},
		Attribute{Name: "profileUrl", ReferenceTypes: external},
		Attribute{Name: ledger.Active, Type: boolean},
		plural(ledger.Emails, Attribute{}),
		plural("phoneNumbers", Attribute{}),
		plural("ims", Attribute{}),
		plural("photos", Attribute{ReferenceTypes: external}),
		plural("entitlements", Attribute{}),
		plural("roles", Attribute{}),
		plural("x509Certificates", Attribute{Type: "binary", CaseExact: true}),
		Attribute{
			Name:        "addresses",
			MultiValued: true,
			Subs:        texts("formatted streetAddress locality region postalCode country type", primary),
		},
		Attribute{Name: ledger.Groups, MultiValued: true, Mutability: readOnly, Subs: texts("",
			Attribute{Name: ledger.Value, CaseExact: true, Mutability: readOnly},
			Attribute{Name: "display", Mutability: readOnly},
		)},
	),
}

var enterpriseUser = &Schema{
	ID:   "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User",
	Name: "EnterpriseUser",
	Attributes: texts("employeeNumber costCenter organization division department",
		Attribute{Name: "manager", Subs: texts("value displayName",
			Attribute{Name: "$ref", ReferenceTypes: []string{"User"}},
		)},
	),
}

var coreGroup = &Schema{
	ID:   "urn:ietf:params:scim:schemas:core:2.0:Group",
	Name: "Group",
	Attributes: texts("",
		Attribute{Name: ledger.DisplayName, Required: true, Uniqueness: "server"},
		Attribute{Name: ledger.Members, MultiValued: true, Subs: texts("",
			Attribute{Name: ledger.Value, Required: true, CaseExact: true, Mutability: immutable},
			Attribute{Name: "type", Mutability: immutable, Returned: "never"}, // it is always User
		)},
	),
}

func named(among []*Attribute, name string) *Attribute {
	if i := slices.IndexFunc(among, func(a *Attribute) bool { return strings.EqualFold(a.Name, name) }); i >= 0 {
		return among[i]
	}
	return nil
}

// schema returns the schema with that URN, or nil.
func (t *Type) schema(urn string) *Schema {
	for _, s := range t.Schemas {
		if strings.EqualFold(s.ID, urn) {
			return s
		}
	}
	return nil
}

// find reads [URN:]NAME[.SUB] (RFC 7644 §3.10). attr is nil for what is not kept.
func (t *Type) find(path string) (attr, sub *Attribute) {
	schemas := t.Schemas
	if i := strings.LastIndexByte(path, ':'); i >= 0 {
		s := t.schema(path[:i])
		if s == nil {
			return nil, nil
		}
		schemas = []*Schema{s}
		path = path[i+1:]
	}
	name, subName, dotted := strings.Cut(path, ".")
	attr = named(common, name)
	for _, s := range schemas {
		attr = cmp.Or(attr, named(s.Attributes, name))
	}
	if attr == nil || !dotted {
		return attr, nil
	}
	sub = named(attr.Subs, subName)
	if sub == nil {
		return nil, nil
	}
	return attr, sub
}
