package ledger

import (
	"maps"
	"slices"

	"github.com/caddysaml/caddy-saml/internal/store/record"
)

// Edit is a change that a client asks for.
type Edit struct {
	// Members is the part of a group's members that Apply is to be given.
	Members Part
	// Apply returns what becomes of a resource, and leaves its argument alone. It may be called again.
	Apply func(Resource) (Resource, error)
}

// Replacement is the Edit of a POST or a PUT.
func Replacement(r Resource) Edit {
	return Edit{
		Members: Part{All: true},
		Apply: func(Resource) (Resource, error) {
			return Resource{Attributes: r.Clone(), Members: r.Members}, nil
		},
	}
}

// Change is what an Edit or a deletion has stored. If that was nothing, it has no more than Skipped.
type Change struct {
	// Before is nil for a new resource, and After for a deleted one.
	Before, After Attributes
	// Added and Removed are the IDs of members. Skipped were to be added, but are no users.
	Added, Removed, Skipped []string
	// NewPerson is set if a leaver's record has been given to somebody else.
	NewPerson bool
}

// Changed lists the attributes that differ.
func (c Change) Changed() (changed []string) {
	names := slices.AppendSeq(slices.Collect(maps.Keys(c.Before)), maps.Keys(c.After))
	for _, name := range distinct(names) {
		if name != Meta && !slices.EqualFunc(c.Before[name], c.After[name], maps.Equal) {
			changed = append(changed, name)
		}
	}
	return changed
}

// revised returns the entry that follows before, or a new one if that is nil. It sets id and meta in attributes.
func (d *draft) revised(kind Kind, before *entry, attributes Attributes) *entry {
	now := FormatTime(d.now())
	var e entry
	id := record.NewID()
	created := now
	if before != nil {
		e = *before
		id = before.id()
		created = before.Attributes[Meta][0]["created"]
	}
	e.Attributes = attributes
	e.Attributes.Set(ID, id)
	e.Attributes[Meta] = []Item{{"resourceType": string(kind), "created": created, "lastModified": now}}
	return &e
}

// attributes is nil for a nil entry.
func (e *entry) attributes() Attributes {
	if e == nil {
		return nil
	}
	return e.Attributes
}
