package ledger

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
)

// Kind is User or Group. It is part of the stored keys.
type Kind string

// The kinds of resource.
const (
	User  Kind = "User"
	Group Kind = "Group"
)

// Related returns the attribute that ties a resource of this kind to those of the other.
// It costs more to read than the rest.
func (k Kind) Related() string {
	if k == User {
		return Groups
	}
	return Members
}

// The attributes that the ledger reads or sets. It keeps any other as it is given.
const (
	ID          = "id"
	ExternalID  = "externalId"
	Meta        = "meta"
	UserName    = "userName"
	DisplayName = "displayName"
	Active      = "active"
	Emails      = "emails"
	Groups      = "groups"
	Members     = "members"
)

// The sub-attributes that it reads. Value stands for its Item, and a simple attribute has no other.
const (
	Value   = "value"
	Primary = "primary"
)

// Resource is a user or a group.
type Resource struct {
	Attributes
	// Members are the IDs of a group's users. They are apart from the attributes, as there can be very many.
	Members []string
}

// Attributes holds values by the names that their schema gives them.
type Attributes map[string][]Item

// Item is one value of an attribute, by sub-attribute. Booleans are "true" and "false".
type Item map[string]string

// IsPrimary reports whether the item is its attribute's preferred one.
func (i Item) IsPrimary() bool { return i[Primary] == "true" }

func (i Item) isForWork() bool { return strings.EqualFold(i["type"], "work") }

// Text returns the value of a simple attribute, or "".
func (a Attributes) Text(name string) string {
	if len(a[name]) == 0 {
		return ""
	}
	return a[name][0][Value]
}

// Set gives an attribute these values.
func (a Attributes) Set(name string, values ...string) {
	delete(a, name)
	for _, value := range values {
		a[name] = append(a[name], Item{Value: value})
	}
}

// Values lists the values of an attribute.
func (a Attributes) Values(name string) (values []string) {
	for _, item := range a[name] {
		values = append(values, item[Value])
	}
	return values
}

// Clone returns a copy that shares nothing with a.
func (a Attributes) Clone() Attributes {
	clone := make(Attributes, len(a))
	for name, items := range a {
		for _, item := range items {
			clone[name] = append(clone[name], maps.Clone(item))
		}
	}
	return clone
}

// Email returns a user's primary address, else the one for work, else the first.
func (a Attributes) Email() string {
	for _, isPreferred := range []func(Item) bool{Item.IsPrimary, Item.isForWork} {
		if i := slices.IndexFunc(a[Emails], isPreferred); i >= 0 {
			return a[Emails][i][Value]
		}
	}
	return a.Text(Emails)
}

// IsActive reports whether a user may sign in.
func (a Attributes) IsActive() bool { return a.Text(Active) != "false" }

// Key is the value of an attribute. Its JSON is stored.
type Key struct{ Attribute, Value string }

// Part is the items of one attribute that decide an outcome: all, or those with certain values.
// So a question about one member need not read the others.
type Part struct {
	All    bool
	Values []string
}

// Join adds other to p.
func (p *Part) Join(other Part) {
	p.All = p.All || other.All
	p.Values = append(p.Values, other.Values...)
}

func (p Part) isEmpty() bool { return !p.All && len(p.Values) == 0 }

// Fold is the form in which values are compared without regard to case.
func Fold(text string) string { return strings.ToLower(strings.ToUpper(text)) }

// FormatTime writes a time in a form that sorts as text.
func FormatTime(at time.Time) string { return at.UTC().Format("2006-01-02T15:04:05.000Z") }

// Error is a request that the ledger turns down. Detail is fit for the client.
type Error struct {
	Reason Reason
	Detail string
}

// Reason is the kind of an Error.
type Reason int

// The reasons. A Duplicate has a name that is another's, and TooMany is past one of the limits.
const (
	NotFound Reason = iota + 1
	Duplicate
	TooMany
)

func (e *Error) Error() string { return e.Detail }

func refuse(reason Reason, format string, args ...any) error {
	return &Error{Reason: reason, Detail: fmt.Sprintf(format, args...)}
}
