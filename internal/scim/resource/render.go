package resource

import (
	"bufio"
	"encoding/json"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/people/ledger"
)

// Selection is which attributes an answer holds (RFC 7644 §3.9).
type Selection struct {
	of             *Type
	only, excluded map[place]bool
}

// place is an attribute, or one sub-attribute of it.
type place struct{ attr, sub *Attribute }

// Select reads the parameters attributes and excludedAttributes.
func (t *Type) Select(attributes, excluded string) Selection {
	return Selection{of: t, only: t.places(attributes), excluded: t.places(excluded)}
}

func (t *Type) places(list string) map[place]bool {
	if list == "" {
		return nil
	}
	places := map[place]bool{}
	for path := range strings.SplitSeq(list, ",") {
		path = strings.TrimSpace(path)
		attr, sub := t.find(path)
		places[place{attr: attr, sub: sub}] = true
		if s := t.schema(path); s != nil {
			for _, attr := range s.Attributes {
				places[place{attr: attr}] = true
			}
		}
	}
	return places
}

func (s Selection) has(attr, sub *Attribute) bool {
	in := func(places map[place]bool) bool {
		return places[place{attr: attr}] || places[place{attr: attr, sub: sub}]
	}
	return attr.Name == ledger.ID || (s.only == nil || in(s.only)) && !in(s.excluded)
}

// Has reports whether any part of a complex attribute is selected.
func (s Selection) Has(name string) bool {
	attr, _ := s.of.find(name)
	return attr != nil && slices.ContainsFunc(attr.Subs, func(sub *Attribute) bool {
		return sub.Returned != "never" && s.has(attr, sub)
	})
}

// document is a JSON object that is being written.
type document = map[string]json.RawMessage

// Render writes the JSON of the selected attributes of r. A failure to write shows when w is flushed.
func (s Selection) Render(w *bufio.Writer, r ledger.Resource) {
	core := s.of.Schemas[0]
	doc := s.renderAll(r.Attributes, slices.Concat(common, core.Attributes))
	schemas := []string{core.ID}
	for _, extension := range s.of.Schemas[1:] {
		if fields := s.renderAll(r.Attributes, extension.Attributes); len(fields) > 0 {
			doc[extension.ID] = encode(fields)
			schemas = append(schemas, extension.ID)
		}
	}
	doc["schemas"] = encode(schemas)
	text := encode(doc)
	if !s.Has(ledger.Members) {
		_, _ = w.Write(text)
		return
	}
	// Members are written one by one, as there can be very many. Clients also read an empty list of them.
	_, _ = w.Write(text[:len(text)-len("}")])
	_, _ = w.WriteString(`,"members":[`)
	for i, id := range r.Members {
		if i > 0 {
			_ = w.WriteByte(',')
		}
		_, _ = w.WriteString(`{"value":` + string(encode(id)) + `}`)
	}
	_, _ = w.WriteString("]}")
}

func (s Selection) renderAll(attributes ledger.Attributes, attrs []*Attribute) document {
	doc := document{}
	for _, attr := range attrs {
		var values []json.RawMessage
		for _, item := range attributes[attr.Name] {
			if value := s.renderItem(attr, item); value != nil {
				values = append(values, value)
			}
		}
		switch {
		case len(values) == 0:
		case attr.MultiValued:
			doc[attr.Name] = encode(values)
		default:
			doc[attr.Name] = values[0]
		}
	}
	return doc
}

func (s Selection) renderItem(attr *Attribute, item ledger.Item) json.RawMessage {
	if attr.Subs == nil && s.has(attr, nil) {
		return attr.render(item[ledger.Value])
	}
	fields := document{}
	for _, sub := range attr.Subs {
		if text := item[sub.Name]; text != "" && s.has(attr, sub) {
			fields[sub.Name] = sub.render(text)
		}
	}
	if len(fields) == 0 {
		return nil
	}
	return encode(fields)
}

func (a *Attribute) render(text string) json.RawMessage {
	if a.Type == boolean {
		return encode(text == "true")
	}
	return encode(text)
}

func encode[T string | bool | []string | []json.RawMessage | document](v T) json.RawMessage {
	data, _ := json.Marshal(v) // none of these can fail
	return data
}
