package resource

import (
	"regexp"
	"slices"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/people/ledger"
)

// What we do not keep is accepted and dropped. But clients also write a removal in ways that the RFC does not know,
// and to drop that would leave somebody with access while the IdP believes it gone. So it is done, or refused.

// memberPointer is a member's ID as a segment of the path. A number there would be a position, which members lack.
var memberPointer = regexp.MustCompile(`^(?i:members)/([A-Za-z][\w-]*)$`)

// fromPointer turns a JSON Pointer (RFC 6901) to an attribute or a member into a SCIM path. Any other text stays.
func fromPointer(path string) string {
	path = strings.TrimPrefix(path, "/")
	return memberPointer.ReplaceAllString(path, `members[value eq "$1"]`)
}

// checkDropped refuses a path that leads to nothing that is kept, if it seems to be meant for something that is.
func (p *Patch) checkDropped(a assignment, path string) error {
	word := p.of.firstWord(path)
	attr, _ := p.of.find(word)
	isAccess := strings.EqualFold(word, p.of.accessAttribute) || strings.EqualFold(word+"s", p.of.accessAttribute)
	// A complex attribute may have sub-attributes that we do not know.
	isMisspelled := a.explicit && attr != nil &&
		(attr.Subs == nil || attr.Name == ledger.Groups || strings.Contains(path, "/"))
	switch {
	case isAccess || isMisspelled:
		return Refuse(InvalidPath, "%.100q is no path of a %s; see RFC 7644 §3.5.2", path, p.of.Kind)
	case a.verb != remove && a.value == nil:
		return needsValue(a.verb)
	case word == "": // a schema of ours, misspelled
		return p.checkDroppedObject(path, a.value)
	}
	return nil
}

func (p *Patch) checkDroppedObject(path string, value rawJSON) error {
	fields, err := value.object()
	if err == nil && fields.get(p.of.accessAttribute) != nil {
		return Refuse(InvalidPath, "%.100q is no schema of a %s", path, p.of.Kind)
	}
	return err
}

// coreURN matches what any version of SCIM calls its own schemas, up to the version.
var coreURN = regexp.MustCompile(`^(?i)\W*urn:[\w:]*scim:schemas:(core|extension:enterprise)(:\d\.\d)?`)

var wordPattern = regexp.MustCompile(`[\w-]+`)

// firstWord returns the name that a path begins with, whatever punctuation, core schema or resource type comes first.
// For an attribute of somebody else's extension, that is "urn".
func (t *Type) firstWord(path string) string {
	words := wordPattern.FindAllString(coreURN.ReplaceAllString(path, ""), 2)
	words = slices.DeleteFunc(words, func(word string) bool { return strings.EqualFold(word, string(t.Kind)) })
	if len(words) == 0 {
		return ""
	}
	return words[0]
}

// checkIgnored refuses the one read-only value that asks for a change: SCIM 1.1 lists in meta what is to be removed.
func (p *Patch) checkIgnored(attr *Attribute, value rawJSON) error {
	if p.isWhole || attr.Name != ledger.Meta {
		return nil
	}
	fields, err := value.object()
	for range fields.get("attributes").elements() {
		return Refuse(InvalidSyntax, "meta.attributes removes nothing; use the op remove")
	}
	return err
}
