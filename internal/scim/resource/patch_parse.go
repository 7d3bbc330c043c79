package resource

import (
	"regexp"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/people/ledger"
)

// The limits on one request. Some clients send an operation for each member.
const (
	MaxOperations = 10_000
	// MaxItems counts the values that it gives to attributes, members aside.
	MaxItems = 20_000
	// maxFilters is the bytes of all filters in paths.
	maxFilters = 512 << 10
)

// legacyOperation is the key by which SCIM 1.1 marks a value for removal.
const legacyOperation = "operation"

// ParsePatch reads the body of a PATCH (RFC 7644 §3.5.2).
func (t *Type) ParsePatch(body []byte) (*Patch, error) {
	raw, err := readJSON(body)
	if err != nil {
		return nil, err
	}
	message, err := raw.object()
	if err != nil {
		return nil, err
	}
	operations := message.get("Operations")
	if !operations.isList() {
		return nil, Refuse(InvalidSyntax, "expected a JSON object with a list of Operations")
	}
	p := &Patch{of: t}
	count := 0
	for operation := range operations.elements() {
		count++
		if count > MaxOperations {
			return nil, Refuse(TooMany, "a PATCH can have %d operations at most", MaxOperations)
		}
		if err := p.addOperation(operation); err != nil {
			return nil, err
		}
	}
	if count == 0 && !message.get(t.accessAttribute).isNull() {
		return nil, Refuse(InvalidSyntax, "%s belongs in one of the Operations", t.accessAttribute)
	}
	return p, nil
}

func (p *Patch) addOperation(raw rawJSON) error {
	fields, err := raw.object()
	if err != nil {
		return err
	}
	op, opIsText := fields.get("op").text()
	path, pathIsText := fields.get("path").text()
	value := fields.get("value")
	verb := strings.ToLower(op)
	switch {
	case !raw.isObject() || !opIsText || !pathIsText || !fields.get(legacyOperation).isNull():
		return Refuse(InvalidSyntax, "an operation is an object with the strings op and path, and a value")
	case verb != add && verb != replace && verb != remove:
		return Refuse(InvalidSyntax, "op is add, replace or remove")
	case path != "":
		return p.addPath(assignment{verb: verb, path: path, value: value, explicit: true})
	case verb == remove:
		return Refuse(NoTarget, "remove needs a path")
	case value == nil:
		return needsValue(verb)
	}
	return p.addAll(verb, "", value)
}

func needsValue(verb string) error { return Refuse(InvalidValue, "%s needs a value", verb) }

// addAll takes each key of an object for a path after prefix. It goes in sorted order, so name precedes name.givenName.
func (p *Patch) addAll(verb, prefix string, raw rawJSON) error {
	if !raw.isObject() {
		return Refuse(InvalidSyntax, "expected a JSON object of attributes")
	}
	fields, err := raw.object()
	if err != nil {
		return err
	}
	slices.SortStableFunc(fields, func(a, b field) int { return strings.Compare(a.name, b.name) })
	for _, f := range fields {
		if err := p.addPath(assignment{verb: verb, path: prefix + f.name, value: f.value}); err != nil {
			return err
		}
	}
	return nil
}

// assignment is one path and what is to be done there.
type assignment struct {
	verb, path string
	value      rawJSON
	// explicit is false for the key of an object, in which clients repeat the id and send whatever else they have.
	explicit bool
}

// pathPattern has three groups: the attribute, a filter, and a sub-attribute after that.
var pathPattern = regexp.MustCompile(`^([^\s\[\]"]*[^\s\[\]".:])(?:\[(.+)\](\.[$\w-]+)?)?$`)

// addPath adds the step for one path, or none if the path leads to nothing that is kept.
func (p *Patch) addPath(a assignment) error {
	if len(a.path) > 2*MaxFilter {
		return Refuse(InvalidFilter, "a path is longer than %d bytes", 2*MaxFilter)
	}
	if s := p.of.schema(a.path); s != nil {
		return p.addSchema(a, s)
	}
	path := fromPointer(a.path)
	parts := pathPattern.FindStringSubmatch(path)
	if parts == nil && a.explicit {
		return Refuse(InvalidPath, `a path is of the form name.givenName or emails[type eq "work"].value`)
	}
	s := step{verb: a.verb}
	if parts != nil {
		s.attr, s.sub = p.of.find(parts[1] + parts[3])
	}
	switch {
	case s.attr == nil:
		return p.checkDropped(a, path)
	case s.attr.Mutability == readOnly && a.explicit:
		return Refuse(Mutability, "%s is read-only", s.attr.Name)
	case s.attr.Mutability == readOnly:
		return p.checkIgnored(s.attr, a.value)
	case s.attr.Name == ledger.Active && a.explicit && (a.verb == remove || a.value != nil && a.value.isNull()):
		return Refuse(Mutability, "active cannot be removed; replace it with false")
	}
	if filter := parts[2]; filter != "" {
		if err := p.readFilter(&s, filter); err != nil {
			return err
		}
	}
	if s.attr.Name == ledger.Members {
		return p.addMemberSteps(s, a.value)
	}
	if err := s.read(a.value); err != nil {
		return err
	}
	p.items += len(s.items)
	if p.items > MaxItems {
		return Refuse(TooMany, "a request can give %d values at most, members aside", MaxItems)
	}
	p.steps = append(p.steps, s)
	return p.checkLength()
}

func (p *Patch) checkLength() error {
	if len(p.steps)+len(p.memberSteps) > MaxOperations {
		return Refuse(TooMany, "a request can make %d changes at most", MaxOperations)
	}
	return nil
}

// readFilter sets the step's where.
func (p *Patch) readFilter(s *step, filter string) (err error) {
	if !s.attr.MultiValued {
		return Refuse(InvalidPath, "%s has one value, and takes no filter", s.attr.Name)
	}
	p.filters += len(filter)
	if p.filters > maxFilters {
		return Refuse(TooMany, "the filters of all paths are longer than %d bytes; send fewer at a time", maxFilters)
	}
	s.where, err = p.of.parseFilter(filter, s.attr)
	return err
}

func (p *Patch) addSchema(a assignment, s *Schema) error {
	if a.verb != remove && a.value == nil {
		return needsValue(a.verb)
	}
	if a.verb != remove && !a.value.isNull() {
		return p.addAll(a.verb, s.ID+":", a.value)
	}
	for _, attr := range s.Attributes {
		if attr.Name == ledger.Members {
			p.memberSteps = append(p.memberSteps, memberStep{verb: replace})
		} else {
			p.steps = append(p.steps, step{verb: remove, attr: attr})
		}
	}
	return p.checkLength()
}

// read fills in the step's items.
func (s *step) read(raw rawJSON) (err error) {
	switch {
	case s.verb != remove && raw == nil:
		return needsValue(s.verb)
	case s.sub != nil:
		var text string
		if s.verb != remove {
			text, err = s.sub.readText(raw)
		}
		s.items = []ledger.Item{{s.sub.Name: text}}
	case s.verb != remove || s.attr.MultiValued && s.where == nil:
		s.items, err = s.attr.readItems(raw)
	}
	if err == nil && s.where != nil && len(s.items) > 1 {
		return Refuse(InvalidValue, "a path with a filter takes one value")
	}
	return err
}
