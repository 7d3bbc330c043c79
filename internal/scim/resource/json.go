package resource

import (
	"bytes"
	"encoding/json"
	"iter"
	"strings"
)

// rawJSON is a valid JSON value, without blanks around it, inside a request's body. It is nil for one that is absent.
// Unlike encoding/json, its methods take a body apart without copying it or listing all that it holds.
type rawJSON []byte

// The limits on the JSON of one request.
const (
	// MaxCommas bounds the values in a body.
	MaxCommas = 500_000
	maxKeys   = 10_000
	// maxString is the longest string that is read, with its escapes.
	maxString = 6*MaxSize + 2
)

func readJSON(body []byte) (rawJSON, error) {
	if bytes.Count(body, []byte{','}) > MaxCommas {
		return nil, Refuse(TooMany, "the body has more than %d values; send fewer at a time", MaxCommas)
	}
	if !json.Valid(body) {
		return nil, Refuse(InvalidSyntax, "the body is not valid JSON")
	}
	return bytes.TrimSpace(body), nil
}

// MemoryFor returns about how many bytes it takes to parse and apply a body.
func MemoryFor(body []byte) int {
	const perByte, perValue = 4, 1 << 10
	return perByte*len(body) + perValue*bytes.Count(body, []byte{','})
}

func (r rawJSON) isNull() bool   { return len(r) == 0 || string(r) == "null" }
func (r rawJSON) isString() bool { return len(r) > 0 && r[0] == '"' }
func (r rawJSON) isList() bool   { return len(r) > 0 && r[0] == '[' }
func (r rawJSON) isObject() bool { return len(r) > 0 && r[0] == '{' }

// text returns the text of a string, or "" for null. It fails for any other value, and for a string past maxString.
func (r rawJSON) text() (text string, ok bool) {
	if r.isNull() {
		return "", true
	}
	ok = r.isString() && len(r) <= maxString && json.Unmarshal(r, &text) == nil
	return text, ok
}

// elements yields the elements of a list. Null has none, and any other value is a list of one: Entra ID sends both.
func (r rawJSON) elements() iter.Seq[rawJSON] {
	if r.isList() {
		return r.split()
	}
	return func(yield func(rawJSON) bool) {
		if !r.isNull() {
			yield(r)
		}
	}
}

// split yields the elements of a list, or the keys and values of an object in turn.
func (r rawJSON) split() iter.Seq[rawJSON] {
	return func(yield func(rawJSON) bool) {
		inner := r[1 : len(r)-1]
		start := 0
		depth := 0
		inString := false
		for i := 0; i < len(inner); i++ {
			switch c := inner[i]; {
			case c == '\\':
				i++
			case c == '"':
				inString = !inString
			case inString:
			case c == '[' || c == '{':
				depth++
			case c == ']' || c == '}':
				depth--
			case depth == 0 && (c == ',' || c == ':'):
				if !yield(bytes.TrimSpace(inner[start:i])) {
					return
				}
				start = i + 1
			}
		}
		if last := bytes.TrimSpace(inner[start:]); len(last) > 0 {
			yield(last)
		}
	}
}

// field is a key of an object, and its value.
type field struct {
	name  string
	value rawJSON
}

// object holds an object's fields in the order in which they were sent.
type object []field

// object returns the fields of an object. Any other value has none.
func (r rawJSON) object() (object, error) {
	if !r.isObject() {
		return nil, nil
	}
	var fields object
	var key rawJSON
	for piece := range r.split() {
		if key == nil {
			key = piece
			continue
		}
		name, ok := key.text()
		if !ok || len(fields) == maxKeys {
			return nil, Refuse(TooMany, "an object has more than %d keys, or one of over %d bytes", maxKeys, maxString)
		}
		fields = append(fields, field{name: name, value: piece})
		key = nil
	}
	return fields, nil
}

// get returns the value of the last key that is name in any case, or nil.
func (o object) get(name string) (value rawJSON) {
	for _, f := range o {
		if strings.EqualFold(f.name, name) {
			value = f.value
		}
	}
	return value
}
