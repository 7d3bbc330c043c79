// Package resource is SCIM's wire format for users and groups: their schemas, their JSON, filters and PATCH.
// It reads and writes the ledger's plain types, and touches neither the store nor a request.
// Its errors are of type *Error.
package resource

import (
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/people/ledger"
)

// The limits on one resource, its members aside.
const (
	MaxName   = 1024
	MaxValues = 1000
	MaxSize   = 256 << 10
)

// Parse reads the body of a POST or a PUT.
func (t *Type) Parse(body []byte) (ledger.Resource, error) {
	raw, err := readJSON(body)
	if err != nil {
		return ledger.Resource{}, err
	}
	p := &Patch{of: t, isWhole: true}
	if err := p.addAll(add, "", raw); err != nil {
		return ledger.Resource{}, err
	}
	return p.Apply(ledger.Resource{})
}

// tidy trims the names in attributes, drops what is empty, and checks what is left.
func (t *Type) tidy(attributes ledger.Attributes) error {
	size := 0
	for name, items := range attributes {
		attr, _ := t.find(name)
		items = slices.DeleteFunc(items, attr.tidy)
		attributes[name] = items
		if len(items) == 0 {
			delete(attributes, name)
		}
		if len(items) > MaxValues {
			return attr.tooManyValues()
		}
		for _, item := range items {
			for sub, value := range item {
				size += len(sub) + len(value)
			}
			if attr.isName() && len(item[ledger.Value]) > MaxName {
				return Refuse(InvalidValue, "%s is longer than %d bytes", name, MaxName)
			}
		}
	}
	if size > MaxSize {
		return tooLarge()
	}
	for _, attr := range t.Schemas[0].Attributes {
		if attr.Required && attributes.Text(attr.Name) == "" {
			return Refuse(InvalidValue, "%s is required", attr.Name)
		}
	}
	return nil
}

func tooLarge() error {
	return Refuse(InvalidValue, "the attributes are larger than %d bytes", MaxSize)
}

func (a *Attribute) tooManyValues() error {
	return Refuse(InvalidValue, "%s has more than %d values", a.Name, MaxValues)
}

// isName reports whether resources are looked up by the attribute's value, or people known by it at login.
func (a *Attribute) isName() bool {
	return a.Required || a.Name == ledger.ExternalID || a.Name == ledger.Emails
}

// tidy trims item's name and drops its empty sub-attributes. It reports whether nothing of use is left.
func (a *Attribute) tidy(item ledger.Item) (isEmpty bool) {
	if a.isName() {
		item[ledger.Value] = strings.TrimSpace(item[ledger.Value])
	}
	maps.DeleteFunc(item, func(_, value string) bool { return value == "" })
	needsValue := a.MultiValued && named(a.Subs, ledger.Value) != nil
	return len(item) == 0 || needsValue && item[ledger.Value] == ""
}

// readItems returns nil for null, and no items for an empty list.
func (a *Attribute) readItems(raw rawJSON) ([]ledger.Item, error) {
	if raw.isNull() {
		return nil, nil
	}
	items := []ledger.Item{}
	for element := range raw.elements() {
		if len(items) == 1 && !a.MultiValued {
			return nil, Refuse(InvalidValue, "%s takes one value", a.Name)
		}
		if len(items) == MaxValues {
			return nil, a.tooManyValues()
		}
		item, err := a.readItem(element)
		if err != nil {
			return nil, err
		}
		items = append(items, item)
	}
	return items, nil
}

// readItem leaves "" where a sub-attribute is to go.
func (a *Attribute) readItem(raw rawJSON) (ledger.Item, error) {
	if a.Subs == nil {
		text, err := a.readText(raw)
		return ledger.Item{ledger.Value: text}, err
	}
	if raw.isNull() {
		return ledger.Item{}, nil
	}
	fields, err := a.readFields(raw)
	if err != nil {
		return nil, err
	}
	if !fields.get(legacyOperation).isNull() {
		return nil, Refuse(InvalidSyntax, "a value of %s takes no %s; use op", a.Name, legacyOperation)
	}
	item := ledger.Item{}
	for _, f := range fields {
		sub := named(a.Subs, f.name)
		if sub == nil {
			continue
		}
		item[sub.Name], err = sub.readText(f.value)
		if err != nil {
			return nil, Refuse(InvalidValue, "%s.%v", a.Name, err)
		}
	}
	return item, nil
}

// readFields reads one value of a complex attribute. A string stands for its sub-attribute value.
func (a *Attribute) readFields(raw rawJSON) (object, error) {
	if raw.isString() && named(a.Subs, ledger.Value) != nil {
		return object{{name: ledger.Value, value: raw}}, nil
	}
	if !raw.isObject() {
		return nil, Refuse(InvalidValue, "%s takes an object", a.Name)
	}
	return raw.object()
}

// readText takes a boolean in quotes and in any case, and a number for a string that is optional.
func (a *Attribute) readText(raw rawJSON) (string, error) {
	if raw.isNull() {
		return "", nil
	}
	if len(raw) > maxString {
		return "", tooLarge()
	}
	text, isString := raw.text()
	if !isString {
		text = string(raw)
	}
	if a.Type == boolean {
		text = strings.ToLower(text)
		if text != "true" && text != "false" {
			return "", Refuse(InvalidValue, "%s takes true or false", a.Name)
		}
		return text, nil
	}
	if isString {
		return text, nil
	}
	if _, err := strconv.ParseFloat(text, 64); err != nil || a.Required {
		return "", Refuse(InvalidValue, "%s takes a string", a.Name)
	}
	return text, nil
}
