package resource

import (
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/people/ledger"
)

// maxMemberID is how much is kept of a member's ID. One that is longer is no user's, and only goes to the log.
const maxMemberID = 64

// memberStep changes a group's members.
type memberStep struct {
	verb string
	// where, if set, chooses the members to remove in place of ids.
	where *Filter
	ids   []string
}

// addMemberSteps adds what s, a step on members, comes to with that value.
func (p *Patch) addMemberSteps(s step, value rawJSON) error {
	switch {
	case s.sub != nil || s.where != nil && s.verb == replace:
		return unchangeableMember()
	case s.where != nil:
		return p.addFilteredMembers(s, value)
	case s.verb == remove && value.isNull():
		return p.addMemberStep(memberStep{verb: replace})
	case value == nil:
		return needsValue(s.verb)
	}
	// A remove with a list takes only those listed, as Entra ID means it. By the RFC it would empty the group.
	listed, marked, err := readMembers(s.attr, value)
	switch {
	case err != nil:
		return err
	case len(marked) == 0:
		return p.addMemberStep(memberStep{verb: s.verb, ids: listed})
	case s.verb == replace || p.isWhole:
		return Refuse(InvalidSyntax, `a member can have "operation": "delete" only in a PATCH that adds or removes`)
	}
	if err := p.addMemberStep(memberStep{verb: s.verb, ids: listed}); err != nil {
		return err
	}
	return p.addMemberStep(memberStep{verb: remove, ids: marked})
}

func unchangeableMember() error {
	return Refuse(Mutability, "a member can be added or removed, but not changed")
}

// addFilteredMembers takes a path with a filter. OneLogin also adds a member so, with no value.
func (p *Patch) addFilteredMembers(s step, value rawJSON) error {
	id, isOne := s.where.oneMember()
	switch {
	case s.verb == remove && isOne:
		return p.addMemberStep(memberStep{verb: remove, ids: []string{id}})
	case s.verb == remove:
		return p.addMemberStep(memberStep{verb: remove, where: s.where})
	}
	listed, marked, err := readMembers(s.attr, value)
	if err != nil {
		return err
	}
	namesAnother := slices.ContainsFunc(listed, func(other string) bool { return other != id })
	if !isOne || namesAnother || len(marked) > 0 {
		return unchangeableMember()
	}
	return p.addMemberStep(memberStep{verb: add, ids: []string{id}})
}

// oneMember returns the ID of the only member that a filter on members can match, if it is of such a form.
func (f *Filter) oneMember() (id string, ok bool) {
	wanted := ledger.Item{}
	if !f.example(wanted) {
		return "", false
	}
	id = wanted[ledger.Value]
	return id, id != "" && f.holdsForItem(memberItem(id))
}

// memberItem is a member as filters see it.
func memberItem(id string) ledger.Item {
	return ledger.Item{ledger.Value: id, "type": string(ledger.User)}
}

// matchesMember returns a function that reports whether a filter on members matches the one with an ID.
func (f *Filter) matchesMember() func(id string) bool {
	item := memberItem("")
	return func(id string) bool {
		item[ledger.Value] = id
		return f.holdsForItem(item)
	}
}

// readMembers returns the IDs in a list of members. Those that SCIM 1.1 would remove are marked, and not listed.
func readMembers(attr *Attribute, raw rawJSON) (listed, marked []string, err error) {
	for element := range raw.elements() {
		fields, err := attr.readFields(element)
		if err != nil {
			return nil, nil, err
		}
		id, _ := fields.get(ledger.Value).text()
		id = strings.TrimSpace(id)
		if id == "" {
			return nil, nil, Refuse(InvalidValue, "each of %s needs a string as its value", attr.Name)
		}
		if len(id) > maxMemberID {
			id = strings.Clone(id[:maxMemberID])
		}
		operation, isText := fields.get(legacyOperation).text()
		operation = strings.ToLower(operation)
		switch {
		case operation == "delete" || operation == remove:
			marked = append(marked, id)
		case isText && (operation == "" || operation == add):
			listed = append(listed, id)
		default:
			return nil, nil, Refuse(InvalidSyntax, `a member's %s is "delete", or is left out`, legacyOperation)
		}
	}
	return listed, marked, nil
}

// addMemberStep joins a run of additions or removals into one step, which walks the group once.
func (p *Patch) addMemberStep(s memberStep) error {
	if n := len(p.memberSteps); n > 0 {
		last := &p.memberSteps[n-1]
		if last.verb == s.verb && s.verb != replace && last.where == nil && s.where == nil {
			last.ids = append(last.ids, s.ids...)
			return nil
		}
	}
	p.memberSteps = append(p.memberSteps, s)
	return p.checkLength()
}

// Members returns the part of a group's members that Apply looks at or changes.
func (p *Patch) Members() (part ledger.Part) {
	for _, s := range p.memberSteps {
		switch {
		case s.verb == replace:
			return ledger.Part{All: true}
		case s.where != nil:
			bracket := Filter{op: some, attr: named(coreGroup.Attributes, ledger.Members), terms: []*Filter{s.where}}
			part.Join(bracket.Reads(ledger.Members))
		default:
			part.Join(ledger.Part{Values: s.ids})
		}
	}
	return part
}

// apply returns what becomes of members, which it may change. The result can list a member twice.
func (s memberStep) apply(members []string) []string {
	switch {
	case s.verb == add:
		return append(members, s.ids...)
	case s.verb == replace:
		return slices.Clone(s.ids)
	case s.where != nil:
		return slices.DeleteFunc(members, s.where.matchesMember())
	}
	slices.Sort(s.ids)
	return slices.DeleteFunc(members, func(id string) bool {
		_, listed := slices.BinarySearch(s.ids, id)
		return listed
	})
}
